"""Compilation of the functions that only kernels call."""

from typing import cast

from numba.extending import register_jitable

from .._core.compile import Function


def subroutine(function: Function) -> Function:
    """Make a function that is compiled into its callers, and is Python elsewhere.

    With no entry from Python and no cache of its own, it compiles faster than a kernel.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
