import gc
import subprocess
import sys

import pytest
from numba.core.errors import TypingError

from skstream._core.compile import kernel


def test_importing_compiles_nothing_and_needs_no_extra():
    script = """
import sys
from numba.core import event
for extra in "dask matplotlib networkx pandas polars pygam statsmodels".split():
    sys.modules[extra] = None
with event.install_recorder("numba:compile") as recorder:
    import skstream, skstream.datasets, skstream.distributed
    import skstream.model_selection, skstream.plotting
print(len(recorder.buffer))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.strip() == "0"


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    scope = {"__name__": "skstream.example"}
    exec("def double(x): return 2 * x", scope)
    double = kernel(scope["double"])
    (gc.enable if collecting else gc.disable)()
    try:
        assert double(21) == 42
        with pytest.raises(TypingError):
            double(None)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
