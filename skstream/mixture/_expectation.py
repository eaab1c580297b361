"""The E-step, fused with the sums that the M-step needs.

Rows are taken a transposed tile at a time, so every inner loop runs across rows
and no table of responsibilities outlives its tile.
"""

import math
from functools import reduce

import numpy as np

from .._core.blocks import as_block, map_threads, row_blocks
from .._core.compile import kernel, reduction
from .._core.gaussian import LOWEST_LOG_DENSITY
from .._core.moments import Moments, merge, pool
from .._core.nearest import TILE, load_tile
from .._core.typing import Floats, Rows
from ._components import Components

# A responsibility below exp(this) is zero, which avoids slow subnormal numbers.
_NEGLIGIBLE = -100.0


def _log_norms(components: Components) -> Floats:
    """Return each component's log weight plus its log density at its mean."""
    factors = components.factors
    diagonal = factors.diagonal(axis1=1, axis2=2) if factors.ndim == 3 else factors
    constant = diagonal.shape[1] / 2 * math.log(2 * math.pi)
    return np.log(components.weights) + np.log(diagonal).sum(axis=1) - constant


def squared_mahalanobis(block: Floats, components: Components) -> Floats:
    """Return (n_rows, k) squared Mahalanobis distances."""
    out = np.empty((len(block), len(components.means)))
    _fill_distances(
        block, as_block(components.means), as_block(components.factors), out
    )
    return out


def log_joint(block: Floats, components: Components) -> Floats:
    """Return (n_rows, k) logs of weight times density."""
    joint = _log_norms(components) - 0.5 * squared_mahalanobis(block, components)
    return np.fmax(joint, LOWEST_LOG_DENSITY)


def expect(
    X: Rows, weights: Floats, components: Components, n_jobs: int | None = None
) -> tuple[Moments, float]:
    """Return each component's share of the rows, and their log-likelihood."""
    means, factors = as_block(components.means), as_block(components.factors)
    norms, full = _log_norms(components), factors.ndim == 3

    def expect_block(rows: slice) -> tuple[Moments, float]:
        sums, part = (
            Moments.zeros(len(means), X.shape[1], full),
            Moments.zeros(1, X.shape[1], full),
        )
        block, weight = as_block(X[rows]), as_block(weights[rows])
        return sums, _expect(block, weight, means, factors, norms, sums, part)

    results = map_threads(expect_block, row_blocks(*X.shape), n_jobs)
    return reduce(lambda a, b: (merge(a[0], b[0]), a[1] + b[1]), results)


@reduction
def _dot(first: Floats, second: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += first[i] * second[i]
    return total


@kernel
def _center(tile: Floats, n: int, mean: Floats, gaps: Floats) -> None:
    """Overwrite `gaps` with the tile's offsets from `mean`."""
    for f in range(len(mean)):
        center = mean[f]
        for i in range(n):
            gaps[f, i] = tile[f, i] - center


@kernel
def _whitened_squares(
    gaps: Floats, n: int, factor: Floats, line: Floats, out: Floats
) -> None:
    """Overwrite `out[:n]` with squared Mahalanobis lengths; `line` is scratch."""
    for i in range(n):
        out[i] = 0.0
    for g in range(len(gaps)):
        if factor.ndim == 1:
            u = factor[g]
            for i in range(n):
                line[i] = gaps[g, i] * u
        else:
            u = factor[g, g]
            for i in range(n):
                line[i] = gaps[g, i] * u
            for f in range(g):
                u = factor[f, g]
                for i in range(n):
                    line[i] += gaps[f, i] * u
        for i in range(n):
            out[i] += line[i] * line[i]


@kernel
def _fill_distances(X: Floats, means: Floats, factors: Floats, out: Floats) -> None:
    tile, gaps = np.empty((X.shape[1], TILE)), np.empty((X.shape[1], TILE))
    line, squares = np.empty(TILE), np.empty(TILE)
    for start in range(0, len(X), TILE):
        n = load_tile(X, start, tile)
        for j in range(len(means)):
            _center(tile, n, means[j], gaps)
            _whitened_squares(gaps, n, factors[j], line, squares)
            for i in range(n):
                out[start + i, j] = squares[i]


@kernel
def _share_out(table: Floats, n: int, norms: Floats, weights: Floats) -> float:
    """Turn (k, n) squared distances into weighted responsibilities, in place.

    Returns the rows' weighted log-likelihood.
    """
    log_likelihood = 0.0
    for i in range(n):
        top = LOWEST_LOG_DENSITY
        for j in range(len(norms)):
            joint = norms[j] - 0.5 * table[j, i]
            table[j, i] = joint if joint > LOWEST_LOG_DENSITY else LOWEST_LOG_DENSITY
            top = max(top, table[j, i])
        total = 0.0
        for j in range(len(norms)):
            below = table[j, i] - top
            table[j, i] = math.exp(below) if below > _NEGLIGIBLE else 0.0
            total += table[j, i]
        share = weights[i] / total
        for j in range(len(norms)):
            table[j, i] *= share
        log_likelihood += weights[i] * (top + math.log(total))
    return log_likelihood


@kernel
def _scatter(gaps: Floats, n: int, shares: Floats, line: Floats, out: Floats) -> None:
    """Overwrite `out` with the weighted scatter of `gaps`; `line` is scratch."""
    for f in range(len(gaps)):
        for i in range(n):
            line[i] = shares[i] * gaps[f, i]
        if out.ndim == 1:
            out[f] = _dot(line, gaps[f], n)
        else:
            for g in range(f + 1):
                out[f, g] = out[g, f] = _dot(line, gaps[g], n)


@kernel
def _expect(
    X: Floats,
    weights: Floats,
    means: Floats,
    factors: Floats,
    norms: Floats,
    sums: Moments,
    part: Moments,
) -> float:
    """Add the rows to `sums` and return their log-likelihood; `part` is scratch."""
    tile, gaps = np.empty((X.shape[1], TILE)), np.empty((X.shape[1], TILE))
    table, line = np.empty((len(means), TILE)), np.empty(TILE)
    log_likelihood = 0.0
    for start in range(0, len(X), TILE):
        n = load_tile(X, start, tile)
        for j in range(len(means)):
            _center(tile, n, means[j], gaps)
            _whitened_squares(gaps, n, factors[j], line, table[j])
        log_likelihood += _share_out(table, n, norms, weights[start:])
        for j in range(len(means)):
            shares, weight = table[j], 0.0
            for i in range(n):
                weight += shares[i]
            if weight == 0:
                continue
            # Averaging offsets keeps a constant feature exact.
            _center(tile, n, means[j], gaps)
            for f in range(len(gaps)):
                part.mean[0, f] = means[j, f] + _dot(shares, gaps[f], n) / weight
            _center(tile, n, part.mean[0], gaps)
            _scatter(gaps, n, shares, line, part.scatter[0])
            part.weight[0] = weight
            pool(sums, j, part, 0)
    return log_likelihood
