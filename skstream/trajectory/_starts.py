"""Where the iteration starts. A start is a table of losses, subjects by clusters."""

import numpy as np

from .._core.typing import Floats, Ints
from ._lloyd import Batch, fit_rows
from ._smoothers import SplineSmoother
from ._visits import subject_losses

_SEED_TERMS = 5
# How many lone outliers a distant start passes over for each cluster.
_PATIENCE = 10


def from_labels(labels: Ints, k: int, rng: np.random.Generator) -> Floats:
    """Start from labels. Subjects of a dissolved cluster are dealt out at random."""
    table = rng.uniform(1, 2, (len(labels), k))
    table[np.arange(len(labels)), labels] = 0.0
    return table


def at_random(batch: Batch, k: int, rng: np.random.Generator) -> Floats:
    """Start from clusters of equal size."""
    return from_labels(rng.permutation(len(batch.visits.counts)) % k, k, rng)


def distant(batch: Batch, k: int, rng: np.random.Generator) -> Floats:
    """Start from the curves of subjects that are far from one another.

    From a random subject, which is then dropped, each next one is the farthest from
    those before. Only subjects with at least the median number of visits qualify.
    """
    counts, times, values = batch.visits
    ends, smoother = np.cumsum(counts), SplineSmoother("thin_plate", _SEED_TERMS)
    eligible = counts >= min(np.median(counts), np.sort(counts)[-k])

    def distances_from(subject: int) -> Floats:
        own = slice(ends[subject] - counts[subject], ends[subject])
        curve = fit_rows(smoother, times[own], values[own])
        # One subject says little about the slope beyond its own visits.
        fitted = curve(np.clip(batch.bins.times, curve.knots[0], curve.knots[-1]))
        return subject_losses(batch.visits, batch.slots, fitted, "medae")

    least = distances_from(rng.choice(np.flatnonzero(eligible)))
    columns: list[Floats] = []
    while len(columns) < k:
        for _ in range(_PATIENCE):
            subject = int(np.where(eligible, least, -1.0).argmax())
            eligible[subject] = False
            column = distances_from(subject)
            if counts[column < least].sum() >= batch.n_terms or eligible.sum() < k:
                break
        least = np.minimum(least, column) if columns else column
        columns.append(column)
    return np.column_stack(columns)


INITS = {"distant": distant, "random": at_random}
