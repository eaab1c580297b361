"""Compilation of kernels with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_REORDER = {"reassoc", "contract"}
# NumPy's error model drops the test for zero before each division, which would keep
# loops from being vectorised. Nothing calls a kernel from C.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def _compile_lazily(function: Function, **options: Any) -> Function:
    options |= _OPTIONS | {"nogil": True}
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
    return _compile_lazily(function, fastmath=_REORDER)


def subroutine(function: Function, reorder: bool = False) -> Function:
    """Make a function that is compiled into its callers, and is Python elsewhere.

    With no entry from Python and no cache of its own, it compiles faster than a kernel.
    With `reorder` it is a `reduction`; otherwise it is exact, even inside one.
    """
    fastmath = _REORDER if reorder else False
    return cast(Function, register_jitable(fastmath=fastmath, **_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Make a `subroutine` for inner loops, which may not allocate arrays.

    It counts no references to them, so handing it a tuple of arrays costs nothing.
    """
    return cast(
        Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
    )


def interpreted(function: Function) -> Function:
    """Return a kernel's Python source, which can be handed Python objects."""
    return cast(Function, getattr(function, "py_func", function))
