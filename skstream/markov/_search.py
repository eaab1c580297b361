"""Finding the states near a row, with exact pruning of Euclidean searches."""

import math

import numpy as np

from .._core.compile import kernel
from .._core.distances import (
    EUCLIDEAN,
    SQEUCLIDEAN,
    WORK_ROWS,
    Metric,
    add_squares,
    for_metric,
    measure,
)
from .._core.typing import Floats, Ints

# Below this many numbers in the centres, testing for a short cut costs what it saves.
_SMALL = 2048
# One centre alone is this many times dearer per feature than one among all.
_LONE_COST = 16


def pruning_power(metric: Metric) -> int:
    """Return the power of a distance that is a sum of squares, or 0 if none is."""
    return 2 if metric == EUCLIDEAN else 1 if metric == SQEUCLIDEAN else 0


@kernel
def screen(
    row: Floats,
    centers: Floats,
    n: int,
    power: int,
    reach: float,
    distances: Floats,
    found: Ints,
) -> int:
    """List the first n centres within `reach`; return their number, or -1 for NaN.

    Overwrites the start of `found` with rising positions and that of `distances` with
    their distances. A few just beyond reach may be listed too. Sums of squares only
    grow, so a centre is dropped once its first features take it out of reach; the
    others get the very sum that `measure` gives.
    """
    d = len(row)
    limit = (reach * reach if power == 2 else reach) * (1 + 1e-12) + 1e-300
    for j in range(n):
        distances[j] = 0.0
    done = n_near = last = 0
    while done < d:
        stop = d if n * d < _SMALL else min(d, done + 4 + done // 8 * 4)
        add_squares(row, centers, done, stop, n, distances)
        done, n_near, last = stop, 0, 0
        for j in range(n):
            near = not distances[j] > limit
            n_near += near
            last += j if near else 0
        if n_near * _LONE_COST <= n:
            break
    if n_near == 1:
        found[0] = last
    elif n_near > 1:
        n_near = 0
        for j in range(n):
            found[n_near] = j
            n_near += not distances[j] > limit

    n_found = 0
    for i in range(n_near):
        j = found[i]
        total = distances[j]
        for f in range(done, d):
            gap = row[f] - centers[f, j]
            total += gap * gap
            if total > limit:
                break
        if total != total:
            return -1
        found[n_found], distances[n_found] = j, total
        n_found += total <= limit
    if power == 2:
        for i in range(n_found):
            distances[i] = math.sqrt(distances[i])
    return n_found


@kernel
def least_margin(distances: Floats, thresholds: Floats, n: int, multiple: float) -> int:
    """Return the first of n with the least distance - multiple * threshold, or -1."""
    best, least = -1, np.inf
    for j in range(n):
        margin = distances[j] - multiple * thresholds[j]
        if margin < least:
            best, least = j, margin
    return best


@kernel
def _match_rows(
    X: Floats,
    centers: Floats,
    thresholds: Floats,
    metric: Metric,
    power: int,
    multiple: float,
    always: bool,
    positions: Ints,
    gaps: Floats,
) -> None:
    n = len(thresholds)
    work, found = np.empty((WORK_ROWS, n)), np.empty(n, np.int64)
    row, distances = np.empty(X.shape[1]), work[0]
    reach = 0.0
    for j in range(n):
        reach = max(reach, (multiple if multiple else 1.0) * thresholds[j])
    for i in range(len(X)):
        complete = True
        for f in range(len(row)):
            row[f] = X[i, f]
            complete &= row[f] == row[f]
        n_found = -1
        if power and complete:
            n_found = screen(row, centers, n, power, reach, distances, found)
        # Whatever was not found has a margin above this.
        best, gap, least = -1, np.inf, 0.0 if multiple else reach
        for k in range(n_found):
            margin = distances[k] - multiple * thresholds[found[k]]
            if margin < least or (margin == least and best < 0):
                best, gap, least = found[k], distances[k], margin
        if best < 0 and (always or n_found < 0):
            measure(metric, row, centers, n, work)
            best = least_margin(distances, thresholds, n, multiple)
            gap = distances[best]
            if not (always or gap - multiple * thresholds[best] <= 0):
                best = -1
        positions[i], gaps[i] = best, gap


def match_rows(
    block: Floats,
    centers: Floats,
    thresholds: Floats,
    metric: Metric,
    multiple: float,
    always: bool,
) -> tuple[Ints, Floats]:
    """Return the state of least distance - multiple * threshold, and that distance.

    The position is -1 where no state shares a feature with the row, or, unless
    `always`, where that margin is above 0.
    """
    positions, gaps = np.empty(len(block), np.int64), np.empty(len(block))
    for_metric(_match_rows, metric)(
        block,
        centers,
        thresholds,
        metric,
        pruning_power(metric),
        multiple,
        always,
        positions,
        gaps,
    )
    return positions, gaps
