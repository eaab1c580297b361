"""Observations grouped by subject."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._core.blocks import map_threads
from .._core.typing import Floats, Ints
from ._bins import locate
from ._losses import least_losses, loss_table
from ._smoothers import Curve

_BLOCK_CELLS = 2**20  # observations times curves, in a query


class Visits(NamedTuple):
    """Observations, one subject after another. Every subject has at least one."""

    counts: Ints  # per subject
    times: Floats
    values: Floats

    @classmethod
    def empty(cls) -> Self:
        """Return no subjects."""
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    def plus(self, other: Self) -> Self:
        """Append another batch's subjects."""
        joined: list[Any] = list(map(np.concatenate, zip(self, other, strict=True)))
        return type(self)(*joined)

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

    def map_losses(
        self,
        function: Callable[[Floats, Ints], NDArray[Any]],
        curves: Sequence[Curve],
        loss: str,
        n_jobs: int | None = None,
    ) -> NDArray[Any]:
        """Stack `function(losses, counts)` over blocks of subjects.

        The losses are taken at the exact times, and are (n_curves, n_subjects).
        """

        def answer(block: Visits) -> NDArray[Any]:
            counts, times, values = block
            distinct = np.unique(times)
            fits = np.array([curve(distinct) for curve in curves])
            slots = locate(distinct, times)
            return function(loss_table(counts, values, slots, fits, loss), counts)

        blocks = self.split(max(_BLOCK_CELLS // len(curves), 1))
        return np.concatenate(list(map_threads(answer, blocks, n_jobs)))

    def losses(
        self, curves: Sequence[Curve], loss: str, n_jobs: int | None = None
    ) -> Floats:
        """Return the (n_subjects, n_curves) losses."""
        return self.map_losses(lambda table, _: table.T, curves, loss, n_jobs)

    def nearest(
        self, curves: Sequence[Curve], loss: str, n_jobs: int | None = None
    ) -> Ints:
        """Return each subject's curve of least loss."""
        return self.map_losses(
            lambda table, _: least_losses(table)[0], curves, loss, n_jobs
        )
