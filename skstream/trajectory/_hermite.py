"""Kernels for piecewise cubics that are given by their values and slopes at knots.

A point depends on four of those numbers only, so a basis in this form needs no
design matrix.
"""

import numpy as np

from .._core.compile import kernel
from .._core.typing import Floats


@kernel
def _piece(knots: Floats, time: float, guess: int) -> int:
    """Return the piece that holds a time. Rising times seldom leave the `guess`."""
    if knots[guess] <= time <= knots[guess + 1]:
        return guess
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if knots[middle] < time:
            low = middle
        else:
            high = middle
    return low


@kernel
def evaluate(
    knots: Floats, values: Floats, slopes: Floats, times: Floats, out: Floats
) -> None:
    """Fill `out` with the curve at `times`; it is straight beyond the end knots."""
    p = 0
    for i in range(len(times)):
        time = times[i]
        if time <= knots[0]:
            out[i] = values[0] + slopes[0] * (time - knots[0])
        elif time >= knots[-1]:
            out[i] = values[-1] + slopes[-1] * (time - knots[-1])
        else:
            p = _piece(knots, time, p)
            if time == knots[p + 1]:  # the same to the last bit from either side
                out[i] = values[p + 1]
                continue
            width = knots[p + 1] - knots[p]
            u, rise = (time - knots[p]) / width, values[p + 1] - values[p]
            left, right = width * slopes[p] - rise, rise - width * slopes[p + 1]
            out[i] = values[p] + u * (rise + (1 - u) * (left + u * (right - left)))


@kernel
def weigh_basis(
    knots: Floats, nodes: Floats, x: Floats, weight: Floats, y: Floats
) -> tuple[Floats, Floats]:
    """Return H'WH `nodes` and H'Wy, where H maps values and slopes to the points x.

    `nodes` is (2 n_knots, n_terms): each knot's row of values, then one of slopes.
    """
    local, right = np.zeros((len(knots) - 1, 4, 4)), np.zeros(len(nodes))
    p = 0
    for i in range(len(x)):
        p = _piece(knots, x[i], p)
        width = knots[p + 1] - knots[p]
        u = (x[i] - knots[p]) / width
        far, bulge = u * u * (3 - 2 * u), width * u * (1 - u)
        h = (1 - far, bulge * (1 - u), far, -bulge * u)
        for a in range(4):
            right[2 * p + a] += weight[i] * h[a] * y[i]
            for b in range(a + 1):
                local[p, a, b] += weight[i] * h[a] * h[b]
    weighed = np.zeros(nodes.shape)
    for p in range(len(local)):
        for a in range(4):
            c0, c1 = local[p, a, 0], local[p, max(a, 1), min(a, 1)]
            c2, c3 = local[p, max(a, 2), min(a, 2)], local[p, 3, a]
            row = np.uint64(2 * p + a)
            n0, n1, n2, n3 = (
                nodes[2 * p],
                nodes[2 * p + 1],
                nodes[2 * p + 2],
                nodes[2 * p + 3],
            )
            for term in range(nodes.shape[1]):
                weighed[row, term] += (
                    c0 * n0[term] + c1 * n1[term] + c2 * n2[term] + c3 * n3[term]
                )
    return weighed, right
