"""Finding the states near a row.

Euclidean searches are pruned exactly: the grid or `scan` lists the centres that may be
within reach, and `finish` gives those the very sums that `measure` would. Each way has
an argument that is None for the other, so that numba compiles only the one in use.
"""

import math
from typing import Any

import numpy as np

from .._core.compile import kernel, subroutine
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
from ._grid import empty_grid, look_up, mark

# Below this many numbers in the centres, testing for a short cut costs what it saves.
_SMALL = 512
# One centre alone is this many times dearer per feature than one among all.
_LONE_COST = 16
# The grid is given up once it has failed this many more rows than it has served.
PATIENCE = 32


def pruning(metric: Metric) -> tuple[Metric | None, bool | None]:
    """Return the kernels' `metric` and `root`, one of which is None.

    For a pruned search, `root` says whether distances are square roots of the sums.
    """
    if metric in (EUCLIDEAN, SQEUCLIDEAN):
        return None, metric == EUCLIDEAN
    return metric, None


@subroutine
def square_limit(reach: float, root: bool) -> float:
    """Return a sum of squares that no distance within reach exceeds by rounding."""
    return (reach * reach if root else reach) * (1 + 1e-12) + 1e-300


@subroutine
def scan(
    row: Floats, centers: Floats, n: int, limit: float, sums: Floats, found: Ints
) -> tuple[int, int]:
    """Sum squared gaps for the first n centres, until few are within the limit.

    Sums only grow, so the others are out. Overwrite `sums`, and `found` with the
    positions of those few; return their number and that of the features summed.
    """
    d = len(row)
    done: Any = np.int64(0)  # a literal would compile add_squares twice
    for j in range(n):
        sums[j] = 0.0
    while done < d:
        stop = min(d, done + 4 + done // 16 * 4)
        if n * d < _SMALL or limit == np.inf:
            stop = d
        add_squares(row, centers, done, stop, n, sums)
        done, n_near = stop, 0
        for j in range(n):
            n_near += not sums[j] > limit
        if n_near * _LONE_COST <= n:
            break
    n_near = 0
    for j in range(n):
        found[n_near] = j
        n_near += not sums[j] > limit
    return n_near, done


@subroutine
def finish(
    row: Floats,
    centers: Floats,
    found: Ints,
    n_near: int,
    done: int,
    limit: float,
    root: bool,
    sums: Floats,
) -> int:
    """Complete the sums of the centres `found`; return how many are within the limit.

    Overwrite the start of `found` with those, and that of `sums` with their distances.
    """
    d, n_found = len(row), 0
    for k in range(n_near):
        j = np.uint64(found[k])
        total = sums[j] if done else 0.0
        for first in range(done, d, 16):
            for f in range(np.uint64(first), np.uint64(min(first + 16, d))):
                gap = row[f] - centers[f, j]
                total += gap * gap
            if not total <= limit:
                break
        if total != total:
            total, shared = 0.0, 0.0
            for f in range(d):
                gap = row[f] - centers[f, j]
                total += gap * gap if gap == gap else 0.0
                shared += gap == gap
            total = total * (d / shared) if shared else np.nan
        found[n_found], sums[n_found] = found[k], math.sqrt(total) if root else total
        n_found += total <= limit
    return n_found


@kernel
def _match_rows(
    X: Floats,
    centers: Floats,
    thresholds: Floats,
    metric: Metric | None,
    root: bool | None,
    multiple: float,
    always: bool,
    grid: Ints,
    names: Ints,
    matches: Ints,
    gaps: Floats,
) -> None:
    d, n = centers.shape
    work, found = np.empty((WORK_ROWS, n)), np.empty(n, np.int64)
    row, cells, distances = np.empty(d), np.empty(d, np.int64), work[0]
    reach = 0.0
    for j in range(n):
        reach = max(reach, (multiple if multiple else 1.0) * thresholds[j])
        found[j] = j
    near = square_limit(reach, root is not None and root)
    radius, patience = math.sqrt(near), PATIENCE if len(grid) else 0
    if root is not None:
        for j in range(n if patience else 0):
            mark(grid, centers, j, radius, False)

    for i in range(len(X)):
        for f in range(d):
            row[f] = X[i, f]
        # First look within reach, where a match is better than any beyond it.
        limit, least = near, 0.0 if multiple else reach
        while True:
            if root is not None:
                n_found, done = -1, 0
                if patience and limit < np.inf:
                    n_found = look_up(grid, row, n, radius, cells, found)
                    patience += 1 if n_found >= 0 else -1
                if n_found < 0:
                    n_found, done = scan(row, centers, n, limit, distances, found)
                n_found = finish(
                    row, centers, found, n_found, done, limit, root, distances
                )
            if metric is not None:
                measure(metric, row, centers, n, work)
                n_found, limit, least = n, np.inf, np.inf if always else 0.0
            best, gap = -1, np.inf
            for k in range(n_found):
                margin = distances[k] - multiple * thresholds[found[k]]
                if margin < least or (margin == least and best < 0):
                    best, gap, least = found[k], distances[k], margin
            if best >= 0 or not always or least == np.inf:
                break
            limit = least = np.inf
        matches[i], gaps[i] = -1 if best < 0 else names[best], gap


def match_rows(
    block: Floats,
    centers: Floats,
    thresholds: Floats,
    metric: Metric,
    multiple: float,
    always: bool,
    names: Ints | None = None,
) -> tuple[Ints, Floats]:
    """Return the state of least distance - multiple * threshold, and that distance.

    A state is given by its entry in `names`, or else by its position. It is -1 where
    none shares a feature with the row, or, unless `always`, where that margin is above
    0. The first of equals wins.
    """
    matches, gaps = np.empty(len(block), np.int64), np.empty(len(block))
    names = np.arange(len(thresholds)) if names is None else names
    grid = empty_grid(len(block), *centers.shape)
    rule = *pruning(metric), multiple, always
    for_metric(_match_rows, metric)(
        block, centers, thresholds, *rule, grid, names, matches, gaps
    )
    return matches, gaps
