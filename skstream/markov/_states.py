"""Threshold nearest-neighbour clustering: the states of an EMM."""

import math
from typing import NamedTuple

import numpy as np

from .._core.blocks import as_block
from .._core.compile import kernel, subroutine
from .._core.distances import WORK_ROWS, Metric, for_metric, measure
from .._core.limits import check_memory
from .._core.moments import pool_feature
from .._core.typing import Floats, Ints, Rows
from ._fading import SMALLEST_SCALE
from ._grid import SLACK, empty_grid, look_up, mark
from ._search import PATIENCE, finish, pruning, scan, square_limit
from ._spreads import Spreads

# Numbers in a block of rows. Each block builds its own grid.
_BLOCK = 2**20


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
    room = tuple(map(np.ndarray.copy, states[:-2]))
    learn, (n_rows, d), start = for_metric(learn_rows, metric), X.shape, 0
    while start < n_rows:
        block = as_block(X[start : start + _BLOCK // d + 1])
        grid = empty_grid(len(block), d, len(room[0]))
        n_done, n, next_id, scale = learn(
            *room,
            n,
            next_id,
            scale,
            block,
            *pruning(metric),
            *rules,
            grid,
            start,
            labels,
            bits,
        )
        start += n_done
        if n_done < len(block):
            capacity = min(n + n_rows - start, n + n // 2 + 25, rules.max_states)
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
def learn_rows(
    ids: Ints,
    thresholds: Floats,
    counts: Floats,
    centers: Floats,
    weights: Floats,
    means: Floats,
    scatters: Floats,
    n: int,
    next_id: int,
    scale: float,
    X: Floats,
    metric: Metric | None,
    root: bool | None,
    threshold: float,
    moving: bool,
    fade: float,
    max_states: int,
    grid: Ints,
    start: int,
    labels: Ints,
    bits: Floats,
) -> tuple[int, int, int, float]:
    """Overwrite n states, and `labels` and `bits` from `start`, until room runs out.

    Return the number of rows done, and the new n, next id and scale. The arguments
    are flat because tuples of them make a one-row call dearer.
    """
    d, capacity = centers.shape
    work, found = np.empty((WORK_ROWS, capacity)), np.empty(capacity, np.int64)
    row, moved, cells = np.empty(d), np.empty(d), np.empty(d, np.int64)
    # How far each centre may have moved, in any feature, since it was marked.
    drift, distances = np.empty(capacity), work[0]
    reach = threshold
    for j in range(n):
        reach, drift[j] = max(reach, thresholds[j]), 0.0
    limit = square_limit(reach, root is not None and root)
    radius, patience = math.sqrt(limit), PATIENCE if len(grid) else 0
    if root is not None:
        for j in range(n if patience else 0):
            mark(grid, centers, j, radius, False)

    for i in range(len(X)):
        observed = 0
        for f in range(d):
            row[f] = X[i, f]
            observed += row[f] == row[f]
        if observed == 0:
            labels[start + i] = -1
            continue

        if root is not None:
            n_found, done = -1, 0
            if patience:
                n_found = look_up(grid, row, n, radius, cells, found)
                patience += 1 if n_found >= 0 else -1
            if n_found < 0:
                n_found, done = scan(row, centers, n, limit, distances, found)
            n_found = finish(row, centers, found, n_found, done, limit, root, distances)
        if metric is not None:
            measure(metric, row, centers, n, work)
            n_found = n
            for j in range(n):
                found[j] = j
        best = _least_margin(distances, found, n_found, thresholds, ids)
        joins = best >= 0 and distances[best] < thresholds[found[best]]
        if not joins and n == capacity and n < max_states:
            return i, n, next_id, scale

        scale *= fade
        if scale < SMALLEST_SCALE:
            _rescale(counts, weights, scatters, n, scale)
            scale = 1.0

        if joins:
            j, n_candidates, step = found[best], 0, 0.0
            if moving:
                for k in range(n_found):
                    is_candidate = distances[k] < thresholds[found[k]]
                    found[n_candidates] = found[k]
                    n_candidates += is_candidate
                step = _move(row, centers, j, counts[j] * scale, moved)
            within = 0
            if n_candidates > 1:
                if root is not None:
                    n_candidates = finish(
                        moved,
                        centers,
                        found,
                        n_candidates,
                        0,
                        limit,
                        root,
                        distances,
                    )
                if metric is not None:
                    measure(metric, moved, centers, n, work)
                for k in range(n_candidates):
                    place = k if metric is None else found[k]
                    within += distances[place] < thresholds[found[k]]
            if moving and within < 2:
                for f in range(d):
                    centers[f, j] = moved[f]
                drift[j] += step
        else:
            if root is not None:
                n_found, done = scan(row, centers, n, np.inf, distances, found)
                n_found = finish(
                    row, centers, found, n_found, done, np.inf, root, distances
                )
                best = _least_margin(distances, found, n_found, thresholds, ids)
            if best >= 0:
                doublings = math.log2(distances[best]) - math.log2(
                    thresholds[found[best]]
                )
                bits[start + i] = observed * doublings
            j = n if n < max_states else _lightest(ids, counts)
            n = max(n, j + 1)
            ids[j], thresholds[j], counts[j], drift[j] = next_id, threshold, 0.0, np.inf
            for f in range(d):
                centers[f, j] = row[f]
                weights[j, f] = means[j, f] = scatters[j, f] = 0.0
            next_id += 1
        if root is not None and patience and drift[j] > SLACK * radius:
            mark(grid, centers, j, radius, True)
            drift[j] = 0.0

        counts[j] += 1.0 / scale
        _absorb(row, 1.0 / scale, weights, means, scatters, j)
        labels[start + i] = ids[j]
    return len(X), n, next_id, scale


@subroutine
def _least_margin(
    distances: Floats, found: Ints, n_found: int, thresholds: Floats, ids: Ints
) -> int:
    """Return which of `found` has the least distance minus threshold, or -1.

    The oldest of equals wins.
    """
    best, least = -1, np.inf
    for k in range(n_found):
        margin = distances[k] - thresholds[found[k]]
        if margin < least or (
            margin == least and best >= 0 and ids[found[k]] < ids[found[best]]
        ):
            best, least = k, margin
    return best


@subroutine
def _move(row: Floats, centers: Floats, j: int, count: float, moved: Floats) -> float:
    """Overwrite `moved` with centroid j after the row; return the largest change."""
    step = 0.0
    for f in range(len(row)):
        x, c = row[f], centers[f, j]
        mean = (count * c + x) / (count + 1)
        if mean == mean:
            step = max(step, abs(mean - c))
        else:  # filling a gap needs no new marks: NaN is marked in every cell
            mean = c if x != x else x
        moved[f] = mean
    return step


@subroutine
def _absorb(
    row: Floats, extra: float, weights: Floats, means: Floats, scatters: Floats, j: int
) -> None:
    """Add a row of weight `extra` to the moments of state j, in place."""
    for f in range(len(row)):
        x, weight, mean, scatter = row[f], weights[j, f], means[j, f], scatters[j, f]
        new_mean, new_scatter = pool_feature(weight, mean, scatter, extra, x)
        weights[j, f] = weight + extra if x == x else weight
        means[j, f] = new_mean if x == x else mean
        scatters[j, f] = new_scatter if x == x else scatter


@subroutine
def _rescale(
    counts: Floats, weights: Floats, scatters: Floats, n: int, scale: float
) -> None:
    """Fold the running scale into the first n states, in place."""
    for j in range(n):
        counts[j] *= scale
        for f in range(weights.shape[1]):
            weights[j, f] *= scale
            scatters[j, f] *= scale


@subroutine
def _lightest(ids: Ints, counts: Floats) -> int:
    """Return the position of the least count, and of the oldest among equals."""
    best = 0
    for j in range(1, len(ids)):
        if counts[j] < counts[best] or (
            counts[j] == counts[best] and ids[j] < ids[best]
        ):
            best = j
    return best
