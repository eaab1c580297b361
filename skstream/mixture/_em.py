"""Batch EM with restarts, and online EM."""

from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import slices
from .._core.moments import Moments, fade_factor, fading_weights, merge
from .._core.report import progress
from .._core.typing import Floats, Rows
from ._components import Components, solve
from ._expectation import expect
from ._seeding import read_given, start

# Online EM takes an M-step after at most this many rows.
_STEP_ROWS = 2048


class Fit(NamedTuple):
    """A mixture, with the faded sums over all rows from which it can continue."""

    components: Components
    moments: Moments
    log_likelihood: float
    # Of the batch EM that it began with: the mean log-likelihood before each M-step.
    history: Floats
    converged: bool


def _solve(moments: Moments, params: dict[str, Any]) -> Components:
    return solve(moments, params["covariance_type"], params["reg_covar"])


def _climb(
    X: Rows, weights: Floats, components: Components, params: dict[str, Any]
) -> Fit:
    """Run EM from one start. Iterations are counted as in scikit-learn."""
    history: list[float] = []
    converged = False
    for _ in progress(range(params["max_iter"]), params["verbose"], "EM", "step"):
        moments, log_likelihood = expect(X, weights, components, params["n_jobs"])
        components = _solve(moments, params)
        history.append(log_likelihood / moments.weight.sum())
        if len(history) > 1 and abs(history[-1] - history[-2]) < params["tol"]:
            converged = True
            break
    log_likelihood = expect(X, weights, components, params["n_jobs"])[1]
    return Fit(components, moments, log_likelihood, np.array(history), converged)


def batch_em(X: Rows, weights: Floats, params: dict[str, Any], seed: int) -> Fit:
    """Return the most likely of `n_init` runs."""
    given, init = read_given(params, X.shape[1]), params["init"]
    draws = isinstance(init, str) and init != "pca" and given.means is None
    rng = np.random.default_rng(seed)
    fits = (
        _climb(X, weights, start(X, weights, params, given, attempt, rng), params)
        for attempt in range(params["n_init"] if draws else 1)
    )
    return max(fits, key=lambda fit: fit.log_likelihood)


def online_em(fit: Fit, X: Rows, weights: Floats, params: dict[str, Any]) -> Fit:
    """Share out new rows under the current mixture, add them in and solve again."""
    components, moments, log_likelihood = fit[:3]
    for rows in progress(slices(len(X), _STEP_ROWS), params["verbose"], "EM", "block"):
        n = rows.stop - rows.start
        faded = weights[rows] * fading_weights(n, params["decay"])
        new, gain = expect(X[rows], faded, components)
        kept = fade_factor(params["decay"], n)
        moments = merge(moments.faded(kept), new)
        log_likelihood = kept * log_likelihood + gain
        components = _solve(moments, params)
    return Fit(components, moments, log_likelihood, fit.history, fit.converged)
