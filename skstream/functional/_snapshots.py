"""Pyramidal snapshots of the micro-clusters, and the time slots between them.

Time is counted in finished windows. A snapshot records, for each of its
micro-clusters, the one that it has become by the next snapshot, so a slot is
summarised as finely as the stream was at the slot's end.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from .._core.typing import Floats, Ints
from ._micro import GONE, Micro


class Frozen(NamedTuple):
    """Micro-clusters as they once were."""

    micro: Micro
    heirs: Ints  # each one's place in the next snapshot, or in the present; or GONE


class Snapshot(NamedTuple):
    """What had been learned from the first `n_windows` windows."""

    n_windows: int
    n_learned: int
    sets: tuple[Frozen, ...]  # the micro-clusters, then the reserve if there was one


def pyramid(now: int, per_order: int) -> set[int]:
    """Return the times to keep: the last `per_order` multiples of each power of 2.

    Only those between 0 and `now` are listed. A time that has left never returns.
    """
    steps = (2**order for order in range(now.bit_length()))
    return {
        time
        for step in steps
        for time in range(now - now % step, 0, -step)[:per_order]
        if time < now
    }


def freeze(n_windows: int, n_learned: int, sets: list[Micro]) -> Snapshot:
    """Take a snapshot of the present."""
    frozen = (Frozen(micro, np.arange(len(micro.counts))) for micro in sets)
    return Snapshot(n_windows, n_learned, tuple(frozen))


def follow(snapshot: Snapshot, moves: list[Ints]) -> Snapshot:
    """Carry a snapshot's heirs through the later merges and discards of each set.

    A reserve that has been given up has no moves, and leaves no heirs.
    """
    sets = []
    for (micro, heirs), later in zip_longest(snapshot.sets, moves):
        # GONE is -1, and so picks the GONE at the end.
        moved = (
            np.full_like(heirs, GONE)
            if later is None
            else np.append(later, GONE)[heirs]
        )
        sets.append(Frozen(micro, moved))
    return snapshot._replace(sets=tuple(sets))


def thin(snapshots: list[Snapshot], times: set[int]) -> list[Snapshot]:
    """Keep the snapshots of these times."""
    kept: list[Snapshot] = []
    for snapshot in snapshots:
        if snapshot.n_windows in times:
            kept.append(snapshot)
        elif kept:
            kept[-1] = follow(kept[-1], [frozen.heirs for frozen in snapshot.sets])
    return kept


def nearest_slot(times: Ints, start: int, stop: int) -> tuple[int, int]:
    """Return the times nearest to a slot's ends, or those around it if they meet."""
    lower = times[np.abs(times - start).argmin()]
    upper = times[::-1][np.abs(times[::-1] - stop).argmin()]
    if lower >= upper:
        lower, upper = times[times <= start][-1], times[times >= stop][0]
    return int(lower), int(upper)


def _subtract(upper: Micro, lower: Frozen) -> Micro:
    """Return the micro-clusters of the windows that `upper` has gained on `lower`."""
    alive = lower.heirs != GONE
    heirs, weights = lower.heirs[alive], lower.micro.counts[alive]
    counts = upper.counts - np.bincount(heirs, weights, len(upper.counts))
    # Work with gaps between means: totals would cancel far from the origin.
    shifts: Floats = np.zeros(upper.centers.shape)
    gaps = upper.centers[heirs] - lower.micro.centers[alive]
    np.add.at(shifts, heirs, weights[:, None, None] * gaps)
    grown = counts > 0
    centers = upper.centers[grown] + shifts[grown] / counts[grown, None, None]
    return Micro(centers, counts[grown], upper.updated[grown])


def between(
    snapshots: list[Snapshot], start: int, stop: int
) -> tuple[list[Micro], int]:
    """Return each set's micro-clusters of a slot, and the windows learned in it.

    Both ends must be times of snapshots, or `start` may be 0.
    """
    ends = thin([s for s in snapshots if s.n_windows <= stop], {start, stop})
    upper = [frozen.micro for frozen in ends[-1].sets]
    if start == 0:
        return upper, ends[-1].n_learned
    sets = list(map(_subtract, upper, ends[0].sets))
    return sets, ends[-1].n_learned - ends[0].n_learned
