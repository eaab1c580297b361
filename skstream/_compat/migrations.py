"""Bringing a stored model's attributes from its release to this one.

Every model is stored with its release. A migration takes the attributes as the release
before it left them, and changes them in place. By then, a parameter or a last field of
a tuple that did not exist has taken its default.
"""

import re
from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import skstream

from .._core.moments import Moments, Spreads, total
from .._core.warm_up import WarmUp, Weighted

Attributes: TypeAlias = dict[str, Any]
Series: TypeAlias = tuple[int, ...]  # a release's major and minor number

_STAMP = "_skstream_version"
# A class, its parameter, the default then and now, and the release that changed it.
_CHANGED_DEFAULTS = (
    ("ReclusteredEMM", "method", "average", "auto", (0, 3)),
    ("FBPCluStream", "merge", "nearest", "ward", (0, 6)),
    ("SplineTrajectoryKMeans", "init", "distant", "mixed", (0, 7)),
    ("SplineTrajectoryKMeans", "random_effects", None, "slope", (0, 7)),
)


def series(release: str) -> Series:
    """Return the part of a version on which the stored state depends."""
    return tuple(int(number) for number in re.findall(r"\d+", release)[:2])


def stamped(attributes: Attributes) -> Attributes:
    """Add this release to a model's attributes, for storing."""
    return attributes | {_STAMP: skstream.__version__}


def upgraded(cls: type, stored: Attributes) -> Attributes:
    """Return a stored model's attributes as this release has them."""
    model, names = dict(stored), [base.__name__ for base in cls.__mro__]
    stamp = model.pop(_STAMP, None)
    release = series(stamp) if stamp else _unstamped_release(names, model)
    if release > series(skstream.__version__):
        raise ValueError(
            f"This {cls.__name__} was stored by a newer skstream ({stamp}) than this "
            f"one ({skstream.__version__}). Upgrade."
        )
    added = {name: v for name, v in _defaults(cls).items() if name not in model}
    if added and "_params" in model:
        model["_params"] = added | model["_params"]
    for (since, name), migrate in _MIGRATIONS.items():
        if release < since and name in names and "_state" in model:
            migrate(model)
    return added | model


def earlier_defaults(stored: Any, estimator: Any, release: str) -> list[str]:
    """Name the parameters that differ only as the default has changed since `release`.

    The same program then resumes its checkpoint after an upgrade, with the old values.
    """
    then, now = stored.get_params(), estimator.get_params()
    return [
        name
        for kind, parameter, old, new, since in _CHANGED_DEFAULTS
        for name in then
        if series(release) < since
        and name.rpartition("__")[2] == parameter
        and type(then.get(name.rpartition("__")[0], stored)).__name__ == kind
        and type(then[name]) is type(old)  # and so no array
        and type(now.get(name)) is type(new)
        and (then[name], now[name]) == (old, new)
    ]


@cache
def _defaults(cls: type) -> Attributes:
    parameters = signature(cls).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _unstamped_release(names: list[str], model: Attributes) -> Series:
    """Tell 0.1 from the other two releases that stored no version, which migrate alike.

    Its state's tuples were shorter. Public attributes are no evidence: users delete
    them to save space.
    """
    state = model.get("_state")
    if state is None:
        return (0, 3)
    if "EMM" in names:
        first = state.chain.visits is state.chain._field_defaults["visits"]
    elif "EMGaussianMixture" in names:
        first = state.fit is not None and not len(state.fit.qualities)
    elif "FBPCluStream" in names:
        first = "snapshots_per_order" not in model["_params"]
    else:
        first = "SplineTrajectoryKMeans" in names and not state.time_range
    return (0, 1) if first else (0, 3)


def _emm_0_2(model: Attributes) -> None:
    """Turn the moments from (d, n) to (n, d), and work out the sums for surprise."""
    states, chain = model["_state"].states, model["_state"].chain
    turned = {name: getattr(states, name).T.copy() for name in Spreads._fields}
    departures = np.bincount(chain.keys >> 32, chain.counts, len(chain.ids) + 1)
    chain = chain._replace(
        visits=states.counts,
        departures=departures.astype(np.float64),
        total=float(states.counts.sum()),
        scale=states.scale,
    )
    _replace(model, states=states._replace(**turned), chain=chain)
    model["surprise_"] = np.full(len(model.get("labels_", ())), np.nan)


