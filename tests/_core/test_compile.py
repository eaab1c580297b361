import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skstream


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


def run(script, folder):
    """Run a script on the copy of the package in `folder`."""
    environment = {n: v for n, v in os.environ.items() if not n.startswith("NUMBA")}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


@pytest.fixture
def package(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    source = Path(skstream.__file__).parent
    return shutil.copytree(source, tmp_path / "skstream", ignore=ignore)


CALLER = """
from ._callee import value
from ._core.compile import kernel
@kernel
def call():
    return value()
"""
CALLEE = "from ._core.compile import kernel\nvalue = kernel(lambda: {})"
ASK = """
from skstream._caller import call
print(call(), len(call.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_cached_kernel_follows_an_upgrade_of_one_that_it_calls(package):
    (package / "_caller.py").write_text(CALLER)
    (package / "_callee.py").write_text(CALLEE.format(1))
    assert [run(ASK, package.parent) for _ in range(2)] == ["1 0\n", "1 1\n"]
    (package / "_callee.py").write_text(CALLEE.format(2))
    assert run(ASK, package.parent) == "2 0\n"
    assert len(list(package.glob("__pycache__/skstream-*"))) == 1


@pytest.mark.slow
def test_a_full_cache_does_not_stop_a_fit(package):
    pytest.importorskip("resource")
    script = """
import resource, skstream
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
print(skstream.KMedoids(2, random_state=0).fit([[0], [1], [9]]).labels_)
"""
    assert run(script, package.parent) == "[0 0 1]\n"
    assert not list(package.rglob("*.nbc"))


READ_ONLY = """
import tempfile
def refuse(*args, **keywords):
    raise PermissionError
tempfile.TemporaryFile = refuse  # permissions would not bind root
from numba.core import event
from sklearn.datasets import load_digits
from helpers import MAKERS
from skstream import EMM, EMGaussianMixture, EMMDetector
X = load_digits().data[:, :20]
with event.install_recorder("numba:compile") as recorder:
    for make in MAKERS.values():
        model = make().fit(X[:1000]).partial_fit(X[:1]).partial_fit(X[1000:])
        model.predict(X), model.score(X.astype("float32"))
    wide = load_digits().data
    EMM(0.1, metric="cosine").fit(wide).predict(wide)
    for kind in ("full", "tied", "diag"):
        EMGaussianMixture(9, covariance_type=kind).fit(wide).predict_proba(wide)
    for rows in (X, X[:, 5:6]):
        EMMDetector().fit(rows).partial_fit(rows[:1]).predict(rows.astype("float32"))
print({str(e.data["dispatcher"]) for _, e in recorder.buffer})
"""


@pytest.mark.slow
def test_after_precompile_nothing_compiles_even_if_the_cache_is_read_only(package):
    folder = run("import skstream; print(skstream.precompile())", package.parent)
    assert Path(folder.strip()).is_relative_to(package)
    shutil.copy(Path(__file__).parents[1] / "helpers.py", package.parent)
    assert run(READ_ONLY, package.parent) == "set()\n"
