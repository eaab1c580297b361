"""Numbers, dates and durations along a horizontal axis."""

from datetime import UTC, date, timedelta
from typing import Any

import numpy as np

from .._core.typing import Rows, Table
from ._canvas import Axes, load

_UNITS: dict[Any, str] = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "ms",
}


def read_times(times: Table) -> tuple[Rows | None, Any]:
    """Return times as numbers, durations or dates in UTC, and their time zone.

    The times are None unless they are such, in order, and with none missing.
    """
    dtype = getattr(times, "dtype", None)
    zone = getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)
    if hasattr(getattr(times, "array", None), "to_timestamp"):  # pandas' periods
        times = times.array.to_timestamp()
    found = np.asarray(times, "datetime64[us]" if zone else None)
    if found.ndim != 1:
        return None, None
    if found.dtype == object and all(isinstance(t, date) for t in found):
        if len(found) and (zone := getattr(found[0], "tzinfo", None)):
            found = np.array([t.astimezone(UTC).replace(tzinfo=None) for t in found])
        found = found.astype("datetime64[us]")
    elif found.dtype == object and all(isinstance(t, timedelta) for t in found):
        found = found.astype("timedelta64[us]")
    is_valid = found.dtype.kind in "fiumM" and np.isfinite(found).all()
    return found if is_valid and (found[1:] >= found[:-1]).all() else None, zone


class TimeAxis:
    """An axis that suits some times. matplotlib knows dates, but not durations."""

    def __init__(self, times: Rows, name: str, zone: Any = None) -> None:
        self.label, self._unit, self._zone = name, None, zone
        self._has_dates = times.dtype.kind == "M"
        if times.dtype.kind == "m":
            span = np.abs(times).max()
            code: Any = next((c for c in _UNITS if span >= np.timedelta64(3, c)), "ms")
            self.label, self._unit = f"{name} ({_UNITS[code]})", np.timedelta64(1, code)

    def __call__(self, times: Rows) -> Rows:
        """Return times as matplotlib can draw them."""
        return times if self._unit is None else times / self._unit

    def set_ticks(self, ax: Axes, narrow: bool = False) -> None:
        """Write dates briefly, so that they do not overlap."""
        if self._has_dates:
            dates, zone = load("dates"), self._zone
            # With fewer than three times the least, some spans have no fitting step.
            least = 2 if narrow else 3
            locator = dates.AutoDateLocator(zone, minticks=least, maxticks=3 * least)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
            if narrow:
                ax.tick_params("x", labelsize="x-small")
                ax.xaxis.get_offset_text().set_fontsize("x-small")
