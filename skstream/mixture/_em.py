"""Batch EM with restarts, by map and reduce over the parts of a table."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.blocks import serial_blas
from .._core.moments import Moments
from .._core.report import progress
from .._core.typing import Floats
from ._components import Components, description_length, fisher, solve
from ._data import Data, Part
from ._expectation import combine, expect
from ._seeding import starts

STOPS = ("likelihood", "priors")
QUALITIES = ("log_likelihood", "mdl", "fisher")


class Fit(NamedTuple):
    """A mixture, with the faded sums over all rows from which it can continue."""

    components: Components
    moments: Moments
    log_likelihood: float
    # Of the batch EM that it began with: the mean log-likelihood before each M-step.
    history: Floats
    converged: bool
    # The defaults let older pickles open; the estimator then fills these in.
    features: Moments = None  # type: ignore[assignment]
    # (n_iter, 3): the QUALITIES after each M-step of that batch EM.
    qualities: Floats = None  # type: ignore[assignment]


def _expect_part(
    components: Components, n_jobs: int | None, part: Part
) -> tuple[Moments, float]:
    return expect(part.rows, part.weights, components, n_jobs)


def _expect(
    data: Data, components: Components, n_jobs: int | None
) -> tuple[Moments, float]:
    return combine(data.parts.map(partial(_expect_part, components, n_jobs)))


def climb(
    data: Data, components: Components, params: dict[str, Any], bound: float = -np.inf
) -> Fit:
    """Run EM from one start. Iterations are counted as in scikit-learn.

    `bound` is the last mean log-likelihood of the run that this one continues.
    """
    kind, tol = params["covariance_type"], params["tol"]
    shares, log_likelihood = _expect(data, components, params["n_jobs"])
    n = float(shares.weight.sum())
    bounds, qualities, n_calm = [bound], [], 0
    for _ in progress(range(params["max_iter"]), params["verbose"], "EM", "step"):
        bounds.append(log_likelihood / n)
        moments, priors = shares, components.weights
        components = solve(moments, data.features, kind, params["reg_covar"])
        shares, log_likelihood = _expect(data, components, params["n_jobs"])
        mdl = description_length(log_likelihood, n, kind, *components.means.shape)
        qualities.append((log_likelihood / n, mdl, fisher(components)))
        n_calm = n_calm + 1 if np.abs(components.weights - priors).max() < tol else 0
        if params["stop"] == "priors":
            converged = n_calm == 3
        else:
            converged = bool(abs(bounds[-1] - bounds[-2]) < tol)
        if converged:
            break
    return Fit(
        components,
        moments,
        log_likelihood,
        np.array(bounds[1:]),
        converged,
        data.features,
        np.array(qualities),
    )


def batch_em(
    data: Data, params: dict[str, Any], seed: int, previous: Fit | None = None
) -> Fit:
    """Continue from `previous`, or else return the most likely of `n_init` runs."""
    with serial_blas():
        if previous is not None:
            return climb(data, previous.components, params, previous.history[-1])
        found = starts(
            data, params, range(params["n_init"]), np.random.default_rng(seed)
        )
        fits = (climb(data, start, params) for start in found)
        return max(fits, key=lambda fit: fit.log_likelihood)
