"""The paper's scores of how well a sequence fits the chain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_expit

from .._core.typing import Bools, Floats, Ints


class Steps(NamedTuple):
    """One sequence as the chain sees it. Logs keep long ones from underflowing."""

    log_probabilities: Floats  # per transition, with the weights of its two rows
    support: Floats  # per transition: those weights if it was ever seen, else 0
    matches: Floats  # per row: its weight if it has a state, else 0
    n_states: int


METHODS: dict[str, Callable[[Steps], float]] = {
    "product": lambda s: math.exp(s.log_probabilities.mean()),
    "sum": lambda s: np.exp(s.log_probabilities).mean(),
    "log_sum": lambda s: s.log_probabilities.mean(),
    "log_loss": lambda s: -s.log_probabilities.mean() / math.log(2),
    "likelihood": lambda s: math.exp(s.log_probabilities.sum()),
    "log_likelihood": lambda s: s.log_probabilities.sum(),
    "log_odds": lambda s: s.log_probabilities.mean() + math.log(s.n_states),
    "supported_transitions": lambda s: s.support.mean(),
    "supported_states": lambda s: s.matches.mean(),
}


def log_similarity(thresholds_away: Floats) -> Floats:
    """Return the log of the paper's logistic weight, a half at 1.5 thresholds."""
    return log_expit((1.5 - thresholds_away) / 0.2)


def score_sequences(
    counts: csr_array,
    positions: Ints,
    log_weights: Floats,
    starts: Bools,
    method: str,
    prior: float,
) -> Floats:
    """Score each sequence of state positions (-1 for a row with no state)."""
    n = counts.shape[0]
    log_weights = np.where(positions < 0, -np.inf, log_weights)
    # One entry per row, for the step into it; that of a first row goes unused.
    source = np.roll(positions, 1)
    seen, totals = counts[source, positions], counts.sum(axis=1)[source] + prior * n
    pair_weights = log_weights + np.roll(log_weights, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = np.where(totals > 0, (seen + prior) / totals, source == positions)
        log_probabilities = np.log(chances) + pair_weights
    support, matches = np.exp(pair_weights) * (seen > 0), np.exp(log_weights)

    firsts = np.flatnonzero(starts)
    scores = np.empty(len(firsts))
    for i, (a, b) in enumerate(zip(firsts, [*firsts[1:], len(starts)], strict=True)):
        if b - a < 2 and method != "supported_states":
            raise ValueError(
                f"Sequence {i} of X has one row, and so no transition to score. Drop "
                "it, or use method='supported_states'."
            )
        into = slice(a + 1, b)
        steps = Steps(log_probabilities[into], support[into], matches[a:b], n)
        scores[i] = METHODS[method](steps)
    return scores
