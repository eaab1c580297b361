"""The compiled loops of EM on complete rows.

Rows are taken a transposed tile at a time, so every inner loop runs across rows.
Offsets from a mean are formed in plain kernels and stored: only the sums over them
may be reordered.
"""

import math

import numpy as np

from .._core.compile import kernel, reduction
from .._core.gaussian import LOWEST_LOG_DENSITY
from .._core.moments import Moments, pool
from .._core.nearest import load_tile
from .._core.typing import Floats

_TILE = 128
# A responsibility below exp(this) is zero. That avoids slow subnormal numbers, and
# spares each component the rows that lie far from it.
_NEGLIGIBLE = -100.0
_LN2 = math.log(2)
# Taylor's series of exp, highest power first: exact to rounding within ln(2) / 2.
_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@reduction
def _add_squares(gaps: Floats, n: int, u: Floats, z: Floats, out: Floats) -> None:
    """Add squared Mahalanobis lengths to `out[:n]`. Scratch `z` is, and stays, zero."""
    d = len(gaps)
    if u.ndim == 1:
        for f in range(d):
            scale = u[f]
            for i in range(n):
                out[i] += (gaps[f, i] * scale) ** 2
        return
    # Two whitened coordinates, g and h, from four features a pass: as much as the
    # registers hold. An odd last coordinate is paired with itself, weighted zero.
    for g in range(0, d, 2):
        h = min(g + 1, d - 1)
        for f in range(0, g - 3, 4):
            a0, a1, a2, a3 = u[f, g], u[f + 1, g], u[f + 2, g], u[f + 3, g]
            b0, b1, b2, b3 = u[f, h], u[f + 1, h], u[f + 2, h], u[f + 3, h]
            r0, r1, r2, r3 = gaps[f], gaps[f + 1], gaps[f + 2], gaps[f + 3]
            for i in range(n):
                x0, x1, x2, x3 = r0[i], r1[i], r2[i], r3[i]
                z[i] += a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3
                z[_TILE + i] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
        left, f, paired = 1.0 * (g % 4 > 0), max(g - 2, 0), 1.0 * (h > g)
        e = min(f + 1, d - 1)
        a0, a1, a2 = left * u[f, g], left * u[e, g], u[g, g]
        b0, b1, b2, b3 = left * u[f, h], left * u[e, h], u[g, h], paired * u[h, h]
        r0, r1, r2, r3 = gaps[f], gaps[e], gaps[g], gaps[h]
        for i in range(n):
            x0, x1, x2, x3 = r0[i], r1[i], r2[i], r3[i]
            a = z[i] + a0 * x0 + a1 * x1 + a2 * x2
            b = z[_TILE + i] + b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
            out[i] += a * a + (b * b if h > g else 0.0)
            z[i] = z[_TILE + i] = 0.0


@kernel
def add_distances(X: Floats, means: Floats, factors: Floats, out: Floats) -> None:
    """Add squared Mahalanobis distances to `out`, shape (k, n_rows)."""
    shape = X.shape[1], min(_TILE, len(X))
    tile, gaps, z = np.empty(shape), np.empty(shape), np.zeros(2 * _TILE)
    for start in range(0, len(X), _TILE):
        n = load_tile(X, start, tile)
        for j in range(len(means)):
            for f in range(len(tile)):
                center = means[j, f]
                for i in range(n):
                    gaps[f, i] = tile[f, i] - center
            _add_squares(gaps, n, factors[j], z, out[j, start:])


@reduction
def _exponentiate(line: Floats, top: Floats, total: Floats) -> None:
    """Overwrite `line` with exp(line - top) and add that to `total`.

    The C library's exp takes one number at a time; this loop is vectorised.
    """
    for i in range(len(line)):
        below = line[i] - top[i]
        x = below if below > _NEGLIGIBLE else _NEGLIGIBLE
        halvings = np.int32(0.5 - x / _LN2)
        rest, series = x + halvings * _LN2, 0.0
        for term in _SERIES:
            series = series * rest + term
        power = np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)
        line[i] = series * power if below > _NEGLIGIBLE else 0.0
        total[i] += line[i]


@kernel
def share_out(table: Floats, norms: Floats, weights: Floats) -> Floats:
    """Turn (k, n_rows) squared distances into weighted responsibilities, in place.

    Returns the log density of each row.
    """
    k, n = table.shape
    top, total = np.empty(n), np.zeros(n)
    for i in range(n):
        top[i] = LOWEST_LOG_DENSITY
    for j in range(k):
        norm = norms[j]
        for i in range(n):
            joint = norm - 0.5 * table[j, i]
            joint = joint if joint > LOWEST_LOG_DENSITY else LOWEST_LOG_DENSITY
            table[j, i] = joint
            top[i] = joint if joint > top[i] else top[i]
    for j in range(k):
        _exponentiate(table[j], top, total)
    for i in range(n):
        if total[i] != 1.0:
            top[i] += math.log(total[i])
        total[i] = weights[i] / total[i]
    for j in range(k):
        for i in range(n):
            table[j, i] *= total[i]
    return top


@reduction
def _dot(first: Floats, second: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += first[i] * second[i]
    return total


@reduction
def _scatter(gaps: Floats, n: int, shares: Floats, out: Floats) -> None:
    """Overwrite `out` with the weighted scatter of `gaps`."""
    d = len(gaps)
    if out.ndim == 1:
        for f in range(d):
            total = 0.0
            for i in range(n):
                total += shares[i] * gaps[f, i] * gaps[f, i]
            out[f] = total
        return
    for f in range(0, d, 2):
        e = min(f + 1, d - 1)
        for g in range(0, f + 1, 2):
            h = min(g + 1, d - 1)
            r0, r1, r2, r3 = gaps[f], gaps[e], gaps[g], gaps[h]
            fg = fh = eg = eh = 0.0
            for i in range(n):
                x0, x1 = shares[i] * r0[i], shares[i] * r1[i]
                fg, fh = fg + x0 * r2[i], fh + x0 * r3[i]
                eg, eh = eg + x1 * r2[i], eh + x1 * r3[i]
            out[f, g] = out[g, f] = fg
            out[f, h] = out[h, f] = fh
            out[e, g] = out[g, e] = eg
            out[e, h] = out[h, e] = eh


@kernel
def add_shares(X: Floats, table: Floats, sums: Moments, part: Moments) -> None:
    """Add the rows to `sums`, weighted by `table` (k, n_rows); `part` is scratch."""
    d, size = X.shape[1], 2 * _TILE
    gaps, shares = np.empty((d, min(size, len(X)))), np.empty(size)
    rows = np.empty(len(X) + 1, np.uint64)
    for j in range(len(table)):
        count = 0
        for i in range(len(X)):
            rows[count] = i
            count += table[j, i] > 0
        for start in range(0, count, size):
            n, chosen = min(size, count - start), rows[start:]
            weight, heaviest = 0.0, 0
            for i in range(n):
                shares[i] = table[j, chosen[i]]
                weight += shares[i]
                heaviest = i if shares[i] > shares[heaviest] else heaviest
            for f in range(d):
                # Averaging offsets from a row keeps a constant feature exact.
                line, origin = gaps[f], X[chosen[heaviest], f]
                for i in range(n):
                    line[i] = X[chosen[i], f] - origin
                shift = _dot(shares, line, n) / weight
                for i in range(n):
                    line[i] -= shift
                part.mean[0, f] = origin + shift
            _scatter(gaps, n, shares, part.scatter[0])
            part.weight[0] = weight
            pool(sums, j, part, 0)
