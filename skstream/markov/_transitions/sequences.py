"""Reading sequences: their labels, and where they begin and end."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._core.blocks import map_rows
from ..._core.cells import (
    check_present,
    check_spelling,
    is_missing,
    separator_advice,
    shared_separator,
)
from ..._core.headers import is_id_name, numbered
from ..._core.report import hint
from ..._core.tables import Sheet, as_column, open_named
from ..._core.typing import Bools, Floats, Ints, Rows, Table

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
    ids = as_column(sequence_ids)
    if ids.shape != (n_rows,):
        raise ValueError(
            f"sequence_ids must have one entry per row, shape ({n_rows},); got shape "
            f"{ids.shape}."
        )
    check_present(ids, "sequence_ids")
    if not n_rows:
        return starts, last
    starts[0] = last is not None and bool(ids[0] != last)
    starts[1:] = ids[1:] != ids[:-1]
    if ids.dtype.kind in "OUT" or isinstance(last, str):
        # A list was written out, but one column of a long file can change its type.
        may_mix = ids.dtype == object and not isinstance(sequence_ids, list | tuple)
        firsts = [last, ids[0], *(ids[starts] if may_mix else ())]
        check_spelling((i for i in firsts if isinstance(i, Hashable)), "sequence_ids")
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
    cells, lengths = _read_cells(X), None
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


def _read_cells(X: Table) -> Rows:
    if (sheet := open_named(X)) is not None:
        columns = [sheet.column(p) for p in range(sheet.shape[1])]
        if len(columns) == 1:
            return columns[0]
        return np.array([column.astype(object) for column in columns], object).T
    cells = as_column(X if hasattr(X, "shape") or hasattr(X, "type") else list(X))
    if cells.ndim == 1 and len(cells) and len(getattr(cells[0], "shape", ())) > 1:
        raise ValueError(
            "X must hold labels, but its items are tables. For a reader of chunks, "
            "call skstream.streaming.fit_stream(estimator, chunks)."
        )
    return cells


def hint_of_log(sheet: Sheet) -> None:
    """Warn of a frame whose rows are events, where each would count as a sequence."""
    names, (n_rows, width) = sheet.headers, sheet.shape
    if width == 1 and n_rows:
        if separator := shared_separator(text := sheet.column(0)[0], names[0]):
            hint(f"{sheet.where(0)} holds {text!r}. {separator_advice(separator)}")
    elif width > 1 and len(numbered(names)) < width:
        found = [set(map(str, sheet.column(p))) for p in range(width)]
        for p, own in enumerate(found):
            others = set().union(*found[:p], *found[p + 1 :])
            if is_id_name(names[p]) or not own & others:
                hint(
                    f"Each row of X counts as a sequence, but its column {names[p]!r} "
                    "seems to hold something other than the rest. For a log of events, "
                    "pass the column of labels as X and that of ids as sequence_ids. "
                    "If the rows are sequences, X.to_numpy() ends this warning."
                )
                return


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
