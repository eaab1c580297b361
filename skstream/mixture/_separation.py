"""Which components can be left out for which rows, with no effect in float64.

Take components a and j, whose means are D apart in j's Mahalanobis distance. Along
the line between them, let a's deviation be s times j's. A row within distance R of a
is then at least D - s R from j (Cauchy-Schwarz). So rows are grouped by a guess at
their component, and a group meets only the components that this bound lets near it.
A wrong guess costs time, never accuracy.
"""

from typing import NamedTuple

import numpy as np

from .._core.typing import Floats, Ints
from ._components import Components

# With fewer rows a component, or rows times components, bounds do not pay.
_LEAST_ROWS = 32
_LEAST_PAIRS = 8000
_MAX_CELLS = 2**22


class Groups(NamedTuple):
    """The rows of a block in order of their guess, and where each guess ends."""

    order: Ints
    ends: Ints


class Separation(NamedTuple):
    """Bounds between components, and a linear rule that guesses a row's own."""

    apart: Floats  # (k, k): D, for [a, j]
    stretch: Floats  # (k, k): s
    slopes: Floats  # (k, d)
    offsets: Floats  # (k,)

    def group(self, block: Floats) -> Groups:
        """Guess the component of each row."""
        if not len(self.offsets):
            return Groups(np.arange(len(block)), np.array([len(block)]))
        with np.errstate(over="ignore", invalid="ignore"):
            scores = block @ self.slopes.T
            scores -= self.offsets
        # Sixteen bits, enough for any k that has bounds, sort in linear time.
        guess = scores.argmax(axis=1).astype(np.int16)
        counts = np.bincount(guess, minlength=len(self.offsets))
        return Groups(guess.argsort(kind="stable"), counts.cumsum())


# One group, which meets every component.
NO_SEPARATION = Separation(*(np.empty((0, 0)),) * 3, np.empty(0))


def separate(components: Components, n_rows: int) -> Separation:
    """Work out the bounds, if they can pay for `n_rows` rows."""
    weights, means, covariances, factors = components
    k, d = means.shape
    few = n_rows < _LEAST_ROWS * k or n_rows * k < _LEAST_PAIRS
    if k == 1 or few or k * k * d > _MAX_CELLS:
        return NO_SEPARATION
    # An overflow gives a bound of NaN, which rules nothing out.
    with np.errstate(all="ignore"):
        gaps = means - means[:, None]  # [j, a]
        if factors.ndim == 3:
            whitened = gaps @ factors
            pull = (whitened @ factors.transpose(0, 2, 1)).transpose(1, 0, 2)
            spread = (pull @ covariances * pull).sum(axis=2)
            variances = covariances.diagonal(axis1=1, axis2=2)
        else:
            whitened = gaps * factors[:, None]
            pull = (whitened * factors[:, None]).transpose(1, 0, 2)
            spread = (pull * covariances[:, None] * pull).sum(axis=2)
            variances = covariances
        apart = np.sqrt((whitened**2).sum(axis=2)).T.copy()
        # The guess is the nearest mean, in units of the pooled deviations.
        slopes = gaps[0] / (weights @ variances)
        offsets = (slopes * (means[0] + gaps[0] / 2)).sum(axis=1)
        return Separation(apart, np.sqrt(spread) / apart, slopes, offsets)
