"""k-means over subjects, with a spline as each cluster's mean."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._core.moments import Moments
from .._core.typing import Floats, Ints
from ._bins import Bins, make_room
from ._clusters import Clusters
from ._pygam import PygamSmoother
from ._smoothers import Curve, Smoother, SplineSmoother, level_curve
from ._visits import Visits, subject_losses


class Run(NamedTuple):
    """The end of the iteration from one start."""

    clusters: Clusters
    labels: Ints
    loss: float
    n_iter: int
    n_changes: int
    stop_reason: str

    def renumbered(self, order: Ints) -> Self:
        """Put the clusters in this order."""
        labels = np.argsort(order)[self.labels]
        return self._replace(clusters=self.clusters.select(order), labels=labels)


def make_smoother(params: dict[str, Any]) -> Smoother:
    """Return the smoother that the parameters ask for."""
    smoother, n_splines = params["smoother"], params["n_splines"]
    if isinstance(smoother, str) and smoother != "pygam":
        return SplineSmoother(smoother, n_splines)
    return PygamSmoother(smoother, n_splines)


def fit_rows(smoother: Smoother, times: Floats, values: Floats) -> Curve:
    """Fit a curve to observations as they are, unbinned."""
    moments = Moments(np.ones(len(values)), values[:, None], np.zeros((len(values), 1)))
    order = np.argsort(times, kind="stable")
    distinct, filled = np.unique(times[order], return_inverse=True)
    return _fit(smoother, distinct, filled, moments.take(order))


def _fit(smoother: Smoother, times: Floats, filled: Ints, moments: Moments) -> Curve:
    if filled[0] == filled[-1]:
        return level_curve(times[filled[0]], moments)
    return smoother.fit(times, filled, moments)


class Batch:
    """Subjects to be clustered, on top of what is already learned."""

    def __init__(
        self, visits: Visits, params: dict[str, Any], before: Clusters | None = None
    ) -> None:
        self.visits, self.params = visits, params
        self.smoother = make_smoother(params)
        k = params["n_clusters"] if before is None else len(before.curves)
        bins = Bins.empty(k, np.empty(0)) if before is None else before.bins
        self.bins, self.slots = make_room(bins, k, visits.times)
        self.n_before = np.zeros(k, np.int64) if before is None else before.n_subjects
        # A cluster needs as many observations as its spline may have terms.
        self.n_terms = min(params["n_splines"], len(self.bins.times))

    def table(self, curves: tuple[Curve, ...]) -> Floats:
        """Return (n_subjects, n_curves) losses, looking the curves up by bin."""
        fits, loss = (curve(self.bins.times) for curve in curves), self.params["loss"]
        return np.column_stack(
            [subject_losses(self.visits, self.slots, fit, loss) for fit in fits]
        )

    def iterate(self, table: Floats) -> Run:
        """Alternate assignment and fitting, from a table of losses."""
        labels, visited, reason = table.argmin(axis=1), set(), None
        n_iter = 0
        while reason is None:
            n_iter += 1
            if not self.n_before.any():  # a label once learned is never dissolved
                table = self._dissolve(table)
                labels = table.argmin(axis=1)
            clusters = self._fit_clusters(labels, table.shape[1])
            visited.add(hash(labels.tobytes()))
            table = self.table(clusters.curves)
            previous, labels = labels, table.argmin(axis=1)
            n_changes = int(np.count_nonzero(labels != previous))
            if n_changes / len(labels) <= self.params["tol"]:
                reason = "tol" if n_changes else "converged"
            # Choosing the smoothness anew can leave a few subjects in a cycle.
            elif hash(labels.tobytes()) in visited:
                reason = "cycle"
            elif n_iter == self.params["max_iter"]:
                reason = "max_iter"
        return Run(
            clusters, labels, float(table.min(axis=1).mean()), n_iter, n_changes, reason
        )

    def _dissolve(self, table: Floats) -> Floats:
        """Drop the columns of clusters too small for a spline, smallest first."""
        while (k := table.shape[1]) > 1:
            sizes = np.bincount(table.argmin(axis=1), self.visits.counts, minlength=k)
            if sizes.min() >= self.n_terms:
                break
            table = np.delete(table, sizes.argmin(), axis=1)
        return table

    def _fit_clusters(self, labels: Ints, k: int) -> Clusters:
        counts, times, values = self.visits
        of_visit, n_before = np.repeat(labels, counts), self.n_before[:k]
        # Clusters are lost only while nothing is learned, so any k will do.
        bins = self.bins.select(np.arange(k)).plus(values, self.slots, of_visit)
        curves = tuple(
            fit_rows(self.smoother, times[of_visit == j], values[of_visit == j])
            if self.smoother.needs_rows
            else _fit(self.smoother, bins.times, *bins.cluster(j))
            for j in range(k)
        )
        return Clusters(bins, n_before + np.bincount(labels, minlength=k), curves)
