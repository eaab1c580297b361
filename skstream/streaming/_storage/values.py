"""Values that are stored as a few simpler ones: dates, ids, frames and the like."""

import datetime as dt
import sys
from collections.abc import Callable
from copy import deepcopy
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
from scipy import sparse

from ..._core.foreign import require

# The polars dtypes that can be stored, with their options.
_POLARS_TYPES: dict[str, tuple[str, ...]] = {
    **{f"{sign}Int{bits}": () for sign in ("", "U") for bits in (8, 16, 32, 64)},
    **dict.fromkeys(("Float32", "Float64", "Boolean", "Null", "Date", "Time"), ()),
    **dict.fromkeys(("String", "Binary", "Categorical"), ()),
    "Datetime": ("time_unit", "time_zone"),
    "Duration": ("time_unit",),
    "Decimal": ("precision", "scale"),
    "Enum": ("categories",),
}


class Kind(NamedTuple):
    """How to recognise a value, take it apart, and build it from the parts."""

    matches: Callable[[Any], bool]
    split: Callable[[Any], tuple[Any, ...]]
    build: Callable[..., Any]


def _exactly(cls: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is cls


def _instance(module: str, name: str) -> Callable[[Any], bool]:
    """Match a class of a module without importing it."""
    return lambda value: isinstance(value, getattr(sys.modules.get(module), name, ()))


def _by_fields(cls: type, *names: str) -> Kind:
    return Kind(_exactly(cls), lambda v: tuple(getattr(v, n) for n in names), cls)


def _by_text(cls: type) -> Kind:
    return Kind(_exactly(cls), lambda value: (str(value),), cls)


def _pandas() -> Any:
    return require("pandas", "examples", "A model that holds pandas values")


def _polars() -> Any:
    return require("polars", "test", "A model that holds polars values")


def _zone(moment: Any) -> str | dt.timedelta | None:
    """Give a time zone as its IANA name, or failing that as its offset."""
    zone = moment.tzinfo
    return getattr(zone, "key", getattr(zone, "zone", None)) or moment.utcoffset()


def _tzinfo(zone: str | dt.timedelta | None) -> dt.tzinfo | None:
    if zone is None:
        return None
    return ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(zone)


def _clock(cls: Any) -> Kind:
    def split(value: Any) -> tuple[Any, ...]:
        fold = value.fold
        if hasattr(value.tzinfo, "zone") and cls is dt.datetime:  # pytz has no fold
            fold = value.astimezone(_tzinfo(_zone(value))).fold
        return value.replace(tzinfo=None).isoformat(), _zone(value), fold

    def build(text: str, zone: Any, fold: int) -> Any:
        return cls.fromisoformat(text).replace(tzinfo=_tzinfo(zone), fold=fold)

    return Kind(_exactly(cls), split, build)


def _timestamp(utc: np.datetime64, zone: Any) -> Any:
    stamp = _pandas().Timestamp(utc)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(_tzinfo(zone))


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    name = state["bit_generator"]
    if name not in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"):
        raise ValueError(f"unknown bit generator {name!r}")
    # NumPy would read outside its buffer from a bad position.
    if not (
        0 <= state["state"].get("pos", 0) <= 624 and state.get("buffer_pos", 0) >= 0
    ):
        raise ValueError("the position of a random state is out of range")
    generator = np.random.RandomState(getattr(np.random, name)(0))
    generator.set_state(state)
    return generator


def _sparse(cls: type) -> Kind:
    def build(data: Any, indices: Any, indptr: Any, shape: Any) -> Any:
        matrix = cls((data, indices, indptr), shape=shape)
        matrix.check_format(full_check=True)
        return matrix

    return Kind(_exactly(cls), lambda m: (m.data, m.indices, m.indptr, m.shape), build)


def _column(values: Any) -> Any:
    """Return the NumPy or pandas array behind a Series or Index."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _split_frame(frame: Any) -> tuple[Any, ...]:
    dtype, *others = set(frame.dtypes) or [None]
    # A table of one dtype has a layout, which decides the last bits of its sums.
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub" and not others:
        return frame.columns, frame.index, frame.to_numpy()
    return frame.columns, frame.index, [_column(c) for _, c in frame.items()]


def _frame(columns: Any, index: Any, cells: Any) -> Any:
    pandas = _pandas()
    if isinstance(cells, np.ndarray):
        return pandas.DataFrame(cells, index, columns, copy=False)
    series = {i: pandas.Series(c, dtype=c.dtype) for i, c in enumerate(cells)}
    frame = pandas.DataFrame(series, pandas.RangeIndex(len(index)))
    frame.index, frame.columns = index, columns
    return frame


def copy_table(X: Any) -> Any:
    """Copy a table, laid out in memory as it would be after saving and loading."""
    if KINDS["pandas.DataFrame"].matches(X):
        return _frame(*deepcopy(_split_frame(X)))
    return deepcopy(X)


def _polars_type(series: Any) -> str:
    return series.dtype.base_type().__name__


def _split_polars(series: Any) -> tuple[Any, ...]:
    dtype = _polars_type(series)
    options = [getattr(series.dtype, name) for name in _POLARS_TYPES[dtype]]
    cells = series.to_physical() if series.dtype.is_temporal() else series
    is_flat = cells.dtype.is_float() and not cells.null_count()
    return (
        series.name,
        cells.to_numpy() if is_flat else cells.to_list(),
        dtype,
        *options,
    )


def _polars_series(name: str, cells: Any, dtype: str, *options: Any) -> Any:
    polars = _polars()
    named = dict(zip(_POLARS_TYPES[dtype], options, strict=True))
    return polars.Series(name, cells, getattr(polars, dtype)(**named))


# The first match counts. These names and parts are the file format: see docs/saving.md.
KINDS = {
    "float": _by_text(float),
    "complex": _by_text(complex),
    "decimal": _by_text(Decimal),
    "uuid": _by_text(UUID),
    "fraction": _by_fields(Fraction, "numerator", "denominator"),
    "range": _by_fields(range, "start", "stop", "step"),
    "slice": _by_fields(slice, "start", "stop", "step"),
    "bytes": Kind(_exactly(bytes), lambda value: (value.hex(),), bytes.fromhex),
    "path": Kind(_instance("pathlib", "Path"), lambda value: (str(value),), Path),
    "date": _by_fields(dt.date, "year", "month", "day"),
    "timedelta": _by_fields(dt.timedelta, "days", "seconds", "microseconds"),
    "datetime": _clock(dt.datetime),
    "time": _clock(dt.time),
    "dtype": Kind(
        lambda value: isinstance(value, np.dtype) and value.kind not in "VT",
        lambda value: (value.str,),
        np.dtype,
    ),
    "scalar": Kind(
        _instance("numpy", "generic"),
        lambda value: (np.asarray(value),),
        lambda array: array[()],
    ),
    "masked_array": Kind(
        _exactly(np.ma.MaskedArray),
        lambda value: (value.data, np.ma.getmaskarray(value)),
        lambda data, mask: np.ma.MaskedArray(data, mask),
    ),
    "random_state": Kind(
        _exactly(np.random.RandomState),
        lambda value: (value.get_state(legacy=False),),
        _random_state,
    ),
    "csr_array": _sparse(sparse.csr_array),
    "csr_matrix": _sparse(sparse.csr_matrix),
    "csc_array": _sparse(sparse.csc_array),
    "csc_matrix": _sparse(sparse.csc_matrix),
    "pandas.NA": Kind(
        _instance("pandas.api.typing", "NAType"), lambda _: (), lambda: _pandas().NA
    ),
    "pandas.NaT": Kind(
        _instance("pandas.api.typing", "NaTType"), lambda _: (), lambda: _pandas().NaT
    ),
    "pandas.Timestamp": Kind(
        _instance("pandas", "Timestamp"), lambda v: (v.asm8, _zone(v)), _timestamp
    ),
    "pandas.Timedelta": Kind(
        _instance("pandas", "Timedelta"),
        lambda value: (value.asm8,),
        lambda span: _pandas().Timedelta(span),
    ),
    "pandas.Period": Kind(
        _instance("pandas", "Period"),
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    ),
    "pandas.Interval": Kind(
        _instance("pandas", "Interval"),
        lambda value: (value.left, value.right, value.closed),
        lambda left, right, closed: _pandas().Interval(left, right, closed),
    ),
    "pandas.Categorical": Kind(
        _instance("pandas", "Categorical"),
        lambda value: (value.codes, value.categories, value.ordered),
        lambda *parts: _pandas().Categorical.from_codes(*parts),
    ),
    "pandas.array": Kind(
        _instance("pandas.api.extensions", "ExtensionArray"),
        lambda value: (list(value), str(value.dtype)),
        lambda items, dtype: _pandas().array(items, dtype),
    ),
    "pandas.MultiIndex": Kind(
        _instance("pandas", "MultiIndex"),
        lambda value: (list(value.levels), list(value.codes), list(value.names)),
        lambda levels, codes, names: _pandas().MultiIndex(levels, codes, names=names),
    ),
    "pandas.Index": Kind(
        _instance("pandas", "Index"),
        lambda value: (_column(value), value.name),
        lambda items, name: _pandas().Index(items, items.dtype, name=name),
    ),
    "pandas.Series": Kind(
        _instance("pandas", "Series"),
        lambda value: (_column(value), value.index, value.name),
        lambda items, index, name: _pandas().Series(items, index, items.dtype, name),
    ),
    "pandas.DataFrame": Kind(_instance("pandas", "DataFrame"), _split_frame, _frame),
    "polars.Series": Kind(
        lambda v: _instance("polars", "Series")(v) and _polars_type(v) in _POLARS_TYPES,
        _split_polars,
        _polars_series,
    ),
    "polars.DataFrame": Kind(
        _instance("polars", "DataFrame"),
        lambda value: tuple(value.get_columns()),
        lambda *columns: _polars().DataFrame(list(columns)),
    ),
}
