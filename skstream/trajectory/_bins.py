"""Count, mean and scatter per cluster and time bin: all that curves are fitted to."""

from typing import NamedTuple, Self

import numpy as np

from .._core.moments import Moments, merge, regroup, summarize
from .._core.typing import Bools, Floats, Ints

MAX_BINS = 2048


class Bins(NamedTuple):
    """Moments of the values, with a run of `len(times)` entries for each cluster."""

    times: Floats  # rising; the mean time of each bin's observations
    moments: Moments

    @classmethod
    def empty(cls, n_clusters: int, times: Floats) -> Self:
        """Return bins at these times that hold nothing."""
        return cls(times, Moments.zeros(n_clusters * len(times), 1))

    def counts(self) -> Floats:
        """Return the (n_clusters, n_bins) numbers of observations."""
        return self.moments.weight.reshape(-1, len(self.times))

    def cluster(self, j: int) -> tuple[Ints, Moments]:
        """Return the bins in which cluster j has observations, and their moments."""
        filled = np.flatnonzero(self.counts()[j])
        return filled, self.moments.take(j * len(self.times) + filled)

    def select(self, clusters: Ints | Bools) -> Self:
        """Keep these clusters, in this order."""
        entries = np.arange(len(self.moments.weight)).reshape(-1, len(self.times))
        return self._replace(moments=self.moments.take(entries[clusters].ravel()))

    def plus(self, values: Floats, slots: Ints, labels: Ints) -> Self:
        """Add values, given the bin and the cluster of each."""
        entries, ones = labels * len(self.times) + slots, np.ones(len(values))
        added = summarize(values[:, None], ones, entries, len(self.moments.weight))
        return self._replace(moments=merge(self.moments, added))


def _cells(times: Floats) -> Ints:
    """Number rising times by the finest even grid that fills at most MAX_BINS cells.

    Only filled cells count, so a stray date does not coarsen the rest. Widths are
    powers of two, so a coarser grid later merges whole cells.
    """
    if len(times) <= MAX_BINS:
        return np.arange(len(times))
    # No finer grid can do: it would part each of the MAX_BINS widest gaps.
    width = 2.0 ** np.floor(np.log2(np.partition(np.diff(times), -MAX_BINS)[-MAX_BINS]))
    while np.count_nonzero(steps := np.diff(np.floor(times / width))) >= MAX_BINS:
        width *= 2
    return np.concatenate([[0], np.cumsum(steps > 0)])


def make_room(bins: Bins, n_clusters: int, times: Floats) -> tuple[Bins, Ints]:
    """Return bins that also cover `times`, and the bin of each of those."""
    n_old = len(bins.times)
    every = np.concatenate([bins.times, times])
    distinct, position = np.unique(every, return_inverse=True)
    cells = _cells(distinct)
    slots, n_bins = cells[position], int(cells[-1]) + 1
    if n_bins < len(distinct):
        old_counts = bins.moments.weight.reshape(n_clusters, n_old).sum(axis=0)
        counts = np.concatenate([old_counts, np.ones(len(times))])
        distinct = summarize(every[:, None], counts, slots, n_bins).mean[:, 0]
    entries = (np.arange(n_clusters)[:, None] * n_bins + slots[:n_old]).ravel()
    return Bins(distinct, regroup(bins.moments, entries, n_clusters * n_bins)), slots[
        n_old:
    ]
