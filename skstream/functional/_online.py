"""The online phase: the micro-clusters, their reserve, and pyramidal snapshots of both.

Time is counted in finished windows. A snapshot records, for each of its
micro-clusters, the one that it has become by the next snapshot, so a slot is
summarised as finely as the stream was at the slot's end.
"""

from collections.abc import Collection
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from .._core.limits import check_memory
from .._core.typing import Floats, Ints
from ._micro import AUTO, GONE, Micro, Rules, absorb

# Windows per kernel call, each of which may need room for a new micro-cluster.
_MAX_STEP = 1024


class Frozen(NamedTuple):
    """Micro-clusters as they once were."""

    micro: Micro
    heirs: Ints  # each one's place in the next snapshot, or in the present; or GONE


class Snapshot(NamedTuple):
    """What had been learned from the first `n_windows` windows."""

    n_windows: int
    n_learned: int
    sets: tuple[Frozen, ...]  # the micro-clusters, then the reserve if there was one


def pyramid(now: int, per_order: int | str) -> Collection[int]:
    """Return the times to keep: the last `per_order` multiples of each power of 2.

    Only those between 0 and `now` are listed. A time that has left never returns.
    """
    if isinstance(per_order, str):  # all
        return range(1, now)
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


def thin(snapshots: list[Snapshot], times: Collection[int]) -> list[Snapshot]:
    """Keep the snapshots of these times."""
    kept: list[Snapshot] = []
    for snapshot in snapshots:
        if snapshot.n_windows in times:
            kept.append(snapshot)
        elif kept:
            kept[-1] = follow(kept[-1], [frozen.heirs for frozen in snapshot.sets])
    return kept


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


class Online:
    """One call's learning of consecutive boxplots, up to `n_final` windows in all.

    Knowing where the call ends, it takes only the snapshots that will then be kept.
    """

    def __init__(
        self,
        present: Snapshot,
        past: tuple[Snapshot, ...],
        rules: Rules,
        per_order: int | str,
        n_final: int,
    ) -> None:
        self.n_windows, self.n_learned = present.n_windows, present.n_learned
        self.sets = [frozen.micro for frozen in present.sets]
        self._rules, self._times = rules, pyramid(n_final, per_order)
        self.snapshots = thin(list(past), self._times)
        # Without a threshold, as in the reserve, each window adds a micro-cluster.
        if rules.threshold == 0 or (rules.threshold == AUTO and len(self.sets) > 1):
            self._check_room(n_final - self.n_windows)

    def _check_room(self, n_more: int) -> None:
        cap, size = self._rules.max_size, self.sets[0].centers.shape[2]
        n = min(max(len(micro.counts) for micro in self.sets) + n_more, cap + 1)
        check_memory(
            n * (n + 5 * size * len(self.sets) * (len(self._times) + 1)),
            f"{n:,} micro-clusters, their distances and {len(self._times)} snapshots",
            f"Lower max_micro_clusters={cap}, window_size or snapshots_per_order.",
        )

    def learn(self, plots: Floats) -> Floats:
        """Learn the next windows' boxplots, and return their novelty."""
        inside = (i for i in range(len(plots)) if self.n_windows + i in self._times)
        edges = sorted({*range(0, len(plots), _MAX_STEP), len(plots), *inside})
        parts = [self._advance(plots[a:b]) for a, b in pairwise(edges)]
        return np.concatenate([np.empty(0), *parts])

    def _advance(self, plots: Floats) -> Floats:
        """Learn windows that no snapshot separates."""
        now, rules = self.n_windows, self._rules
        self._check_room(len(plots))
        if now in self._times:
            self.snapshots.append(freeze(now, self.n_learned, self.sets))
        main = absorb(self.sets[0], plots, now, rules)
        steps, novelty = [main], main.least
        if len(self.sets) > 1 and rules.threshold == AUTO:
            n = main.n_below_cap
            finer = absorb(self.sets[1], plots[:n], now, rules._replace(threshold=0.0))
            # The centre of two blurred regimes may resemble no window ever seen.
            novelty[:n] = finer.least
            if len(main.micro.counts) < rules.max_size:
                steps.append(finer)
            elif rules.by_ward:  # what a wide threshold has joined would never part
                rest = absorb(finer.micro, plots[n:], now + n, rules)
                moves = np.append(rest.moves, GONE)[finer.moves]
                steps, novelty[n:] = [rest._replace(moves=moves)], rest.least
                self.snapshots = [s._replace(sets=s.sets[1:]) for s in self.snapshots]
        self.sets = [step.micro for step in steps]
        if self.snapshots:
            self.snapshots[-1] = follow(self.snapshots[-1], [s.moves for s in steps])
        self.n_windows += len(plots)
        self.n_learned += int(np.count_nonzero(~np.isnan(plots[:, 0, 0])))
        return np.where(np.isfinite(novelty), novelty, 0.0)
