"""Reading sequences of labels, which are integers or strings."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._core.typing import Bools, Ints, Table
from .._core.validation import is_missing, unmask
from ._chain_model import Label
from ._sequences import sequence_starts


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
    if cells.ndim == 2 and cells.shape[1] == 1:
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
