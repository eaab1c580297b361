"""Smoothing of each stream's window by a penalised spline.

Every curve goes through the same arithmetic, in a kernel rather than BLAS, so equal
curves stay tied to the last bit and chunking cannot change a result.
"""

import math
from functools import lru_cache

import numpy as np

from .._core.blocks import as_block
from .._core.compile import kernel, reduction
from .._core.splines import diagonalize, pspline_basis, smoothing_grid
from .._core.typing import Floats, Ints

FEWEST_SPLINES = 4
_GRID_SIZE = 25
# A shared miss of less than this many deviations costs less than the noise removed.
_SLIGHT = 0.5
# Terms that `_multiply` adds in one pass, to spare loads and stores.
_GROUP = 5


@lru_cache(maxsize=8)
def _smoother(n_points: int, n_terms: int) -> tuple[Floats, Floats]:
    """Return an orthonormal (n_points, m) basis, and (grid, m) penalties on it."""
    basis = pspline_basis(n_terms)
    design = basis.functions(np.linspace(0, 1, n_points))
    combinations, roughness = diagonalize(design.T @ design, basis.penalty)
    penalties = np.outer(smoothing_grid(roughness, _GRID_SIZE), roughness)
    return as_block(design @ combinations), as_block(penalties)


def count_splines(n_points: int, n_splines: int | str | None) -> int:
    """Return the splines in a window of `n_points`; 0 if its values stay raw."""
    if n_splines is None or n_points < FEWEST_SPLINES:
        return 0
    wanted = n_points // 3 if isinstance(n_splines, str) else int(n_splines)
    return min(max(wanted, FEWEST_SPLINES), n_points)


def smooth(
    windows: Floats, n_splines: int | str | None, keeps_peaks: bool = False
) -> Floats:
    """Smooth (n_windows, n_points, n_streams), leaving NaN only in absent streams."""
    n_points, curves = windows.shape[1], windows
    gappy = math.isnan(windows.min())
    if gappy:
        curves = np.array(windows)
        _interpolate(curves)
    if not (n_terms := count_splines(n_points, n_splines)):
        return curves
    basis, penalties = _smoother(n_points, n_terms)
    # Without its first value a constant curve is zero, and so stays exact.
    level = curves[:, 0].copy()
    smoothed = curves - level[:, None]
    coefficients = np.empty((len(curves), basis.shape[1], curves.shape[2]))
    ones, zeros = np.ones(curves.shape[:2]), np.zeros(level.shape)
    _multiply(_pad(basis.T, 0.0), _pad(ones, 1.0), smoothed, zeros, coefficients)
    chosen = penalties[_least_gcv(smoothed, coefficients, penalties)]
    _multiply(_pad(basis, 0.0), _pad(1.0 + chosen, 1.0), coefficients, level, smoothed)
    if gappy:
        _refit_gappy(windows, smoothed, basis, chosen)
    if keeps_peaks:
        _blend(windows, smoothed, _missed_shape(windows, smoothed))
    return smoothed


def _missed_shape(raw: Floats, curves: Floats) -> Floats:
    """Tell for each window, from 0 to 1, how clearly its splines are too few.

    Cross-validation within a stream takes a brief peak for noise. But noise cancels
    over the streams, and a rush hour does not. So the largest mean residual is held
    against what chance gives: at that it counts 0, and at half as much again 1.
    """
    counts, means, variances = np.empty((3, *raw.shape[:2]))
    _describe_residuals(raw, curves, counts, means, variances)
    # At a peak the streams differ too, so the noise is that of the median step. The
    # divisor is the median of a variance over its mean (Wilson and Hilferty, 1931).
    variances /= (1 - 2 / (9 * np.maximum(counts - 1, 1))) ** 3
    middle = (counts > 1).sum(axis=1) // 2
    noise = np.sqrt(np.sort(variances, axis=1)[np.arange(len(raw)), middle])
    largest = math.sqrt(2 * math.log(raw.shape[1])) + 0.5  # of that many normal draws
    chance = np.maximum(largest / np.sqrt(np.maximum(counts, 1)), _SLIGHT)
    miss = (np.abs(means) / chance).max(axis=1)
    excess = np.clip(2 * (miss - noise), 0.0, noise)
    return np.divide(excess, noise, out=1.0 * (noise == 0), where=noise > 0)


@reduction
def _describe_residuals(
    raw: Floats, curves: Floats, counts: Floats, means: Floats, variances: Floats
) -> None:
    """Overwrite the last three with moments over the streams; NaN for no variance."""
    for w in range(len(raw)):
        for t in range(raw.shape[1]):
            n, total, squares = 0.0, 0.0, 0.0
            for i in range(raw.shape[2]):
                gap = raw[w, t, i] - curves[w, t, i]
                n += 1.0 if gap == gap else 0.0
                gap = gap if gap == gap else 0.0
                total += gap
                squares += gap * gap
            counts[w, t], means[w, t] = n, total / max(n, 1.0)
            scatter = max(squares - total * means[w, t], 0.0)
            variances[w, t] = scatter / (n - 1) if n > 1 else np.nan


