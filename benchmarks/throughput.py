"""Time each estimator beside a peer: the best of three runs, after a warm-up."""

import argparse
import timeit
import warnings
from importlib.metadata import version

import numpy as np
from pygam import LinearGAM, s
from sklearn.cluster import Birch, MiniBatchKMeans
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from statsmodels.graphics.functional import banddepth

from skstream import BFR, EMM, EMGaussianMixture, FBPCluStream, SplineTrajectoryKMeans
from skstream.datasets import make_regime_streams, make_trajectories


def seconds(run):
    return min(timeit.repeat(run, number=1, repeat=4)[1:])


def report(work, ours, peer_name, peer):
    mine, theirs = seconds(ours), seconds(peer)
    cells = work, f"{mine:.2f} s", peer_name, f"{theirs:.2f} s", f"{theirs / mine:.1f}x"
    print("| " + " | ".join(cells) + " |", flush=True)


def stream(model, X, size):
    for start in range(0, len(X), size):
        model.partial_fit(X[start : start + size])


def main(scale):
    print(*(f"{name} {version(name)}" for name in ("scikit-learn", "numba", "numpy")))
    X, _ = make_blobs(int(200_000 * scale), 10, centers=100, random_state=0)
    report(
        f"`EMM`, {len(X):,} x 10, 100 blobs, threshold 6",
        lambda: EMM(6).fit(X),
        "`Birch`, radius 4",
        lambda: Birch(threshold=4, n_clusters=None).fit(X),
    )
    rows, emm = X[:1000], EMM(6).fit(X)
    latency = seconds(lambda: stream(emm, rows, 1)) / len(rows)

    X, _ = make_blobs(int(100_000 * scale), 10, centers=10, random_state=0)
    options = {"n_components": 10, "tol": 0, "max_iter": 20, "random_state": 0}
    report(
        f"`EMGaussianMixture`, {len(X):,} x 10, 10 full components, 20 iterations",
        lambda: EMGaussianMixture(**options).fit(X),
        "`GaussianMixture`",
        lambda: GaussianMixture(**options).fit(X),
    )
    X, _ = make_blobs(int(2_000_000 * scale), 16, centers=50, random_state=0)
    report(
        f"`BFR`, {len(X):,} x 16, 50 blobs, chunks of 10,000",
        lambda: stream(BFR(50, random_state=0), X, 10_000),
        "`MiniBatchKMeans`, one pass",
        lambda: stream(MiniBatchKMeans(50, random_state=0), X, 10_000),
    )
    shapes = ("constant", "sine", "sigmoid", "sine", "sigmoid")
    X, _ = make_trajectories(
        int(10_000 * scale), shapes=shapes, noise=25, random_state=0
    )
    model = SplineTrajectoryKMeans(5, columns=(0, 1, 2), n_init=1, random_state=0)
    report(
        f"`SplineTrajectoryKMeans`, {len(X):,} rows, 5 clusters, one start",
        lambda: model.fit(X),
        "one pygam fit of all rows",
        lambda: LinearGAM(s(0, n_splines=30)).fit(X[:, 1:2], X[:, 2]),
    )
    X, _ = make_regime_streams(int(5000 * scale), n_streams=77, random_state=0)
    report(
        f"`FBPCluStream`, {len(X):,} x 77, whole fit",
        lambda: FBPCluStream(random_state=0).fit(X),
        "statsmodels' band depth alone",
        lambda: [banddepth(window.T) for window in np.reshape(X, (-1, 30, 77))],
    )
    print(f"EMM, one row per partial_fit: {latency * 1e6:.0f} microseconds a call")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of the rows")
    warnings.simplefilter("ignore", ConvergenceWarning)  # tol=0 is on purpose
    main(parser.parse_args().scale)
