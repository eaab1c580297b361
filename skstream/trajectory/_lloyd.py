"""k-means over subjects, with a spline as each cluster's mean."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._core.gaussian import LOWEST_LOG_DENSITY
from .._core.moments import VARIANCE_FLOOR, Moments, feature_scales, total
from .._core.typing import Floats, Ints
from ._bins import Bins, make_room
from ._pygam import PygamSmoother
from ._smoothers import Curve, Smoother, SplineSmoother, level_curve, residual_squares
from ._visits import Visits, subject_losses


class Clusters(NamedTuple):
    """Fitted curves, and the statistics from which learning can continue."""

    bins: Bins
    n_subjects: Ints
    curves: tuple[Curve, ...]

    def select(self, order: Ints) -> Self:
        """Renumber the clusters."""
        curves = tuple(self.curves[j] for j in order)
        return type(self)(self.bins.select(order), self.n_subjects[order], curves)

    def variances(self) -> Floats:
        """Return each cluster's residual variance."""
        variances = np.empty(len(self.curves))
        for j, curve in enumerate(self.curves):
            filled, moments = self.bins.cluster(j)
            squares = residual_squares(curve(self.bins.times[filled]), moments)
            variances[j] = squares / max(moments.weight.sum() - curve.edf, 1.0)
        overall = total(self.bins.moments).variance()[0]
        return variances + VARIANCE_FLOOR * feature_scales(overall)

    def log_likelihoods(self, visits: Visits) -> Floats:
        """Return each subject's log-likelihood under the mixture of curves."""
        shares = self.n_subjects / self.n_subjects.sum()
        scores = np.full(len(visits.counts), LOWEST_LOG_DENSITY)
        errors = visits.losses(self.curves, "mse")
        for share, variance, mse in zip(shares, self.variances(), errors, strict=True):
            with np.errstate(over="ignore"):
                each = mse / variance + np.log(2 * np.pi * variance)
                scores = np.logaddexp(scores, np.log(share) - visits.counts * each / 2)
        return scores


class Run(NamedTuple):
    """The end of the iteration from one start."""

    clusters: Clusters
    labels: Ints
    loss: float
    n_iter: int
    converged: bool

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
        labels, visited, converged = table.argmin(axis=1), set(), False
        n_iter = 0
        while n_iter < self.params["max_iter"] and not converged:
            n_iter += 1
            if not self.n_before.any():  # a label once learned is never dissolved
                table = self._dissolve(table)
                labels = table.argmin(axis=1)
            clusters = self._fit_clusters(labels, table.shape[1])
            visited.add(hash(labels.tobytes()))
            table = self.table(clusters.curves)
            previous, labels = labels, table.argmin(axis=1)
            # Choosing the smoothness anew can leave a few subjects in a cycle.
            converged = bool(np.mean(labels != previous) <= self.params["tol"])
            converged |= hash(labels.tobytes()) in visited
        return Run(clusters, labels, float(table.min(axis=1).mean()), n_iter, converged)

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
