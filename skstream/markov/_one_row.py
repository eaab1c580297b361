"""The cheap way to learn one row that joins a state.

Such a call is nearly all overhead, so one kernel copies the state, clusters the row
and counts its step. It calls the kernels of the general way, and so agrees with it.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from .._core.blocks import as_block
from .._core.compile import kernel, subroutine
from .._core.levels import count_new
from .._core.typing import Floats, Ints, Rows
from ._chain import Chain
from ._grid import NO_GRID
from ._learning import Model, read_rules
from ._recording import count_steps, merge_steps
from ._search import pruning
from ._states import States, learn_rows


@lru_cache(maxsize=64, typed=True)
def _settings(metric: str, center: str, threshold: float, decay: float) -> Any:
    params = {"metric": metric, "center": center, "threshold": threshold}
    code, rules = read_rules(params | {"decay": decay, "max_states": 1})
    return *pruning(code), *rules[:3], NO_GRID


def join_row(
    model: Model, X: Floats, params: dict[str, Any]
) -> tuple[Model, Ints, Floats] | None:
    """Return the model, label and surprise, or None if the general way is needed."""
    states, chain, _, has_evicted, levels = model
    if callable(metric := params["metric"]) or metric == "kl":
        return None
    settings = _settings(metric, params["center"], params["threshold"], params["decay"])
    done, states_end, chain_end, labels, bits = _join(
        *states, *chain[1:], *levels, as_block(X), *settings
    )
    if not done:
        return None
    # The classes' own constructors would add a tenth to the call.
    states = tuple.__new__(States, states[:2] + states_end)
    chain = tuple.__new__(Chain, chain[:1] + chain_end)
    model = tuple.__new__(Model, (states, chain, None, has_evicted, levels))
    return model, labels, bits


@subroutine
def _copy(values: Rows) -> Rows:
    """Return a writable copy of a C-ordered array."""
    copied = np.empty(values.shape, values.dtype)
    source, target = values.reshape(values.size), copied.reshape(values.size)
    for i in range(len(source)):
        target[i] = source[i]
    return copied


@kernel
def _join(
    ids: Ints,
    thresholds: Floats,
    counts: Floats,
    centers: Floats,
    weights: Floats,
    means: Floats,
    scatters: Floats,
    next_id: int,
    scale: float,
    keys: Ints,
    steps: Floats,
    step_scale: float,
    current: int,
    visits: Floats,
    departures: Floats,
    total: float,
    level_values: Floats,
    level_table: Floats,
    X: Floats,
    metric: int | None,
    root: bool | None,
    threshold: float,
    moving: bool,
    fade: float,
    grid: Ints,
) -> tuple[bool, Any, Any, Ints, Floats]:
    """Return whether that was all, and the changing fields of states and chain."""
    ids, thresholds, n = _copy(ids), _copy(thresholds), len(ids)
    rows = (
        _copy(counts),
        _copy(centers),
        _copy(weights),
        _copy(means),
        _copy(scatters),
    )
    labels, bits, starts = np.empty(1, np.int64), np.empty(1), np.empty(1, np.bool_)
    labels[0], bits[0], starts[0] = -1, 0.0, False
    # With room for no more states, a row that would start one is left undone.
    held: Any = (ids, thresholds, *rows, n, next_id, scale)
    rules = metric, root, threshold, moving, fade, n + 1
    given = (*held, X, *rules, grid, np.int64(0), labels, bits)
    n_done, _, _, scale = learn_rows(*given)
    steps, visits, departures = _copy(steps), _copy(visits), _copy(departures)
    new_key, new_count = np.empty(1, np.int64), np.empty(1)
    arrays = ids, keys, steps, visits, departures, new_key, new_count
    n_new, step_scale, current, total, rescaled = count_steps(
        *arrays, step_scale, current, total, labels, starts, fade, bits
    )
    if n_new:
        merged = np.empty(len(keys) + 1, np.int64), np.empty(len(keys) + 1)
        merge_steps(keys, steps, new_key, new_count, *merged)
        keys, steps = merged
    chain = keys, steps, step_scale, current, visits, departures, total
    done, new = n_done == 1 and not rescaled, np.empty(1, np.bool_)
    for f in range(len(level_values)):
        done &= not count_new(X[0, f:], 1, level_values, level_table, f, new)
    return done, (*rows, next_id, scale), chain, labels, bits
