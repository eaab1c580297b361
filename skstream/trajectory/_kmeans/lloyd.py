"""k-means over subjects, with a spline as each cluster's mean."""

from functools import partial, reduce
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np

from ..._core.limits import check_memory
from ..._core.moments import merge
from ..._core.partitions import Partitions
from ..._core.typing import Floats, Ints
from .._smoothers.bins import Bins, Grid, merge_grids
from .._smoothers.gam import PygamSmoother
from .._smoothers.splines import Curve, Smoother, SplineSmoother, fit_bins, fit_rows
from .blocks import (
    Assignment,
    Survey,
    Tally,
    assign_first,
    bin_block,
    dissolve,
    reassign,
    reassign_exactly,
    survey,
)
from .clusters import Clusters


class Settings(NamedTuple):
    """The parameters of `SplineTrajectoryKMeans` that clustering reads."""

    n_clusters: int
    n_splines: int
    smoother: Any
    init: Any
    n_init: int
    max_iter: int
    tol: float
    loss: str
    n_jobs: int | None
    verbose: bool


class Assigned(NamedTuple):
    """An `Assignment` in every block, and their tallies."""

    parts: Partitions
    tally: Tally
    visit_losses: list[float]  # by block


class Run(NamedTuple):
    """The end of the iteration from one start."""

    clusters: Clusters
    last: Assigned
    order: Ints  # the number that each cluster has in `last`
    loss: float  # the mean over the subjects
    n_iter: int
    n_changes: int
    stop_reason: str

    def renumbered(self, order: Ints) -> Self:
        """Put the clusters in this order."""
        return self._replace(
            clusters=self.clusters.select(order), order=self.order[order]
        )

    def losses(self) -> Floats:
        """Fetch the (n_subjects, n_clusters) losses."""
        return np.hstack(self.last.parts.map(attrgetter("table")))[self.order].T


def tallied(parts: Partitions) -> Assigned:
    """Fetch and add up the tallies of assigned blocks."""
    tallies = parts.map(attrgetter("tally"))
    return Assigned(parts, reduce(_add, tallies), [t.visit_loss for t in tallies])


def _add(first: Tally, second: Tally) -> Tally:
    rest: list[Any] = list(zip(first, second, strict=True))[1:]
    return Tally(merge(first.moments, second.moments), *(a + b for a, b in rest))


def make_smoother(settings: Settings) -> Smoother:
    """Return the smoother that the parameters ask for."""
    smoother, n_splines = settings.smoother, settings.n_splines
    if isinstance(smoother, str) and smoother != "pygam":
        return SplineSmoother(smoother, n_splines)
    return PygamSmoother(smoother, n_splines)


