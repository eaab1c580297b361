"""Curves from pygam, for constraints and losses that the built-in splines lack."""

import copy
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._core.extras import require
from .._core.moments import Moments, total
from .._core.typing import Floats, Ints
from ._smoothers import Curve, SplineSmoother, residual_squares

# A fitted model is kept as its values at this many times.
_N_KNOTS = 257
_LAMBDAS = np.logspace(-2, 6, 9)


def is_pygam_model(smoother: Any) -> bool:
    """Recognise a pygam model without importing pygam."""
    return any(
        base.__module__.startswith("pygam") and base.__name__ == "GAM"
        for base in type(smoother).__mro__
    )


class PygamSmoother:
    """A copy of the user's model per curve, or a LinearGAM tuned by GCV."""

    def __init__(self, model: Any, n_splines: int) -> None:
        pygam = require("pygam", "gam", "smoother='pygam'")
        self._pygam, self._model, self.n_splines = pygam, model, n_splines
        self.needs_rows = not (isinstance(model, str) or type(model) is pygam.LinearGAM)

    def fit(self, times: Floats, filled: Ints, moments: Moments) -> Curve:
        """Fit to the `moments` at `times[filled]`, two or more of the rising times."""
        n_terms, overall = min(self.n_splines, len(filled)), total(moments)
        if not isinstance(self._model, str):
            return self._fit_one(
                copy.deepcopy(self._model), times[filled], moments, 0.0
            )
        if n_terms < 4:  # too few for cubic B-splines
            return SplineSmoother("pspline", n_terms).fit(times, filled, moments)
        terms = (self._pygam.s(0, n_splines=n_terms, lam=lam) for lam in _LAMBDAS)
        curves = (
            self._fit_one(
                self._pygam.LinearGAM(term), times[filled], moments, overall.mean[0, 0]
            )
            for term in terms
        )
        # pygam's own GCV would count bins rather than observations.
        return min(
            curves,
            key=lambda curve: (
                residual_squares(curve(times[filled]), moments)
                / max(overall.weight[0] - curve.edf, 1e-9) ** 2
            ),
        )

    @staticmethod
    def _fit_one(model: Any, times: Floats, moments: Moments, level: float) -> Curve:
        with np.errstate(all="ignore"):  # from test statistics that go unused
            model.fit(
                times[:, None], moments.mean[:, 0] - level, weights=moments.weight
            )
        knots = np.unique(np.linspace(times[0], times[-1], _N_KNOTS))
        values = level + model.predict(knots[:, None])
        # These slopes keep a monotone fit monotone between the knots.
        slopes = PchipInterpolator(knots, values)(knots, 1)
        return Curve(knots, values, slopes, float(model.statistics_["edof"]))
