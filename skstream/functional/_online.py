"""The online phase: the micro-clusters, their reserve and their past."""

from itertools import pairwise

import numpy as np

from .._core.limits import check_memory
from .._core.typing import Floats
from ._micro import AUTO, Rules, absorb
from ._snapshots import Snapshot, follow, freeze, pyramid, thin

# Windows per kernel call, each of which may need room for a new micro-cluster.
_MAX_STEP = 1024


class Online:
    """One call's learning of consecutive boxplots, up to `n_final` windows in all.

    Knowing where the call ends, it takes only the snapshots that will then be kept.
    """

    def __init__(
        self,
        present: Snapshot,
        past: tuple[Snapshot, ...],
        rules: Rules,
        per_order: int,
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
        cuts = (time - self.n_windows for time in self._times)
        edges = sorted(
            {*range(0, len(plots), _MAX_STEP), len(plots)}
            | {cut for cut in cuts if 0 < cut < len(plots)}
        )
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
        self.sets = [step.micro for step in steps]
        if self.snapshots:
            self.snapshots[-1] = follow(self.snapshots[-1], [s.moves for s in steps])
        self.n_windows += len(plots)
        self.n_learned += int(np.count_nonzero(~np.isnan(plots[:, 0, 0])))
        return np.where(np.isfinite(novelty), novelty, 0.0)
