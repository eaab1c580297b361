"""Handing tables to scikit-learn's estimators, which take fewer forms than ours."""

import re
from ast import literal_eval
from contextlib import suppress
from itertools import filterfalse, islice
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.feature_extraction import DictVectorizer, FeatureHasher
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags

from .cells import is_missing, mixed_error, text_error
from .headers import hint_of_saved_index, learned_names
from .tables import (
    Sheet,
    check_not_a_row,
    check_one_table,
    is_dict,
    open_named,
    open_table,
)
from .typing import Table

_NO_FLOAT = re.compile(
    r"could not convert string to float: (?:np\.str_\()?('.*'|\".*\")"
)


def _working(steps: list[tuple[str, Any]]) -> list[Any]:
    return [step for _, step in steps if not isinstance(step, str | None)]


def _entries(step: Any) -> list[Any]:
    """Return the estimators that get what is given to a step, as it is given."""
    if isinstance(step, FrozenEstimator):
        return _entries(step.estimator)
    if isinstance(step, Pipeline):
        return [e for first in _working(step.steps)[:1] for e in _entries(first)]
    if isinstance(step, FeatureUnion):
        return [e for part in _working(step.transformer_list) for e in _entries(part)]
    return [step]


def wants_table(step: Any) -> bool:
    """Tell whether input goes to scikit-learn's own estimators for 2-D tables.

    A vectorizer takes a series as texts, and users' own code may expect anything.
    """
    entries = _entries(step)
    return bool(entries) and all(
        type(entry).__module__.startswith("sklearn.")
        and not isinstance(entry, FunctionTransformer)
        and get_tags(entry).input_tags.two_d_array
        for entry in entries
    )


def _takes_dicts(step: Any) -> bool:
    return isinstance(step, DictVectorizer | FeatureHasher)


def hand_over(step: Any, X: Table, afresh: bool = False) -> Table:
    """Return X in a form that a step takes: a series, a dict or Arrow as a frame.

    With `afresh`, the step is about to forget what it has learned.
    """
    if isinstance(X, np.ndarray):
        return X
    if not wants_table(step):
        is_row = is_dict(X) and all(map(_takes_dicts, _entries(step)))
        return [X] if is_row else X
    if (sheet := open_named(X, learned_names(_entries(step)[0]))) is None:
        check_one_table(X)
        return X
    check_not_a_row(X)
    sheet.check_split()
    return sheet.frame() if afresh else _for_encoders(step, sheet.frame())


def hint_before(step: Any, sheet: Sheet) -> None:
    """Warn of a leftover index that a step will use without a word."""
    selects = any(isinstance(entry, ColumnTransformer) for entry in _entries(step))
    if wants_table(step) and not selects:
        hint_of_saved_index(sheet)


class explained:
    """Add the column, the row and a way out to what scikit-learn says of a cell."""

    def __init__(self, X: Table) -> None:
        self._X = X

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if not isinstance(error, ValueError):
            return
        if "Found unknown categories" in str(error):
            error.add_note(
                "An encoder knows only the rows that it was fitted on, in a stream "
                "those of the warm-up. Give it categories or handle_unknown."
            )
        elif found := _NO_FLOAT.search(str(error)):
            with suppress(ValueError, SyntaxError):
                _locate(error, open_table(self._X), literal_eval(found[1]))


def _locate(error: ValueError, sheet: Sheet, text: str) -> None:
    for p in range(sheet.shape[1]):
        for row, cell in enumerate(sheet.column(p).tolist()):
            if isinstance(cell, str) and cell == text:
                return error.add_note(str(text_error(sheet.where(p), text, row)))


def _categories(step: Any) -> dict[str, Any]:
    """Return what fitted encoders have learned of the named columns given to a step."""
    if isinstance(step, FrozenEstimator):
        return _categories(step.estimator)
    if isinstance(step, ColumnTransformer):
        parts = [part for _, part, _ in getattr(step, "transformers_", ())]
        return {n: c for part in parts for n, c in _categories(part).items()}
    steps = _working(step.steps) if isinstance(step, Pipeline) else [step]
    # An imputer hands its columns on as they are.
    later = [s for s in steps if not hasattr(s, "statistics_")][:1]
    if not later or not hasattr(later[0], "categories_"):
        return _categories(steps[0]) if steps and steps[0] is not step else {}
    names, categories = learned_names(steps[0]), later[0].categories_
    return (
        dict(zip(names, categories, strict=False))
        if len(names) == len(categories)
        else {}
    )


def _first_value(cells: Any) -> list[Any]:
    """Return a list of the first cell that is not missing, if there is one."""
    return list(islice(filterfalse(is_missing, cells), 1))


def _for_encoders(step: Any, frame: Table) -> Table:
    """Undo what `read_csv` makes of a chunk's categories, or else refuse it."""
    if not (known := _categories(step)) or (sheet := open_named(frame)) is None:
        return frame
    for p, name in enumerate(sheet.headers):
        if name not in known:
            continue
        old, new = _first_value(known[name]), _first_value(sheet.column(p))
        if old and new and isinstance(old[0], str) != isinstance(new[0], str):
            raise mixed_error(sheet.where(p), old[0], new[0])
        if not new and known[name].dtype == object and sheet.index is not None:
            frame = frame.astype({name: object})
    return frame
