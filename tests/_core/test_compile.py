import subprocess
import sys

import pytest

from skstream._core.compile import kernel


def test_importing_compiles_nothing_and_needs_no_extra():
    script = """
import sys
from numba.core import event
for extra in ("pandas", "polars", "pygam", "statsmodels"):
    sys.modules[extra] = None
with event.install_recorder("numba:compile") as recorder:
    import skstream, skstream.datasets
print(len(recorder.buffer))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "0"


def test_a_kernel_with_nowhere_to_cache_still_runs():
    from numba import njit

    scope = {}
    exec("def double(x): return 2 * x", scope)  # no file, so no place for a cache
    with pytest.raises(RuntimeError, match="cannot cache"):
        njit(cache=True)(scope["double"])
    assert kernel(scope["double"])(21) == 42
