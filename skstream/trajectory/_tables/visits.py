"""Observations grouped by subject."""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ..._core.typing import Floats, Ints


class Visits(NamedTuple):
    """Observations, one subject after another. Every subject has at least one."""

    counts: Ints  # per subject
    times: Floats
    values: Floats

    @classmethod
    def empty(cls) -> Self:
        """Return no subjects."""
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def split(self, n_rows: int) -> list[Self]:
        """Cut into even blocks of whole subjects, with up to about `n_rows` each."""
        if (n := len(self.times)) <= n_rows:
            return [self]
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        cuts = np.searchsorted(starts, np.linspace(0, n, -(-n // n_rows) + 1))
        return [
            type(self)(
                self.counts[a:b],
                self.times[starts[a] : starts[b]],
                self.values[starts[a] : starts[b]],
            )
            for a, b in pairwise(np.unique(cuts))
        ]
