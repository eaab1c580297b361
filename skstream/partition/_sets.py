"""BFR's discard, compressed and retained sets, and the clusters drawn from them.

The discard set is kept as many small cells rather than one summary per cluster.
Clusters are a weighted k-means of all three sets, so they can be redrawn when a
sorted file reveals that early ones were wrong.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core import kmeans
from .._core.blocks import as_block, map_rows
from .._core.compile import kernel
from .._core.moments import (
    LIGHTEST,
    VARIANCE_FLOOR,
    Moments,
    fade_factor,
    fading_weights,
    feature_scales,
    merge,
    regroup,
    summarize,
    total,
)
from .._core.nearest import nearest
from .._core.typing import Bools, Floats, Ints
from ._summaries import Summaries, cell_reach, join, merge_cheapest, merge_tight

# Beyond this share of all weight, single rows are the data rather than outliers.
_MOST_OUTLIERS = 0.2
_FRESH_STARTS = 3
_STRAY, _OUTSIDE = -1, -2


class Sets(NamedTuple):
    """All that BFR keeps."""

    discard: Summaries
    compressed: Summaries
    retained: Summaries
    clusters: Moments  # none until there are `n_clusters` rows
    seed: int

    @property
    def n_rows(self) -> int:
        """The number of rows learned."""
        return sum(int(part.n_rows.sum()) for part in self[:3])

    def faded(self, factor: float) -> "Sets":
        """Scale down the weights of the three sets."""
        return Sets._make([*(part.faded(factor) for part in self[:3]), *self[3:]])


def no_sets(n_features: int, seed: int) -> Sets:
    """Return the sets of a model that has seen nothing."""
    none = Summaries(Moments.zeros(0, n_features), np.empty(0, np.int64))
    return Sets(none, none, none, none.moments, seed)


def cluster_variances(clusters: Moments) -> Floats:
    """Return positive variances, also for features constant within a cluster."""
    floor = VARIANCE_FLOOR * feature_scales(total(clusters).variance()[0])
    return clusters.variance() + floor


class Boundaries:
    """Assigns points to clusters, and tells which lie within the threshold."""

    def __init__(self, clusters: Moments, threshold: float) -> None:
        self._live = np.flatnonzero(clusters.weight)
        self._centers = clusters.mean[self._live]
        limit = float(threshold) ** 2 * clusters.mean.shape[1]
        self._variances = cluster_variances(clusters)[self._live]
        with np.errstate(divide="ignore", over="ignore"):
            scales = 1.0 / (limit * self._variances)
        self._scales = np.minimum(scales, 1e300)

    def assign(self, points: Floats) -> Ints:
        """Return the cluster with the nearest centre."""
        return self._live[nearest(points, self._centers)[0]]

    def outlier_score(self, points: Floats) -> Floats:
        """Return the least Mahalanobis distance, over the root of the dimension."""
        least = np.full(len(points), np.inf)
        with np.errstate(over="ignore"):
            for center, variance in zip(self._centers, self._variances, strict=True):
                squares = ((points - center) ** 2 / variance).mean(axis=1)
                least = np.minimum(least, squares)
        return np.sqrt(least)

    def locate(self, points: Floats) -> tuple[Ints, Bools]:
        """Also tell whether each point is within the threshold of any cluster."""
        labels, inside = nearest(points, self._centers)[0], np.zeros(len(points), bool)
        _mark_inside(as_block(points), self._centers, self._scales, labels, inside)
        return self._live[labels], inside


@kernel
def _mark_inside(
    X: Floats, centers: Floats, scales: Floats, labels: Ints, inside: Bools
) -> None:
    for i in range(len(X)):
        j = labels[i]  # by far the likeliest, so the search starts there
        for _ in range(len(centers)):
            length = 0.0
            for f in range(X.shape[1]):
                gap = X[i, f] - centers[j, f]
                length += gap * gap * scales[j, f]
            if length < 1:
                inside[i] = True
                break
            j = j + 1 if j + 1 < len(centers) else 0


@kernel
def _find_cells(
    X: Floats, labels: Ints, means: Floats, ends: Ints, reach: float, cells: Ints
) -> None:
    """Overwrite strays in `cells` with their cluster's nearest cell, if in reach.

    The cells of cluster j are `means[ends[j]:ends[j + 1]]`.
    """
    for i in range(len(X)):
        if cells[i] != _STRAY:
            continue
        best, least = _STRAY, np.inf
        for c in range(ends[labels[i]], ends[labels[i] + 1]):
            gap = 0.0
            for f in range(X.shape[1]):
                gap += (X[i, f] - means[c, f]) ** 2
            if gap < least:
                best, least = c, gap
        if least <= reach:
            cells[i] = best


def _max_cells(n_clusters: int) -> int:
    return max(12 * n_clusters, 128)


def state_size(params: dict[str, Any], n_features: int) -> int:
    """Return how many numbers learning may hold at once."""
    k = int(params["n_clusters"])
    n = _max_cells(k) + int(params["max_compressed"]) + int(params["max_retained"])
    # Relocating centres and following labels compare every pair of clusters.
    return (n + k) * (2 * n_features + 2) + 3 * k * k


def merge_sets(first: Sets, second: Sets, params: dict[str, Any], fresh: bool) -> Sets:
    """Return the sets of both streams, with the labels of the first.

    With `fresh`, the clusters are also sought from new starts.
    """
    if not second.n_rows:
        return first
    cells = join(first.discard, second.discard)
    # A short stream makes a cluster of any row, so single rows are judged anew.
    single = cells.n_rows == 1
    leftovers = join(*first[1:3], *second[1:3], cells.take(single))
    sets = _file(first._replace(discard=cells.take(~single)), leftovers)
    if sets.n_rows < params["n_clusters"]:
        return sets
    fresh = fresh or not len(sets.clusters.weight)
    return _enforce_caps(
        _publish(sets, params, _FRESH_STARTS * fresh), leftovers, params
    )


def learn_batch(sets: Sets, X: Floats, weights: Floats, params: dict[str, Any]) -> Sets:
    """Return the sets after one more batch of rows."""
    k, n_before = params["n_clusters"], sets.n_rows
    if decay := params["decay"]:
        sets = sets.faded(fade_factor(decay, len(X)))
        faded = np.maximum(weights * fading_weights(len(X), decay), LIGHTEST)
        weights = np.where(weights > 0, faded, 0.0)
    if not weights.all():
        X, weights = as_block(X[weights > 0]), weights[weights > 0]
    if not len(X):
        return sets
    n_rows = n_before + len(X)

    if len(sets.clusters.weight):
        discard, leftovers = _discard(sets, X, weights, params)
    else:
        discard, leftovers = (
            sets.discard,
            join(sets.retained, Summaries.of_rows(X, weights)),
        )
        if n_rows < k:
            return sets._replace(retained=leftovers)
        # No cluster says yet what is tight, so aim at a few rows per summary.
        leftovers = merge_tight(leftovers, 0.0, _max_cells(k))
        leftovers = merge_cheapest(
            leftovers, min(_max_cells(k), max(n_rows // 4, 4 * k))
        )

    # A warm start can be stuck in ways that a fresh one is not. Trying some each
    # time the stream doubles costs little.
    n_fresh = _FRESH_STARTS * (n_rows.bit_length() > n_before.bit_length())
    sets = _file(sets._replace(discard=discard), leftovers)
    sets = _publish(
        sets, params, n_fresh if len(sets.clusters.weight) else _FRESH_STARTS
    )
    return _enforce_caps(sets, leftovers, params) if leftovers.size else sets


def _discard(
    sets: Sets, X: Floats, weights: Floats, params: dict[str, Any]
) -> tuple[Summaries, Summaries]:
    """Return the discard set with the rows near a cluster, and all other summaries."""
    k, size = params["n_clusters"], _max_cells(params["n_clusters"])
    boundaries = Boundaries(sets.clusters, params["threshold"])
    owners = boundaries.assign(sets.discard.moments.mean)
    discard = sets.discard.take(np.argsort(owners, kind="stable"))
    ends = np.searchsorted(np.sort(owners), np.arange(k + 1))
    reach = cell_reach(join(*sets[:3]))

    def place(block: Floats) -> Ints:
        labels, inside = boundaries.locate(block)
        cells = np.where(inside, _STRAY, _OUTSIDE)
        _find_cells(block, labels, discard.moments.mean, ends, reach, cells)
        return cells

    def condensed(chosen: Bools) -> Summaries:
        return merge_tight(Summaries.of_rows(X[chosen], weights[chosen]), reach, size)

    cells = map_rows(place, X, 1, params["n_jobs"])
    grown = Summaries(
        merge(discard.moments, summarize(X, weights, cells, discard.size)),
        discard.n_rows + np.bincount(cells[cells >= 0], minlength=discard.size),
    )
    leftovers = join(sets.compressed, sets.retained)
    if (cells == _OUTSIDE).any():
        leftovers = join(leftovers, condensed(cells == _OUTSIDE))
        leftovers = merge_tight(leftovers, reach, leftovers.size)
    if (cells == _STRAY).any():
        grown = _trim(join(grown, condensed(cells == _STRAY)), size)
    return grown, leftovers


def _trim(cells: Summaries, size: int) -> Summaries:
    """Keep within `size`, with room to spare so that few batches pay for merging."""
    return cells if cells.size <= size else merge_cheapest(cells, size * 7 // 8)


def _file(sets: Sets, leftovers: Summaries) -> Sets:
    """Make these the compressed and retained sets."""
    single = leftovers.n_rows == 1
    return sets._replace(
        compressed=leftovers.take(~single), retained=leftovers.take(single)
    )


def _publish(sets: Sets, params: dict[str, Any], n_fresh: int) -> Sets:
    """Redraw the clusters, each keeping the label of the one it continues."""
    k, old, parts = params["n_clusters"], sets.clusters, join(*sets[:3]).moments
    if params["outliers"] == "flag":
        firm = join(*sets[:2]).moments
        enough = firm.weight.sum() >= (1 - _MOST_OUTLIERS) * parts.weight.sum()
        if enough and len(firm.weight) >= k:
            parts = firm
    rng = np.random.default_rng([sets.seed, sets.n_rows])
    warm = old.mean if len(old.weight) else None
    found = kmeans.search(parts.mean, parts.weight, k, n_fresh, rng, warm)
    clusters = regroup(parts, found.labels, k)._replace(mean=found.centers)
    if warm is None:
        order = np.argsort(-found.weight, kind="stable")
    else:
        order = kmeans.follow_centers(old.mean, old.weight, found.centers, found.weight)
    return sets._replace(clusters=clusters.take(order))


def _enforce_caps(sets: Sets, leftovers: Summaries, params: dict[str, Any]) -> Sets:
    """Discard the leftovers that the new clusters cover, and cap the others."""
    boundaries = Boundaries(sets.clusters, params["threshold"])
    inside = boundaries.locate(leftovers.moments.mean)[1]
    discard = join(sets.discard, leftovers.take(inside))
    discard = _trim(discard, _max_cells(params["n_clusters"]))
    _, compressed, retained, clusters, seed = _file(sets, leftovers.take(~inside))
    if (excess := retained.size - params["max_retained"]) > 0:
        # The farthest rows lose most by being merged, so they stay single.
        order = np.argsort(nearest(retained.moments.mean, clusters.mean)[1])
        compressed = join(compressed, retained.take(order[:excess]))
        retained = retained.take(order[excess:])
    compressed = merge_cheapest(compressed, params["max_compressed"])
    return Sets(discard, compressed, retained, clusters, seed)
