"""Kernels for piecewise cubics that are given by their values and slopes at knots.

A point depends on four of those numbers only, so a basis in this form needs no
design matrix.
"""

import numpy as np

from ..._core.compile import kernel
from ..._core.typing import Floats


@kernel
def evaluate(
    knots: Floats, values: Floats, slopes: Floats, times: Floats, out: Floats
) -> None:
    """Fill `out` with the curve at rising `times`; it is straight beyond the knots."""
    p, last = 0, len(knots) - 1
    for i in range(len(times)):
        time = times[i]
        while p < last and time >= knots[p + 1]:
            p += 1
        if p == last or time <= knots[0]:
            out[i] = values[p] + slopes[p] * (time - knots[p])
        else:
            width = knots[p + 1] - knots[p]
            u, rise = (time - knots[p]) / width, values[p + 1] - values[p]
            left, right = width * slopes[p] - rise, rise - width * slopes[p + 1]
            out[i] = values[p] + u * (rise + (1 - u) * (left + u * (right - left)))


def normal_equations(
    knots: Floats, nodes: Floats, x: Floats, weight: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """Return B'WB and B'Wy, where B is a basis at the rising points x.

    `nodes` is (2 n_knots, n_terms): each knot's row of values, then one of slopes.
    """
    bands, right = np.zeros((len(nodes), 4)), np.zeros(len(nodes))
    _add_points(knots, x, weight, y, bands, right)
    upper = np.zeros(nodes.shape)
    _multiply_bands(bands, nodes, upper)
    half = nodes.T @ upper
    return half + half.T, right @ nodes


@kernel
def _add_points(
    knots: Floats, x: Floats, weight: Floats, y: Floats, bands: Floats, right: Floats
) -> None:
    """Add to the normal equations of the values and slopes themselves.

    `bands[i, d]` is entry (i, i + d) of their symmetric matrix.
    """
    p = 0
    for i in range(len(x)):
        while p < len(knots) - 2 and x[i] >= knots[p + 1]:
            p += 1
        width = knots[p + 1] - knots[p]
        u = (x[i] - knots[p]) / width
        far, bulge = u * u * (3 - 2 * u), width * u * (1 - u)
        shares = (1 - far, bulge * (1 - u), far, -bulge * u)
        for a in range(4):
            row, weighted = np.uint64(2 * p + a), weight[i] * shares[a]
            right[row] += weighted * y[i]
            for d in range(4 - a):
                bands[row, d] += weighted * shares[a + d]


@kernel
def _multiply_bands(bands: Floats, nodes: Floats, out: Floats) -> None:
    """Add the upper triangle, its diagonal halved, times `nodes` to `out`."""
    for i in range(len(nodes)):
        for d in range(4):
            entry = bands[i, d] if d else bands[i, 0] / 2
            if entry:
                for term in range(nodes.shape[1]):
                    out[i, term] += entry * nodes[np.uint64(i + d), term]
