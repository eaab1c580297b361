"""Observations grouped by subject, and their distance from a curve."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.compile import kernel
from .._core.typing import Floats, Ints
from ._smoothers import Curve

LOSSES = ("mse", "mae", "medae", "max")


class Visits(NamedTuple):
    """Observations, one subject after another. Every subject has at least one."""

    counts: Ints  # per subject
    times: Floats
    values: Floats

    def plus(self, other: Self) -> Self:
        """Append another batch's subjects."""
        joined: list[Any] = list(map(np.concatenate, zip(self, other, strict=True)))
        return type(self)(*joined)

    def losses(self, curves: Sequence[Curve], loss: str) -> Iterator[Floats]:
        """Yield the subjects' losses from each curve, at the exact times."""
        times, slots = np.unique(self.times, return_inverse=True)
        return (subject_losses(self, slots, curve(times), loss) for curve in curves)

    def nearest(self, curves: Sequence[Curve], loss: str) -> Ints:
        """Return each subject's curve of least loss."""
        labels = np.zeros(len(self.counts), np.int64)
        least = np.full(len(labels), np.inf)
        for j, losses in enumerate(self.losses(curves, loss)):
            labels[losses < least] = j
            least = np.minimum(least, losses)
        return labels


def subject_losses(visits: Visits, slots: Ints, curve: Floats, loss: str) -> Floats:
    """Return each subject's loss, where `curve[slots]` is the fit at each visit."""
    out = np.empty(len(visits.counts))
    if loss == "medae":
        _median_errors(visits.counts, visits.values, slots, curve, out)
    else:
        _errors(
            visits.counts,
            visits.values,
            slots,
            curve,
            loss == "mse",
            loss == "max",
            out,
        )
    return out


@kernel
def _errors(
    counts: Ints,
    values: Floats,
    slots: Ints,
    curve: Floats,
    squared: bool,
    largest: bool,
    out: Floats,
) -> None:
    start = 0
    for s in range(len(counts)):
        total = 0.0
        for i in range(start, start + counts[s]):
            error = abs(values[i] - curve[slots[i]])
            total = (
                max(total, error)
                if largest
                else total + (error * error if squared else error)
            )
        out[s] = total if largest else total / counts[s]
        start += counts[s]


@kernel
def _median_errors(
    counts: Ints, values: Floats, slots: Ints, curve: Floats, out: Floats
) -> None:
    # A Shell sort suits a subject's few visits, and compiles in a fraction of the
    # time that `np.median` takes.
    errors, start = np.empty(len(values)), 0
    for s in range(len(counts)):
        n = counts[s]
        for i in range(n):
            errors[i] = abs(values[start + i] - curve[slots[start + i]])
        gap = n
        while gap > 1:
            gap = gap // 3 + 1 if gap > 2 else 1
            for i in range(gap, n):
                error, j = errors[i], i
                while j >= gap and errors[j - gap] > error:
                    errors[j] = errors[j - gap]
                    j -= gap
                errors[j] = error
        out[s] = (errors[(n - 1) // 2] + errors[n // 2]) / 2
        start += n
