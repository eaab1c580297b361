"""Micro-clusters of boxplots.

Kernels take boxplots flat, and centres also as columns, (5 * window_size, n), so that
their loops run across the centres.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.compile import kernel
from .._core.typing import Floats, Ints

AUTO = -1.0
GONE = -1
# Columns are padded to a multiple of this, so that vector loops leave no remainder.
_PAD = 16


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
    by_ward: bool  # whether a merge weighs distances by the counts


class Step(NamedTuple):
    """The outcome of learning consecutive windows."""

    micro: Micro
    moves: Ints  # the new place of each old micro-cluster, or GONE
    least: Floats  # each window's distance to the nearest micro-cluster, or infinity
    n_below_cap: int  # the windows that came before the cap was reached


class _Room(NamedTuple):
    """Micro-clusters being learned. Each stays in one place; spare places count 0."""

    centers: Floats
    columns: Floats
    counts: Floats
    updated: Ints
    gaps: Floats  # the distances between places
    places: Ints  # those in use, in order of creation, and then the spare ones


def no_micro(window_size: int) -> Micro:
    """Return an empty set of micro-clusters."""
    return Micro(np.empty((0, 5, window_size)), np.empty(0), np.empty(0, np.int64))


def _flatten(plots: Floats, n_spare: int = 0) -> Floats:
    """Copy boxplots into rows, followed by `n_spare` of zeros."""
    rows = np.zeros((len(plots) + n_spare, 5 * plots.shape[2]))
    rows[: len(plots)] = plots.reshape(len(plots), rows.shape[1])
    return rows


def _as_columns(centers: Floats, n_spare: int = 0) -> Floats:
    n_spare += -(len(centers) + n_spare) % _PAD
    return _flatten(centers, n_spare).T.copy()


@kernel
def _measure(plots: Floats, columns: Floats, n: int, table: Floats) -> None:
    """Overwrite `table` with distances to at least the first n columns.

    Each is the sum of five curves' L2 distances.
    """
    size, width = len(columns) // 5, n + -n % _PAD
    squares = np.empty(width)
    for i in range(len(plots)):
        for j in range(width):
            table[i, j] = squares[j] = 0.0
        for c in range(5):
            for t in range(c * size, (c + 1) * size):
                value = plots[i, t]
                for j in range(width):
                    gap = value - columns[t, j]
                    squares[j] += gap * gap
            for j in range(width):
                table[i, j] += math.sqrt(squares[j])
                squares[j] = 0.0


def boxplot_distances(plots: Floats, centers: Floats) -> Floats:
    """Return (n_plots, n_centers) distances between boxplots."""
    columns = _as_columns(centers)
    table = np.empty((len(plots), columns.shape[1]))
    _measure(_flatten(plots), columns, len(centers), table)
    return table[:, : len(centers)]


def covering_distances(min_count: int, plots: Floats, micro: Micro) -> Floats:
    """Return the distance within which micro-clusters hold `min_count` windows.

    That is all of them, if they hold fewer. A boxplot of NaN gets 0.
    """
    table = boxplot_distances(plots, micro.centers)
    order = table.argsort(axis=1)
    is_enough = micro.counts[order].cumsum(axis=1) >= min(min_count, micro.counts.sum())
    rows = np.arange(len(plots))
    return np.nan_to_num(table[rows, order[rows, is_enough.argmax(axis=1)]])


def absorb(micro: Micro, plots: Floats, first_window: int, rules: Rules) -> Step:
    """Learn consecutive windows' boxplots."""
    n = len(micro.counts)
    spare = min(len(plots), rules.max_size + 1 - n)
    columns = _as_columns(micro.centers, spare)
    room = _Room(
        _flatten(micro.centers, spare),
        columns,
        np.concatenate([micro.counts, np.zeros(spare)]),
        np.concatenate([micro.updated, np.zeros(spare, np.int64)]),
        np.zeros((n + spare, columns.shape[1])),
        np.arange(n + spare),
    )
    _measure(room.centers[:n], columns, n, room.gaps)
    moves, least = np.arange(n), np.full(len(plots), np.inf)
    n, n_below_cap = _absorb(
        room, n, _flatten(plots), first_window, rules, moves, least
    )
    used = room.places[:n]
    centers = room.centers[used].reshape(n, *plots.shape[1:])
    learned = Micro(centers, room.counts[used], room.updated[used])
    moves = np.where(moves == GONE, GONE, np.argsort(room.places)[moves])
    return Step(learned, moves, least, n_below_cap)


