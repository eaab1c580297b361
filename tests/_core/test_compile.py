import subprocess
import sys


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
