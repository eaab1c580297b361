"""Counting a run of labels into a chain, and the surprise of each."""

import math
from typing import Any

import numpy as np

from .._core.compile import interpreted, kernel
from .._core.typing import Bools, Floats, Ints
from ._chain import SHIFT, Chain, step_counts
from ._fading import SMALLEST_SCALE

# Rows recorded at once: enough to spread the cost of copying the chain.
SPAN = 2**16
# The label of a row that has values but no state. Like -1, it ends the sequence.
OUTLIER = -2
_SCRAMBLE = 0x9E3779B1


@kernel
def _chance(count: Any, departures: Any, visits: Any, total: float) -> Any:
    """Return the chance of a step, or of arrays of them.

    One count, spread over the state frequencies, is added to the source's own. The
    floor is the least that a step to a state seen once can get, and an unseen state
    gets exactly that.
    """
    rarest = 1.0 / (total + 1.0)
    chance = (count + visits * rarest) / (departures + 1.0)
    return np.minimum(np.maximum(chance, rarest * rarest), 1.0)


def surprise_bits(chain: Chain, positions: Ints, starts: Bools, before: int) -> Floats:
    """Return the surprise of each position (-1 for no state), learning nothing."""
    sources = np.concatenate([[before], positions])[:-1]
    lost = (sources < 0) & ~starts  # nothing is known of what follows an unseen state
    lost[:1] = False
    sources[starts] = -1
    chances = interpreted(_chance)(
        np.where(lost, 0.0, step_counts(chain, sources, positions)),
        np.where(lost, 0.0, chain.departures[sources + 1] * chain.scale),
        np.where(positions < 0, 0.0, chain.visits[positions] * chain.scale),
        chain.total * chain.scale,
    )
    return 0.0 - np.log2(chances)


def record(
    chain: Chain, labels: Ints, starts: Bools, fade: float, bits: Floats
) -> Chain:
    """Return the chain after a run of labels, and add their surprise to `bits`.

    The chain must have a state for each label. A negative label ends a sequence, and
    `starts` marks the labels that begin one.
    """
    ids, keys, counts, scale, current, visits, departures, total = chain
    counts, visits, departures = counts.copy(), visits.copy(), departures.copy()
    new_keys, new_counts = np.empty(len(labels), np.int64), np.empty(len(labels))
    n_new, scale, current, total, rescaled = _count(
        (ids, keys, counts, scale, current, visits, departures, total),
        (new_keys, new_counts),
        labels,
        starts,
        fade,
        bits,
    )
    if n_new:
        old, size = (keys, counts), len(keys) + n_new
        keys, counts = np.empty(size, np.int64), np.empty(size)
        _merge(old, (new_keys, new_counts), new_keys[:n_new].argsort(), keys, counts)
    if rescaled and not counts.all():  # some have faded to nothing
        keys, counts = keys[counts > 0], counts[counts > 0]
    return Chain(ids, keys, counts, scale, current, visits, departures, total)


@kernel
def _rank(rising: Ints, value: int) -> int:
    """Count the entries below `value`, with no branch to mispredict."""
    low, size = 0, len(rising)
    while size > 0:
        half = size >> 1
        low += (size - half) * (rising[low + half] < value)
        size = half
    return low


@kernel
def _count(
    chain: tuple[Ints, Ints, Floats, float, int, Floats, Floats, float],
    new: tuple[Ints, Floats],
    labels: Ints,
    starts: Bools,
    fade: float,
    bits: Floats,
) -> tuple[int, float, int, float, bool]:
    """Overwrite the chain's sums and `bits`; list the transitions it lacks in `new`.

    Return their number, the scale, the current id, the total and whether the scale
    was folded into the counts.
    """
    ids, keys, counts, scale, current, visits, departures, total = chain
    new_keys, new_counts = new
    # A hash table, at most half full, of 1 + the place of each key in `new`.
    mask = 1
    while mask < 2 * len(labels):
        mask = 2 * mask + 1
    table = np.empty(mask + 1, np.int64)
    for j in range(len(table)):
        table[j] = 0

    n_new, rescaled = 0, False
    row = 0 if current < 0 else _rank(ids, current) + 1
    for i in range(len(labels)):
        label = labels[i]
        if label < 0:
            if label == OUTLIER:
                bits[i] -= math.log2(_chance(0.0, 0.0, 0.0, total * scale))
            row = 0
            continue
        if starts[i]:
            row = 0
        scale *= fade
        if scale < SMALLEST_SCALE:
            for sums in (counts, new_counts[:n_new], visits, departures):
                for j in range(len(sums)):
                    sums[j] *= scale
            total, scale, rescaled = total * scale, 1.0, True
        extra = 1.0 / scale

        target = (
            label if label < len(ids) and ids[label] == label else _rank(ids, label)
        )
        key = row << SHIFT | target
        slot = _rank(keys, key)
        if slot < len(keys) and keys[slot] == key:
            count = counts[slot]
            counts[slot] = count + extra
        else:
            place = (row * _SCRAMBLE + target * 40503) & mask
            while table[place] and new_keys[table[place] - 1] != key:
                place = (place + 1) & mask
            if not table[place]:
                new_keys[n_new], new_counts[n_new] = key, 0.0
                n_new += 1
                table[place] = n_new
            count = new_counts[table[place] - 1]
            new_counts[table[place] - 1] = count + extra

        chance = _chance(
            count * scale,
            departures[row] * scale,
            visits[target] * scale,
            total * scale,
        )
        bits[i] -= math.log2(chance)
        departures[row] += extra
        visits[target] += extra
        total += extra
        row = target + 1
    return n_new, scale, ids[row - 1] if row else -1, total, rescaled


@kernel
def _merge(
    old: tuple[Ints, Floats],
    new: tuple[Ints, Floats],
    order: Ints,
    keys: Ints,
    counts: Floats,
) -> None:
    """Overwrite `keys` and `counts` with the old ones and, in this order, the new."""
    start = 0
    for i in range(len(order) + 1):
        stop = len(old[0]) if i == len(order) else _rank(old[0], new[0][order[i]])
        run_keys, run_counts = old[0][start:stop], old[1][start:stop]
        to_keys, to_counts = keys[start + i :], counts[start + i :]
        for j in range(len(run_keys)):
            to_keys[j], to_counts[j] = run_keys[j], run_counts[j]
        if i < len(order):
            keys[stop + i], counts[stop + i] = new[0][order[i]], new[1][order[i]]
        start = stop
