"""Checks of data."""

import math
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .blocks import row_blocks
from .typing import Floats, Rows, Table

# Sums of squares of anything below this cannot overflow.
_LARGEST = 1e100
# Up to this many values, Python checks them faster than NumPy starts up.
_FEW = 128
_REAL_KINDS = "fiub"
_TIME_TYPES = ("date", "time", "duration")


class NotNumbersError(ValueError):
    """Text, dates or other objects stand where numbers are needed."""


def is_empty(X: Table) -> bool:
    """Tell whether X is a chunk with no rows."""
    if type(X) is np.ndarray:
        return X.shape[:1] == (0,)
    if isinstance(X, list | tuple):
        return not X
    return tuple(getattr(X, "shape", ()))[:1] == (0,)


def read_rows(
    estimator: BaseEstimator, X: Table, *, reset: bool, allow_nan: bool
) -> Rows:
    """Validate a table of numbers, and record or check its columns.

    An array keeps its dtype and is not copied, so a memory-mapped file stays on
    disk. Callers convert it block by block.
    """
    if reset or not _is_as_expected(estimator, X):
        X = _convert(estimator, X, reset)
    check_values(X, "X", allow_nan, getattr(estimator, "feature_names_in_", None))
    return X


def _is_as_expected(estimator: BaseEstimator, X: Table) -> bool:
    """Spot the plain array that `validate_data` would take long to approve."""
    return (
        type(X) is np.ndarray
        and X.dtype.kind in _REAL_KINDS
        and X.shape[1:] == (estimator.n_features_in_,)
        and not hasattr(estimator, "feature_names_in_")
    )


def _convert(estimator: BaseEstimator, X: Table, reset: bool) -> Rows:
    if hasattr(X, "columns"):
        for name, dtype in zip(X.columns, X.dtypes, strict=True):
            if str(dtype).lower().startswith(_TIME_TYPES):
                raise _not_numbers(f"Column {name!r} of X", f"{dtype} values")
    X = unmask(X)
    if hasattr(X, "isna") and X.ndim == 2 and (X.dtypes == "object").any():
        X = X.mask(X.isna(), np.nan)  # among objects, pandas' NA will not convert
    try:
        rows = validate_data(
            estimator,
            X,
            reset=reset,
            ensure_all_finite=False,
            ensure_min_samples=int(reset),
        )
        if rows.dtype == object:
            rows = rows.astype(np.float64)
    except ValueError as error:
        if "string" in str(error):
            _refuse_text(X)
        raise
    if rows.dtype.kind not in _REAL_KINDS:
        raise _not_numbers("X", f"{rows.dtype} values")
    return rows


def unmask(X: Table) -> Table:
    """Turn masked entries into NaN; `numpy.asarray` would show what they hide."""
    if isinstance(X, np.ma.MaskedArray):
        return np.ma.filled(X.astype(np.float64), np.nan)
    return X


def _not_numbers(where: str, what: str) -> NotNumbersError:
    return NotNumbersError(
        f"{where} holds {what} where numbers are needed. Convert, encode or drop it."
    )


def _refuse_text(X: Table) -> None:
    """Raise an error naming the first column of X with text, if there is one."""
    cells = np.asarray(X, dtype=object)
    if cells.ndim == 2:
        names = getattr(X, "columns", range(cells.shape[1]))
        for name, column in zip(names, cells.T, strict=True):
            _check_no_text(column, f"Column {name!r} of X")


def _check_no_text(cells: Rows, where: str) -> None:
    for cell in cells:
        if isinstance(cell, str | bytes):
            raise _not_numbers(where, f"text (the string {str(cell)!r})") from None


def is_missing(cell: Any) -> bool:
    """Recognise None, NaN, NaT and pandas' NA."""
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # pandas' NA is neither true nor false
        return True


def read_numbers(cells: Rows, where: str) -> Floats:
    """Convert one column to float64, with NaN for whatever is missing."""
    if cells.dtype.kind in "OSUT":
        _check_no_text(cells, where)
        try:
            cells = np.array([np.nan if is_missing(c) else float(c) for c in cells])
        except TypeError as error:
            raise _not_numbers(where, f"other objects ({error})") from None
    if cells.dtype.kind not in _REAL_KINDS:
        raise _not_numbers(where, f"{cells.dtype} values")
    check_values(cells, where, allow_nan=True)
    return cells.astype(np.float64)


def check_values(X: Rows, where: str, allow_nan: bool, names: Any = None) -> None:
    """Refuse infinity, numbers too large to square and, unless allowed, NaN."""
    if X.dtype.kind != "f" or not X.size:
        return
    if X.size <= _FEW and math.hypot(*X.ravel().tolist()) <= _LARGEST:
        return
    if float(X.min()) >= -_LARGEST and float(X.max()) <= _LARGEST:
        return
    for rows in row_blocks(len(X), X[0].size):
        size = np.abs(X[rows], dtype=np.promote_types(X.dtype, np.float64))
        bad = size > _LARGEST if allow_nan else ~(size <= _LARGEST)
        if not bad.any():
            continue
        row, *column = np.argwhere(bad)[0].tolist()
        value = X[rows][(row, *column)]
        place = f"row {rows.start + row}"
        if column:
            place += f", column {column[0] if names is None else names[column[0]]!r}"
        if np.isnan(value):
            problem = f"NaN ({place}), which has no meaning here. Impute or drop it"
        elif np.isinf(value):
            problem = f"infinity ({place}). Replace or drop it"
        else:
            problem = f"{value:g} ({place}), which is too large to square. Rescale it"
        raise ValueError(f"{where} contains {problem}.")


def read_weights(sample_weight: Table, n_rows: int) -> Floats:
    """Validate one weight per row. None gives ones that take no memory."""
    if sample_weight is None:
        return np.broadcast_to(1.0, n_rows)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have one entry per row, shape ({n_rows},); got "
            f"shape {weights.shape}."
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; got {weights.min()}.")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero for every row. Give some row a weight, or skip "
            "this chunk."
        )
    check_values(weights, "sample_weight", allow_nan=False)
    return weights


def check_enough(name: str, wanted: int, found: int, what: str, n_rows: int) -> None:
    """Refuse a `fit` that asks for more clusters than there are things to cluster."""
    if found < wanted:
        raise ValueError(
            f"{name}={wanted} needs at least {wanted} {what}, but X has {found} "
            f"(n_samples={n_rows}). Lower {name}, give more data, or use "
            "partial_fit, which waits for more."
        )