@kernel
def _closest_pair(gaps: Floats, places: Ints) -> tuple[int, int, float]:
    """Return the first closest two of `places`, by position, and their distance."""
    first, second, least = 0, 1, np.inf
    for j in range(len(places)):
        for k in range(j + 1, len(places)):
            gap = gaps[np.uint64(places[j]), np.uint64(places[np.uint64(k)])]
            if gap < least:
                first, second, least = j, k, gap
    return first, second, least


@kernel
def _cheapest_pair(gaps: Floats, counts: Floats, places: Ints) -> tuple[int, int]:
    """Return the first two of `places` of least Ward cost, n m / (n + m) gap ** 2."""
    first, second, least = 0, 1, np.inf
    for j in range(len(places)):
        n = counts[places[j]]
        for k in range(j + 1, len(places)):
            other = np.uint64(places[np.uint64(k)])
            gap, m = gaps[np.uint64(places[j]), other], counts[other]
            if n * m * gap * gap < least * (n + m):
                first, second, least = j, k, n * m * gap * gap / (n + m)
    return first, second


@kernel
def _evict(
    room: _Room, n: int, expiry: float, by_ward: bool, moves: Ints
) -> tuple[int, int]:
    """Make a place spare; return it, and the place to merge it into or else GONE.

    Overwrites `room.places` and `moves`.
    """
    places, updated = room.places, room.updated
    position, heir = 0, GONE
    for j in range(n):
        if updated[places[j]] < updated[places[position]]:
            position = j
    if updated[places[position]] >= expiry:
        if by_ward:
            kept, position = _cheapest_pair(room.gaps, room.counts, places[:n])
        else:
            kept, position, _ = _closest_pair(room.gaps, places[:n])
        heir = places[kept]
    gone = places[position]
    for j in range(position, n - 1):
        places[j] = places[j + 1]
    places[n - 1] = gone
    for j in range(len(moves)):
        moves[j] = heir if moves[j] == gone else moves[j]
    return gone, heir


@kernel
def _absorb(
    room: _Room,
    n: int,
    plots: Floats,
    first_window: int,
    rules: Rules,
    moves: Ints,
    leasts: Floats,
) -> tuple[int, int]:
    """Learn the boxplots in place, skipping those of NaN; return n and n_below_cap.

    `moves` follows the places of the first n, and `leasts` is overwritten.
    """
    centers, columns, counts, updated, gaps, places = room
    found, n_below_cap = np.empty((1, columns.shape[1])), 0
    n_touched = n  # places that are, or have been, in use
    floor = 0.0  # no two centres are closer, which spares most searches for the pair
    for w in range(len(plots)):
        n_below_cap += n < rules.max_size
        if plots[w, 0] != plots[w, 0]:
            continue
        _measure(plots[w : w + 1], columns, n_touched, found)
        now, into, least = first_window + w, 0, np.inf
        for j in range(n):
            if found[0, places[j]] < least:
                into, least = places[j], found[0, places[j]]
        leasts[w], threshold = least, rules.threshold
        if threshold == AUTO and n > 1:
            floor = floor if least < floor else _closest_pair(gaps, places[:n])[2]
            threshold = floor
        if not (least == 0 or least < threshold):
            into, n = places[n], n + 1
            n_touched = max(n_touched, n)

        # Add the window and then, over the cap, the younger of the pair to merge.
        plot, count, when = plots[w], 1.0, now
        while into != GONE:
            is_new = counts[into] == 0
            counts[into] += count
            updated[into] = when if is_new else max(updated[into], when)
            share = count / counts[into]
            for t in range(len(plot)):
                old = 0.0 if is_new else centers[into, t]
                centers[into, t] = columns[t, into] = old + share * (plot[t] - old)
            _measure(centers[into : into + 1], columns, n_touched, found)
            for j in range(n_touched):
                gaps[into, j] = gaps[j, into] = found[0, j]
                if found[0, j] < floor and j != into:
                    floor = found[0, j]
            if n <= rules.max_size:
                break
            gone, into = _evict(room, n, now - rules.max_age, rules.by_ward, moves)
            plot, count, when = centers[gone], counts[gone], updated[gone]
            counts[gone], n = 0.0, n - 1
    return n, n_below_cap
