"""How KMedoids learns: sample the rows, swap on the sample, polish on all rows."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._core.blocks import as_block, map_threads, row_blocks
from .._core.medoids import find_medoids
from .._core.report import progress
from .._core.typing import Floats, Ints, Rows
from ._categories import Coding, forget_unused
from ._dissimilarity import Ruler
from ._medoid_sample import Sample, distinct, draw, join, tally, thin

# Members near a medoid that `_polish` tries in its place.
_N_CANDIDATES = 32
_MAX_POLISHES = 10
_WORTHWHILE = 1e-4


class State(NamedTuple):
    """All that KMedoids has learned."""

    sample: Sample
    medoids: Sample  # weighted by their clusters; fewer than k for want of rows
    coding: Coding
    spread: Floats | None
    searched_cost: float  # the total distance at the last search
    later_cost: float  # that of the rows since
    n_rows: int
    n_weighted: int  # rows of weight above zero
    seed: int


class Plan(NamedTuple):
    """The settings of one learning call."""

    n_clusters: int
    max_samples: int
    n_init: int
    verbose: bool


def no_state(width: int, coding: Coding, seed: int) -> State:
    """Return the state before any row."""
    nothing = Sample(np.empty((0, width)), np.empty(0), np.empty(0, np.int64))
    return State(nothing, nothing, coding, None, 0.0, 0.0, 0, 0, seed)


def _table(ruler: Ruler, points: Floats, verbose: bool) -> Floats:
    """Measure all pairs, in the memory order that `find_medoids` need not copy."""
    table = np.empty((len(points), len(points)), order="F")

    def fill(columns: slice) -> None:
        table[:, columns] = ruler.measure(points, points[columns])

    blocks = row_blocks(len(points), 4 * len(points))
    filled = map_threads(fill, blocks, ruler.n_jobs)
    for _ in progress(filled, verbose, "KMedoids", "block", len(blocks)):
        pass
    return table


def _search(
    ruler: Ruler, sample: Sample, old: Sample, plan: Plan, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Find the sample's medoids and total distance; `old` ones pass on their labels."""
    n_old = len(old.points)
    pool = join(old._replace(weights=np.zeros(n_old)), sample)
    pool = pool.take(*distinct(pool, np.arange(len(pool.points))))
    # Sorted, the rows give the same medoids in whatever order they came.
    order = np.lexsort(pool.points.T[::-1])
    pool, k = pool.take(order), min(plan.n_clusters, len(order))
    table = _table(ruler, pool.points, plan.verbose)
    warm = np.argsort(order)[:k] if n_old else None
    found = find_medoids(table, k, pool.weights, rng, n_starts=plan.n_init, warm=warm)

    found = np.sort(found)
    counts = tally(table[:, found].argmin(axis=1), pool.weights, k)
    # Unequal rows can be at distance 0, and then one of the two serves nothing.
    n_live = max(int(np.count_nonzero(counts)), n_old)
    found = found[np.argsort(-counts, kind="stable")[:n_live]]
    if warm is not None:
        # A concave cost moves one label far rather than many labels a little.
        heirs = linear_sum_assignment(table[np.ix_(warm[:n_old], found)] ** 0.25)[1]
        found = np.concatenate([found[heirs], np.delete(found, heirs)])
    served = table[:, found]
    counts = tally(served.argmin(axis=1), pool.weights, n_live)
    return pool.take(found, counts), float((pool.weights * served.min(axis=1)).sum())


def _best_member(
    ruler: Ruler, rows: Sample, members: Ints, least: Floats
) -> int | None:
    """Find a member near the medoid that would serve the cluster better."""
    near = np.flatnonzero(least)
    if len(near) > _N_CANDIDATES:
        near = near[np.argpartition(least[near], _N_CANDIDATES)[:_N_CANDIDATES]]
    if not len(near):
        return None
    candidates, changes = as_block(rows.points[members[near]]), np.zeros(len(near))
    for part in row_blocks(len(members), max(candidates.shape)):
        distances = ruler.measure(as_block(rows.points[members[part]]), candidates)
        distances -= least[part, None]
        changes += np.einsum("i,ij->j", rows.weights[members[part]], distances)
    return int(members[near[changes.argmin()]]) if changes.min() < 0 else None


