"""Learning from scratch with restarts, and a batch at a time."""

from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import map_threads
from .._core.kmeans import follow_members
from .._core.report import progress
from .._core.typing import Ints
from . import _starts
from ._clusters import Clusters
from ._lloyd import Batch, Run
from ._visits import Visits

_WARM_UP_SUBJECTS = 100  # per cluster


class WarmUp(NamedTuple):
    """The first subjects of a stream, kept until there are enough for a sound start."""

    visits: Visits
    n_fitted: int  # how many the last fresh fit had


def no_warm_up() -> WarmUp:
    """Return the warm-up of a model that has seen nothing."""
    return WarmUp(Visits(np.empty(0, np.int64), np.empty(0), np.empty(0)), 0)


def fit_afresh(
    visits: Visits, params: dict[str, Any], seed: int, labels: Ints | None = None
) -> Run:
    """Return the best of the starts, its clusters numbered by falling size."""
    batch, k = Batch(visits, params), params["n_clusters"]

    def run_start(attempt: int) -> Run:
        rng = np.random.default_rng([seed, attempt])
        if labels is not None:
            return batch.iterate(_starts.from_labels(labels, k, rng))
        run = batch.iterate(_starts.INITS[params["init"]](batch, k, rng))
        while (table := _starts.swapped(batch, run, rng)) is not None:
            trial = batch.iterate(table)
            if trial.loss >= run.loss:
                break
            run = trial
        return run

    attempts = range(params["n_init"] if labels is None and k > 1 else 1)
    runs = map_threads(run_start, attempts, params["n_jobs"])
    shown = progress(runs, params["verbose"], "Trajectories", "start", len(attempts))
    best = min(shown, key=lambda run: run.loss)
    curves = best.clusters.curves
    sizes = np.bincount(visits.nearest(curves, params["loss"]), minlength=len(curves))
    return best.renumbered(np.argsort(-sizes, kind="stable"))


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
            run = fit_afresh(kept, params, seed)
            if clusters is None:
                return run, warm_up
            n_old, n_new = len(clusters.curves), len(run.clusters.curves)
            if n_new >= n_old:  # no label may vanish
                old = before.nearest(clusters.curves, params["loss"])
                order = follow_members(old, run.labels[: len(old)], n_old, n_new)
                return run.renumbered(order), warm_up
    if clusters is None:
        return None, warm_up
    batch = Batch(visits, params, clusters)
    return batch.iterate(batch.table(clusters.curves)), warm_up
