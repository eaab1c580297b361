"""Where the iteration starts. A start is a table of losses, subjects by clusters."""

import numpy as np

from .._core.typing import Floats, Ints
from ._lloyd import Batch, Run, fit_rows
from ._smoothers import SplineSmoother
from ._visits import subject_losses

_SEED_TERMS = 5
# How many lone outliers a distant start passes over for each cluster.
_PATIENCE = 10
_SWAP_TRIES = 8


def from_labels(labels: Ints, k: int, rng: np.random.Generator) -> Floats:
    """Start from labels. Subjects of a dissolved cluster are dealt out at random."""
    table = rng.uniform(1, 2, (len(labels), k))
    table[np.arange(len(labels)), labels] = 0.0
    return table


def at_random(batch: Batch, k: int, rng: np.random.Generator) -> Floats:
    """Start from clusters of equal size."""
    return from_labels(rng.permutation(len(batch.visits.counts)) % k, k, rng)


def _losses_from(batch: Batch, subject: int, loss: str) -> Floats:
    """Return every subject's loss from a stiff curve through one of them."""
    counts, times, values = batch.visits
    start = counts[:subject].sum()
    own = slice(start, start + counts[subject])
    curve = fit_rows(SplineSmoother("thin_plate", _SEED_TERMS), times[own], values[own])
    # One subject says little about the slope beyond its own visits.
    fitted = curve(np.clip(batch.bins.times, curve.knots[0], curve.knots[-1]))
    return subject_losses(batch.visits, batch.slots, fitted, loss)


def distant(batch: Batch, k: int, rng: np.random.Generator) -> Floats:
    """Start from the curves of subjects that are far from one another.

    From a random subject, which is then dropped, each next one is the farthest from
    those before. Only subjects with at least the median number of visits qualify.
    """
    counts = batch.visits.counts
    eligible = counts >= min(np.median(counts), np.sort(counts)[-k])

    least = _losses_from(batch, rng.choice(np.flatnonzero(eligible)), "medae")
    columns: list[Floats] = []
    while len(columns) < k:
        for _ in range(_PATIENCE):
            subject = int(np.where(eligible, least, -1.0).argmax())
            eligible[subject] = False
            column = _losses_from(batch, subject, "medae")
            if counts[column < least].sum() >= batch.n_terms or eligible.sum() < k:
                break
        least = np.minimum(least, column) if columns else column
        columns.append(column)
    return np.column_stack(columns)


def swapped(batch: Batch, run: Run, rng: np.random.Generator) -> Floats | None:
    """Restart a run with one curve replaced, if that lowers the loss at once.

    A run can end with one curve across two groups, and another wasted or dissolved.
    The replacement comes from subjects drawn in proportion to their loss.
    """
    table, k = batch.table(run.clusters.curves), batch.params["n_clusters"]
    if k < 2 or not run.loss > 0:
        return None
    if table.shape[1] < k:  # a dissolved cluster's place is free
        table = np.column_stack([table, np.full(len(table), np.inf)])
    least, second = np.partition(table, 1, axis=1)[:, :2].T
    best, lowest, chances = None, run.loss, least * batch.visits.counts
    for subject in rng.choice(len(table), _SWAP_TRIES, p=chances / chances.sum()):
        column = _losses_from(batch, subject, batch.params["loss"])
        gained = np.minimum(least, column)
        lost = np.bincount(
            run.labels, np.minimum(second, column) - gained, table.shape[1]
        )
        if (loss := (gained.sum() + lost.min()) / len(table)) < lowest:
            best, lowest = table.copy(), loss
            best[:, lost.argmin()] = column
    return best


INITS = {"distant": distant, "random": at_random}
