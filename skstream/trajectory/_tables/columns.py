"""Reading single columns of ids and times, as people store them."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.typing import Floats, Ints, Table
from ..._core.validation import is_missing, read_numbers, unmask


def as_column(column: Table) -> NDArray[Any]:
    """Return a list, array or series as an array; zoned times become UTC."""
    if isinstance(column, list | tuple):  # NumPy would coerce mixed types
        return np.fromiter(column, object)
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:  # pandas
        column = (column.dt if hasattr(column, "dt") else column).tz_convert(None)
    return np.asarray(unmask(column))


def _from_objects(cells: NDArray[Any], where: str) -> NDArray[Any]:
    """Convert date or duration objects to NumPy's types; leave others alone."""
    first = next((cell for cell in cells if not is_missing(cell)), None)
    for types, dtype in (
        ((datetime.date, np.datetime64), "datetime64[us]"),
        ((datetime.timedelta, np.timedelta64), "timedelta64[us]"),
    ):
        if isinstance(first, types):
            plain = [None if is_missing(cell) else cell for cell in cells]
            for i, cell in enumerate(plain):
                if cell is not None and not isinstance(cell, types):
                    raise ValueError(
                        f"{where} mixes {first!r} with {cell!r}. Use one type."
                    )
                if isinstance(cell, datetime.datetime) and cell.tzinfo:
                    plain[i] = cell.astimezone(datetime.UTC).replace(tzinfo=None)
            return np.array(plain, dtype=dtype)
    return cells


def read_times(column: Table, where: str) -> tuple[Floats, str]:
    """Return times as numbers, NaN where missing, and the kind they were.

    Dates become days since 1970 and durations become days, whatever their unit.
    """
    cells = as_column(column)
    if cells.ndim != 1:
        raise ValueError(f"{where} must be one-dimensional; got shape {cells.shape}.")
    if cells.dtype == object:
        cells = _from_objects(cells, where)
    if cells.dtype.kind == "M":
        return (cells - np.datetime64(0, "s")) / np.timedelta64(1, "D"), "dates"
    if cells.dtype.kind == "m":
        return cells / np.timedelta64(1, "D"), "durations"
    return read_numbers(cells, where), "numbers"


def restore_times(times: Floats, kind: str) -> NDArray[Any]:
    """Undo `read_times`, to the microsecond. Dates are in UTC."""
    if kind == "numbers":
        return times
    unit = "datetime64[us]" if kind == "dates" else "timedelta64[us]"
    return np.round(times * 86_400e6).astype(np.int64).view(unit)


def read_ids(column: Table, where: str) -> tuple[NDArray[Any], Ints]:
    """Return the distinct ids, sorted, and the position of each row's among them."""
    cells = as_column(column)
    missing = ValueError(f"{where} has missing ids. Fill them in or drop those rows.")
    if cells.dtype != object:
        if (cells != cells).any():
            raise missing
        if cells.dtype.kind == "f" and np.isinf(cells).any():
            raise ValueError(f"{where} contains infinity. Give those rows an id.")
        # A subject's rows are often together, and then only one need be sorted.
        heads = np.flatnonzero(
            np.concatenate([[True], cells[1:] != cells[:-1]])[: len(cells)]
        )
        distinct_ids, of_head = np.unique(cells[heads], return_inverse=True)
        return distinct_ids, np.repeat(of_head, np.diff(heads, append=len(cells)))
    distinct = set(cells)
    if any(map(is_missing, distinct)):
        raise missing
    try:
        ids = sorted(distinct)
    except TypeError:  # mixed types
        ids = sorted(distinct, key=repr)
    position = {key: i for i, key in enumerate(ids)}
    return np.fromiter(ids, object), np.fromiter(map(position.get, cells), np.int64)
