"""Putting estimators back as they were, in place."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeAlias

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._core.base import StreamEstimator

Snapshot: TypeAlias = list[tuple[Any, dict[str, Any]]]


def snapshot(estimators: Iterable[Any]) -> Snapshot:
    """Pair each estimator, and each step of a pipeline, with its attributes."""
    taken: Snapshot = []
    for estimator in estimators:
        if isinstance(estimator, Pipeline):
            taken.append((estimator, vars(estimator) | {"steps": estimator.steps[:]}))
            taken += snapshot(step for _, step in estimator.steps)
        elif isinstance(estimator, StreamEstimator):  # never writes into its state
            taken.append((estimator, vars(estimator).copy()))
        elif not isinstance(estimator, FrozenEstimator | str | type | None):
            itself = {id(estimator): estimator}
            taken.append((estimator, deepcopy(vars(estimator), itself)))
    return taken


def restore(taken: Snapshot) -> None:
    """Undo whatever happened since a snapshot."""
    for estimator, attributes in taken:
        estimator.__dict__ = attributes


@contextmanager
def all_or_nothing(taken: Snapshot) -> Iterator[None]:
    """Restore a snapshot if the block raises or is interrupted."""
    try:
        yield
    except BaseException:
        restore(taken)
        raise
