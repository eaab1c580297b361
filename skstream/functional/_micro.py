"""Micro-clusters of boxplots."""

import math
from typing import NamedTuple

import numpy as np

from .._core.compile import kernel, reduction
from .._core.typing import Floats, Ints

AUTO = -1.0
GONE = -1


class Micro(NamedTuple):
    """Micro-clusters, in order of creation."""

    centers: Floats  # (n, 5, window_size)
    counts: Floats  # (n,)
    updated: Ints  # (n,), the number of the last window that joined


class Rules(NamedTuple):
    """How boxplots are learned."""

    threshold: float  # or AUTO
    max_size: int
    max_age: float


class Step(NamedTuple):
    """The outcome of learning consecutive windows."""

    micro: Micro
    moves: Ints  # the new place of each old micro-cluster, or GONE
    least: Floats  # each window's distance to the nearest micro-cluster, or infinity
    n_below_cap: int  # the windows that came before the cap was reached


def no_micro(window_size: int) -> Micro:
    """Return an empty set of micro-clusters."""
    return Micro(np.empty((0, 5, window_size)), np.empty(0), np.empty(0, np.int64))


@reduction
def _distance(first: Floats, second: Floats) -> float:
    """Return the sum of the L2 distances between two boxplots' five curves."""
    total = 0.0
    for c in range(5):
        squares = 0.0
        for t in range(first.shape[1]):
            squares += (first[c, t] - second[c, t]) ** 2
        total += math.sqrt(squares)
    return total


@kernel
def _fill_table(plots: Floats, centers: Floats, out: Floats) -> None:
    for i in range(len(plots)):
        for j in range(len(centers)):
            out[i, j] = _distance(plots[i], centers[j])


def boxplot_distances(plots: Floats, centers: Floats) -> Floats:
    """Return (n_plots, n_centers) distances between boxplots."""
    out = np.empty((len(plots), len(centers)))
    _fill_table(np.array(plots, order="C"), np.array(centers, order="C"), out)
    return out


def least_distances(plots: Floats, centers: Floats) -> Floats:
    """Return each boxplot's distance to the nearest centre; 0 for one of NaN."""
    return np.nan_to_num(boxplot_distances(plots, centers).min(axis=1))


def absorb(micro: Micro, plots: Floats, first_window: int, rules: Rules) -> Step:
    """Learn consecutive windows' boxplots."""
    n = len(micro.counts)
    spare = min(len(plots), rules.max_size + 1 - n)
    room = Micro._make(
        np.concatenate([part, np.zeros((spare, *part.shape[1:]), part.dtype)])
        for part in micro
    )
    moves, least = np.arange(n), np.full(len(plots), np.inf)
    n, n_below_cap = _absorb(room, n, plots, first_window, rules, moves, least)
    return Step(
        Micro._make(part[:n].copy() for part in room), moves, least, n_below_cap
    )


@kernel
def _renew_gaps(centers: Floats, n: int, j: int, gaps: Floats) -> None:
    """Overwrite the distances between centre j and the others of the first n."""
    for other in range(n):
        gaps[j, other] = gaps[other, j] = _distance(centers[j], centers[other])


@kernel
def _closest_pair(gaps: Floats, n: int) -> tuple[int, int]:
    first, second, least = 0, 1, np.inf
    for j in range(n):
        for k in range(j + 1, n):
            if gaps[j, k] < least:
                first, second, least = j, k, gaps[j, k]
    return first, second


@kernel
def _add(micro: Micro, j: int, plot: Floats, count: float, window: int) -> None:
    """Average `count` windows with the mean `plot` into micro-cluster j, in place."""
    micro.counts[j] += count
    micro.updated[j] = max(micro.updated[j], window)
    share = count / micro.counts[j]
    for c in range(5):
        for t in range(plot.shape[1]):
            micro.centers[j, c, t] += share * (plot[c, t] - micro.centers[j, c, t])


@kernel
def _remove(micro: Micro, n: int, gone: int, gaps: Floats) -> None:
    """Close up the first n over micro-cluster `gone`, leaving the last empty."""
    for j in range(gone, n):
        stays = j + 1 < n
        micro.counts[j] = micro.counts[j + 1] if stays else 0.0
        micro.updated[j] = micro.updated[j + 1] if stays else 0
        for c in range(5):
            for t in range(micro.centers.shape[2]):
                micro.centers[j, c, t] = micro.centers[j + 1, c, t] if stays else 0.0
    for j in range(n - 1):
        for k in range(n - 1):
            gaps[j, k] = gaps[j + (j >= gone), k + (k >= gone)]


@kernel
def _absorb(
    micro: Micro,
    n: int,
    plots: Floats,
    first_window: int,
    rules: Rules,
    moves: Ints,
    leasts: Floats,
) -> tuple[int, int]:
    """Learn the boxplots in place, skipping those of NaN; return n and n_below_cap.

    Updates `moves` and overwrites `leasts`, as `Step` describes them.
    """
    n_below_cap = 0
    centers, counts, updated = micro
    gaps = np.empty((len(counts), len(counts)))
    for j in range(n):
        _renew_gaps(centers, j + 1, j, gaps)
    for w in range(len(plots)):
        n_below_cap += n < rules.max_size
        if plots[w, 0, 0] != plots[w, 0, 0]:
            continue
        now, best, least = first_window + w, 0, np.inf
        for j in range(n):
            distance = _distance(plots[w], centers[j])
            if distance < least:
                best, least = j, distance
        leasts[w], threshold = least, rules.threshold
        if threshold == AUTO and n > 1:
            threshold = gaps[_closest_pair(gaps, n)]
        if not (least == 0 or least < threshold):
            best, n = n, n + 1
        _add(micro, best, plots[w], 1.0, now)
        _renew_gaps(centers, n, best, gaps)

        if n > rules.max_size:
            kept, gone = GONE, 0
            for j in range(n):
                if updated[j] < updated[gone]:
                    gone = j
            if now - updated[gone] <= rules.max_age:
                kept, gone = _closest_pair(gaps, n)
                _add(micro, kept, centers[gone], counts[gone], updated[gone])
                _renew_gaps(centers, n, kept, gaps)
            _remove(micro, n, gone, gaps)
            for j in range(len(moves)):
                moves[j] = kept if moves[j] == gone else moves[j] - (moves[j] > gone)
            n -= 1
    return n, n_below_cap
