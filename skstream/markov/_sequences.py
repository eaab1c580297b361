"""Where sequences begin and end."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._core.blocks import map_rows
from .._core.typing import Bools, Floats, Ints, Rows, Table
from .._core.validation import is_missing


class Path(NamedTuple):
    """Rows as a chain sees them, without the breaks between sequences."""

    n_rows: int  # with the breaks
    rows: Ints  # where each came from
    positions: Ints  # of its state, or -1
    starts: Bools  # whether it begins a sequence
    log_weights: Floats  # of its match


def make_path(
    positions: Ints, present: Bools, starts: Bools, log_weights: Floats | None = None
) -> Path:
    """Drop the rows not `present`. Those after them begin a sequence."""
    rows = np.flatnonzero(present)
    starts = (starts | np.concatenate([[False], ~present])[:-1])[rows]
    weights = np.zeros(len(rows)) if log_weights is None else log_weights[rows]
    return Path(len(present), rows, positions[rows], starts, weights)


def rows_with_values(X: Rows) -> Bools:
    """Do what `has_values` does, a block at a time."""
    return map_rows(has_values, X, 1, None)


def has_values(block: Floats) -> Bools:
    """Mark the rows that are not all NaN; those end a sequence."""
    return np.asarray(~np.isnan(block).all(axis=1))


def sequence_starts(
    sequence_ids: Table, n_rows: int, last: Hashable = None
) -> tuple[Bools, Hashable]:
    """Mark the rows whose id differs from the one before; return the last id too.

    `last` is the id that ended the previous chunk, or None if it had no ids.
    """
    starts = np.zeros(n_rows, bool)
    if sequence_ids is None:
        return starts, None
    if isinstance(sequence_ids, list | tuple):  # NumPy would turn 1 into "1"
        ids = np.fromiter(sequence_ids, object)
    else:
        ids = np.asarray(sequence_ids)
    if ids.shape != (n_rows,):
        raise ValueError(
            f"sequence_ids must have one entry per row, shape ({n_rows},); got shape "
            f"{ids.shape}."
        )
    if any(map(is_missing, ids)) if ids.dtype == object else (ids != ids).any():
        raise ValueError("sequence_ids has missing values. Give every row an id.")
    if not n_rows:
        return starts, last
    starts[0] = last is not None and bool(ids[0] != last)
    starts[1:] = ids[1:] != ids[:-1]
    return starts, ids[-1]
