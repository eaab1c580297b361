"""Data with three clusters, and the estimators that should find them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import AgglomerativeClustering, Birch, KMeans
from sklearn.datasets import make_blobs
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from skstream import BFR, EMGaussianMixture
from skstream.datasets import make_regime_streams, make_trajectories
from skstream.partition import KMedoids

X, GROUPS = make_blobs(90, centers=[[0, 0], [14, 0], [7, 12]], random_state=0)
STREAMS = make_regime_streams(24, window_size=6, n_streams=8, random_state=0)[0]

POINT_MODELS = {
    "kmeans": KMeans(3, random_state=0),
    "gaussian": GaussianMixture(3, random_state=0),
    "ward": AgglomerativeClustering(3),
    "birch": Birch(n_clusters=3),
    "bfr": BFR(3, random_state=0),
    "em": EMGaussianMixture(3, random_state=0),
    "kmedoids": KMedoids(3, random_state=0),
    "pipeline": Pipeline(
        [
            ("skip", "passthrough"),
            ("rest", make_pipeline(StandardScaler(), KMeans(3, random_state=0))),
        ]
    ),
}
each_point_model = pytest.mark.parametrize(
    "model", POINT_MODELS.values(), ids=POINT_MODELS
)


def long_table():
    """Sixty subjects with text ids, their rows shuffled."""
    rows = make_trajectories(60, noise=2.0, random_state=0)[0]
    frame = pd.DataFrame(
        np.random.default_rng(0).permutation(rows), columns=["id", "time", "response"]
    )
    return frame.assign(id=[f"s{i:.0f}" for i in frame["id"]])
