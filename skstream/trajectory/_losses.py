"""Subjects' distances from curves that are tabulated by time."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._core.compile import kernel
from .._core.typing import Floats, Ints

# Positions in a table of times. Unsigned, so kernels need not test for negative ones.
Slots: TypeAlias = NDArray[np.uint32]

LOSSES = ("mse", "mae", "medae", "max")
_MSE, _MAE, _MEDAE, _MAX = range(4)
_SHORT = 64  # visits, up to which a median is quickest without branches


def loss_table(
    counts: Ints, values: Floats, slots: Slots, fits: Floats, loss: str
) -> Floats:
    """Return (n_curves, n_subjects) losses; `fits[j, slots]` is curve j by visit."""
    table = np.empty((len(fits), len(counts)))
    if loss == "medae":
        _median_errors(counts, values, slots, fits, table)
    else:
        _errors(counts, values, slots, fits, LOSSES.index(loss), table)
    return table


def least_losses(table: Floats) -> tuple[Ints, Floats]:
    """Return each subject's first curve of least loss, and that loss."""
    labels, least = np.zeros(table.shape[1], np.int64), table[0].copy()
    _lower(table, labels, least)
    return labels, least


@kernel
def _lower(table: Floats, labels: Ints, least: Floats) -> None:
    for j in range(1, len(table)):
        for s in range(len(least)):
            labels[s] = j if table[j, s] < least[s] else labels[s]
            least[s] = min(table[j, s], least[s])


@kernel
def _with_error(total: float, error: float, loss: int) -> float:
    if loss == _MSE:
        return total + error * error
    return total + abs(error) if loss == _MAE else max(total, abs(error))


@kernel
def _errors(
    counts: Ints, values: Floats, slots: Slots, fits: Floats, loss: int, out: Floats
) -> None:
    """Fill `out`, four curves at a time: one sum alone waits on its own additions."""
    last = len(fits) - 1
    for a in range(0, len(fits), 4):
        b, c, d, stop = min(a + 1, last), min(a + 2, last), min(a + 3, last), 0
        fit_a, fit_b, fit_c, fit_d = fits[a], fits[b], fits[c], fits[d]
        for s in range(len(counts)):
            start, stop = stop, stop + counts[s]
            sum_a = sum_b = sum_c = sum_d = 0.0
            for i in range(np.uint64(start), np.uint64(stop)):
                value, slot = values[i], slots[i]
                sum_a = _with_error(sum_a, value - fit_a[slot], loss)
                sum_b = _with_error(sum_b, value - fit_b[slot], loss)
                sum_c = _with_error(sum_c, value - fit_c[slot], loss)
                sum_d = _with_error(sum_d, value - fit_d[slot], loss)
            share = 1.0 if loss == _MAX else 1.0 / counts[s]
            out[a, s], out[b, s] = sum_a * share, sum_b * share
            out[c, s], out[d, s] = sum_c * share, sum_d * share


@kernel
def _median_errors(
    counts: Ints, values: Floats, slots: Slots, fits: Floats, out: Floats
) -> None:
    """Fill `out`. This compiles in a fraction of the time that `np.median` takes."""
    longest = 0
    for n in counts:
        longest = max(longest, n)
    errors = np.empty(longest + 1)
    for curve in range(len(fits)):
        fit, stop = fits[curve], 0
        for s in range(len(counts)):
            n = counts[s]
            start, stop = stop, stop + n
            if n <= _SHORT:
                # Keep the lower half in order, passing each error down through it.
                half = np.uint64(n // 2 + 1)
                for j in range(half):
                    errors[j] = np.inf
                for i in range(np.uint64(start), np.uint64(stop)):
                    error, below = abs(values[i] - fit[slots[i]]), 0.0
                    for j in range(half):
                        here = errors[j]
                        errors[j], below = max(below, min(here, error)), here
            else:
                for i in range(n):
                    errors[i] = abs(values[start + i] - fit[slots[start + i]])
                _shell_sort(errors, n)
            out[curve, s] = (errors[(n - 1) // 2] + errors[n // 2]) / 2


@kernel
def _shell_sort(items: Floats, n: int) -> None:
    """Sort the first `n` items in place."""
    gap = n
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for i in range(gap, n):
            item, j = items[i], i
            while j >= gap and items[j - gap] > item:
                items[j] = items[j - gap]
                j -= gap
            items[j] = item
