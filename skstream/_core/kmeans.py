"""Weighted k-means for a modest number of points, such as summaries of a stream.

scikit-learn's `KMeans` and `kmeans_plusplus` spend milliseconds a call on checks, and
refuse fewer points than clusters. `KMeans` also cannot improve on a warm start that
has two centres in one cluster.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .distances import nearest
from .moments import summarize
from .typing import Floats, Ints

_MAX_ITER = 100
# Splits and merges whose combinations are considered in each round of `relocate`.
_SHORTLIST = 3
# Lloyd's steps win back part of a merge's cost, so a split that gains only this
# share of it is still worth a try.
PROMISE = 0.4


class Partition(NamedTuple):
    """A clustering of weighted points. An empty cluster keeps a centre."""

    centers: Floats
    weight: Floats
    labels: Ints
    inertia: float


def seed_centers(
    points: Floats, weights: Floats, n_clusters: int, rng: np.random.Generator
) -> Floats:
    """Choose points by greedy k-means++, with repeats if there are too few.

    Each is the best of a few drawn by weight times squared distance to those before.
    """
    n, size = len(points), min(n_clusters, len(points))
    draws = np.random.RandomState(int(rng.integers(2**31)))
    # The expanded square is accurate only near the origin, and a far row moves a mean.
    centred = points - np.median(points[:: n // 32 + 1], axis=0)
    norms = np.einsum("ij,ij->i", centred, centred)
    chosen, least = np.empty(size, np.int64), np.full(n, np.inf)
    trials = np.array([draws.choice(n, p=weights / weights.sum())])
    for j, shares in enumerate(draws.uniform(size=(size, 2 + int(np.log(size))))):
        gaps = -2 * (centred[trials] @ centred.T) + norms[trials, None] + norms
        gaps = np.minimum(np.maximum(gaps, 0.0, out=gaps), least, out=gaps)
        best = (gaps @ weights).argmin()
        chosen[j], least = trials[best], gaps[best]
        passed = (weights * least).cumsum()
        trials = np.minimum(passed.searchsorted(shares * passed[-1]), n - 1)
    return points[np.resize(chosen, n_clusters)]


def lloyd(
    points: Floats,
    weights: Floats,
    centers: Floats,
    assign: Callable[[Floats, Floats], Ints] = lambda X, c: nearest(X, c)[0],
) -> Partition:
    """Alternate assignment and averaging until no point moves."""
    labels = np.full(len(points), -1)
    for _ in range(_MAX_ITER):
        previous, labels = labels, assign(points, centers)
        if np.array_equal(labels, previous):
            break
        groups = summarize(points, weights, labels, len(centers))
        centers = np.where(groups.weight[:, None] > 0, groups.mean, centers)
    return Partition(centers, groups.weight, labels, float(groups.scatter.sum()))


def merge_cost(first: Floats, second: Floats, squared_gap: Floats) -> Floats:
    """Return the inertia added by merging groups of these weights (Ward)."""
    return first / np.maximum(first + second, 1e-300) * second * squared_gap


def _splits(points: Floats, weights: Floats, now: Partition) -> tuple[Floats, Floats]:
    """Halve every cluster by 2-means; return the gains and (k, 2, d) centres."""
    k, labels = len(now.centers), now.labels
    order = np.argsort(weights * ((points - now.centers[labels]) ** 2).sum(axis=1))
    halves = np.repeat(now.centers[:, None], 2, axis=1)
    present, first = np.unique(labels[order[::-1]], return_index=True)
    halves[present, 1] = points[order[::-1][first]]
    for _ in range(3):
        axis, middle = halves[:, 1] - halves[:, 0], halves.mean(axis=1)
        side = np.einsum("ij,ij->i", points - middle[labels], axis[labels]) > 0
        groups = summarize(points, weights, 2 * labels + side, 2 * k)
        filled = groups.weight.reshape(k, 2, 1) > 0
        halves = np.where(filled, groups.mean.reshape(halves.shape), halves)
    gap = ((halves[:, 1] - halves[:, 0]) ** 2).sum(axis=1)
    return merge_cost(groups.weight[::2], groups.weight[1::2], gap), halves


def _moves(points: Floats, weights: Floats, now: Partition) -> list[Floats]:
    """List promising centres that merge two clusters and split one, best first."""
    gain, halves = _splits(points, weights, now)
    gaps = cdist(now.centers, now.centers, "sqeuclidean")
    costs = merge_cost(now.weight[:, None], now.weight, gaps)
    # The lighter of a pair gives up its centre.
    costs[now.weight[:, None] > now.weight] = np.inf
    np.fill_diagonal(costs, np.inf)
    cost = costs.min(axis=1)
    pairs = product(np.argsort(-gain)[:_SHORTLIST], np.argsort(cost)[:_SHORTLIST])
    moves = []
    for split, drop in sorted(pairs, key=lambda pair: cost[pair[1]] - gain[pair[0]]):
        if split != drop and gain[split] > PROMISE * cost[drop]:
            centers = now.centers.copy()
            centers[[split, drop]] = halves[split]
            moves.append(centers)
    return moves[:_SHORTLIST]


def relocate(points: Floats, weights: Floats, centers: Floats) -> Partition:
    """Run `lloyd`, then move centres from where they help least while that pays."""
    best = lloyd(points, weights, centers)
    while True:
        for moved in _moves(points, weights, best):
            trial = lloyd(points, weights, moved)
            if trial.inertia < best.inertia * (1 - 1e-4):
                best = trial
                break
        else:
            return best


def search(
    points: Floats,
    weights: Floats,
    n_clusters: int,
    n_starts: int,
    rng: np.random.Generator,
    warm: Floats | None = None,
) -> Partition:
    """Return the best of `n_starts` fresh starts and the centres `warm`."""
    starts = [] if warm is None else [warm]
    starts += [seed_centers(points, weights, n_clusters, rng) for _ in range(n_starts)]
    found = [relocate(points, weights, centers) for centers in starts]
    # Of starts that end alike, rounding must not choose whose numbering is kept.
    enough = min(partition.inertia for partition in found) * (1 + 1e-9)
    return next(partition for partition in found if not partition.inertia > enough)
