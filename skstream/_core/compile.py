"""Compilation of kernels with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile_lazily(function: Function, **options: Any) -> Function:
    # NumPy's error model drops the test for zero before each division, which
    # would keep loops from being vectorised.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, njit(cache=True, **options)(function))
    except RuntimeError:  # numba found no writable place for its cache
        return cast(Function, njit(**options)(function))


def kernel(function: Function) -> Function:
    """Make a serial kernel that releases the GIL and compiles on first use."""
    return _compile_lazily(function)


def reduction(function: Function) -> Function:
    """Make a kernel whose sums may be reordered, and so vectorised.

    NaN and infinity keep their meaning. Keep such a kernel to the bare sum:
    reordering would also undo the centring of data far from the origin.
    """
    return _compile_lazily(function, fastmath={"reassoc", "contract"})


def interpreted(function: Function) -> Function:
    """Return a kernel's Python source, which can be handed Python objects."""
    return cast(Function, getattr(function, "py_func", function))
