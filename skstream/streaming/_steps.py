"""What a pipeline's step can do on a stream, its keywords, and undoing its learning."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from inspect import Parameter, signature
from typing import Any, TypeAlias

import numpy as np
from sklearn import get_config
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._core.base import StreamEstimator

Steps: TypeAlias = list[tuple[str, Any]]
Keywords: TypeAlias = dict[str, Any]


def is_routing() -> bool:
    """Tell whether scikit-learn's metadata routing is on."""
    return get_config()["enable_metadata_routing"]


def is_blank(step: Any) -> bool:
    """Recognise None, "passthrough" and "drop"."""
    return step is None or isinstance(step, str)


def is_stateless(step: Any) -> bool:
    """Tell whether fitting a step can teach it nothing but the columns."""
    if is_blank(step) or isinstance(step, FrozenEstimator):
        return True
    if isinstance(step, Pipeline):
        return all(is_stateless(part) for _, part in step.steps)
    if isinstance(step, FeatureUnion):
        return all(is_stateless(part) for _, part in step.transformer_list)
    if isinstance(step, ColumnTransformer):
        parts = [step.remainder, *(part for _, part, _ in step.transformers)]
        return all(map(is_stateless, parts))
    return hasattr(step, "__sklearn_tags__") and not get_tags(step).requires_fit


def is_incremental(step: Any) -> bool:
    """Tell whether a step learns from chunks."""
    # A FrozenEstimator passes partial_fit on to what it is meant to protect.
    return hasattr(step, "partial_fit") and not isinstance(step, FrozenEstimator)


def is_ready(estimator: Any) -> bool:
    """Tell whether an estimator can answer."""
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def has_seen_data(step: Any) -> bool:
    """Tell whether a step has learned or buffered anything."""
    return hasattr(step, "n_features_in_") or is_ready(step)


def check_streamable(steps: Steps) -> None:
    """Refuse, by name, a step that cannot take part in `partial_fit`."""
    names = [name for name, _ in steps]
    if not names or len(set(names)) < len(names) or any("__" in n for n in names):
        raise ValueError(
            f"steps needs one or more distinct names without '__'; got {names}."
        )
    for name, step in steps:
        if step is None or step == "passthrough":
            continue
        needed = "fit" if name == names[-1] else "transform"
        if isinstance(step, type) or not hasattr(step, needed):
            raise TypeError(
                f"Step {name!r} must be 'passthrough' or an estimator with a {needed} "
                f"method; got {step!r}."
            )
        if not (is_incremental(step) or is_stateless(step)):
            raise TypeError(
                f"Step {name!r} ({type(step).__name__}) has no partial_fit, so it "
                "cannot learn from a stream. Replace it, or fit it on a sample and "
                "wrap it in sklearn.frozen.FrozenEstimator. If it learns nothing, "
                "use a FunctionTransformer or set its requires_fit tag to False."
            )


def takes(step: Any, method: str, keyword: str, *, by_name: bool = False) -> bool:
    """Tell whether a step's method takes a keyword; a pipeline's last step decides.

    With `by_name`, it is not enough for the method to have `**params`.
    """
    if isinstance(step, Pipeline):
        name, prefixed, rest = keyword.partition("__")
        if prefixed:
            return takes(step.named_steps.get(name), method, rest)
        return takes(step.steps[-1][1], method, keyword, by_name=by_name)
    if (function := getattr(step, method, None)) is None:
        return False
    # There, scikit-learn's **params are for metadata routing, and else refuse all.
    by_name |= method == "partial_fit" and function.__module__.startswith("sklearn.")
    parameters = signature(function).parameters
    is_open = any(p.kind is Parameter.VAR_KEYWORD for p in parameters.values())
    return keyword in parameters or (is_open and not by_name)


def route_keywords(steps: Steps, method: str, params: Keywords) -> dict[str, Keywords]:
    """Give each step its keywords, when metadata routing is off.

    `step__keyword` goes to that step. A bare keyword goes to every step that learns
    and names it, and the last must take it: else it would seem to count, and not.
    """
    shares: dict[str, Keywords] = {name: {} for name, _ in steps}
    learners = {n: step for n, step in steps if params and not is_stateless(step)}
    # The prefixed come last, and so overrule the bare.
    for key in sorted(params, key=lambda key: "__" in key):
        name, prefixed, keyword = key.partition("__")
        if not prefixed:
            name, keyword = next(reversed(learners), ""), key
        if not takes(learners.get(name), method, keyword):
            raise TypeError(
                f"{method} got the keyword {key!r}, but step {name!r} does not take "
                f"{keyword!r}. Drop it, or write <step>__{keyword} for another of the "
                f"steps that learn: {list(learners)}."
            )
        for taker in [name] if prefixed else learners:
            if taker == name or takes(learners[taker], method, keyword, by_name=True):
                shares[taker][keyword] = params[key]
    return shares


def compact(step: Any) -> None:
    """Replace a step's strided arrays, such as IncrementalPCA's, by contiguous ones.

    Pickle would do so, which changes the last bits of products with them.
    """
    for name, value in getattr(step, "__dict__", {}).items():
        if (
            isinstance(value, np.ndarray)
            and name.endswith("_")
            and not value.flags.forc
        ):
            vars(step)[name] = value.copy("K")


def unseeded(step: Any) -> list[str]:
    """List the `random_state` parameters of a step that are None."""
    return [
        name
        for name, value in step.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]


@contextmanager
def seeded(step: Any, names: Iterable[str], seed: int | None) -> Iterator[None]:
    """Lend a seed to these parameters of a step, which are None."""
    step.set_params(**dict.fromkeys(names, seed))
    try:
        yield
    finally:
        step.set_params(**dict.fromkeys(names))


Snapshot: TypeAlias = list[tuple[Any, dict[str, Any]]]


def snapshot(estimators: Iterable[Any]) -> Snapshot:
    """Pair each estimator, and each step of a pipeline, with its attributes."""
    taken: Snapshot = []
    for estimator in estimators:
        if isinstance(estimator, Pipeline):
            taken.append((estimator, vars(estimator) | {"steps": estimator.steps[:]}))
            taken += snapshot(step for _, step in estimator.steps)
        elif isinstance(estimator, StreamEstimator):  # never writes into its state
            taken.append((estimator, vars(estimator).copy()))
        elif not isinstance(estimator, FrozenEstimator | str | type | None):
            itself = {id(estimator): estimator}
            taken.append((estimator, deepcopy(vars(estimator), itself)))
    return taken


def restore(taken: Snapshot) -> None:
    """Undo whatever happened since a snapshot."""
    for estimator, attributes in taken:
        estimator.__dict__ = attributes


@contextmanager
def all_or_nothing(taken: Snapshot) -> Iterator[None]:
    """Restore a snapshot if the block raises or is interrupted."""
    try:
        yield
    except BaseException:
        restore(taken)
        raise
