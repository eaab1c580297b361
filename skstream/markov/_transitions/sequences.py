"""Reading sequences: their labels, and where they begin and end."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.blocks import map_rows
from ..._core.typing import Bools, Floats, Ints, Rows, Table
from ..._core.validation import is_missing, unmask

Label: TypeAlias = int | str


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


class Labels(NamedTuple):
    """A run of labels."""

    names: list[Label]  # the distinct ones
    codes: Ints  # the place of each in `names`, or -1 for a break
    starts: Bools
    sequence_id: Hashable  # of the last label, or None
    closed: bool  # whether the last sequence is known to be over


def read_labels(X: Table, sequence_ids: Table, last_id: Hashable = None) -> Labels:
    """Read one flat run of labels, or a list of whole sequences."""
    if isinstance(X, str) or not np.iterable(X):
        raise ValueError(f"X must be a list or array of labels; got {X!r}.")
    cells = np.asarray(unmask(X)) if hasattr(X, "shape") else np.fromiter(X, object)
    lengths = None
    if cells.shape[1:] == (1,):
        cells = cells[:, 0]
    elif cells.ndim > 1 or (len(cells) and all(map(_is_run, cells))):
        lengths = np.array([len(run) for run in cells], np.int64)
        cells = np.fromiter((label for run in cells for label in run), object)
        lengths = None if (lengths == 1).all() else lengths  # a column, as a list

    starts, sequence_id = sequence_starts(sequence_ids, len(cells), last_id)
    if lengths is not None:
        starts[(lengths.cumsum() - lengths)[lengths > 0]] = True
    if cells.dtype.kind in "iufU":
        distinct, codes = np.unique(cells, return_inverse=True)
        found = [read_label(cell) for cell in distinct.tolist()]
    else:
        found, codes = [read_label(cell) for cell in cells], np.arange(len(cells))
    names = list(dict.fromkeys(label for label in found if label != -1))
    places = {label: i for i, label in enumerate(names)}
    codes = np.array([places.get(label, -1) for label in found], np.int64)[codes]
    return Labels(names, codes, starts, sequence_id, lengths is not None)


def _is_run(cell: Table) -> bool:
    return not isinstance(cell, str | bytes) and np.iterable(cell)


def read_label(cell: Table) -> Label:
    """Return a plain string or integer, and -1 for a break."""
    if isinstance(cell, str):
        return str(cell)
    if not _is_run(cell):
        if is_missing(cell):
            return -1
        is_number = isinstance(cell, int | float | np.integer | np.floating | np.bool_)
        if is_number and not isinstance(cell, np.timedelta64):
            cell = cell.item() if isinstance(cell, np.generic) else cell
            if -1 <= cell < 2**63 and cell == int(cell):
                return int(cell)
    raise ValueError(
        "A label must be a string or an integer of at least 0, with -1, None or NaN "
        f"for a break; got {cell!r}. For rows of measurements, use EMM or "
        "TemporalClusterer."
    )
