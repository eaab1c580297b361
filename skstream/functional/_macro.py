"""The offline phase: a weighted clustering of the micro-clusters."""

from typing import Any, NamedTuple

import numpy as np

from .._core import kmeans
from .._core.criteria import centroid_silhouettes
from .._core.labels import match_by_centers
from .._core.lloyd import MAX_ITER
from .._core.moments import summarize
from .._core.typing import Floats, Ints
from ._micro import Micro, boxplot_distances

_FRESH_STARTS = 5
# Under the paper's merges, the reserve's clusters must fit it this many times better.
_CLEARLY_BETTER = 2.0


class Macro(NamedTuple):
    """The published clusters. One that is empty has count 0 and is never a label."""

    centers: Floats  # (k, 5, window_size)
    counts: Floats  # (k,)


class SlotSummary(NamedTuple):
    """The result of `FBPCluStream.summarize`: the kinds of window in a time slot.

    Attributes
    ----------
    centers : ndarray of shape (n_found, 5, window_size)
        Mean boxplots, the most frequent first. There are fewer than `n_clusters`
        if too few of the slot's windows differ.
    counts : ndarray of shape (n_found,)
        Windows in each.
    start, stop : int or date
        The slot really used: windows `start` to `stop - 1`, counted from 0. If it was
        asked for by date, when the first began and when the last ended.
    n_discarded : int
        Windows of the slot that `max_age` had discarded by its end. With `counts`
        and the windows that had no value they add up to the slot's windows.
    """

    centers: Floats
    counts: Floats
    start: Any
    stop: Any
    n_discarded: int


def _misfit(micro: Micro, macro: Macro, by_ward: bool) -> float:
    """Return the weighted distance to the clusters (the paper's criterion 4).

    With Ward's merges it is the sum of squares, which those keep low.
    """
    table = distances(micro.centers, macro)
    if not by_ward:
        return float(micro.counts @ table.min(axis=1))
    gaps = micro.centers - macro.centers[table.argmin(axis=1)]
    return float(micro.counts @ np.einsum("jct,jct->j", gaps, gaps))


def _settle(micro: Micro, start: Floats) -> Macro:
    """Run k-means from flat centres, and then Lloyd's steps by the paper's distance."""
    points, shape = micro.centers.reshape(len(micro.counts), -1), (len(start), 5, -1)
    # Euclidean k-means can escape poor optima, and ends close to one of ours.
    centers = kmeans.relocate(points, micro.counts, start).centers
    labels = np.full(len(points), -1)
    for _ in range(MAX_ITER):
        table = boxplot_distances(micro.centers, centers.reshape(shape))
        previous, labels = labels, table.argmin(axis=1)
        if np.array_equal(labels, previous):
            break
        groups = summarize(points, micro.counts, labels, len(start))
        centers = np.where(groups.weight[:, None] > 0, groups.mean, centers)
    return Macro(centers.reshape(shape), groups.weight)


def _cluster(
    micro: Micro,
    k: int,
    old: Macro | None,
    n_fresh: int,
    by_ward: bool,
    rng: np.random.Generator,
) -> Macro:
    """Draw k clusters, each keeping the label of the old one that it continues."""
    points = micro.centers.reshape(len(micro.counts), -1)
    starts = [] if old is None else [old.centers.reshape(k, -1)]
    starts += [
        kmeans.seed_centers(points, micro.counts, k, rng) for _ in range(n_fresh)
    ]
    settled = (_settle(micro, start) for start in starts)
    centers, counts = min(settled, key=lambda macro: _misfit(micro, macro, by_ward))
    if old is None:
        order = np.argsort(-counts, kind="stable")
    else:
        order = match_by_centers(starts[0], old.counts, centers.reshape(k, -1), counts)
    return Macro(centers[order], counts[order])


def cluster(
    sets: list[Micro],
    k: int,
    old: Macro | None,
    fresh: bool,
    by_ward: bool,
    rng: np.random.Generator,
) -> Macro:
    """Cluster the micro-clusters, or the reserve if they have blurred its structure.

    `sets` holds the first and perhaps the second. `fresh` adds to the warm start.
    """
    micro, reserve, n_fresh = sets[0], sets[-1], _FRESH_STARTS * fresh
    macro = _cluster(micro, k, old, n_fresh, by_ward, rng)
    if len(sets) == 1:
        return macro
    finer = _cluster(reserve, k, old, n_fresh, by_ward, rng)
    margin = 1.0 if by_ward else _CLEARLY_BETTER
    blurred = _misfit(reserve, macro, by_ward) > margin * _misfit(
        reserve, finer, by_ward
    )
    return finer if blurred or len(micro.counts) < k else macro


def cluster_slot(
    sets: list[Micro], k: int, by_ward: bool, rng: np.random.Generator
) -> Macro:
    """Draw at most k clusters, none of them empty."""
    filled = [micro for micro in sets if len(micro.counts)]
    if not filled:
        return Macro(sets[0].centers.copy(), np.empty(0))
    k = min(k, max(len(micro.counts) for micro in filled))
    centers, counts = cluster(filled, k, None, True, by_ward, rng)
    return Macro(centers[counts > 0], counts[counts > 0])


def distances(plots: Floats, macro: Macro) -> Floats:
    """Return distances: infinite to an empty cluster, NaN from a boxplot of NaN."""
    empty = np.where(macro.counts > 0, 0.0, np.inf)
    return boxplot_distances(plots, macro.centers) + empty


def assign(plots: Floats, macro: Macro) -> Ints:
    """Return each boxplot's nearest cluster, or -1 for a boxplot of NaN."""
    labels = distances(plots, macro).argmin(axis=1)
    return np.where(np.isnan(plots[:, 0, 0]), -1, labels)


def silhouettes(plots: Floats, macro: Macro) -> Floats:
    """Return the centroid silhouettes, leaving out boxplots of NaN."""
    table = distances(plots[~np.isnan(plots[:, 0, 0])], macro)
    return centroid_silhouettes(table, table.argmin(axis=1))[1]
