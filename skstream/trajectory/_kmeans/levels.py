"""Fitting shapes: each subject's own level is taken out before its values are binned.

A subject's level is its mean residual from its cluster's curve, which in turn depends
on the levels. Alternating the two would take hundreds of rounds where subjects see
short stretches of the time. So a pilot curve is solved for directly, from the changes
within subjects, and gives the levels with which any smoother then fits the bins.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._core.moments import Moments
from ..._core.splines import diagonalize
from ..._core.typing import Floats
from .._smoothers.bins import bin_values
from .._smoothers.splines import mean_value, reml_weight, residual_squares
from .._tables.reading import Visits
from .blocks import Assignment


def less_levels(visits: Visits, fitted: Floats) -> Floats:
    """Return the values less each subject's mean residual from the `fitted` ones."""
    totals = np.add.reduceat(visits.values - fitted, visits.starts()[:-1])
    return visits.values - np.repeat(totals / visits.counts, visits.counts)


def levelled_values(part: Assignment, fits: Floats) -> Floats:
    """Return a block's values less the levels that curves tabulated by bin give."""
    visits, slots = part.block[:2]
    return less_levels(visits, fits[np.repeat(part.labels, visits.counts), slots])


def levelled_moments(part: Assignment, *, fits: Floats) -> Moments:
    """Bin those values."""
    counts, values = part.block.visits.counts, levelled_values(part, fits)
    return bin_values(counts, values, part.block.slots, part.labels, *fits.shape)


class Within(NamedTuple):
    """What the changes within subjects add to each cluster's normal equations."""

    moments: Moments  # of the values less their subject's mean, by cluster and bin
    overlaps: Floats  # (k, n_terms, n_terms): B'1 1'B / n, summed over the subjects


def within_subjects(part: Assignment, *, table: Floats) -> Within:
    """Summarise a block; `table` is the basis B at the bins' times."""
    (visits, slots), k = part.block[:2], len(part.table)
    shape = len(visits.counts), len(table)
    seen = csr_array((np.ones(len(slots)), slots, visits.starts()), shape)
    sums = seen @ table / np.sqrt(visits.counts)[:, None]
    overlaps = [(own := sums[part.labels == j]).T @ own for j in range(k)]
    moments = levelled_moments(part, fits=np.zeros((k, len(table))))
    return Within(moments, np.array(overlaps))


def pilot_curve(
    table: Floats,
    roughness: Floats,
    within: Within,
    raw: Moments,
    n_subjects: int,
    before: Moments | None,
) -> Floats:
    """Return one cluster's pilot at the bins' times.

    `raw` are the bins of its values as they are, and `before` those of earlier
    subjects, whose levels are already taken out.
    """
    weight, means = within.moments.weight, within.moments.mean[:, 0]
    right = (weight * means) @ table
    squares = residual_squares(np.zeros(len(table)), within.moments)
    gram = -within.overlaps
    if before is not None and before.weight.any():
        level, weight = mean_value(before), weight + before.weight
        right += (before.weight * (before.mean[:, 0] - level)) @ table
        squares += residual_squares(np.full(len(table), level), before)
    elif weight.any():  # the shape is put at the height of the subjects' mean
        level = mean_value(raw)
        gram += np.outer(weight @ table, weight @ table / weight.sum())
    else:
        return np.zeros(len(table))
    gram += (table.T * weight) @ table
    combinations, rough = diagonalize(gram, np.diag(roughness))
    free = right @ combinations
    beyond = max(squares - float(free @ free), 0.0)
    smoothing = reml_weight(rough, free, beyond, weight.sum() - n_subjects + 1)
    return level + table @ (combinations @ (free / (1 + smoothing * rough)))
