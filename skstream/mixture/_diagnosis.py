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
    factors, floor = fit.components.factors, variance_floor(fit.features, reg_covar)
    precisions = (factors**2).sum(axis=2) if factors.ndim == 3 else factors**2
    # Each direction in which the floor is most of the variance adds over 1/2 here.
    if (precisions @ floor).max() < 0.5 or not fit.features.scatter.any():
        return []
    flat = min(reg_covar, _WIDEST_COLLAPSE)
    own = (_spreads(fit.moments, fit.features, kind) < flat).sum(axis=1)
    shared = (_spreads(total(fit.moments), fit.features, kind) < 100 * flat).sum()
    return np.flatnonzero(own > shared).tolist()


def warn_of_floor(before: Fit | None, fit: Fit, reg_covar: float) -> None:
    """Warn when the floor begins to hide the components' own spread."""
    hidden = swamped_features(fit, reg_covar)
    if hidden and not (before and swamped_features(before, reg_covar)):
        warn(
            f"reg_covar={reg_covar} inflates the variance within components in "
            f"features {hidden}, whose overall range is far wider. Remove far "
            "outliers, or lower reg_covar."
        )


def warn_of_collapse(
    fit: Fit, kind: str, reg_covar: float, warned: tuple[int, ...]
) -> tuple[int, ...]:
    """Name the collapsed components not yet `warned` of; return all named so far."""
    new = [j for j in collapsed_components(fit, kind, reg_covar) if j not in warned]
    # A floor that swamps a feature flattens every component, and has its own warning.
    if not new or swamped_features(fit, reg_covar):
        return warned
    names = f"Component{'s' * (len(new) > 1)} {', '.join(map(str, new))}"
    warn(
        f"{names} collapsed onto too few distinct rows, or onto one value of a "
        "feature. Only reg_covar keeps the density finite there, so scores are "
        "inflated. Lower n_components, or choose a simpler covariance_type.",
        ConvergenceWarning,
    )
    return (*warned, *new)
