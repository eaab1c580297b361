"""Categorical columns, held as codes beside the numeric ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..._core.parameters import is_integer
from ..._core.tables import by_position
from ..._core.typing import Floats, Rows, Table
from ..._core.validation import check_values, is_empty, is_missing, read_numbers, unmask


class Categorical(NamedTuple):
    """One categorical column. A category's code is its place in `categories`."""

    position: int
    categories: tuple[Any, ...]
    loss: Floats | None  # [row's code, medoid's code]; None counts a mismatch as 1


Coding = tuple[Categorical, ...]
Losses = dict[str | int, tuple[tuple[Any, ...], Floats]]


def _are_columns(keys: Any) -> bool:
    return all(isinstance(key, str) or is_integer(key) for key in keys)


def check_categorical_features(value: Any) -> None:
    """Check the parameter `categorical_features`."""
    if not (
        value in ("auto", "all")
        if isinstance(value, str)
        else np.asarray(value, dtype=object).ndim == 1 and _are_columns(value)
    ):
        raise ValueError(
            "categorical_features must be 'auto', 'all' or a list of column names or "
            f"positions; got {value!r}."
        )


def read_losses(loss: Any) -> Losses:
    """Check the parameter `loss`; give each column's categories and matrix."""
    if loss is None:
        return {}
    if not (isinstance(loss, Mapping) and loss and _are_columns(loss)):
        raise ValueError(
            "loss must be None or a dict from column names or positions to loss "
            f"matrices; got {loss!r}."
        )
    return {key: _read_loss(matrix, f"loss[{key!r}]") for key, matrix in loss.items()}


def _read_loss(given: Any, where: str) -> tuple[tuple[Any, ...], Floats]:
    try:
        if hasattr(given, "iloc"):
            given = given.to_dict("index")
        if isinstance(given, Mapping):
            pairs = {(a, b): x for a, row in given.items() for b, x in row.items()}
            names = list(dict.fromkeys(name for pair in pairs for name in pair))
            pairs = {(b, a): x for (a, b), x in pairs.items()} | pairs
            pairs = {(a, a): 0.0 for a in names} | pairs
            given = [[pairs.get((a, b), np.nan) for b in names] for a in names]
        else:
            names = list(range(len(given)))
        matrix = np.array(given, dtype=np.float64)
    except (AttributeError, TypeError, ValueError):
        names, matrix = [], np.empty(0)
    if not (
        matrix.shape == (len(names), len(names))
        and ((matrix >= 0) & (matrix < np.inf)).all()
        and not matrix.diagonal().any()
    ):
        raise ValueError(
            f"{where} must give a finite loss of at least 0 for every pair of "
            "categories, and 0 for a category with itself: as a labelled frame, a "
            "dict of dicts, or a square array for the categories 0, 1, 2, ..."
        )
    return tuple(_plain(name, where) for name in names), matrix


def _plain(cell: Any, where: str) -> Any:
    """Return a category as a plain value, fit for the state."""
    if is_missing(cell):
        raise ValueError(
            f"{where} has a missing category. Drop it, or fill in a category of its "
            "own."
        )
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if not isinstance(cell, str | int | float):
        raise ValueError(
            f"{where} holds {cell!r}, but categories must be strings or numbers. "
            "Convert it to strings."
        )
    return cell


def _as_table(X: Table) -> Table:
    if isinstance(X, list | tuple):
        return np.asarray(X, dtype=object)  # or text would turn numbers into text
    return X if hasattr(X, "columns") else np.asarray(unmask(X))


def _column(X: Table, position: int) -> Any:
    return by_position(X)[:, position]


def _looks_categorical(column: Any) -> bool:
    """Spot a categorical dtype, or text that is not numbers read as text."""
    if str(column.dtype).lower().startswith(("categor", "enum")):
        return True
    cells = np.asarray(column)
    if cells.dtype.kind not in "OUT":
        return False
    if not all(isinstance(cell, str) or is_missing(cell) for cell in cells):
        return False
    words = {cell for cell in cells.tolist() if isinstance(cell, str)}
    return 2 * sum(map(_spells_number, words)) < len(words)