def _polish(ruler: Ruler, rows: Sample, medoids: Sample, verbose: bool) -> Sample:
    """Move medoids to nearby members, judged on all the rows, while that pays."""
    medoids, cost = medoids.take(np.arange(len(medoids.points))), np.inf
    for _ in progress(range(_MAX_POLISHES), verbose, "KMedoids, all rows", "pass"):
        labels, least = ruler.assign(rows.points, medoids.points)
        before, cost = cost, (rows.weights * least).sum()
        if cost >= before * (1 - _WORTHWHILE):
            break
        labels[rows.weights == 0] = -1
        for m in range(len(medoids.points)):
            members = np.flatnonzero(labels == m)
            best = _best_member(ruler, rows, members, least[members])
            if best is not None:
                medoids.points[m] = rows.points[best]
                medoids.positions[m] = rows.positions[best]
    return medoids


def _start(
    state: State, ruler: Ruler, chunk: Sample, plan: Plan, rng: np.random.Generator
) -> tuple[State, Ints]:
    """Learn the first rows, whose total distance is then exact."""
    nothing = state.medoids
    too_many = np.count_nonzero(chunk.weights) > plan.max_samples
    if too_many:
        pilot = draw(chunk, plan.max_samples // 2, rng)
        ruler = ruler.calibrated(pilot.points, pilot.weights)
        rough, _ = _search(ruler, pilot, nothing, plan._replace(n_init=1), rng)
        nearest = ruler.assign(chunk.points, rough.points)
        sample = thin(chunk, *nearest, plan.max_samples, rng)
    else:
        sample = chunk.take(np.flatnonzero(chunk.weights))
    ruler = ruler.calibrated(sample.points, sample.weights)
    medoids, _ = _search(ruler, sample, nothing, plan, rng)
    if too_many:
        medoids = _polish(ruler, chunk, medoids, plan.verbose)
    labels, least = ruler.assign(chunk.points, medoids.points)
    counts = tally(labels, chunk.weights, len(medoids.points))
    return state._replace(
        sample=sample,
        medoids=medoids._replace(weights=counts),
        spread=ruler.spread,
        searched_cost=float((chunk.weights * least).sum()),
    ), labels


def _continue(
    state: State, ruler: Ruler, chunk: Sample, plan: Plan, rng: np.random.Generator
) -> tuple[State, Ints]:
    """Add rows to the sample, and search again if they could matter."""
    medoids, cap, k = state.medoids, plan.max_samples, plan.n_clusters
    labels, least = ruler.assign(chunk.points, medoids.points)
    if len(labels) > cap:
        sample = join(state.sample, thin(chunk, labels, least, cap, rng))
    else:
        sample = join(state.sample, chunk.take(np.flatnonzero(chunk.weights)))
    if len(sample.points) > cap:
        # The room left over spares small chunks from thinning at every call.
        nearest = ruler.assign(sample.points, medoids.points)
        sample = thin(sample, *nearest, cap - cap // 16, rng)

    # On the rows themselves, a search gains at most the cost of those since the last.
    later_cost = state.later_cost + float((chunk.weights * least).sum())
    slack = min(0.05, 0.5 / k) * state.searched_cost * (len(medoids.points) == k)
    if later_cost <= slack:
        counts = medoids.weights + tally(labels, chunk.weights, len(medoids.points))
        medoids = medoids._replace(weights=counts)
        state = state._replace(sample=sample, medoids=medoids, later_cost=later_cost)
        return state, labels

    # Fresh starts back up the warm one each time the stream doubles.
    doubled = (state.n_rows + len(labels)).bit_length() > state.n_rows.bit_length()
    plan = plan._replace(n_init=plan.n_init * doubled)
    ruler = ruler.calibrated(sample.points, sample.weights)
    medoids, cost = _search(ruler, sample, medoids, plan, rng)
    return state._replace(
        sample=sample,
        medoids=medoids,
        spread=ruler.spread,
        searched_cost=cost,
        later_cost=0.0,
    ), ruler.assign(chunk.points, medoids.points)[0]


def learn(
    state: State, ruler: Ruler, X: Rows, weights: Floats, plan: Plan
) -> tuple[State, Ints]:
    """Return the state after the rows of X, and their labels."""
    chunk = Sample(X, weights, state.n_rows + np.arange(len(X)))
    rng = np.random.default_rng([state.seed, state.n_rows])
    step = _continue if state.n_rows else _start
    state, labels = step(state, ruler, chunk, plan, rng)
    if ruler.coding:
        sample, medoids = state.sample, state.medoids
        coding, points = forget_unused(ruler.coding, sample.points, medoids.points)
        state = state._replace(
            sample=sample._replace(points=points[0]),
            medoids=medoids._replace(points=points[1]),
            coding=coding,
        )
    return state._replace(
        n_rows=state.n_rows + len(X),
        n_weighted=state.n_weighted + int(np.count_nonzero(weights)),
    ), labels
