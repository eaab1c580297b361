"""Which of BFR's clusters a row belongs to, and whether it is near any."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._core.blocks import as_block, map_threads, slices
from ..._core.compile import reduction
from ..._core.distances import nearest
from ..._core.fading import LIGHTEST
from ..._core.floors import typical_variance, variance_floor
from ..._core.levels import UNRECORDED, Levels
from ..._core.moments import Moments
from ..._core.typing import Bools, Floats, Ints
from .kd_trees import KDTrees

# Keeps rounding from deciding what should be measured.
_MARGIN = 1 - 1e-9
# With fewer rows per centre, or less work in all, preparing to guess does not pay.
_FEW_ROWS, _LITTLE_WORK = 4, 2**17
# The differences that one thread takes at a time. Fewer would not repay its start.
_THREAD_WORK = 2**21


def run_in_slices(
    task: Callable[[slice], None], n_rows: int, width: int, n_jobs: int | None
) -> None:
    """Run `task` on slices of rows that cost `width` differences each."""
    if n_rows * width <= _THREAD_WORK or n_jobs in (None, 1):
        task(slice(None))
    else:
        n_tasks = 2 * -(-n_rows * width // (2 * _THREAD_WORK))
        list(map_threads(task, slices(n_rows, -(-n_rows // n_tasks)), n_jobs))


def cluster_variances(clusters: Moments, levels: Levels) -> Floats:
    """Return positive variances, also for features constant within a cluster."""
    variances = clusters.variance()
    typical = typical_variance(clusters.weight, variances)
    return np.maximum(variances, variance_floor(typical, levels))


class Boundaries:
    """The geometry of some clusters, each part worked out when first needed.

    The core of a cluster is the ball that reaches halfway to the next centre. By the
    triangle inequality a row in it has no nearer centre, so a guess that lands there
    needs no search.
    """

    def __init__(
        self, clusters: Moments, n_jobs: int | None = None, levels: Levels = UNRECORDED
    ) -> None:
        self.clusters, self.n_jobs, self._levels = clusters, n_jobs, levels
        self._live = clusters.weight.nonzero()[0]
        self._means = as_block(clusters.mean)

    @cached_property
    def squared_gaps(self) -> Floats:
        """Between every two centres; infinite from a centre to itself."""
        gaps = cdist(self._means, self._means, "sqeuclidean")
        np.fill_diagonal(gaps, np.inf)
        return gaps

    @cached_property
    def cores(self) -> Floats:
        """The squared radius of each cluster's core; zero for an empty cluster."""
        radii = self.squared_gaps.min(axis=1) * (_MARGIN / 4)
        return np.where(self.clusters.weight > 0, radii, 0.0)

    @cached_property
    def _trees(self) -> KDTrees:
        return KDTrees(self._means, np.array([0, len(self._means)]))

    @cached_property
    def _scales(self) -> Floats:
        variances = cluster_variances(self.clusters, self._levels)
        return 1 / (self._means.shape[1] * variances)

    def assign(self, points: Floats, guess: Ints | None = None) -> tuple[Ints, Floats]:
        """Return the cluster with the nearest centre, and the squared distance."""
        n, k = len(points), len(self._means)
        if n < _FEW_ROWS * k or n * self._means.size < _LITTLE_WORK:
            return self._search(points)
        if guess is None:
            roots = np.full(n, self._trees.roots[0])
            labels, gaps = self._trees.guess(as_block(points), roots)
        else:
            offsets = points - self._means.take(guess, axis=0)
            labels, gaps = guess.copy(), np.einsum("ij,ij->i", offsets, offsets)
        if len(unsure := (gaps >= self.cores[labels]).nonzero()[0]):
            labels[unsure], gaps[unsure] = self._search(points.take(unsure, axis=0))
        return labels, gaps

    def reassign(
        self, points: Floats, before: Floats, labels: Ints, gaps: Floats
    ) -> Ints:
        """Return the labels of `assign`, given its results for the centres `before`."""
        if len(points) < len(before):
            return self._search(points)[0]
        moved = np.sqrt(((self._means - before) ** 2).sum(axis=1))
        sure = np.maximum(np.sqrt(self.cores) - moved, 0.0) ** 2
        if len(unsure := (gaps >= sure[labels]).nonzero()[0]):
            labels = labels.copy()
            labels[unsure] = self._search(points.take(unsure, axis=0))[0]
        return labels

    def _search(self, points: Floats) -> tuple[Ints, Floats]:
        if len(self._live) == len(self._means) and self.n_jobs is None:
            return nearest(points, self._means)
        labels, gaps = np.empty(len(points), np.int64), np.empty(len(points))
        centers = self._means.take(self._live, axis=0)

        def search(rows: slice) -> None:
            labels[rows], gaps[rows] = nearest(points[rows], centers)

        run_in_slices(search, len(points), centers.size, self.n_jobs)
        return self._live[labels], gaps

    def outlier_score(self, points: Floats) -> Floats:
        """Return the least Mahalanobis distance, over the root of the dimension."""
        return self._score(points, np.full(len(points), self._live[0]), 0.0)

    def inside(
        self, points: Floats, labels: Ints, gaps: Floats, threshold: float
    ) -> Bools:
        """Tell which points score below `threshold`, given the results of `assign`."""
        # Even the cluster's narrowest feature allows this much.
        weight, _, scatter = self.clusters
        narrowest = scatter.min(axis=1) / np.maximum(weight, LIGHTEST)
        limit = min(float(threshold), 1e25) ** 2 * scatter.shape[1] * _MARGIN
        inside = gaps < (limit * narrowest)[labels]
        if len(unsure := (~inside).nonzero()[0]):
            chosen = points.take(unsure, axis=0)
            inside[unsure] = self._score(chosen, labels[unsure], threshold) < threshold
        return inside

    def _score(self, points: Floats, first: Ints, enough: float) -> Floats:
        scores = np.empty(len(points))
        live = self.clusters.weight > 0
        shapes = self._means, self._scales, live
        _score(as_block(points), *shapes, first, float(enough), scores)
        return scores


@reduction
def _score(
    X: Floats,
    means: Floats,
    scales: Floats,
    live: Bools,
    first: Ints,
    enough: float,
    scores: Floats,
) -> None:
    """Overwrite `scores`, trying clusters from `first` on until one is `enough`."""
    for i in range(len(X)):
        j, least = first[i], np.inf
        for _ in range(len(means)):
            length = 0.0
            for f in range(X.shape[1]):
                gap = X[i, f] - means[j, f]
                length += gap * gap * scales[j, f]
            if live[j] and length < least:
                least = length
                if np.sqrt(least) < enough:
                    break
            j = j + 1 if j + 1 < len(means) else 0
        scores[i] = np.sqrt(least)
