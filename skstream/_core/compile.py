"""Compilation of kernels with numba."""

import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_REORDER = {"reassoc", "contract"}


class _PauseCollector(event.Listener):
    """Holds garbage collection while a kernel of ours compiles: it takes a tenth.

    numba compiles under one lock, so the events of different threads never mix.
    """

    _paused_for: Any = None

    def on_start(self, compiling: event.Event) -> None:
        module = getattr(compiling.data["dispatcher"].py_func, "__module__", None)
        if gc.isenabled() and str(module).startswith("skstream."):
            self._paused_for = compiling.data
            gc.disable()

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data is self._paused_for:
            self._paused_for = None
            gc.enable()


event.register("numba:compile", _PauseCollector())


def _compile_lazily(function: Function, **options: Any) -> Function:
    # NumPy's error model drops the test for zero before each division, which
    # would keep loops from being vectorised.
    options |= {"nogil": True, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # nothing calls a kernel from C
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
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": fastmath}
    return cast(Function, register_jitable(**options)(function))


def interpreted(function: Function) -> Function:
    """Return a kernel's Python source, which can be handed Python objects."""
    return cast(Function, getattr(function, "py_func", function))
