"""Learning from scratch with restarts, and a batch at a time."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import map_threads
from .._core.kmeans import follow_members
from .._core.report import progress
from .._core.typing import Ints
from . import _starts
from ._blocks import in_blocks
from ._clusters import Clusters
from ._lloyd import Batch, Run
from ._visits import Visits

_WARM_UP_SUBJECTS = 100  # per cluster


class WarmUp(NamedTuple):
    """The first subjects of a stream, kept until there are enough for a sound start."""

    visits: Visits
    n_fitted: int  # how many the last fresh fit had


def fit_afresh(batch: Batch, seed: int, labels: Ints | None = None) -> Run:
    """Return the best of the starts, its clusters numbered by falling size."""
    params = batch.params

    def run_start(attempt: int) -> Run:
        rng = np.random.default_rng([seed, attempt])
        if labels is not None:
            return batch.close(batch.iterate(_starts.from_labels(batch, labels, rng)))
        run = batch.iterate(_starts.INITS[params["init"]](batch, rng))
        while (start := _starts.swapped(batch, run, rng)) is not None:
            trial = batch.iterate(start)
            if not trial.loss < _starts.CLEARLY * run.loss:
                break
            run = trial
        return batch.close(run)

    several = labels is None and params["n_clusters"] > 1
    attempts = range(params["n_init"] if several else 1)
    # Where there are several blocks, it is they that are worked on in parallel.
    n_jobs = params["n_jobs"] if len(batch.blocks) == 1 else 1
    runs = map_threads(run_start, attempts, n_jobs)
    shown = progress(runs, params["verbose"], "Trajectories", "start", len(attempts))
    best = reduce(lambda a, b: b if b.loss < _starts.CLEARLY * a.loss else a, shown)
    return best.renumbered(np.argsort(-best.clusters.n_subjects, kind="stable"))


def local_batch(
    visits: Visits, params: dict[str, Any], before: Clusters | None = None
) -> Batch:
    """Prepare subjects in memory for clustering."""
    return Batch(in_blocks(visits, params["n_jobs"]), params, before)


def add_batch(
    clusters: Clusters | None,
    warm_up: WarmUp | None,
    visits: Visits,
    params: dict[str, Any],
    seed: int,
) -> tuple[Run | None, WarmUp | None]:
    """Learn more subjects. In the warm-up, refit all each time they grow by a quarter.

    There is no run while the subjects are fewer than the clusters.
    """
    if warm_up is not None:
        (before, n_fitted), k = warm_up, params["n_clusters"]
        kept = before.plus(visits)
        n = len(kept.counts)
        done = n >= _WARM_UP_SUBJECTS * k
        due = n >= k and (done or n >= 1.25 * n_fitted)
        warm_up = None if done else WarmUp(kept, n if due else n_fitted)
        if due:
            run = fit_afresh(local_batch(kept, params), seed)
            if clusters is None:
                return run, warm_up
            n_old, n_new = len(clusters.curves), len(run.clusters.curves)
            if n_new >= n_old:  # no label may vanish
                old = before.nearest(clusters.curves, params["loss"])
                new = before.nearest(run.clusters.curves, params["loss"])
                return run.renumbered(follow_members(old, new, n_old, n_new)), warm_up
    if clusters is None:
        return None, warm_up
    batch = local_batch(visits, params, clusters)
    start = batch.start_from(batch.tabulate(clusters.curves))
    return batch.close(batch.iterate(start)), warm_up
