"""Looking into an estimator that may be any library's."""

from typing import Any

from sklearn.pipeline import Pipeline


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
