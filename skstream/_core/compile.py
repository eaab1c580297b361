"""Compilation of kernels with numba, and the cache of the result.

A kernel holds the code of those that it calls, but numba renews its cache only when its
own file changes. So ours has a folder for each state of the package's sources.
"""

import hashlib
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Self, TypeVar, cast

from numba import config, njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.extending import register_jitable
from numba.misc.appdirs import user_cache_dir

Function = TypeVar("Function", bound=Callable[..., Any])
_REORDER = {"reassoc", "contract"}
# NumPy's error model drops the test for zero before each division, which would keep
# loops from being vectorised. Nothing calls a kernel from C.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# This file marks a cache that is worth reading even where it cannot be added to.
COMPLETE = "complete"


def _find_folder() -> Path | None:
    """Return the first place for the cache that is complete or can be written."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for source in (sources := sorted(filter(Path.is_file, package.rglob("*.py")))):
        digest.update(source.read_bytes())
    name, own = f"skstream-{digest.hexdigest()[:16]}", package / "__pycache__"
    places = [config.CACHE_DIR, own, user_cache_dir("numba", False)] if sources else []
    for folder in (Path(place, name).absolute() for place in places if place):
        with suppress(OSError):
            if not (folder / COMPLETE).exists():
                folder.mkdir(parents=True, exist_ok=True)
                TemporaryFile(dir=folder).close()
            # In a shared place, other folders may belong to other installations.
            for stale in set(own.glob("skstream-*")) - {own / name}:
                shutil.rmtree(stale, ignore_errors=True)
            return folder
    return None


CACHE_FOLDER = _find_folder()


class _Locator:
    """Tells numba where a kernel's files are."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        self._module, self._py_file = function.__module__, source

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> Self:
        return cls(function, source)

    def get_cache_path(self) -> str:
        return str(CACHE_FOLDER)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> None:
        """Give none: the folder's name is the stamp."""

    def get_disambiguator(self) -> str:
        return self._module


class _Cache(FunctionCache):
    """A cache that a kernel can do without, as when the disk is full."""

    class _impl_class(CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError):
            super().save_overload(*args)


def _compile_lazily(function: Function, **options: Any) -> Function:
    compiled = njit(nogil=True, **options, **_OPTIONS)(function)
    if CACHE_FOLDER and function.__module__.startswith("skstream."):
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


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


def inner(function: Function, reorder: bool = False) -> Function:
    """Make a `subroutine` for inner loops, which may not allocate arrays.

    It is inlined and counts no references, so handing it tuples of arrays is free.
    """
    options = {"fastmath": _REORDER if reorder else False, **_OPTIONS}
    return cast(
        Function, register_jitable(_nrt=False, forceinline=True, **options)(function)
    )


def interpreted(function: Function) -> Function:
    """Return a kernel's Python source, which can be handed Python objects."""
    return cast(Function, getattr(function, "py_func", function))
