"""Summaries of weighted rows that can be merged: weight, mean and centred scatter.

Raw sums of squares cancel far from the origin, so none is ever formed. A feature
that is constant keeps its exact value as mean and exactly zero as scatter.
"""

from typing import NamedTuple, Self

import numpy as np

from .blocks import as_block
from .compile import kernel
from .typing import Bools, Floats, Ints, Rows

# Fading stops here, so that scatter over weight stays a variance.
LIGHTEST = 1e-100


class Moments(NamedTuple):
    """Summaries of `n` groups of rows with `d` features."""

    weight: Floats  # (n,)
    mean: Floats  # (n, d)
    scatter: Floats  # (n, d), or (n, d, d) with the cross products

    @classmethod
    def zeros(cls, n: int, d: int, full: bool = False) -> Self:
        """Return empty summaries, with cross products if `full`."""
        return cls(np.zeros(n), np.zeros((n, d)), np.zeros((n, d, d)[: 2 + full]))

    def take(self, index: Ints | Bools) -> Self:
        """Return a copy of the chosen summaries."""
        return type(self)(*(part[index] for part in self))

    def diagonal(self) -> Self:
        """Drop the cross products."""
        if self.scatter.ndim == 2:
            return self
        return self._replace(scatter=self.scatter.diagonal(axis1=1, axis2=2).copy())

    def variance(self) -> Floats:
        """Return scatter over weight, and zero for an empty summary."""
        return (self.scatter.T / np.where(self.weight > 0, self.weight, 1.0)).T

    def faded(self, factor: float) -> Self:
        """Scale the weights down, keeping each mean and variance."""
        least = LIGHTEST / np.maximum(self.weight, LIGHTEST)
        scale = np.maximum(factor, least)
        scatter = np.ascontiguousarray((self.scatter.T * scale).T)
        return type(self)(self.weight * scale, self.mean, scatter)


def stack(*parts: Moments) -> Moments:
    """List the summaries of all parts, one part after another."""
    return Moments(*map(np.concatenate, zip(*parts, strict=True)))


def fade_factor(decay: float, n_rows: int = 1) -> float:
    """Return the share of a weight that survives `n_rows` more rows."""
    return 2.0 ** (-float(decay) * n_rows)


def fading_weights(n_rows: int, decay: float) -> Floats:
    """Return what each row weighs once the last has arrived."""
    return np.maximum(np.exp2(-float(decay) * np.arange(n_rows)[::-1]), LIGHTEST)


@kernel
def pool_feature(
    weight: float, mean: float, scatter: float, extra: float, value: float
) -> tuple[float, float]:
    """Return one feature's mean and scatter once `value` joins with weight `extra`."""
    share = extra / (weight + extra)
    gap = value - mean
    return mean + share * gap, scatter + weight * share * gap * gap


@kernel
def pool(into: Moments, i: int, other: Moments, j: int) -> None:
    """Fold summary `j` of `other` into summary `i` of `into`. Either may be empty."""
    _pool(into.weight, into.mean, into.scatter, i, other, j)


@kernel
def _pool(
    weights: Floats, mean: Floats, scatter: Floats, i: int, other: Moments, j: int
) -> None:
    # `scatter` is an argument of its own so that numba compiles one branch only.
    weight, extra = weights[i], other.weight[j]
    if extra == 0:
        return
    share = extra / (weight + extra)
    for f in range(mean.shape[1]):
        gap = other.mean[j, f] - mean[i, f]
        if scatter.ndim == 2:
            scatter[i, f] += other.scatter[j, f] + weight * share * gap * gap
        else:
            for g in range(mean.shape[1]):
                cross = gap * (other.mean[j, g] - mean[i, g])
                scatter[i, f, g] += other.scatter[j, f, g] + weight * share * cross
    for f in range(mean.shape[1]):
        mean[i, f] += share * (other.mean[j, f] - mean[i, f])
    weights[i] = weight + extra


def _pool_groups(into: Moments, parts: Moments, labels: Ints) -> None:
    if into.scatter.ndim == 3:
        _pool_full(into, parts, labels)
    else:
        extras, values, spreads = map(as_block, parts)
        _pool_diagonal(*into, extras, values, spreads, labels)


@kernel
def _pool_diagonal(
    weight: Floats,
    mean: Floats,
    scatter: Floats,
    extras: Floats,
    values: Floats,
    spreads: Floats,
    labels: Ints,
) -> None:
    """Fold summaries into the first three arguments; rows, if `spreads` is empty."""
    for j in range(len(labels)):
        i, extra = labels[j], extras[j]
        if i < 0 or extra == 0:
            continue
        share = extra / (weight[i] + extra)
        pull = weight[i] * share
        weight[i] += extra
        if len(spreads):
            for f in range(mean.shape[1]):
                gap = values[j, f] - mean[i, f]
                scatter[i, f] += spreads[j, f] + pull * gap * gap
                mean[i, f] += share * gap
        else:
            for f in range(mean.shape[1]):
                gap = values[j, f] - mean[i, f]
                scatter[i, f] += pull * gap * gap
                mean[i, f] += share * gap


@kernel
def _pool_full(into: Moments, parts: Moments, labels: Ints) -> None:
    for j in range(len(labels)):
        if labels[j] >= 0:
            pool(into, labels[j], parts, j)


def regroup(parts: Moments, labels: Ints, n_groups: int) -> Moments:
    """Merge the summaries that share a label, leaving out those labelled -1."""
    groups = Moments.zeros(n_groups, parts.mean.shape[1], parts.scatter.ndim == 3)
    _pool_groups(groups, parts, labels)
    return groups


def merge(first: Moments, second: Moments) -> Moments:
    """Merge two lists of summaries, entry by entry."""
    merged = Moments(*(np.array(part, order="C") for part in first))
    _pool_groups(merged, second, np.arange(len(first.weight)))
    return merged


def total(parts: Moments) -> Moments:
    """Merge all summaries into one."""
    return regroup(parts, np.zeros(len(parts.weight), np.int64), 1)


def add_rows(groups: Moments, X: Rows, weights: Floats, labels: Ints) -> Moments:
    """Return the groups with each row added to its own, unless labelled -1."""
    grown = Moments(*(np.array(part, order="C") for part in groups))
    _pool_groups(grown, Moments(weights, X, np.empty((0, 0))), labels)
    return grown


def summarize(X: Rows, weights: Floats, labels: Ints, n_groups: int) -> Moments:
    """Summarise the rows that share a label, leaving out those labelled -1."""
    groups = Moments.zeros(n_groups, X.shape[1])
    _pool_groups(groups, Moments(weights, X, np.empty((0, 0))), labels)
    return groups
