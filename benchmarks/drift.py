"""Print how well each clusterer follows drifting streams, at the best of four settings.

From the sixth chunk on, a chunk is predicted and then learned. The figure is the mean
adjusted Rand over stretches of five chunks. The streams are those of
`../shared/reference`, or else a generated one.
"""

import argparse
import time
import warnings

import numpy as np
from measure import REFERENCE, rounded, row, table
from river import cluster
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import adjusted_rand_score

from skstream import BFR, EMGaussianMixture
from skstream.datasets import make_drifting_stream

STREAMS = REFERENCE / "drift/streams.npz"


class River:
    """A clusterer of river's, fed in chunks."""

    def __init__(self, model):
        self.model = model

    def partial_fit(self, X):
        for values in X.tolist():
            self.model.learn_one(dict(enumerate(values)))

    def predict(self, X):
        return [self.model.predict_one(dict(enumerate(v))) for v in X.tolist()]


def load(path):
    """Return each stream's rows, classes and rows a call, by name."""
    if not path.exists():
        return {
            "generated": (*make_drifting_stream(4000, drift=30, random_state=0), 100)
        }
    with np.load(path) as file:
        names = sorted(key[:-2] for key in file if key.endswith("/X"))
        # The weather's classes, rain or none, are no clusters to any method.
        return {
            name: (file[f"{name}/X"], file[f"{name}/y"], int(file[f"{name}/chunk"]))
            for name in names
            if name != "weather"
        }


def contestants(k, size, first, seed):
    """Return four settings of each clusterer. `first` are the rows before any test."""
    decays = np.array([0, 0.2, 1, 3]) / size
    radii = np.array([0.1, 0.2, 0.4, 0.8]) * np.sqrt(first.var(axis=0).sum())
    place = {"mu": float(first.mean()), "sigma": float(first.std()), "seed": seed}
    return {
        "`EMGaussianMixture`": [
            EMGaussianMixture(k, decay=decay, random_state=seed) for decay in decays
        ],
        "`BFR`": [BFR(k, decay=decay, random_state=seed) for decay in decays],
        "`MiniBatchKMeans`": [
            MiniBatchKMeans(k, reassignment_ratio=ratio, random_state=seed)
            for ratio in (0, 0.01, 0.1, 0.5)
        ],
        "river `KMeans`": [
            River(cluster.KMeans(k, halflife=rate, **place))
            for rate in (0.01, 0.05, 0.2, 0.5)
        ],
        "river `STREAMKMeans`": [
            River(cluster.STREAMKMeans(size, k, halflife=rate, **place))
            for rate in (0.05, 0.2, 0.5, 0.9)
        ],
        "river `CluStream`": [
            River(
                cluster.CluStream(
                    k, max(2 * k, 20), time_window=n * size, time_gap=size, **place
                )
            )
            for n in (1, 3, 10, 30)
        ],
        "river `DBSTREAM`": [
            River(cluster.DBSTREAM(radius, fading_factor=1 / size)) for radius in radii
        ],
        "river `DenStream`": [
            River(
                cluster.DenStream(1, epsilon=r, n_samples_init=size, stream_speed=size)
            )
            for r in radii
        ],
    }


def follow(model, X, y, size):
    """Return the figure, and the seconds spent in learning."""
    found, seconds = [], 0.0
    for i, chunk in enumerate(np.split(X, range(size, len(X), size))):
        if i >= 5:
            found.extend(model.predict(chunk))
        start = time.perf_counter()
        model.partial_fit(chunk)
        seconds += time.perf_counter() - start
    pairs = np.column_stack([y[5 * size :], found])
    stretches = np.split(pairs, range(5 * size, len(pairs), 5 * size))
    return np.mean([adjusted_rand_score(*pair.T) for pair in stretches]), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chunks", type=int, help="the most of each stream")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # real streams repeat rows
    streams, results, n_rows = load(STREAMS), {}, 0
    for X, y, size in streams.values():
        k, end = len(set(y)), arguments.chunks and arguments.chunks * size
        X, y = X[:end].astype(float), y[:end]
        n_rows += len(X)
        for name, models in contestants(k, size, X[: 5 * size], arguments.seed).items():
            best = max(follow(model, X, y, size) for model in models)
            results.setdefault(name, []).append(best)
    table("Drifting streams", "", *streams, "Mean", "Rows a second")
    for name, found in results.items():
        figures, seconds = np.transpose(found)
        cells = (f"{figure:.2f}" for figure in (*figures, figures.mean()))
        row(name, *cells, f"{rounded(n_rows / seconds.sum(), 2):,.0f}")