class Batch:
    """Blocks of `Visits` to be clustered, on top of what is already learned."""

    def __init__(
        self, parts: Partitions, settings: Settings, before: Clusters | None = None
    ) -> None:
        self.settings, self.smoother = settings, make_smoother(settings)
        self.surveys: list[Survey] = parts.map(survey)
        sizes = [int(found.n_subjects.sum()) for found in self.surveys]
        self.n_subjects, self.firsts = sum(sizes), np.cumsum([0, *sizes[:-1]]).tolist()
        grids = [found.grid for found in self.surveys]
        self.grid = merge_grids(
            grids if before is None else [Grid.of_bins(before.bins), *grids]
        )
        k, n_bins = settings.n_clusters, len(self.grid.times)
        check_memory(
            k * max(2 * max(sizes), 3 * n_bins * len(sizes)),
            f"The losses and time bins of n_clusters={k} clusters",
            "Lower n_clusters.",
        )
        # A cluster needs as many observations as its spline may have terms.
        self.n_terms = min(settings.n_splines, n_bins)
        self.blocks = parts.derive(
            partial(bin_block, edges=self.grid.edges), self.firsts
        )
        if (
            before is not None
            and (bins := before.bins.moved_to(self.grid)) is not before.bins
        ):
            before = before._replace(bins=bins, smoothing="")  # the knots have moved
        self.before = before

    def time_range(self) -> tuple[float, float]:
        """Return the first and last time of the bins' observations."""
        return float(self.grid.edges[0]), float(max(s.last_time for s in self.surveys))

    def tabulate(self, curves: tuple[Curve, ...]) -> Floats:
        """Return the (n_curves, n_bins) values of the curves."""
        return np.array([curve(self.grid.times) for curve in curves])

    def start_from(self, fits: Floats) -> Assigned:
        """Assign the subjects to tabulated curves."""
        step = partial(assign_first, fits=fits, loss=self.settings.loss)
        return tallied(self.blocks.derive(step))

    def iterate(self, assigned: Assigned) -> Run:
        """Alternate fitting and assignment, from a first assignment."""
        clusters, visited, n_iter, reason = self.before, set(), 0, None
        while reason is None:
            n_iter += 1
            if self.before is None:  # a label once learned is never dissolved
                assigned = self._dissolve(assigned)
            visited.add(_fingerprint(assigned.tally))
            clusters = self._fit(assigned, clusters)
            fits, loss = self.tabulate(clusters.curves), self.settings.loss
            step = partial(reassign, fits=fits, loss=loss)
            assigned = tallied(assigned.parts.derive(step))
            tally = assigned.tally
            if tally.n_changes / self.n_subjects <= self.settings.tol:
                reason = "tol" if tally.n_changes else "converged"
            # Choosing the smoothness anew can leave a few subjects in a cycle.
            elif _fingerprint(tally) in visited:
                reason = "cycle"
            elif n_iter == self.settings.max_iter:
                reason = "max_iter"
        assert clusters is not None
        order, mean = np.arange(len(tally.sizes)), tally.loss / self.n_subjects
        return Run(clusters, assigned, order, mean, n_iter, tally.n_changes, reason)

    def close(self, run: Run) -> Run:
        """Make a run's statistics those of the labels that `predict` gives."""
        curves = run.clusters.curves
        if self.grid.width:
            loss = self.settings.loss
            step = partial(reassign_exactly, curves=curves, loss=loss)
            run = run._replace(last=tallied(run.last.parts.derive(step)))
        elif not run.n_changes:
            return run
        bins, sizes = self._totals(run.last.tally)
        if not sizes.all():  # a curve must keep some observations
            return run
        return run._replace(clusters=Clusters(bins, sizes, curves))

    def _dissolve(self, assigned: Assigned) -> Assigned:
        """Drop the clusters that are too small for a spline, smallest first."""
        while (k := len(assigned.tally.sizes)) > 1:
            counts = assigned.tally.moments.weight.reshape(k, -1).sum(axis=1)
            if counts.min() >= self.n_terms:
                break
            step = partial(dissolve, cluster=int(counts.argmin()))
            assigned = tallied(assigned.parts.derive(step))
        return assigned

    def _totals(self, tally: Tally) -> tuple[Bins, Ints]:
        """Add a tally to what was learned before."""
        if self.before is None:
            return Bins(self.grid.times, tally.moments), tally.sizes
        moments = merge(self.before.bins.moments, tally.moments)
        return Bins(self.grid.times, moments), self.before.n_subjects + tally.sizes

    def _fit(self, assigned: Assigned, last: Clusters | None) -> Clusters:
        """Fit the curves, keeping those of `last` whose observations are the same."""
        (bins, sizes), smoother = self._totals(assigned.tally), self.smoother
        if smoother.needs_rows:  # and so the blocks are local
            return Clusters(bins, sizes, _fit_to_rows(smoother, assigned))
        curves = (
            [None] * len(sizes) if last is None else last.still_fitting(bins, smoother)
        )
        fitted = tuple(
            curve or fit_bins(smoother, bins.times, bins.cluster(j))
            for j, curve in enumerate(curves)
        )
        return Clusters(bins, sizes, fitted, smoother.name)


def _fingerprint(tally: Tally) -> tuple[int, ...]:
    return (*tally.checksums, *tally.sizes.tolist())


def _fit_to_rows(smoother: Smoother, assigned: Assigned) -> tuple[Curve, ...]:
    def rows(part: Assignment) -> tuple[Floats, Floats, Ints]:
        counts, times, values = part.block.visits
        return times, values, np.repeat(part.labels, counts)

    times, values, labels = map(
        np.concatenate, zip(*assigned.parts.map(rows), strict=True)
    )
    return tuple(
        fit_rows(smoother, times[labels == j], values[labels == j])
        for j in range(len(assigned.tally.sizes))
    )
