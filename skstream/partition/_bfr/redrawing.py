"""Weighted k-means of BFR's summaries, with no more work than a batch deserves."""

import math
from typing import NamedTuple

import numpy as np

from ..._core import kmeans
from ..._core.labels import match_by_centers
from ..._core.lloyd import Partition, lloyd
from ..._core.moments import Moments, regroup
from ..._core.typing import Floats, Ints
from ..._core.warm_up import has_doubled
from .boundaries import Boundaries

# Centres are relocated by the time that this share of the weight is new.
_NEWS = 1 / 32
# A batch that multiplies the mean squared distance by this may call for other clusters.
_UPSET = 1.05
# A fresh start takes about this many passes over the summaries. It is made only if
# learning the rows took as long, or if summaries times clusters are too few to matter.
_PASSES, _FEW_PAIRS, _MOST_STARTS = 32, 2**15, 3


class Effort(NamedTuple):
    """How far to look for better clusters than Lloyd's steps give."""

    relocate: bool
    restart: bool
    n_rows: int  # that have come since this effort was last made


def effort_due(n_before: int, held: float, weights: Floats) -> Effort:
    """Choose the effort for a batch that joins `n_before` rows of weight `held`."""
    n_after = n_before + len(weights)
    if has_doubled(n_before, n_after):
        return Effort(True, True, n_after)
    # A period that is a power of two holds still while the weight varies.
    rows = min(_NEWS * float(held) / float(weights.sum()) * len(weights), n_after)
    shift = int(math.log2(max(rows, 1)))
    return Effort(n_after >> shift > n_before >> shift, False, len(weights))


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


def _is_upset(old: Moments, new: Moments) -> bool:
    before, after = (part.scatter.sum() / part.weight.sum() for part in (old, new))
    return bool(after > _UPSET * before)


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
    affordable = int((effort.n_rows / _PASSES + _FEW_PAIRS / k) / len(points))
    n_starts = min(affordable, _MOST_STARTS) * effort.restart

    def draw(found: Partition) -> Boundaries:
        clusters = regroup(parts, found.labels, k)._replace(mean=found.centers)
        return Boundaries(clusters, old.n_jobs if old else None)

    if old is None:
        best = None
        n_starts = max(n_starts, 1)
    else:
        # Most batches move no summary to another cluster.
        before = old.assign(points)[0] if owners is None else owners
        new = Boundaries(regroup(parts, before, k), old.n_jobs)
        relocate = effort.relocate
        if _is_upset(old.clusters, new.clusters):
            relocate, n_starts = True, max(n_starts, min(affordable, 1))
        labels, gaps = new.assign(points)
        stable = new.clusters.weight.all() and (labels == before).all()
        if stable and (not relocate or _is_settled(new, weights, labels, gaps)):
            return new
        improve = (
            kmeans.relocate if relocate or not old.clusters.weight.all() else lloyd
        )
        best = improve(points, weights, old.clusters.mean)
    rng = np.random.default_rng(seed)
    for _ in range(n_starts):
        if best and _is_settled(draw(best), weights, best.labels, best.squares):
            break
        found = kmeans.search(points, weights, k, 1, rng)
        best = found if best is None or found.inertia < best.inertia else best
    assert best is not None
    if old is None:
        order = np.argsort(-best.weight, kind="stable")
    else:
        was = old.clusters
        order = match_by_centers(was.mean, was.weight, best.centers, best.weight)
    new = draw(best)
    return Boundaries(new.clusters.take(order), new.n_jobs)
