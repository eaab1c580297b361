"""Fits in which the variance floor, not the data, has the last word."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._core.moments import Moments, total
from .._core.report import warn
from .._core.typing import Floats
from ._components import variance_floor
from ._em import Fit

# A spread above this share of the overall variance is real, whatever the floor.
_WIDEST_COLLAPSE = 1e-6


def swamped_features(fit: Fit, reg_covar: float) -> list[int]:
    """List the features that vary within components, but by less than the floor."""
    moments = fit.moments.diagonal()
    within = moments.scatter.sum(axis=0) / moments.weight.sum()
    floor = reg_covar * fit.features.variance()[:, 0]
    return np.flatnonzero((within < floor) & (within > 1e-16 * floor)).tolist()


def _spreads(moments: Moments, features: Moments, kind: str) -> Floats:
    """Return variances along each summary's own axes, relative to the features'."""
    varies = features.scatter[:, 0] > 0
    scales, variance = variance_floor(features, 1.0)[varies], moments.variance()
    if kind == "spherical":
        return variance.sum(axis=1, keepdims=True) / scales.sum()
    if kind == "diag":
        return variance[:, varies] / scales
    if kind == "tied":
        variance[:] = moments.scatter.sum(axis=0) / moments.weight.sum()
    root = np.sqrt(scales)
    relative = variance[:, varies][:, :, varies] / root / root[:, None]
    return np.asarray(np.linalg.eigvalsh(relative), np.float64)


def collapsed_components(fit: Fit, kind: str, reg_covar: float) -> list[int]:
    """List the components that are flat in more directions than the data are."""
    if not fit.features.scatter.any():
        return []
    flat = min(reg_covar, _WIDEST_COLLAPSE)
    own = (_spreads(fit.moments, fit.features, kind) < flat).sum(axis=1)
    shared = (_spreads(total(fit.moments), fit.features, kind) < 100 * flat).sum()
    return np.flatnonzero(own > shared).tolist()


def _feels_floor(fit: Fit, reg_covar: float) -> bool:
    """Tell cheaply whether the floor may be most of some component's variance."""
    factors, floor = fit.components.factors, variance_floor(fit.features, reg_covar)
    terms = "jfg,jfg,f->j" if factors.ndim == 3 else "jf,jf,f->j"
    # Each direction in which it is adds over 1/2 to the trace of precision x floor.
    return bool(np.einsum(terms, factors, factors, floor).max() >= 0.5)


def diagnose(
    before: Fit | None,
    fit: Fit,
    kind: str,
    reg_covar: float,
    warned: tuple[int, ...] | None,
) -> tuple[int, ...]:
    """Warn of what is newly wrong, and return the components named as collapsed.

    `warned` has those named earlier. With None, collapse is not looked for.
    """
    if not _feels_floor(fit, reg_covar):
        return warned or ()
    # A floor that swamps a feature flattens every component: that is no collapse.
    if hidden := swamped_features(fit, reg_covar):
        if not (before and swamped_features(before, reg_covar)):
            warn(
                f"reg_covar={reg_covar} inflates the variance within components in "
                f"features {hidden}, whose overall range is far wider. Remove far "
                "outliers, or lower reg_covar."
            )
        return warned or ()
    if warned is None:
        return ()
    new = [j for j in collapsed_components(fit, kind, reg_covar) if j not in warned]
    if not new:
        return warned
    names = f"Component{'s' * (len(new) > 1)} {', '.join(map(str, new))}"
    warn(
        f"{names} collapsed onto too few distinct rows, or onto one value of a "
        "feature. Only reg_covar keeps the density finite there, so scores are "
        "inflated. Lower n_components, or choose a simpler covariance_type.",
        ConvergenceWarning,
    )
    return (*warned, *new)