def _mixture_0_2(model: Attributes) -> None:
    """Work out the moments of the features, and what can be known of the history."""
    fit = model["_state"].fit
    weight, mean, scatter = total(fit.moments.diagonal())
    features = Moments(weight.repeat(mean.size), mean.T, scatter.T)
    qualities = np.full((len(fit.history), 3), np.nan)
    qualities[:-1, 0] = fit.history[1:]
    _replace(model, fit=fit._replace(features=features, qualities=qualities))


def _fbp_0_2(model: Attributes) -> None:
    model["novelty_"] = np.full(len(model.get("window_labels_", ())), np.nan)


def _trajectory_0_2(model: Attributes) -> None:
    """Work out the range of times, and why the iteration stopped."""
    state = model["_state"]
    times = (state.warm_up.kept if state.warm_up else state.clusters.bins).times
    if len(times):
        _replace(model, time_range=(float(times.min()), float(times.max())))
    if "converged_" in model:
        model["stop_reason_"] = "converged" if model["converged_"] else "max_iter"
        model["n_changes_"] = -1


class MixtureWarmUp(NamedTuple):
    """What the mixture kept up to 0.3."""

    rows: Any
    weights: Any
    n_fitted: int


def _mixture_0_4(model: Attributes) -> None:
    """Move the warm-up and the moments of the features to the shared tuples."""
    fit, old = model["_state"].fit, model["_state"].warm_up
    if fit is not None:
        features = Spreads(*(part.reshape(1, -1).copy() for part in fit.features))
        _replace(model, fit=fit._replace(features=features))
    if old is not None:
        kept = Weighted(old.rows, old.weights)
        _replace(model, warm_up=WarmUp(kept, 0 if fit is None else old.n_fitted))


def _reclustered_0_5(model: Attributes) -> None:
    """Give the inner model the names of the columns."""
    if "feature_names_in_" in model:
        model["estimator_"].feature_names_in_ = model["feature_names_in_"]


def _fbp_0_6(model: Attributes) -> None:
    """Keep the only rule for merging that there was."""
    _set_params(model, merge="nearest")


def _trajectory_0_7(model: Attributes) -> None:
    """Go on taking residuals as independent: nothing was kept of subjects' effects."""
    _set_params(model, random_effects=None)


def _fbp_0_10(model: Attributes) -> None:
    """Count every window at every time step, as the centres so far have done."""

    def with_step_counts(micro: Any) -> Any:
        if micro is None or micro.step_counts.size:
            return micro
        size = micro.centers.shape[2]
        return micro._replace(
            step_counts=np.repeat(micro.counts[:, None], size, axis=1)
        )

    state = model["_state"]
    snapshots = []
    for snapshot in state.snapshots:
        sets = (s._replace(micro=with_step_counts(s.micro)) for s in snapshot.sets)
        snapshots.append(snapshot._replace(sets=tuple(sets)))
    _replace(
        model,
        micro=with_step_counts(state.micro),
        reserve=with_step_counts(state.reserve),
        snapshots=tuple(snapshots),
    )


def _set_params(model: Attributes, **params: Any) -> None:
    model.update(params, _params=model["_params"] | params)


def _replace(model: Attributes, **fields: Any) -> None:
    model["_state"] = model["_state"]._replace(**fields)


# By the release that needs it, rising, and the estimator.
_MIGRATIONS: dict[tuple[Series, str], Callable[[Attributes], None]] = {
    ((0, 2), "EMM"): _emm_0_2,
    ((0, 2), "EMGaussianMixture"): _mixture_0_2,
    ((0, 2), "FBPCluStream"): _fbp_0_2,
    ((0, 2), "SplineTrajectoryKMeans"): _trajectory_0_2,
    ((0, 4), "EMGaussianMixture"): _mixture_0_4,
    ((0, 5), "ReclusteredEMM"): _reclustered_0_5,
    ((0, 6), "FBPCluStream"): _fbp_0_6,
    ((0, 7), "SplineTrajectoryKMeans"): _trajectory_0_7,
    ((0, 10), "FBPCluStream"): _fbp_0_10,
}
