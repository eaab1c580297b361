"""What a model knows of its clusters, and the statistics that follow from it."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ..._core.floors import typical_variance, variance_floor
from ..._core.gaussian import LOWEST_LOG_DENSITY
from ..._core.moments import regroup, total
from ..._core.typing import Floats, Ints
from .._smoothers.bins import Bins
from .._smoothers.splines import Curve, Smoother, residual_squares, trim
from .._tables.reading import Visits
from .losses import map_losses


class Clusters(NamedTuple):
    """Fitted curves, and the statistics from which learning can continue."""

    bins: Bins
    n_subjects: Ints
    curves: tuple[Curve, ...]
    smoothing: str = ""  # the name of the smoother, if it fitted these very bins

    def select(self, order: Ints) -> Self:
        """Renumber the clusters."""
        curves = tuple(self.curves[j] for j in order)
        return type(self)(
            self.bins.select(order), self.n_subjects[order], curves, self.smoothing
        )

    def still_fitting(self, bins: Bins, smoother: Smoother) -> list[Curve | None]:
        """Return the curves that a fit to `bins`, at the same times, would repeat."""
        k = len(bins.counts())
        if (
            not self.smoothing
            or self.smoothing != smoother.name
            or k != len(self.curves)
        ):
            return [None] * k
        return [
            curve
            if all(map(np.array_equal, self.bins.cluster(j), bins.cluster(j)))
            else None
            for j, curve in enumerate(self.curves)
        ]

    def n_observations(self) -> Ints:
        """Return each cluster's number of observations."""
        return self.bins.counts().sum(axis=1).astype(np.int64)

    def edf(self) -> Floats:
        """Return each curve's effective degrees of freedom."""
        return np.array([curve.edf for curve in self.curves])

    def deviances(self) -> Floats:
        """Return each cluster's sum of squared residuals."""
        return np.array(
            [
                residual_squares(curve(self.bins.times), self.bins.cluster(j))
                for j, curve in enumerate(self.curves)
            ]
        )

    def variances(self) -> Floats:
        """Return each cluster's residual variance."""
        freedom = np.maximum(self.n_observations() - self.edf(), 1.0)
        return self.deviances() / freedom + self._variance_floor()

    def _variance_floor(self) -> Floats:
        # Not from the residuals: without noise, they are rounding errors.
        k, n_bins = self.bins.counts().shape
        values = regroup(self.bins.moments, np.arange(k).repeat(n_bins), k)
        typical = typical_variance(values.weight, values.variance())
        return variance_floor(typical if typical.any() else total(values).variance()[0])

    def criterion(self, cost: float) -> float:
        """Return -2 log-likelihood of values and labels, plus `cost` a parameter."""
        n, sizes = self.n_observations(), self.n_subjects
        variances = self.deviances() / n + self._variance_floor()
        misfit = n @ (np.log(2 * np.pi * variances) + 1)
        misfit -= 2 * sizes @ np.log(sizes / sizes.sum())
        return float(misfit + cost * (self.edf().sum() + 2 * len(n) - 1))

    def margins(self, smoother: Smoother, at: Floats, confidence: float) -> Floats:
        """Return the half-widths of the curves' pointwise bands `at` some times."""
        errors = np.empty((len(self.curves), len(at)))
        for j, noise in enumerate(self.variances()):
            times, moments = trim(self.bins.times, self.bins.cluster(j))
            errors[j] = (
                smoother.errors(times, moments, at, noise)
                if len(times) > 1 and len(at)
                else np.sqrt(noise / moments.weight.sum())
            )
        freedom = np.maximum(self.n_observations() - self.edf(), 1.0)
        return errors * stdtrit(freedom, (1 + confidence) / 2)[:, None]

    def log_likelihoods(self, visits: Visits, n_jobs: int | None) -> Floats:
        """Return each subject's log-likelihood under the mixture of curves."""
        log_shares = np.log(self.n_subjects / self.n_subjects.sum())[:, None]
        variances = self.variances()[:, None]

        def scores(mse: Floats, counts: Ints) -> Floats:
            with np.errstate(over="ignore"):
                each = mse / variances + np.log(2 * np.pi * variances)
                joint = log_shares - counts * each / 2
            return np.logaddexp.reduce(joint, axis=0, initial=LOWEST_LOG_DENSITY)

        return map_losses(visits, scores, self.curves, "mse", n_jobs)
