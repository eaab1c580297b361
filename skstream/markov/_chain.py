"""Sparse, fading counts of the transitions between labelled states."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._core.compile import kernel
from .._core.typing import Bools, Floats, Ints
from ._fading import SMALLEST_SCALE

# A key packs (source + 1, target), both positions in `ids`. The start of a
# sequence is source -1, so initial counts are transitions like any other.
_SHIFT = 32
_TARGET = 2**_SHIFT - 1


class Chain(NamedTuple):
    """A Markov chain with one entry per transition seen."""

    ids: Ints  # rising
    keys: Ints  # rising
    counts: Floats  # one per key, to be multiplied by `scale`
    scale: float
    current: int  # an id, or -1 between sequences


def no_chain() -> Chain:
    """Return a chain with no states."""
    return Chain(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), 1.0, -1)


def _locate(rising: Ints, values: Ints) -> Ints:
    """Return the position of each value, or -1 where it is absent."""
    if not len(rising):
        return np.full(len(values), -1, np.int64)
    position = np.searchsorted(rising, values)
    return np.where(rising.take(position, mode="clip") == values, position, -1)


def _with_states(chain: Chain, ids: Ints) -> Chain:
    """Give the chain these states, dropping the transitions of any others."""
    if np.array_equal(ids[: len(chain.ids)], chain.ids):
        return chain._replace(ids=ids)
    position = _locate(ids, chain.ids)
    source, target = (chain.keys >> _SHIFT) - 1, position[chain.keys & _TARGET]
    alive = (target >= 0) & ((source < 0) | (position[source] >= 0))
    keys = np.where(source < 0, 0, position[source] + 1) << _SHIFT | target
    return chain._replace(ids=ids, keys=keys[alive], counts=chain.counts[alive])


def previous_labels(labels: Ints, starts: Bools, current: int) -> Ints:
    """Return the label before each one, and -1 where a sequence starts."""
    previous = np.concatenate([[current], labels[:-1]])
    previous[starts] = -1
    return previous


def record(chain: Chain, ids: Ints, labels: Ints, starts: Bools, fade: float) -> Chain:
    """Return the chain after a run of labels, over the states `ids`.

    Label -1 ends a sequence and `starts` marks the labels that begin one. Steps from
    or to a state that is no longer among `ids` fade the counts and add nothing.
    """
    chain = _with_states(chain, ids)
    steps = labels >= 0
    previous = previous_labels(labels, starts, chain.current)[steps]
    source, target = _locate(ids, previous), _locate(ids, labels[steps])
    alive = (target >= 0) & ((source >= 0) | (previous < 0))
    wanted = np.where(alive, (source + 1) << _SHIFT | target, -1)

    keys, counts = chain.keys, chain.counts.copy()
    slots = _locate(keys, wanted)
    unseen = wanted[alive & (slots < 0)]
    if len(unseen):
        unseen = np.unique(unseen)
        places = np.searchsorted(keys, unseen)
        keys, counts = np.insert(keys, places, unseen), np.insert(counts, places, 0.0)
        slots = _locate(keys, wanted)
    scale = _count(counts, slots, chain.scale, fade)
    if fade < 1 and not counts.all():  # some have faded to nothing
        keys, counts = keys[counts > 0], counts[counts > 0]
    return Chain(ids, keys, counts, float(scale), int(labels[-1]))


@kernel
def _count(counts: Floats, slots: Ints, scale: float, fade: float) -> float:
    """Fade, then add one to `counts` in place, for each slot; return the scale."""
    for slot in slots:
        scale *= fade
        if scale < SMALLEST_SCALE:
            for j in range(len(counts)):
                counts[j] *= scale
            scale = 1.0
        if slot >= 0:
            counts[slot] += 1.0 / scale
    return scale


def count_matrix(chain: Chain) -> csr_array:
    """Return (n + 1, n) counts: the initial counts, then a row for each state."""
    n = len(chain.ids)
    places = (chain.keys >> _SHIFT, chain.keys & _TARGET)
    return csr_array((chain.counts * chain.scale, places), shape=(n + 1, n))