def _spells_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _position(X: Table, key: str | int, parameter: str) -> int:
    names, width = list(getattr(X, "columns", ())), X.shape[1]
    if isinstance(key, str) and key in names:
        return names.index(key)
    if not isinstance(key, str) and -width <= key < width:
        return int(key) % width
    known = f"the columns {names}" if names else f"{width} unnamed columns"
    raise ValueError(f"{parameter} names column {key!r}, but X has {known}.")


def find_coding(X: Table, features: Any, losses: Losses) -> Coding:
    """Find the categorical columns of a model's first table."""
    X = _as_table(X)
    if len(X.shape) != 2 or is_empty(X):
        return ()  # and reading X as numbers says what is wrong with it
    if isinstance(features, str):
        features = [
            p
            for p in range(X.shape[1])
            if features == "all" or _looks_categorical(_column(X, p))
        ]
    found: dict[int, tuple[tuple[Any, ...], Floats | None]] = {
        _position(X, key, "categorical_features"): ((), None) for key in features
    }
    found |= {_position(X, key, "loss"): loss for key, loss in losses.items()}
    return tuple(Categorical(p, *found[p]) for p in sorted(found))


def encode(
    estimator: BaseEstimator, X: Table, coding: Coding, reset: bool
) -> tuple[Floats, Coding]:
    """Validate X; return it as numbers, and the coding with X's new categories."""
    if is_empty(X):
        return np.empty((0, estimator.n_features_in_)), coding
    X = _as_table(X)
    if len(X.shape) != 2:
        raise ValueError(
            f"X must be a dense table; got shape {X.shape}. Reshape it to (n_samples, "
            "n_features)."
        )
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    rows, columns = np.empty(X.shape), {column.position: column for column in coding}
    for p, name in enumerate(getattr(X, "columns", range(X.shape[1]))):
        cells, where = _column(X, p), f"Column {name!r} of X"
        if p in columns:
            cells = cells.to_list() if hasattr(cells, "to_list") else cells.tolist()
            rows[:, p], columns[p] = _encode_column(cells, columns[p], where)
        else:
            rows[:, p] = read_numbers(np.asarray(cells), where)
            check_values(rows[:, p], where, allow_nan=False)
    return rows, tuple(columns.values())


def _encode_column(
    cells: list[Any], column: Categorical, where: str
) -> tuple[list[int], Categorical]:
    codes = {category: code for code, category in enumerate(column.categories)}
    try:
        distinct = list(dict.fromkeys(cells))
    except TypeError:  # `_plain` names the cell that cannot be hashed
        distinct = cells
    for cell in distinct:
        category = _plain(cell, where)
        if column.loss is not None and category not in codes:
            raise ValueError(
                f"{where} holds {category!r}, but its loss matrix covers only "
                f"{list(column.categories)}. Add the category to loss and call fit."
            )
        codes.setdefault(category, len(codes))
    return [codes[cell] for cell in cells], column._replace(categories=tuple(codes))


def forget_unused(coding: Coding, *tables: Floats) -> tuple[Coding, list[Floats]]:
    """Drop the categories that no table holds, or a stream of ids would pile up."""
    rows, kept = np.concatenate(tables), []
    for column in coding:
        if column.loss is None:
            p = column.position
            used, rows[:, p] = np.unique(rows[:, p], return_inverse=True)
            categories = tuple(column.categories[int(code)] for code in used)
            column = column._replace(categories=categories)
        kept.append(column)
    ends = np.cumsum([len(table) for table in tables])
    return tuple(kept), [part.copy() for part in np.split(rows, ends[:-1])]


def decode(rows: Rows, coding: Coding) -> NDArray[Any]:
    """Return a copy of the rows with categories in place of codes."""
    out = rows.astype(object if coding else np.float64)
    for p, categories, _ in coding:
        out[:, p] = [categories[int(code)] for code in rows[:, p]]
    return out
