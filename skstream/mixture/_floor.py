"""How thin a component may be.

A covariance from few rows has eigenvalues that are too small by chance, and is then
far too sure of itself on new rows. A floor mends those directions and leaves a
component with enough rows exactly as maximum likelihood has it.
"""

from typing import NamedTuple

import numpy as np

from .._core.floors import feature_scales, typical_variance, variance_floor
from .._core.levels import Levels
from .._core.moments import Moments
from .._core.typing import Floats

# The share of the typical variance that a component with too few rows must keep.
_SHARE = 0.25


class Floor(NamedTuple):
    """What the M-step holds covariances to."""

    least: Floats  # (k, d); no covariance may be below the diagonal matrix of its row
    added: Floats  # (d,), to every variance


def find_floor(
    moments: Moments,
    levels: Levels,
    heaviest: float,
    covariance_type: str,
    reg_covar: float,
    before: Floor | None = None,
) -> Floor | None:
    """Return the floor for components with these moments; None if `reg_covar` is 0.

    Weights count rows, but the `heaviest` row counts at least once, so that they may
    also be shares. The floor never rises above the one `before`. The last mixture is
    then still allowed, so the step from it cannot lower the likelihood.
    """
    if not reg_covar:
        return None
    variances = moments.diagonal().variance()
    typical = typical_variance(moments.weight, variances)
    scales, d = feature_scales(typical, levels), len(typical)
    n = np.maximum(moments.weight / min(heaviest, 1.0), 1.0)[:, None]
    if covariance_type == "tied":
        n[:], sizes = n.sum(), 1.0
    else:
        # A component that is narrow in every feature is small, not thin. But n rows
        # cannot show a width much below 1 / n of the usual one.
        widest = (variances / scales).max(axis=1, keepdims=True)
        sizes = np.minimum(widest + n**-2.0, 1.0)
        # All but the smallest count as of mean size. Where columns are collinear, a
        # lower floor would raise a large component's density and win it more rows.
        n = np.where(n > 2 * (d + 2), n.mean(), n)
    # d + 2 rows are the fewest for which the estimate of a precision has a mean. With
    # many times that, even a very thin direction is real, so the floor falls fast.
    thin = np.minimum(2 * ((d + 2) / n) ** 2, _SHARE) * sizes * typical
    least = np.maximum(thin, variance_floor(typical, levels))
    if covariance_type == "spherical":
        # One variance serves all features, so the finest of them sets its floor.
        least[:] = least.min(axis=1, keepdims=True)
    if before is not None:
        least = np.minimum(least, before.least)
    return Floor(least, reg_covar * scales)
