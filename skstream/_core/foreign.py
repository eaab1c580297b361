"""Other libraries: importing optional ones late, and looking into their estimators."""

from copy import copy, deepcopy
from importlib import import_module
from numbers import Real
from typing import Any

from sklearn.pipeline import Pipeline

from .base import StreamEstimator


def split_steps(estimator: Any) -> tuple[list[Any], Any]:
    """Return the transformers and last step of nested pipelines and fitted searches."""
    if hasattr(estimator, "best_estimator_") and not isinstance(estimator, Pipeline):
        return split_steps(estimator.best_estimator_)
    if not isinstance(estimator, Pipeline):
        return [], estimator
    *head, last = (step for _, step in estimator.steps)
    inner, last = split_steps(last)
    return [step for step in head if step not in (None, "passthrough")] + inner, last


def size_parameter(estimator: Any) -> str | None:
    """Name the parameter that sets a clusterer's number of clusters, if any."""
    params = estimator.get_params(deep=False)
    return next((p for p in ("n_clusters", "n_components") if p in params), None)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. In a checkout of skstream, "
            f'run: pip install ".[{extra}]"'
        ) from error


def working_copy(fitted: Any, template: Any) -> Any:
    """Copy a fitted estimator to learn on, with the template's present settings."""
    # Our estimators replace what they have learned; others may write into it.
    ours = isinstance(fitted, StreamEstimator)
    inner = copy(fitted) if ours else deepcopy(fitted)
    old = inner.get_params()
    changed = {
        name: value
        for name, value in template.get_params().items()
        if isinstance(value, Real | str | None) and value != old.get(name)
    }
    if not ours and (name := size_parameter(inner)) in changed:
        raise ValueError(
            f"{name} changed from {old[name]!r} to {changed[name]!r} after learning "
            "began. Set it back to continue, or call fit to start afresh."
        )
    return inner.set_params(**changed)
