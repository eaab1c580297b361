"""Reading long and wide tables into observations grouped by subject."""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..._core.compile import kernel
from ..._core.parameters import is_integer
from ..._core.report import warn
from ..._core.tables import by_position
from ..._core.typing import Bools, Floats, Ints, Rows, Table
from ..._core.validation import NotNumbersError, read_numbers, read_rows, unmask
from .columns import as_column, read_ids, read_times, restore_times

_LONG_NAMES = ("id", "time", "response")
_IF_LONG = "If each row is one observation, pass columns=(id, time, value)."


class Visits(NamedTuple):
    """Observations, one subject after another. Every subject has at least one."""

    counts: Ints  # per subject
    times: Floats
    values: Floats

    @classmethod
    def empty(cls) -> Self:
        """Return no subjects."""
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def split(self, n_rows: int) -> list[Self]:
        """Cut into even blocks of whole subjects, with up to about `n_rows` each."""
        if (n := len(self.times)) <= n_rows:
            return [self]
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        cuts = np.searchsorted(starts, np.linspace(0, n, -(-n // n_rows) + 1))
        return [
            type(self)(
                self.counts[a:b],
                self.times[starts[a] : starts[b]],
                self.values[starts[a] : starts[b]],
            )
            for a, b in pairwise(np.unique(cuts))
        ]


class Layout(NamedTuple):
    """How a model's tables are read, as fixed by the first."""

    columns: tuple[int, ...] | None  # positions of id, time and value, if long
    times: Floats | None  # of the columns, if wide
    time_kind: str  # "numbers", "dates" or "durations"


class Subjects(NamedTuple):
    """The content of one table."""

    ids: NDArray[Any]
    of_row: Ints  # each row's position in `ids`
    observed: Bools  # the subjects that `visits` holds
    visits: Visits

    def expand(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        """Extend values for the observed subjects to all of them."""
        if len(values) == len(self.ids):
            return values
        out = np.full((len(self.ids), *values.shape[1:]), fill, values.dtype)
        out[self.observed] = values
        return out


class Notes(NamedTuple):
    """What was odd about a table."""

    n_rows: int
    n_incomplete: int = 0  # rows of a long table with no time or no value
    looks_long: bool = False  # though it was read as wide

    def warn(self) -> None:
        """Tell the user, in the user's own process."""
        if self.n_incomplete:
            warn(
                f"{self.n_incomplete} of {self.n_rows} rows have no time or no value, "
                "and are left out."
            )
        if self.looks_long:
            warn(
                f"X is read as wide, as {self.n_rows} subjects, but a column looks "
                f"like repeated ids. {_IF_LONG} If X is wide, times= ends this "
                "warning."
            )


class Observations(NamedTuple):
    """A table as `SplineTrajectoryKMeans` reads it, by subject and then by time.

    Attributes
    ----------
    ids : ndarray of shape (n_subjects,)
        The subjects, as `predict_subjects` lists them.
    subjects : ndarray of shape (n_observations,)
        The position in `ids` of each observation's subject.
    times : ndarray of shape (n_observations,)
        Numbers, `datetime64` in UTC or `timedelta64`.
    values : ndarray of shape (n_observations,)
    names : tuple of three str
        The names of the id, time and value columns; ``("id", "time", "response")``
        for a wide table or one without names.
    """

    ids: NDArray[Any]
    subjects: Ints
    times: NDArray[Any]
    values: Floats
    names: tuple[str, ...]


def list_observations(subjects: Subjects, layout: Layout, names: Any) -> Observations:
    """Lay out a table's content; `names` are those of all its columns, or None."""
    counts, times, values = subjects.visits
    owners = np.repeat(np.flatnonzero(subjects.observed), counts)
    order = np.lexsort((times, owners))
    return Observations(
        subjects.ids,
        owners,
        restore_times(times[order], layout.time_kind),
        values[order],
        _LONG_NAMES
        if names is None or layout.columns is None
        else tuple(str(names[p]) for p in layout.columns),
    )


def check_columns(columns: Any) -> None:
    """Check the parameter `columns`."""
    if not (
        columns == "auto"
        if isinstance(columns, str)
        else isinstance(columns, list | tuple | np.ndarray)
        and len(columns) == 3
        and all(isinstance(c, str) or is_integer(c) for c in columns)
    ):
        raise ValueError(
            "columns must be 'auto' or three names or positions (id, time, value); "
            f"got {columns!r}."
        )


def check_time_kind(kind: str, layout: Layout, where: str) -> None:
    """Refuse times of another kind than those learned."""
    if kind != layout.time_kind:
        raise ValueError(
            f"{where} holds {kind}, but the model's times are {layout.time_kind}. "
            f"Convert it to {layout.time_kind}."
        )


def read_table(
    estimator: BaseEstimator,
    X: Table,
    columns: Any,
    wide_times: Table,
    layout: Layout | None,
) -> tuple[Subjects, Layout, Notes]:
    """Read X in the model's layout, or find the layout if X is the first table."""
    first = layout is None
    if layout is not None:
        positions = layout.columns
    elif isinstance(columns, str):
        positions = _find_columns(X, columns)
    else:
        positions = _find_columns(_as_table(X), columns)
    if positions is None:
        try:
            rows = read_rows(estimator, X, reset=first, allow_nan=True)
        except NotNumbersError as error:
            raise NotNumbersError(f"{error} X is read as wide. {_IF_LONG}") from None
        layout = layout or _wide_layout(rows, wide_times)
        notes = Notes(len(rows), 0, first and wide_times is None and _looks_long(rows))
        return _read_wide(rows, getattr(X, "index", None), layout), layout, notes

    if wide_times is not None:
        raise ValueError(
            "times gives the column times of a wide table, but X is long and has a "
            "time column. Leave times as None."
        )
    X = _as_table(X)
    validate_data(estimator, X, reset=first, skip_check_array=True)
    if first and not len(X):
        raise ValueError("X has no rows, so there is nothing to learn.")
    names = list(getattr(X, "columns", range(X.shape[1])))
    where = [f"Column {names[p]!r} of X" for p in positions]
    cells = by_position(X)
    id_cells, time_cells, value_cells = (cells[:, p] for p in positions)
    times, kind = read_times(time_cells, where[1])
    layout = layout or Layout(positions, None, kind)
    if not np.isnan(times).all():
        check_time_kind(kind, layout, where[1])
    values = read_numbers(as_column(value_cells), where[2])
    subjects = group_rows(*read_ids(id_cells, where[0]), times, values)
    return subjects, layout, Notes(len(X), len(X) - len(subjects.visits.times))


def _as_table(X: Table) -> Table:
    """Return a frame as it is, and anything else as a 2-D array."""
    if hasattr(X, "columns"):
        return X
    # Without dtype=object, string ids would turn the numbers into strings.
    X = np.asarray(unmask(X), dtype=object if isinstance(X, list | tuple) else None)
    if X.ndim != 2:
        raise ValueError(
            f"X must be a dense table with a row per observation; got shape {X.shape}."
        )
    return X


def _find_columns(X: Table, columns: Any) -> tuple[int, ...] | None:
    """Return the positions of id, time and value, or None for a wide table."""
    names = list(getattr(X, "columns", ()))
    if isinstance(columns, str):
        names, columns = [str(name).lower() for name in names], _LONG_NAMES
        if not set(columns) <= set(names):
            return None
    positions, width = [], X.shape[1]
    for column in columns:
        if isinstance(column, str) and names.count(column) == 1:
            positions.append(names.index(column))
        elif not isinstance(column, str) and -width <= column < width:
            positions.append(int(column) % width)
        else:
            problem = "more than one" if column in names else "no"
            known = (
                f"the columns {list(X.columns)}"
                if names
                else f"{width} unnamed columns"
            )
            raise ValueError(
                f"X has {problem} column {column!r}: it has {known}. Pass "
                "columns=(id, time, value) as names or positions in X."
            )
    if len(set(positions)) < 3:
        raise ValueError(f"columns must be three different columns; got {columns!r}.")
    return tuple(positions)


def group_rows(
    ids: NDArray[Any], of_row: Ints, times: Floats, values: Floats
) -> Subjects:
    """Group the complete rows by subject, keeping their order within each."""
    owners, incomplete = of_row, np.isnan(times) | np.isnan(values)
    if incomplete.any():
        rows = np.flatnonzero(~incomplete)
        owners, times, values = owners[rows], times[rows], values[rows]
    counts = np.bincount(owners, minlength=len(ids))
    if (owners[1:] < owners[:-1]).any():
        order = np.empty(len(owners), np.int64)
        _sort_rows(owners, np.cumsum(counts) - counts, order)
        times, values = times[order], values[order]
    return Subjects(ids, of_row, counts > 0, Visits(counts[counts > 0], times, values))


@kernel
def _sort_rows(owners: Ints, places: Ints, order: Ints) -> None:
    """Fill `order` stably, using up `places`, where each owner's rows start."""
    for row in range(len(owners)):
        order[places[owners[row]]] = row
        places[owners[row]] += 1


def _wide_layout(rows: Rows, given: Table) -> Layout:
    width = rows.shape[1]
    if given is not None:
        times, kind = read_times(given, "times")
        if len(times) != width or np.isnan(times).any():
            raise ValueError(
                f"times must give a time for each of the {width} columns of X; got "
                f"{given!r}."
            )
        return Layout(None, times, kind)
    return Layout(None, np.arange(width, dtype=np.float64), "numbers")


def _looks_long(rows: Rows) -> bool:
    return 3 <= rows.shape[1] <= 6 and any(map(_looks_like_ids, rows.T))


def _looks_like_ids(column: Rows) -> bool:
    """Spot repeated values that are whole numbers or, if rescaled, come in runs."""
    n_distinct = len(np.unique(column))
    n_runs = 1 + np.count_nonzero(column[1:] != column[:-1])
    repeats = 1 < n_distinct <= len(column) / 2
    return repeats and (n_runs == n_distinct or bool((column % 1 == 0).all()))


def _read_wide(rows: Rows, index: Any, layout: Layout) -> Subjects:
    seen, of_row = ~np.isnan(rows), np.arange(len(rows))
    counts = seen.sum(axis=1)
    times = np.broadcast_to(np.asarray(layout.times), rows.shape)[seen]
    visits = Visits(counts[counts > 0], times, rows[seen].astype(np.float64))
    ids = index.to_numpy(copy=True) if hasattr(index, "to_numpy") else of_row
    return Subjects(ids, of_row, counts > 0, visits)