@kernel
def _blend(raw: Floats, curves: Floats, shares: Floats) -> None:
    """Move curves by a share toward their values, and into their range, in place."""
    _, n_points, n_streams = raw.shape
    low, high = np.empty(n_streams), np.empty(n_streams)
    for w in range(len(raw)):
        for i in range(n_streams):
            low[i], high[i] = np.inf, -np.inf
        for t in range(n_points):
            for i in range(n_streams):
                value = raw[w, t, i]
                low[i] = value if value < low[i] else low[i]
                high[i] = value if value > high[i] else high[i]
        share = shares[w]
        for t in range(n_points):
            for i in range(n_streams):
                curve, value = curves[w, t, i], raw[w, t, i]
                moved = value + (1 - share) * (curve - value)
                curve = moved if (value == value) & (share > 0) else curve
                curve = low[i] if curve < low[i] else curve
                curves[w, t, i] = high[i] if curve > high[i] else curve


@kernel
def _interpolate(curves: Floats) -> None:
    """Fill gaps in place by straight lines, which are level at a window's edges."""
    n_points = curves.shape[1]
    for w in range(len(curves)):
        for i in range(curves.shape[2]):
            last = -1
            for t in range(n_points):
                value = curves[w, t, i]
                if value == value:
                    slope = (
                        (value - curves[w, last, i]) / (t - last) if last >= 0 else 0.0
                    )
                    for gap in range(last + 1, t):
                        curves[w, gap, i] = value - slope * (t - gap)
                    last = t
            for gap in range(last + 1, n_points):
                curves[w, gap, i] = curves[w, last, i]


def _least_gcv(curves: Floats, coefficients: Floats, penalties: Floats) -> Ints:
    """Return each window's penalty of least generalised cross-validation error."""
    squares, energy = _sum_squares(curves), _sum_squares(coefficients)
    outside = squares.sum(axis=1) - energy.sum(axis=1)  # beyond the basis's reach
    kept = 1.0 / (1.0 + penalties)
    shrunk = ((1.0 - kept) ** 2 * energy[:, None]).sum(axis=2)
    residual = np.maximum(outside, 0.0)[:, None] + shrunk
    return (residual / (curves.shape[1] - kept.sum(axis=1)) ** 2).argmin(axis=1)


def _sum_squares(values: Floats) -> Floats:
    """Sum squares over the streams that are present."""
    absent = np.isnan(values[:, :1])
    if absent.any():
        values = np.where(absent, 0.0, values)
    return np.einsum("wti,wti->wt", values, values)


def _pad(matrix: Floats, fill: float) -> Floats:
    """Add columns up to a multiple of `_GROUP`."""
    n_rows, n_terms = matrix.shape
    padded = np.full((n_rows, n_terms + -n_terms % _GROUP), fill)
    padded[:, :n_terms] = matrix
    return padded


@kernel
def _multiply(
    left: Floats, divisors: Floats, right: Floats, level: Floats, out: Floats
) -> None:
    """Overwrite `out` with (left / divisors) @ right + level, window by window.

    `left` and `divisors` come from `_pad`.
    """
    last = right.shape[1] - 1
    for w in range(len(right)):
        for a in range(len(left)):
            for b in range(0, left.shape[1], _GROUP):
                u0, u1, u2, u3, u4 = left[a, b : b + _GROUP]
                d0, d1, d2, d3, d4 = divisors[w, b : b + _GROUP]
                u0, u1, u2, u3, u4 = u0 / d0, u1 / d1, u2 / d2, u3 / d3, u4 / d4
                b1, b2 = min(b + 1, last), min(b + 2, last)
                b3, b4 = min(b + 3, last), min(b + 4, last)
                for i in range(right.shape[2]):
                    total = (out[w, a, i] if b else 0.0) + u0 * right[w, b, i]
                    total = total + u1 * right[w, b1, i] + u2 * right[w, b2, i]
                    total = total + u3 * right[w, b3, i] + u4 * right[w, b4, i]
                    out[w, a, i] = total + level[w, i] if b4 == last else total


@kernel
def _refit_gappy(raw: Floats, curves: Floats, basis: Floats, penalties: Floats) -> None:
    """Overwrite the curves that had gaps with a fit to their observed points alone.

    Before the first and after the last of these the curve is level: a slope from
    two rainy days would otherwise run on for a month.
    """
    n_points, m = basis.shape
    system = np.empty((m, m + 1))
    for w in range(len(raw)):
        for i in range(raw.shape[2]):
            first, last, count = n_points, 0, 0
            for t in range(n_points):
                if raw[w, t, i] == raw[w, t, i]:
                    first, last, count = min(first, t), t, count + 1
            if count < 2 or count == n_points:
                continue
            for a in range(m):
                for b in range(m + 1):
                    system[a, b] = penalties[w, a] if a == b else 0.0
            for t in range(first, last + 1):
                value = raw[w, t, i] - raw[w, first, i]
                if value == value:
                    for a in range(m):
                        for b in range(m):
                            system[a, b] += basis[t, a] * basis[t, b]
                        system[a, m] += basis[t, a] * value
            # The system is positive definite, so elimination needs no pivoting.
            for a in range(m):
                for other in range(m):
                    if other != a:
                        ratio = system[other, a] / system[a, a]
                        for b in range(a, m + 1):
                            system[other, b] -= ratio * system[a, b]
            for t in range(n_points):
                value = 0.0
                for a in range(m):
                    value += (
                        basis[min(max(t, first), last), a] * system[a, m] / system[a, a]
                    )
                curves[w, t, i] = raw[w, first, i] + value
