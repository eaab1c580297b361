"""Threshold nearest-neighbour clustering: the states of an EMM."""

import math
from typing import NamedTuple

import numpy as np

from .._core.blocks import as_block, row_blocks
from .._core.compile import kernel
from .._core.distances import WORK_ROWS, Metric, for_metric, measure
from .._core.limits import check_memory
from .._core.moments import pool_feature
from .._core.typing import Floats, Ints, Rows
from ._fading import SMALLEST_SCALE
from ._search import screen
from ._spreads import Spreads


class States(NamedTuple):
    """The clusters, in order of id."""

    ids: Ints  # (n,)
    thresholds: Floats  # (n,)
    counts: Floats  # (n,), to be multiplied by `scale`
    centers: Floats  # (d, n)
    # The `Spreads` of the rows that joined. They serve `score`: a centre is no mean
    # if it is a medoid or was held back.
    weights: Floats  # (n, d), to be multiplied by `scale`
    means: Floats  # (n, d)
    scatters: Floats  # (n, d), to be multiplied by `scale`
    next_id: int
    scale: float

    def spreads(self) -> Spreads:
        """Return the moments, with the scale applied."""
        return Spreads(self.weights, self.means, self.scatters).faded(self.scale)

    def take(self, positions: Ints) -> "States":
        """Return a copy of the states at these positions."""
        return States(
            self.ids[positions],
            self.thresholds[positions],
            self.counts[positions],
            self.centers.take(positions, axis=1),
            self.weights[positions],
            self.means[positions],
            self.scatters[positions],
            self.next_id,
            self.scale,
        )


class Rules(NamedTuple):
    """How rows are learned."""

    threshold: float
    moving: bool  # centroids rather than medoids
    fade: float
    max_states: int
    power: int  # the metric's `pruning_power`


def no_states(n_features: int) -> States:
    """Return the states of a model that has seen nothing."""
    ids, centers = np.empty(0, np.int64), np.empty((n_features, 0))
    spreads = Spreads.zeros(0, n_features)
    return States(ids, np.empty(0), np.empty(0), centers, *spreads, 0, 1.0)


