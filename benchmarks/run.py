"""Print speed, quality and peak memory, beside the peers', as Markdown tables."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version

import costs
import measured
import peers
from sklearn.exceptions import ConvergenceWarning

PARTS = measured.PARTS | peers.PARTS | costs.PARTS
PACKAGES = "numba numpy scipy scikit-learn river faiss-cpu superkmeans kmedoids pygam"
PACKAGES += " statsmodels"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the rows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # tol=0 is on purpose
    warnings.filterwarnings("ignore", "The id ")  # a repeated run brings them again
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}", end=", ")
    print(", ".join(f"{name} {version(name)}" for name in PACKAGES.split()))
    for name in arguments.only:
        PARTS[name](arguments.scale)
