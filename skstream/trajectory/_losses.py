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


def loss_table(
    counts: Ints, values: Floats, slots: Slots, fits: Floats, loss: str
) -> Floats:
    """Return (n_curves, n_subjects) losses; `fits[j, slots]` is curve j by visit."""
    table = np.empty((len(fits), len(counts)))
    if loss == "medae":
        work = np.empty(2 * counts.max(initial=0))
        for fit, out in zip(fits, table, strict=True):
            _median_errors(counts, values, slots, fit, work, out)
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
    counts: Ints, values: Floats, slots: Slots, fit: Floats, work: Floats, out: Floats
) -> None:
    """Fill `out` by quickselect; `work` holds two lists of errors.

    Each pass copies every error to both lists and advances only the one it belongs
    to, as a branch on a comparison of noise would be mispredicted half the time.
    """
    stop, chance = 0, 1
    for s in range(len(counts)):
        n, start = counts[s], stop
        stop += n
        for i in range(np.uint64(start), np.uint64(stop)):
            work[i - np.uint64(start)] = abs(values[i] - fit[slots[i]])
        here, there, size = np.uint64(0), np.uint64(n), n
        rank, lower = n // 2, 0.0  # `lower` is the largest error ruled out as too low
        while True:
            chance = (chance * 25173 + 13849) & 0xFFFF
            pivot = work[here + np.uint64((chance * size) >> 16)]
            less, more = here, there
            for i in range(here, here + np.uint64(size)):
                error = work[i]
                work[less] = work[more] = error
                less += np.uint64(error < pivot)
                more += np.uint64(error > pivot)
            n_less, n_more = np.int64(less - here), np.int64(more - there)
            if rank < n_less:
                size = n_less
            elif rank >= size - n_more:
                rank, size, lower = rank - (size - n_more), n_more, pivot
                here, there = there, here
            else:
                break
        if n % 2 or rank > n_less:
            lower = pivot
        else:
            for i in range(here, less):
                lower = work[i] if work[i] > lower else lower
        out[s] = (lower + pivot) / 2