def learn_states(
    states: States, X: Rows, metric: Metric, rules: Rules, labels: Ints, bits: Floats
) -> States:
    """Return the states after the rows of X.

    Overwrites `labels` with the id that each row got, and the `bits` of each row that
    starts a state with the surprise of its distance.
    """
    n, next_id, scale = len(states.ids), states.next_id, states.scale
    room = tuple([array.copy() for array in states[:-2]])
    learn = for_metric(_learn_rows, metric)
    for rows in row_blocks(*X.shape):
        start = rows.start
        while start < rows.stop:
            rest = slice(start, rows.stop)
            n_done, n, next_id, scale = learn(
                room,
                (n, next_id, scale),
                as_block(X[rest]),
                metric,
                rules,
                labels[rest],
                bits[rest],
            )
            start += n_done
            if start < rows.stop:
                capacity = min(n + len(X) - start, n + n // 2 + 25, rules.max_states)
                room = _widened(room, capacity)
    grown = States._make((*room, next_id, scale))
    if next_id == states.next_id:
        return grown
    # A new state takes the place of an evicted one, out of order.
    return grown.take(grown.ids[:n].argsort(kind="stable"))


def _widened(room: tuple[Rows, ...], capacity: int) -> tuple[Rows, ...]:
    """Copy the arrays of some states, leaving space for more."""
    d, n = room[3].shape
    check_memory(
        4.0 * d * capacity,
        f"{capacity:,} states of {d:,} features",
        "Raise threshold, lower max_states or use fewer features.",
    )
    more = capacity - n
    return tuple(
        np.concatenate([array, np.empty((d, more))], axis=1)
        if i == 3
        else np.concatenate([array, np.empty((more, *array.shape[1:]), array.dtype)])
        for i, array in enumerate(room)
    )


@kernel
def _learn_rows(
    room: tuple[Ints, Floats, Floats, Floats, Floats, Floats, Floats],
    progress: tuple[int, int, float],
    X: Floats,
    metric: Metric,
    rules: Rules,
    labels: Ints,
    bits: Floats,
) -> tuple[int, int, int, float]:
    """Overwrite the arrays of n states, `labels` and `bits`, until room runs out.

    `progress` is (n, next id, scale). Return the rows done and the new progress.
    """
    ids, thresholds, counts, centers, weights, means, scatters = room
    n, next_id, scale = progress
    d = X.shape[1]
    work, found = np.empty((WORK_ROWS, len(ids))), np.empty(len(ids), np.int64)
    row, moved, distances = np.empty(d), np.empty(d), work[0]
    reach = rules.threshold
    for j in range(n):
        reach = max(reach, thresholds[j])

    for i in range(len(X)):
        observed = 0
        for f in range(d):
            row[f] = X[i, f]
            observed += row[f] == row[f]
        if observed == 0:
            labels[i] = -1
            continue

        n_found = -1
        if rules.power and observed == d:
            n_found = screen(row, centers, n, rules.power, reach, distances, found)
        screened = n_found >= 0
        if not screened:
            measure(metric, row, centers, n, work)
        winner, least, n_candidates = -1, 0.0, 0
        for k in range(n_found if screened else n):
            j = found[k] if screened else k
            margin = distances[k] - thresholds[j]
            if margin < 0:
                found[n_candidates] = j
                n_candidates += 1
                if margin < least or (margin == least and ids[j] < ids[winner]):
                    winner, least = j, margin
        if winner < 0 and n == len(ids) and n < rules.max_states:
            return i, n, next_id, scale

        scale *= rules.fade
        if scale < SMALLEST_SCALE:
            for j in range(n):
                counts[j] *= scale
                for f in range(d):
                    weights[j, f] *= scale
                    scatters[j, f] *= scale
            scale = 1.0

        if winner < 0:
            if screened:
                measure(metric, row, centers, n, work)
            bits[i] = observed * _doublings(distances, thresholds, ids, n)
            winner = n if n < rules.max_states else _lightest(ids, counts)
            n = max(n, winner + 1)
            ids[winner], thresholds[winner], counts[winner] = (
                next_id,
                rules.threshold,
                0.0,
            )
            for f in range(d):
                centers[f, winner] = row[f]
                weights[winner, f] = means[winner, f] = scatters[winner, f] = 0.0
            next_id += 1
        elif rules.moving:
            count = counts[winner] * scale
            for f in range(d):
                x, c = row[f], centers[f, winner]
                moved[f] = (
                    c if x != x else x if c != c else (count * c + x) / (count + 1)
                )
            within = 0
            if n_candidates > 1:
                if not screened:
                    measure(metric, moved, centers, n, work)
                for k in range(n_candidates):
                    j = found[k]
                    if screened:
                        distance = 0.0
                        for f in range(d):
                            gap = moved[f] - centers[f, j]
                            distance += gap * gap
                        distances[j] = (
                            math.sqrt(distance) if rules.power == 2 else distance
                        )
                    within += distances[j] < thresholds[j]
                    if within == 2:
                        break
            if within < 2:
                for f in range(d):
                    centers[f, winner] = moved[f]

        j, extra = winner, 1.0 / scale
        counts[j] += extra
        for f in range(d):
            if row[f] == row[f]:
                means[j, f], scatters[j, f] = pool_feature(
                    weights[j, f], means[j, f], scatters[j, f], extra, row[f]
                )
                weights[j, f] += extra
        labels[i] = ids[j]
    return len(X), n, next_id, scale


@kernel
def _doublings(distances: Floats, thresholds: Floats, ids: Ints, n: int) -> float:
    """Return log2(distance / threshold) for the state that a row missed by least."""
    best, least = -1, np.inf
    for j in range(n):
        margin = distances[j] - thresholds[j]
        if margin < least or (best >= 0 and margin == least and ids[j] < ids[best]):
            best, least = j, margin
    return 0.0 if best < 0 else math.log2(distances[best]) - math.log2(thresholds[best])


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
