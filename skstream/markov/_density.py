"""The density of a row given the state before it, which is an EMM's score."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from .._core.gaussian import DiagonalGaussians
from .._core.moments import VARIANCE_FLOOR, Moments, feature_scales, regroup
from .._core.typing import Floats, Ints
from ._states import States

# Rows' worth of trust in the pooled variance, beside a state's own.
_SHRINKAGE = 4.0
# Transitions' worth of trust in the state frequencies, beside a state's own row.
_SMOOTHING = 1.0
_BACKGROUND_VARIANCE = 4.0


class StepDensity:
    """A mixture of the states and a background, weighted by the previous state.

    Too small a threshold leaves new rows to the background, and too large a one
    blurs clusters together, so held-out density peaks between the two.
    """

    def __init__(self, states: States, counts: csr_array) -> None:
        """Take the states and the chain's `count_matrix`."""
        weights = states.weights.T * states.scale
        scatters = states.scatters.T * states.scale
        n, d = weights.shape
        cells = Moments(
            weights.ravel(),
            states.means.T.reshape(-1, 1).copy(),
            scatters.reshape(-1, 1).copy(),
        )
        overall = regroup(cells, np.tile(np.arange(d), n), d)
        center, spread = overall.mean[:, 0], feature_scales(overall.variance()[:, 0])

        pooled = scatters.sum(axis=0) / np.maximum(overall.weight, 1e-300)
        variances = (scatters + _SHRINKAGE * pooled) / (weights + _SHRINKAGE)
        variances += VARIANCE_FLOOR * spread
        # A state knows nothing of a feature it has never seen.
        seen = weights > 0
        self._gaussians = DiagonalGaussians(
            np.vstack([np.where(seen, states.means.T, center), center]),
            np.vstack(
                [np.where(seen, variances, spread), _BACKGROUND_VARIANCE * spread]
            ),
        )
        self._counts = counts
        self._frequencies = states.counts / states.counts.sum()
        self._background = 1.0 / (1.0 + states.counts.sum() * states.scale)

    def log_density(self, block: Floats, previous: Ints) -> Floats:
        """Score rows, given the position of the state before each (-1 for none)."""
        shares = self._counts[previous + 1].toarray() + _SMOOTHING * self._frequencies
        shares *= (1 - self._background) / shares.sum(axis=1, keepdims=True)
        shares = np.column_stack([shares, np.full(len(block), self._background)])
        with np.errstate(divide="ignore"):
            joint = self._gaussians.log_density(block) + np.log(shares)
        return logsumexp(joint, axis=1)
