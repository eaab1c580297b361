"""The check of an option that is on or off."""

from typing import Any

import numpy as np


def check_flag(name: str, value: Any) -> None:
    """Require a boolean; any other value would silently count as one."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
