"""The E-step, the sums that the M-step needs, and the answers to queries.

Tables are (k, n_rows), and never outlive their block of rows.
"""

import math
from collections.abc import Iterable
from functools import reduce

import numpy as np

from .._core.blocks import as_block, map_threads, row_blocks
from .._core.gaussian import LOWEST_LOG_DENSITY
from .._core.moments import Moments, merge
from .._core.typing import Floats, Ints, Rows
from ._components import Components
from ._kernels import add_distances, add_shares, share_out
from ._missing import complete, has_gaps, split_rows

# From these numbers of features on, BLAS beats the kernels.
_BLAS_DISTANCES = 128
_BLAS_SCATTER = 32


def log_norms(components: Components) -> Floats:
    """Return each component's log weight plus its log density at its mean."""
    factors = components.factors
    diagonal = factors.diagonal(axis1=1, axis2=2) if factors.ndim == 3 else factors
    constant = diagonal.shape[1] / 2 * math.log(2 * math.pi)
    return np.log(components.weights) + np.log(diagonal).sum(axis=1) - constant


def _complete_distances(block: Floats, means: Floats, factors: Floats) -> Floats:
    table = np.zeros((len(means), len(block)))
    if factors.ndim == 3 and block.shape[1] >= _BLAS_DISTANCES:
        for line, mean, factor in zip(table, means, factors, strict=True):
            whitened = (block - mean) @ factor
            np.einsum("ij,ij->i", whitened, whitened, out=line)
    else:
        add_distances(block, as_block(means), as_block(factors), table)
    return table


def distances(block: Floats, components: Components, marginal: bool = False) -> Floats:
    """Return squared Mahalanobis distances over each row's observed features.

    With `marginal`, add what makes `log_norms - distances / 2` the log of weight
    times density for rows with gaps too.
    """
    _, means, _, factors = components
    if not has_gaps(block):
        return _complete_distances(block, means, factors)
    table = np.empty((len(means), len(block)))
    whole, gappy = split_rows(block)
    table[:, whole] = _complete_distances(as_block(block[whole]), means, factors)
    rows = block[gappy]
    for j in range(len(means)):
        filled, log_height, _ = complete(rows, means[j], factors[j])
        squares = _complete_distances(filled, means[j : j + 1], factors[j : j + 1])[0]
        table[j, gappy] = squares + log_height if marginal else squares
    if marginal:  # where nothing is observed, leave the priors free of rounding
        peaks = log_norms(components) - np.log(components.weights)
        table[:, np.isnan(block).all(axis=1)] = 2 * peaks[:, None]
    return table


def log_joint(block: Floats, components: Components) -> Floats:
    """Return the logs of weight times density."""
    table = distances(block, components, marginal=True)
    table *= -0.5
    table += log_norms(components)[:, None]
    return np.fmax(table, LOWEST_LOG_DENSITY, out=table)


def most_probable(block: Floats, components: Components) -> Ints:
    """Return the label of each row."""
    return log_joint(block, components).argmax(axis=0)


def posterior(
    block: Floats, components: Components, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return responsibilities, times `weights`, and the log density of each row."""
    table = distances(block, components, marginal=True)
    weights = np.ones(len(block)) if weights is None else weights
    return table, share_out(table, log_norms(components), as_block(weights))


def impute(block: Floats, components: Components) -> Floats:
    """Return the rows with each NaN replaced by its expected value."""
    gappy = split_rows(block)[1]
    rows, filled = as_block(block[gappy]), block.copy()
    # Averaging offsets keeps a constant feature exact.
    origin, offsets = (
        components.means[components.weights.argmax()],
        np.zeros(rows.shape),
    )
    for j, shares in enumerate(posterior(rows, components)[0]):
        expected = complete(rows, components.means[j], components.factors[j]).rows
        offsets += shares[:, None] * (expected - origin)
    filled[gappy] = np.where(np.isnan(rows), origin + offsets, rows)
    return filled


def _complete_sums(block: Floats, table: Floats, full: bool) -> Moments:
    d = block.shape[1]
    sums = Moments.zeros(len(table), d, full)
    if not full or d < _BLAS_SCATTER:
        add_shares(block, table, sums, Moments.zeros(1, d, full))
        return sums
    for j in np.flatnonzero(table.any(axis=1)):
        rows = np.flatnonzero(table[j])
        shares, origin = table[j, rows], block[table[j].argmax()]
        gaps = block[rows]
        gaps -= origin
        sums.weight[j] = shares.sum()
        shift = shares @ gaps / sums.weight[j]
        gaps -= shift
        gaps *= np.sqrt(shares)[:, None]
        sums.mean[j], sums.scatter[j] = origin + shift, gaps.T @ gaps
    return sums


def _sums(block: Floats, table: Floats, components: Components) -> Moments:
    """Return the expected moments of the rows, weighted by each line of `table`."""
    _, means, _, factors = components
    full = factors.ndim == 3
    if not has_gaps(block):
        return _complete_sums(block, table, full)
    whole, gappy = split_rows(block)
    sums = Moments.zeros(len(means), block.shape[1], full)
    for j, line in enumerate(table):
        rows = gappy[line[gappy] > 0]
        filled, _, spread = complete(block[rows], means[j], factors[j], line[rows])
        weight, mean, scatter = _complete_sums(filled, line[rows][None], full)
        sums.weight[j], sums.mean[j] = weight[0], mean[0]
        sums.scatter[j] = scatter[0] + spread
    rest = _complete_sums(as_block(block[whole]), table.take(whole, axis=1), full)
    return merge(sums, rest)


def combine(results: Iterable[tuple[Moments, float]]) -> tuple[Moments, float]:
    """Add up results of `expect`."""
    return reduce(lambda a, b: (merge(a[0], b[0]), a[1] + b[1]), results)


def expect(
    X: Rows, weights: Floats, components: Components, n_jobs: int | None = None
) -> tuple[Moments, float]:
    """Return each component's share of the rows, and their log-likelihood."""

    def expect_block(rows: slice) -> tuple[Moments, float]:
        block, weight = as_block(X[rows]), as_block(weights[rows])
        table, scores = posterior(block, components, weight)
        return _sums(block, table, components), float((weight * scores).sum())

    blocks = row_blocks(len(X), max(components.means.shape))
    return combine(map_threads(expect_block, blocks, n_jobs))
