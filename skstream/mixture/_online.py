"""Online EM."""

from typing import Any

from .._core.blocks import slices
from .._core.levels import add_levels
from .._core.moments import fade_factor, fading_weights, merge
from .._core.report import progress
from .._core.typing import Floats, Rows
from ._components import solve
from ._em import Fit
from ._expectation import expect
from ._floor import find_floor
from ._missing import summarize_features
from ._reseeding import Watch, keep_watch

# Online EM takes an M-step after at most this many rows.
_STEP_ROWS = 2048


def _step(fit: Fit, X: Rows, weights: Floats, params: dict[str, Any]) -> Fit:
    """Share out new rows under the current mixture, add them in and solve again."""
    moments, features, kept = fit.moments, fit.features, 1.0
    heaviest = max(fit.heaviest, float(weights.max()))
    if decay := params["decay"]:
        weights, kept = (
            weights * fading_weights(len(X), decay),
            fade_factor(decay, len(X)),
        )
        moments, features = moments.faded(kept), features.faded(kept)
    new, gain = expect(X, weights, fit.components)
    moments = merge(moments, new)
    features = summarize_features(X, weights, features)
    levels, kind = add_levels(fit.levels, X, weights), params["covariance_type"]
    floor = find_floor(moments, levels, heaviest, kind, params["reg_covar"])
    return fit._replace(
        components=solve(moments, features, kind, floor),
        moments=moments,
        log_likelihood=kept * fit.log_likelihood + gain,
        features=features,
        levels=levels,
        heaviest=heaviest,
    )


def online_em(
    fit: Fit, watch: Watch | None, X: Rows, weights: Floats, params: dict[str, Any]
) -> tuple[Fit, Watch | None]:
    """Learn rows a step at a time. With a `watch`, reseed where that pays."""
    for rows in progress(slices(len(X), _STEP_ROWS), params["verbose"], "EM", "block"):
        before, fit = fit.components, _step(fit, X[rows], weights[rows], params)
        if watch is not None:
            fit, watch = keep_watch(watch, before, fit, X[rows], weights[rows], params)
    return fit, watch
