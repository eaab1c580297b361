"""Every component against every row of a block, gaps or none.

Tables are (k, n_rows), and never outlive their block.
"""

import math

import numpy as np

from .._core.blocks import as_block
from .._core.gaussian import LOWEST_LOG_DENSITY
from .._core.moments import Moments
from .._core.typing import Floats
from ._components import Components
from ._kernels import SMALLEST, fill_distances, to_responsibilities
from ._missing import complete, has_gaps, split_rows

# From this many features on, BLAS beats the kernels on full covariances.
_WIDE = 96


def log_norms(components: Components) -> Floats:
    """Return each component's log weight plus its log density at its mean."""
    factors = components.factors
    diagonal = factors.diagonal(axis1=1, axis2=2) if factors.ndim == 3 else factors
    constant = diagonal.shape[1] / 2 * math.log(2 * math.pi)
    return np.log(components.weights) + np.log(diagonal).sum(axis=1) - constant


def is_wide(factors: Floats) -> bool:
    return factors.ndim == 3 and factors.shape[1] >= _WIDE


def wide_squares(rows: Floats, mean: Floats, factor: Floats) -> Floats:
    """Return squared Mahalanobis distances from one component, through BLAS."""
    whitened = (rows - mean) @ factor
    return np.einsum("ij,ij->i", whitened, whitened)


def _complete_distances(block: Floats, means: Floats, factors: Floats) -> Floats:
    table = np.empty((len(means), len(block)))
    if is_wide(factors):
        for j in range(len(means)):
            table[j] = wide_squares(block, means[j], factors[j])
    else:
        fill_distances(block, as_block(means), as_block(factors), table)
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


def posterior(block: Floats, components: Components) -> tuple[Floats, Floats]:
    """Return responsibilities, and the log density of each row."""
    table, n = distances(block, components, marginal=True), len(block)
    scores = np.empty(n)
    to_responsibilities(table, n, log_norms(components), SMALLEST, scores, np.empty(n))
    return table, scores


def impute(block: Floats, components: Components) -> Floats:
    """Return the rows with each NaN replaced by its expected value."""
    gappy = split_rows(block)[1]
    rows, filled = as_block(block[gappy]), block.copy()
    # Averaging offsets keeps a constant feature exact.
    origin = components.means[components.weights.argmax()]
    offsets = np.zeros(rows.shape)
    for j, shares in enumerate(posterior(rows, components)[0]):
        expected = complete(rows, components.means[j], components.factors[j]).rows
        offsets += shares[:, None] * (expected - origin)
    filled[gappy] = np.where(np.isnan(rows), origin + offsets, rows)
    return filled


def weighted_sums(
    block: Floats, table: Floats, components: Components, gappy: bool
) -> Moments:
    """Return the expected moments of the rows, weighted by each line of `table`."""
    _, means, _, factors = components
    sums = Moments.zeros(len(means), block.shape[1], factors.ndim == 3)
    for j in np.flatnonzero(table.any(axis=1)):
        chosen = np.flatnonzero(table[j])
        rows, shares = block.take(chosen, axis=0), table[j, chosen]
        if gappy:
            rows, _, sums.scatter[j] = complete(rows, means[j], factors[j], shares)
        gaps, weight = rows - means[j], shares.sum()
        shift = shares @ gaps / weight
        gaps -= shift
        gaps *= np.sqrt(shares)[:, None]
        scatter = gaps.T @ gaps if factors.ndim == 3 else (gaps**2).sum(axis=0)
        sums.weight[j], sums.mean[j] = weight, means[j] + shift
        sums.scatter[j] += scatter
    return sums
