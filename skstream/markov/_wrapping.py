"""Learning with an inner estimator, without ever changing the one that is held."""

from copy import copy, deepcopy
from numbers import Real
from typing import Any

from .._core.base import StreamEstimator
from .._core.foreign import size_parameter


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
