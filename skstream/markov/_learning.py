"""An EMM's whole state, and how rows change it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import slices
from .._core.distances import KL, Metric, encode_metric
from .._core.levels import UNRECORDED, Levels, add_levels, no_levels
from .._core.moments import fade_factor
from .._core.report import progress
from .._core.typing import Bools, Floats, Ints, Rows, Table
from ._chain import Chain, no_chain, with_states
from ._recording import SPAN, record
from ._sequences import sequence_starts
from ._states import Rules, States, learn_states, no_states


class Model(NamedTuple):
    """All that an EMM has learned. The states and the chain have the same ids."""

    states: States
    chain: Chain
    sequence_id: Hashable  # of the last row, or None
    has_evicted: bool
    levels: Levels = UNRECORDED


def no_model(n_features: int) -> Model:
    """Return a model that has seen nothing."""
    return Model(no_states(n_features), no_chain(), None, False, no_levels(n_features))


def read_rules(params: dict[str, Any]) -> tuple[Metric, Rules]:
    """Turn an EMM's parameters into what kernels take."""
    metric, center = encode_metric(params["metric"]), params["center"]
    return metric, Rules(
        float(params["threshold"]),
        center == "centroid" or (center == "auto" and params["metric"] == "euclidean"),
        fade_factor(params["decay"]),
        min(int(params["max_states"]), 2**31),
    )


def check_domain(metric: Metric, X: Rows, name: str = "X") -> None:
    """Refuse values for which the metric has no meaning."""
    if metric == KL and X.size and (least := np.fmin.reduce(X, axis=None)) <= 0:
        raise ValueError(
            f"metric='kl' needs positive values, but {name} contains {least}. Add "
            "1 to counts, or choose another metric."
        )


def learn(
    model: Model,
    X: Rows,
    sequence_ids: Table,
    metric: Metric,
    rules: Rules,
    verbose: bool = False,
) -> tuple[Model, Ints, Floats]:
    """Return the model after the rows of X, and their labels and surprise."""
    check_domain(metric, X)
    n_rows = len(X)
    starts, sequence_id = sequence_starts(sequence_ids, n_rows, model.sequence_id)
    labels, bits = np.empty(n_rows, np.int64), np.zeros(n_rows)
    if n_rows <= SPAN and not verbose:
        model = _learn_span(model, sequence_id, metric, rules, X, starts, labels, bits)
        return model, labels, bits
    for rows in progress(slices(n_rows, SPAN), verbose, "EMM", "block"):
        span = X[rows], starts[rows], labels[rows], bits[rows]
        model = _learn_span(model, sequence_id, metric, rules, *span)
    return model, labels, bits


def _learn_span(
    model: Model,
    sequence_id: Hashable,
    metric: Metric,
    rules: Rules,
    X: Rows,
    starts: Bools,
    labels: Ints,
    bits: Floats,
) -> Model:
    """Cluster rows and then count their steps; overwrite `labels` and `bits`."""
    before, chain, _, has_evicted, levels = model
    states = learn_states(before, X, metric, rules, labels, bits)
    if states.next_id > before.next_id:
        new_ids = np.arange(before.next_id, states.next_id)
        chain = with_states(chain, np.concatenate([chain.ids, new_ids]))
    chain = record(chain, labels, starts, rules.fade, bits)
    if len(chain.ids) > len(states.ids):
        chain, has_evicted = with_states(chain, states.ids), True
    return Model(states, chain, sequence_id, has_evicted, add_levels(levels, X))


def learn_part(metric: Metric, rules: Rules, X: Rows) -> tuple[Model, int]:
    """Return the model of one partition, and the number of rows that it learned."""
    model, labels, _ = learn(no_model(X.shape[1]), X, None, metric, rules)
    return model, int(np.count_nonzero(labels >= 0))
