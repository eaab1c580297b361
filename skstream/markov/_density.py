"""The density of a row given the state before it, which is a model's score."""

import numpy as np
from scipy.special import logsumexp

from .._core.base import mean_score
from .._core.blocks import as_block, map_threads, row_blocks
from .._core.gaussian import DiagonalGaussians
from .._core.moments import VARIANCE_FLOOR, feature_scales
from .._core.typing import Bools, Floats, Ints, Rows
from ._chain import Chain, count_matrix, frequencies, previous_labels
from ._sequences import has_values
from ._spreads import Spreads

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

    def __init__(self, spreads: Spreads, chain: Chain) -> None:
        weights, means, scatters = spreads
        overall = spreads.pooled(np.zeros(len(weights), np.int64), 1)
        center, spread = overall.means[0], feature_scales(overall.variances()[0])

        pooled = scatters.sum(axis=0) / np.maximum(overall.weights[0], 1e-300)
        variances = (scatters + _SHRINKAGE * pooled) / (weights + _SHRINKAGE)
        variances += VARIANCE_FLOOR * spread
        # A state knows nothing of a feature it has never seen.
        seen = weights > 0
        self._gaussians = DiagonalGaussians(
            np.vstack([np.where(seen, means, center), center]),
            np.vstack(
                [np.where(seen, variances, spread), _BACKGROUND_VARIANCE * spread]
            ),
        )
        self._counts = count_matrix(chain)
        self._frequencies = frequencies(chain.visits)
        self._background = 1.0 / (1.0 + chain.visits.sum() * chain.scale)

    def log_density(self, block: Floats, previous: Ints) -> Floats:
        """Score rows, given the position of the state before each (-1 for none)."""
        shares = self._counts[previous + 1].toarray() + _SMOOTHING * self._frequencies
        shares *= (1 - self._background) / shares.sum(axis=1, keepdims=True)
        shares = np.column_stack([shares, np.full(len(block), self._background)])
        with np.errstate(divide="ignore"):
            joint = self._gaussians.log_density(block) + np.log(shares)
        return logsumexp(joint, axis=1)

    def score(
        self, X: Rows, positions: Ints, starts: Bools, n_jobs: int | None
    ) -> float:
        """Return the mean log density of the rows, whose states are at `positions`."""
        previous = previous_labels(positions, starts, -1)

        def score_block(rows: slice) -> Floats:
            block = as_block(X[rows])
            return self.log_density(block, previous[rows])[has_values(block)]

        blocks = row_blocks(len(X), max(X.shape[1], len(self._frequencies)))
        scores = np.concatenate(list(map_threads(score_block, blocks, n_jobs)))
        return mean_score(scores, "row with a value")
