"""Fitting one cluster's curve to its binned observations."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from .._core.moments import Moments, total
from .._core.splines import (
    N_FREE,
    Basis,
    diagonalize,
    pspline_basis,
    smoothing_grid,
    thin_plate_basis,
)
from .._core.typing import Floats, Ints

_GRID_SIZE = 200
# The thin-plate kernel is decomposed on this many knots per term at most.
_KNOTS_PER_TERM = 4
# Knots closer than this share of the range would leave the penalty ill-conditioned.
_CLOSEST_KNOTS = 1e-5


class Curve(NamedTuple):
    """A piecewise cubic that runs on as a straight line at both ends."""

    knots: Floats
    values: Floats
    slopes: Floats
    edf: float  # effective degrees of freedom

    def __call__(self, times: Floats) -> Floats:
        if len(self.knots) == 1:
            return np.full(len(times), self.values[0])
        inside = np.clip(times, self.knots[0], self.knots[-1])
        slope = np.where(times < inside, self.slopes[0], self.slopes[-1])
        spline = CubicHermiteSpline(self.knots, self.values, self.slopes)
        return spline(inside) + slope * (times - inside)


def level_curve(time: float, moments: Moments) -> Curve:
    """Return the fit to observations at a single time."""
    return Curve(np.array([time]), total(moments).mean[0], np.zeros(1), 1.0)


def residual_squares(fitted: Floats, moments: Moments) -> float:
    """Return the sum of squared residuals over the observations in some bins."""
    return float(
        moments.weight @ (moments.mean[:, 0] - fitted) ** 2 + moments.scatter.sum()
    )


class Smoother(Protocol):
    """A way to fit curves of at most `n_splines` terms."""

    n_splines: int
    # Whether the fit to bin means would differ from the fit to the observations.
    needs_rows: bool

    def fit(self, times: Floats, filled: Ints, moments: Moments) -> Curve:
        """Fit to the `moments` at `times[filled]`, two or more of the rising times."""

    def errors(
        self, times: Floats, filled: Ints, moments: Moments, at: Floats, noise: float
    ) -> Floats:
        """Return that fit's standard errors `at` some times, for a `noise` variance."""


class SplineSmoother:
    """A thin-plate or P-spline, with its smoothness chosen by REML."""

    needs_rows = False

    def __init__(self, kind: str, n_splines: int) -> None:
        self.kind, self.n_splines = kind, n_splines
        # From one iteration to the next, a cluster's range seldom changes.
        self._bases: dict[bytes, tuple[Basis, Floats]] = {}

    def _basis(self, span: Floats, n_terms: int) -> tuple[Basis, Floats]:
        """Return a basis over the rising times `span`, and its values at them."""
        key = span.tobytes() + str(n_terms).encode()
        if (known := self._bases.get(key)) is not None:
            return known
        x = (span - span[0]) / (span[-1] - span[0])
        if self.kind == "pspline" and n_terms >= 4:
            basis = pspline_basis(n_terms)
        else:
            knots = np.unique(np.round(x / _CLOSEST_KNOTS)) * _CLOSEST_KNOTS
            size = min(len(knots), _KNOTS_PER_TERM * self.n_splines)
            knots = knots[np.linspace(0, len(knots) - 1, size).round().astype(int)]
            basis = thin_plate_basis(knots, min(n_terms, size))
        if len(self._bases) >= 64:
            self._bases.clear()
        self._bases[key] = known = basis, basis.functions(x)
        return known

    def fit(self, times: Floats, filled: Ints, moments: Moments) -> Curve:
        """Fit to the `moments` at `times[filled]`, two or more of the rising times."""
        span, basis, level, combinations, kept, free = self._solve(
            times, filled, moments
        )
        coefficients, length = combinations @ (kept * free), span[-1] - span[0]
        knots, first = np.unique(span[0] + length * basis.knots, return_index=True)
        values = level + basis.functions(basis.knots[first]) @ coefficients
        slopes = basis.functions(basis.knots[first], 1) @ coefficients / length
        return Curve(knots, values, slopes, float(kept.sum()))

    def errors(
        self, times: Floats, filled: Ints, moments: Moments, at: Floats, noise: float
    ) -> Floats:
        """Return that fit's standard errors `at` some times, for a `noise` variance."""
        span, basis, _, combinations, kept, _ = self._solve(times, filled, moments)
        x = (at - span[0]) / (span[-1] - span[0])
        inside = np.clip(x, 0, 1)
        design = basis.functions(inside) + (x - inside)[:, None] * basis.functions(
            inside, 1
        )
        return np.sqrt(noise * (design @ combinations) ** 2 @ kept)

    def _solve(self, times: Floats, filled: Ints, moments: Moments) -> tuple:
        span = times[filled[0] : filled[-1] + 1]
        basis, design = self._basis(span, min(self.n_splines, len(filled)))
        design = design[filled - filled[0]]
        overall, weighted = total(moments), design.T * moments.weight
        n, level = overall.weight[0], overall.mean[0, 0]
        combinations, roughness = diagonalize(weighted @ design, basis.penalty)
        free = combinations.T @ (weighted @ (moments.mean[:, 0] - level))
        beyond = residual_squares(level + design @ (combinations @ free), moments)

        # Minus twice the restricted log-likelihood, with the noise profiled out.
        penalties = np.outer(smoothing_grid(roughness, _GRID_SIZE), roughness)
        misfit = beyond + (penalties / (1 + penalties)) @ free**2
        criterion = (n - N_FREE) * np.log(np.maximum(misfit, 1e-300))
        criterion += np.log1p(1 / penalties[:, N_FREE:]).sum(axis=1)
        kept = 1 / (1 + penalties[criterion.argmin()])
        return span, basis, level, combinations, kept, free
