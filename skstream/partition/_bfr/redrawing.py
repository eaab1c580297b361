"""Weighted k-means of BFR's summaries, with no more work than a batch deserves."""

import math
from enum import IntEnum

import numpy as np

from ..._core import kmeans
from ..._core.labels import match_by_centers
from ..._core.moments import Moments, regroup
from ..._core.typing import Floats, Ints
from ..._core.warm_up import has_doubled
from .boundaries import Boundaries

_FRESH_STARTS = 3
# Centres are relocated by the time that this share of the weight is new.
_NEWS = 1 / 32
# A batch that multiplies the inertia by this may call for quite other clusters.
_UPSET = 1.05


class Effort(IntEnum):
    """How far to look for better clusters. Each includes those before it."""

    LLOYD = 0
    RELOCATE = 1
    RESTART = 2


def effort_due(n_before: int, held: float, weights: Floats) -> Effort:
    """Choose the effort for a batch that joins `n_before` rows of weight `held`."""
    n_after = n_before + len(weights)
    if has_doubled(n_before, n_after):
        return Effort.RESTART
    # A period that is a power of two holds still while the weight varies.
    rows = min(_NEWS * float(held) / float(weights.sum()) * len(weights), n_after)
    shift = int(math.log2(max(rows, 1)))
    return Effort.RELOCATE if n_after >> shift > n_before >> shift else Effort.LLOYD


def _is_settled(new: Boundaries, weights: Floats, labels: Ints, gaps: Floats) -> bool:
    """Tell whether no split of a cluster could make up for any merge of two.

    A split gains at most the inertia of the cluster's summaries about its centre.
    """
    sizes = new.clusters.weight
    if not sizes.all():
        return False
    costs = kmeans.merge_cost(sizes[:, None], sizes, new.squared_gaps)
    most_gained = float(np.bincount(labels, weights * gaps).max())
    return most_gained <= kmeans.PROMISE * float(costs.min())


def redraw(
    parts: Moments,
    k: int,
    old: Boundaries | None,
    owners: Ints | None,
    effort: Effort,
    seed: list[int],
) -> Boundaries:
    """Return k clusters of `parts`, each with the label of the one it continues.

    `owners` are the parts' clusters so far, if known.
    """
    points, weights = parts.mean, parts.weight
    n_jobs = old.n_jobs if old else None
    n_starts = _FRESH_STARTS if old is None or effort == Effort.RESTART else 0
    if old is not None:
        # Most batches move no summary to another cluster.
        before = old.assign(points)[0] if owners is None else owners
        new = Boundaries(regroup(parts, before, k), n_jobs)
        if new.clusters.scatter.sum() > _UPSET * old.clusters.scatter.sum():
            effort, n_starts = Effort.RESTART, max(n_starts, 1)
        labels, gaps = new.assign(points, before)
        stable = new.clusters.weight.all() and (labels == before).all()
        if stable and (not effort or _is_settled(new, weights, labels, gaps)):
            return new

    def clusters(found: kmeans.Partition) -> Moments:
        return regroup(parts, found.labels, k)._replace(mean=found.centers)

    def is_final(found: kmeans.Partition) -> bool:
        new = Boundaries(clusters(found))
        return _is_settled(new, weights, *new.assign(points, found.labels))

    best = None
    if old is not None:
        quick = effort == Effort.LLOYD and old.clusters.weight.all()
        improve = kmeans.lloyd if quick else kmeans.relocate
        best = improve(points, weights, old.clusters.mean)
    rng = np.random.default_rng(seed)
    for _ in range(n_starts):
        if best is not None and is_final(best):
            break
        found = kmeans.search(points, weights, k, 1, rng)
        best = found if best is None or found.inertia < best.inertia else best
    assert best is not None
    if old is None:
        order = np.argsort(-best.weight, kind="stable")
    else:
        was = old.clusters
        order = match_by_centers(was.mean, was.weight, best.centers, best.weight)
    return Boundaries(clusters(best).take(order), n_jobs)
