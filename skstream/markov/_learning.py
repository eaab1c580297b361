"""An EMM's whole state, and how rows change it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import slices
from .._core.distances import KL, Metric, encode_metric
from .._core.moments import fade_factor
from .._core.report import progress
from .._core.typing import Floats, Ints, Rows, Table
from ._chain import Chain, no_chain, with_states
from ._recording import SPAN, record
from ._search import pruning_power
from ._sequences import sequence_starts
from ._states import Rules, States, learn_states, no_states


class Model(NamedTuple):
    """All that an EMM has learned. The states and the chain have the same ids."""

    states: States
    chain: Chain
    sequence_id: Hashable  # of the last row, or None
    has_evicted: bool


def no_model(n_features: int) -> Model:
    """Return a model that has seen nothing."""
    return Model(no_states(n_features), no_chain(), None, False)


def read_rules(params: dict[str, Any]) -> tuple[Metric, Rules]:
    """Turn an EMM's parameters into what kernels take."""
    metric, center = encode_metric(params["metric"]), params["center"]
    return metric, Rules(
        float(params["threshold"]),
        center == "centroid" or (center == "auto" and params["metric"] == "euclidean"),
        fade_factor(params["decay"]),
        min(int(params["max_states"]), 2**31),
        pruning_power(metric),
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
    states, chain, sequence_id, has_evicted = model
    starts, sequence_id = sequence_starts(sequence_ids, len(X), sequence_id)
    labels, bits = np.empty(len(X), np.int64), np.zeros(len(X))
    for rows in progress(slices(len(X), SPAN), verbose, "EMM", "block"):
        first_new, span_labels, span_bits = states.next_id, labels[rows], bits[rows]
        states = learn_states(states, X[rows], metric, rules, span_labels, span_bits)
        if states.next_id > first_new:
            new_ids = np.arange(first_new, states.next_id)
            chain = with_states(chain, np.concatenate([chain.ids, new_ids]))
        chain = record(chain, span_labels, starts[rows], rules.fade, span_bits)
        if len(chain.ids) > len(states.ids):
            chain, has_evicted = with_states(chain, states.ids), True
    return Model(states, chain, sequence_id, has_evicted), labels, bits


def learn_part(metric: Metric, rules: Rules, X: Rows) -> tuple[Model, int]:
    """Return the model of one partition, and the number of rows that it learned."""
    model, labels, _ = learn(no_model(X.shape[1]), X, None, metric, rules)
    return model, int(np.count_nonzero(labels >= 0))
