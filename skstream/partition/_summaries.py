"""Bounded lists of summaries, and two ways to shorten one."""

from typing import NamedTuple, Self

import numpy as np

from .._core.compile import kernel
from .._core.distances import squared_distances
from .._core.moments import Moments, pool, regroup, stack
from .._core.typing import Bools, Floats, Ints


class Summaries(NamedTuple):
    """Moments, with the number of rows behind each: weights may fade."""

    moments: Moments
    n_rows: Ints

    @classmethod
    def of_rows(cls, rows: Floats, weights: Floats) -> Self:
        """Return one summary per row."""
        moments = Moments(weights.copy(), rows.copy(), np.zeros(rows.shape))
        return cls(moments, np.ones(len(rows), np.int64))

    @property
    def size(self) -> int:
        """The number of summaries."""
        return len(self.n_rows)

    def take(self, index: Ints | Bools) -> Self:
        """Return a copy of the chosen summaries."""
        return type(self)(self.moments.take(index), self.n_rows[index])

    def faded(self, factor: float) -> Self:
        """Scale the weights down."""
        return self._replace(moments=self.moments.faded(factor))

    def squared_radii(self) -> Floats:
        """Return the mean squared distance of each summary's rows from its mean."""
        return self.moments.variance().sum(axis=1)


def join(*parts: Summaries) -> Summaries:
    """List the summaries of all parts, one part after another."""
    moments, n_rows = zip(*parts, strict=True)
    return Summaries(stack(*moments), np.concatenate(n_rows))


def _grouped(parts: Summaries, labels: Ints) -> Summaries:
    """Merge the summaries that share a label; labels may have gaps."""
    kinds, labels = np.unique(labels, return_inverse=True)
    n_rows = np.zeros(len(kinds), np.int64)
    np.add.at(n_rows, labels, parts.n_rows)
    return Summaries(regroup(parts.moments, labels, len(kinds)), n_rows)


def merge_cheapest(parts: Summaries, size: int) -> Summaries:
    """Merge the pair that adds least inertia (Ward), until `size` are left."""
    if parts.size <= size:
        return parts
    labels = np.arange(parts.size)
    weights, means = parts.moments.weight.copy(), parts.moments.mean.T.copy()
    _ward(weights, means, labels, size)
    return _grouped(parts, labels)


def cell_reach(parts: Summaries) -> float:
    """Return the squared distance within which a typical summary's rows lie.

    Typical is the weighted median, which a few summaries of outliers cannot move.
    """
    radii = parts.squared_radii()
    order = np.argsort(radii)
    passed = np.cumsum(parts.moments.weight[order])
    typical = radii[order[np.searchsorted(passed, passed[-1] / 2)]]
    # Three standard deviations above the mean of a chi-squared distance.
    return float(typical * (1 + 3 * np.sqrt(2 / parts.moments.mean.shape[1])))


def merge_tight(parts: Summaries, reach: float, size: int) -> Summaries:
    """Merge each summary, in order, into the nearest before it if that is tight.

    A union is tight if both its squared radius and the squared gap between the two
    means are within `reach`. Whenever twice `size` summaries have piled up,
    `merge_cheapest` halves them and the reach grows to suit.
    """
    d = parts.moments.mean.shape[1]
    kept, done = parts.take(np.arange(0)), 0
    while done < parts.size:
        if kept.size:
            kept = merge_cheapest(kept, size)
            reach = max(reach, cell_reach(kept))
        room = min(2 * size, parts.size) - kept.size
        kept = join(kept, Summaries(Moments.zeros(room, d), np.zeros(room, np.int64)))
        done, n = _lead(parts, done, kept, kept.size - room, reach)
        kept = kept.take(np.arange(n))
    return kept


@kernel
def _lead(
    parts: Summaries, start: int, kept: Summaries, n: int, reach: float
) -> tuple[int, int]:
    """Add `parts` from `start` to the n in `kept`, in place, until it is full.

    Returns the position reached in `parts` and the new n.
    """
    new, old = parts.moments, kept.moments
    capacity, d = old.mean.shape
    means, gaps = np.empty((d, capacity)), np.empty(capacity)
    for j in range(n):
        for f in range(d):
            means[f, j] = old.mean[j, f]
    for i in range(start, len(new.weight)):
        squared_distances(new.mean[i], means, n, gaps)
        best, gap = n, np.inf
        for j in range(n):
            if gaps[j] < gap:
                best, gap = j, gaps[j]
        tight = gap <= reach
        if tight:
            weight = old.weight[best] + new.weight[i]
            scatter = old.weight[best] / weight * new.weight[i] * gap
            for f in range(d):
                scatter += old.scatter[best, f] + new.scatter[i, f]
            tight = scatter <= reach * weight
        if not tight:
            if n == capacity:
                return i, n
            best, n = n, n + 1
        pool(old, best, new, i)
        kept.n_rows[best] += parts.n_rows[i]
        for f in range(d):
            means[f, best] = old.mean[best, f]
    return len(new.weight), n


@kernel
def _cheapest_partner(
    weights: Floats, means: Floats, i: int, row: Floats, costs: Floats
) -> tuple[int, float]:
    """Return the living summary cheapest to merge with i, and the cost."""
    for f in range(len(row)):
        row[f] = means[f, i]
    squared_distances(row, means, len(weights), costs)
    own = weights[i]
    for j in range(len(weights)):
        cost = costs[j] * (own / (own + weights[j]) * weights[j])
        costs[j] = cost if weights[j] > 0 else np.inf
    best, least = i, np.inf
    for j in range(len(weights)):
        if costs[j] < least and j != i:
            best, least = j, costs[j]
    return best, least


@kernel
def _ward(weights: Floats, means: Floats, labels: Ints, size: int) -> None:
    """Overwrite `labels` with groups. Uses up `weights` and feature-major `means`."""
    n = len(weights)
    row, costs = np.empty(len(means)), np.empty(n)
    partner, least = np.empty(n, np.int64), np.empty(n)
    # A merge never makes a third summary cheaper to reach, so an outdated cost is a
    # lower bound, and needs renewing only once it is the least.
    for i in range(n):
        partner[i], least[i] = -1, -1.0
    left = n
    while left > size:
        i = 0
        for j in range(n):
            if least[j] < least[i]:
                i = j
        gone = partner[i]
        if gone < 0:
            partner[i], least[i] = _cheapest_partner(weights, means, i, row, costs)
            continue
        share = weights[gone] / (weights[i] + weights[gone])
        for f in range(len(means)):
            means[f, i] += share * (means[f, gone] - means[f, i])
        weights[i] += weights[gone]
        weights[gone], least[gone] = 0.0, np.inf
        for j in range(n):
            if labels[j] == gone:
                labels[j] = i
            if partner[j] == i or partner[j] == gone:
                partner[j] = -1
        left -= 1
