"""The data and models that the benchmarks share."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs

from skstream import EMGaussianMixture, SplineTrajectoryKMeans, SplineTrajectoryMixture
from skstream.datasets import make_regime_streams, make_trajectories

BP10K = Path(__file__).parents[2] / "shared/reference/trajectories/bp10k.csv.gz"
TWENTY_ITERATIONS = {"n_components": 10, "tol": 0, "max_iter": 20, "random_state": 0}


def blobs(n_rows, n_features, n_blobs, spread=1):
    """Return rows, their blobs and the blobs' centres."""
    return make_blobs(
        int(n_rows),
        n_features,
        centers=n_blobs,
        cluster_std=spread,
        return_centers=True,
        random_state=0,
    )


def visits(n_subjects):
    """Return a long table with 18 rows a subject, and each row's group."""
    shapes = ("constant", "sine", "sigmoid", "sine", "sigmoid")
    X, groups = make_trajectories(
        int(n_subjects), shapes=shapes, noise=25, random_state=0
    )
    return X, groups[np.unique(X[:, 0], return_inverse=True)[1]]


def blood_pressures(scale):
    """Return the name, rows and groups of clustra's bp10k, or of a stand-in."""
    if scale != 1 or not BP10K.exists():
        return "generated", *visits(9300 * scale)
    frame = pd.read_csv(BP10K)
    return "bp10k", frame[["id", "time", "response"]].to_numpy(), frame["true_group"]


def gauges(n_rows):
    """Return 77 streams, and the regime of each window of 30 rows."""
    return make_regime_streams(int(n_rows) // 30, n_streams=77, random_state=0)


def mixture(n_jobs):
    return EMGaussianMixture(**TWENTY_ITERATIONS, n_jobs=n_jobs)


def trajectories(n_jobs, n_init=1):
    return SplineTrajectoryKMeans(
        5, columns=(0, 1, 2), n_init=n_init, random_state=0, n_jobs=n_jobs
    )


def growth(n_jobs):
    return SplineTrajectoryMixture(5, columns=(0, 1, 2), random_state=0, n_jobs=n_jobs)
