"""Smoothing of each stream's window by a penalised spline.

Every curve goes through the same arithmetic, in a kernel rather than BLAS, so equal
curves stay tied to the last bit and chunking cannot change a result.
"""

from functools import lru_cache

import numpy as np

from .._core.blocks import as_block
from .._core.compile import kernel
from .._core.splines import diagonalize, pspline_basis, smoothing_grid
from .._core.typing import Floats, Ints

FEWEST_SPLINES = 4
_GRID_SIZE = 25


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


def smooth(windows: Floats, n_splines: int | str | None) -> Floats:
    """Smooth (n_windows, n_points, n_streams), leaving NaN only in absent streams."""
    n_points, curves = windows.shape[1], np.array(windows)
    gappy = bool(np.isnan(windows).any())
    if gappy:
        _interpolate(curves)
    if not (n_terms := count_splines(n_points, n_splines)):
        return curves
    basis, penalties = _smoother(n_points, n_terms)
    chosen = np.empty(len(curves), np.int64)
    _smooth_whole(curves, basis, penalties, chosen)
    if gappy:
        _refit_gappy(windows, curves, basis, penalties[chosen])
    return curves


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


@kernel
def _smooth_whole(
    curves: Floats, basis: Floats, penalties: Floats, chosen: Ints
) -> None:
    """Smooth `curves` in place; overwrite `chosen` with each window's penalty.

    A window's streams share the penalty of least generalised cross-validation error.
    """
    _, n_points, n = curves.shape
    m = basis.shape[1]
    level, squares = np.empty(n), np.empty(n)
    coefficients, energy = np.empty((m, n)), np.empty(m)
    for w in range(len(curves)):
        window = curves[w]
        # Without its first value a constant curve is zero, and so stays exact.
        for i in range(n):
            level[i], squares[i] = window[0, i], 0.0
        for b in range(m):
            for i in range(n):
                coefficients[b, i] = 0.0
        for t in range(n_points):
            for i in range(n):
                window[t, i] -= level[i]
                squares[i] += window[t, i] * window[t, i]
            for b in range(m):
                u = basis[t, b]
                for i in range(n):
                    coefficients[b, i] += u * window[t, i]

        outside = 0.0  # what the basis cannot fit at any penalty
        for i in range(n):
            outside += squares[i] if level[i] == level[i] else 0.0
        for b in range(m):
            energy[b] = 0.0
            for i in range(n):
                energy[b] += coefficients[b, i] ** 2 if level[i] == level[i] else 0.0
            outside -= energy[b]
        best, least = 0, np.inf
        for g in range(len(penalties)):
            residual, free = max(outside, 0.0), float(n_points)
            for b in range(m):
                kept = 1.0 / (1.0 + penalties[g, b])
                residual += (1.0 - kept) ** 2 * energy[b]
                free -= kept
            if residual / free**2 < least:
                best, least = g, residual / free**2
        chosen[w] = best

        for t in range(n_points):
            for i in range(n):
                window[t, i] = 0.0
            for b in range(m):
                u = basis[t, b] / (1.0 + penalties[best, b])
                for i in range(n):
                    window[t, i] += u * coefficients[b, i]
            for i in range(n):
                window[t, i] += level[i]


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
