"""The mean and scatter of each state's rows, with a weight per feature for NaN."""

from typing import NamedTuple

import numpy as np

from .._core.moments import Moments, regroup
from .._core.typing import Floats, Ints


class Spreads(NamedTuple):
    """Moments of n states. Each array is (n, n_features)."""

    weights: Floats
    means: Floats
    scatters: Floats

    @classmethod
    def zeros(cls, n: int, d: int) -> "Spreads":
        """Return the moments of states with no rows."""
        return cls(np.zeros((n, d)), np.zeros((n, d)), np.zeros((n, d)))

    @classmethod
    def of_rows(cls, rows: Floats, weights: Floats) -> "Spreads":
        """Make each weighted row a state of its own."""
        seen = ~np.isnan(rows)
        return cls(
            weights[:, None] * seen, np.where(seen, rows, 0.0), np.zeros(rows.shape)
        )

    def faded(self, factor: float | Floats) -> "Spreads":
        """Scale the weights, keeping each mean and variance."""
        return Spreads(self.weights * factor, self.means, self.scatters * factor)

    def stacked(self, other: "Spreads") -> "Spreads":
        """List these states and then the other ones."""
        return Spreads(*map(np.concatenate, zip(self, other, strict=True)))

    def pooled(self, groups: Ints, n_groups: int) -> "Spreads":
        """Merge the states that share a group, leaving out those of group -1."""
        d = self.weights.shape[1]
        weights, means, scatters = (np.array(part).reshape(-1, 1) for part in self)
        cells = np.where(groups[:, None] < 0, -1, groups[:, None] * d + np.arange(d))
        merged = regroup(
            Moments(weights[:, 0], means, scatters), cells.ravel(), n_groups * d
        )
        return Spreads(*(part.reshape(n_groups, d) for part in merged))

    def centers(self) -> Floats:
        """Return the means, and NaN for a feature that a state has no weight in."""
        return np.where(self.weights > 0, self.means, np.nan)

    def variances(self) -> Floats:
        """Return scatter over weight, and zero where there is no weight."""
        return self.scatters / np.where(self.weights > 0, self.weights, 1.0)
