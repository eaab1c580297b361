"""Threshold nearest-neighbour clustering: the states of an EMM."""

from typing import Any, NamedTuple

import numpy as np

from .._core.compile import kernel
from .._core.distances import WORK_ROWS, Metric, for_metric, measure
from .._core.moments import pool_feature
from .._core.typing import Floats, Ints
from ._fading import SMALLEST_SCALE


class States(NamedTuple):
    """The clusters, in order of id. Each array has one column per state."""

    ids: Ints  # (n,)
    thresholds: Floats  # (n,)
    counts: Floats  # (n,), to be multiplied by `scale`
    centers: Floats  # (d, n)
    # Moments of the rows that joined, per feature because of NaN. They serve
    # `score`: a centre is no mean if it is a medoid or was held back.
    weights: Floats  # (d, n), to be multiplied by `scale`
    means: Floats  # (d, n)
    scatters: Floats  # (d, n), to be multiplied by `scale`
    next_id: int
    scale: float


_N_ARRAYS = 7


class Rules(NamedTuple):
    """How rows are learned."""

    threshold: float
    moving: bool  # centroids rather than medoids
    fade: float
    max_states: int


def no_states(n_features: int) -> States:
    """Return the states of a model that has seen nothing."""
    a, b, c, d = np.empty((4, n_features, 0))
    return States(np.empty(0, np.int64), np.empty(0), np.empty(0), a, b, c, d, 0, 1.0)


def learn_block(
    states: States, block: Floats, metric: Metric, rules: Rules
) -> tuple[States, Ints]:
    """Return the states after a block of rows, and the id that each row got."""
    n = len(states.ids)
    capacity = min(n + len(block), rules.max_states)
    arrays: list[Any] = list(states[:_N_ARRAYS])
    for i, old in enumerate(arrays):
        arrays[i] = np.empty((*old.shape[:-1], capacity), old.dtype)
        arrays[i][..., :n] = old
    room = States._make([*arrays, states.next_id, states.scale])
    labels = np.full(len(block), -1, np.int64)
    learn = for_metric(_learn_rows, metric)
    n_now, next_id, scale = learn(room, n, block, metric, rules, labels)
    # A new state takes the place of an evicted one, out of order.
    order = np.argsort(room.ids[:n_now], kind="stable")
    kept = (array.take(order, axis=-1) for array in arrays)
    return States._make([*kept, int(next_id), float(scale)]), labels


@kernel
def _learn_rows(
    states: States, n: int, X: Floats, metric: Metric, rules: Rules, labels: Ints
) -> tuple[int, int, float]:
    """Overwrite `states` and `labels`; return the new n, next id and scale."""
    ids, thresholds, counts, centers, weights, means, scatters, next_id, scale = states
    work, candidates = np.empty((WORK_ROWS, len(ids))), np.empty(len(ids), np.int64)
    row, moved = np.empty(X.shape[1]), np.empty(X.shape[1])
    for i in range(len(X)):
        observed = 0
        for f in range(len(row)):
            row[f] = X[i, f]
            observed += row[f] == row[f]
        if observed == 0:
            continue
        scale *= rules.fade
        if scale < SMALLEST_SCALE:
            _rescale(states, n, scale)
            scale = 1.0

        measure(metric, row, centers, n, work)
        winner, least, n_candidates = -1, 0.0, 0
        for j in range(n):
            margin = work[0, j] - thresholds[j]
            if margin < 0:
                candidates[n_candidates] = j
                n_candidates += 1
                if margin < least or (margin == least and ids[j] < ids[winner]):
                    winner, least = j, margin

        if winner < 0:
            winner = n if n < rules.max_states else _lightest(ids, counts)
            n = max(n, winner + 1)
            _start(states, winner, row, next_id, rules.threshold)
            next_id += 1
        elif rules.moving:
            count = counts[winner] * scale
            for f in range(len(row)):
                x, c = row[f], centers[f, winner]
                moved[f] = (
                    c if x != x else x if c != c else (count * c + x) / (count + 1)
                )
            within = 0
            if n_candidates > 1:
                measure(metric, moved, centers, n, work)
                for j in candidates[:n_candidates]:
                    within += work[0, j] < thresholds[j]
            if within < 2:
                for f in range(len(row)):
                    centers[f, winner] = moved[f]

        j, extra = winner, 1.0 / scale
        counts[j] += extra
        for f in range(len(row)):
            if row[f] == row[f]:
                means[f, j], scatters[f, j] = pool_feature(
                    weights[f, j], means[f, j], scatters[f, j], extra, row[f]
                )
                weights[f, j] += extra
        labels[i] = ids[j]
    return n, next_id, scale


@kernel
def _rescale(states: States, n: int, scale: float) -> None:
    """Fold the running scale into the first n states, in place."""
    for j in range(n):
        states.counts[j] *= scale
        for f in range(len(states.weights)):
            states.weights[f, j] *= scale
            states.scatters[f, j] *= scale


@kernel
def _lightest(ids: Ints, counts: Floats) -> int:
    """Return the position of the least count, and of the oldest among equals."""
    best = 0
    for j in range(1, len(ids)):
        if counts[j] < counts[best] or (
            counts[j] == counts[best] and ids[j] < ids[best]
        ):
            best = j
    return best


@kernel
def _start(states: States, j: int, row: Floats, new_id: int, threshold: float) -> None:
    """Overwrite position j with an empty state centred on `row`."""
    states.ids[j], states.thresholds[j], states.counts[j] = new_id, threshold, 0.0
    for f in range(len(row)):
        states.centers[f, j] = row[f]
        states.weights[f, j] = states.means[f, j] = states.scatters[f, j] = 0.0
