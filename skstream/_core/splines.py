"""Penalised cubic splines on the unit interval."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from .typing import Floats

# Straight lines, which no penalty touches.
N_FREE = 2


class Basis(NamedTuple):
    """Piecewise cubic functions, and the roughness of a combination of them."""

    functions: BSpline | CubicSpline  # maps (n,) points to (n, n_terms)
    knots: Floats  # where the pieces meet, from 0 to 1
    penalty: Floats  # (n_terms, n_terms)


def pspline_basis(n_terms: int) -> Basis:
    """Return evenly spaced B-splines, penalised by second differences."""
    knots = np.arange(-3, n_terms + 1) / (n_terms - 3)
    differences = np.diff(np.eye(n_terms), 2, axis=0)
    functions = BSpline(knots, np.eye(n_terms), 3)
    return Basis(functions, knots[3:-3], differences.T @ differences)


def thin_plate_basis(knots: Floats, n_terms: int) -> Basis:
    """Return the thin-plate regression spline of Wood (2003), for n_terms >= 2.

    In one dimension a thin-plate spline is a line plus a sum of |x - knot| ** 3,
    which is a natural cubic spline. The regression spline keeps that kernel's
    leading eigenvectors.
    """
    line = np.column_stack([np.ones(len(knots)), knots])
    if n_terms == len(knots):
        values = np.eye(n_terms)
    else:
        sizes, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3)
        leading = np.argsort(-np.abs(sizes))[:n_terms]
        sizes, vectors = sizes[leading], vectors[:, leading]
        # Kernel weights orthogonal to lines make the spline straight at both ends.
        allowed = np.linalg.qr(vectors.T @ line, mode="complete")[0][:, N_FREE:]
        values = np.linalg.qr(np.hstack([line, (vectors * sizes) @ allowed]))[0]
    functions = CubicSpline(knots, values, bc_type="natural")
    # Second derivatives are linear between knots, so this integral is exact.
    bends, widths = functions(knots, 2), np.diff(knots)[:, None]
    middle, change = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
    penalty = middle.T @ (widths * middle) + change.T @ (widths * change) / 12
    return Basis(functions, knots, penalty)


def diagonalize(gram: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """Find the combinations of a basis that smoothing shrinks one by one.

    Returns (n_terms, m) combinations that are orthonormal over the data, and their
    roughness, rising from the `N_FREE` zeros. Smoothing with weight lambda divides
    each coefficient by 1 + lambda * roughness (Demmler and Reinsch).
    """
    # The data alone may not determine every term; with the penalty they do.
    balance = np.trace(gram) / max(np.trace(penalty), 1e-300)
    sizes, vectors = np.linalg.eigh(gram + balance * penalty)
    keep = sizes > 1e-13 * sizes[-1]
    whiten = vectors[:, keep] / np.sqrt(sizes[keep])
    seen, rotation = np.linalg.eigh(whiten.T @ gram @ whiten)
    keep = np.flatnonzero(seen > 1e-9)[::-1]
    combinations = whiten @ rotation[:, keep] / np.sqrt(seen[keep])
    roughness = np.maximum(1 / seen[keep] - 1, 1e-15)
    roughness[:N_FREE] = 0.0
    return combinations, roughness


def smoothing_grid(roughness: Floats, size: int) -> Floats:
    """Return smoothing weights from a straight line down to hardly any."""
    rough = roughness[N_FREE:]
    return (
        np.geomspace(1e3 / rough[0], 1e-3 / rough[-1], size)
        if len(rough)
        else np.ones(1)
    )
