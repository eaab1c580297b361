"""One small case per estimator, and ways to feed and compare models."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from skstream import (
    BFR,
    EMM,
    EMGaussianMixture,
    FBPCluStream,
    KMedoids,
    ReclusteredEMM,
    SplineTrajectoryKMeans,
    SplineTrajectoryMixture,
    StreamPipeline,
    TemporalClusterer,
)

CLUSTERERS = {
    "emm": lambda: EMM(threshold=8.0),
    "trajectory": lambda: SplineTrajectoryKMeans(3, random_state=0),
    "growth": lambda: SplineTrajectoryMixture(3, random_state=0),
    "mixture": lambda: EMGaussianMixture(3, random_state=0),
    "bfr": lambda: BFR(3, random_state=0),
    "kmedoids": lambda: KMedoids(3, random_state=0),
    "fbp": lambda: FBPCluStream(3, window_size=4, random_state=0),
}
WRAPPERS = {
    "temporal": lambda: TemporalClusterer(CLUSTERERS["bfr"]()),
    "reclustered": lambda: ReclusteredEMM(EMM(8.0), n_clusters=3, random_state=0),
    "pipeline": lambda: StreamPipeline(
        [("scale", StandardScaler()), ("bfr", CLUSTERERS["bfr"]())], warm_up=50
    ),
}


MAKERS = CLUSTERERS | WRAPPERS


def each_estimator(*, but=(), having="fit", allow_nan=None):
    names = [
        name
        for name, make in MAKERS.items()
        if name not in but
        and hasattr(make(), having)
        and allow_nan in (None, get_tags(last_step(make())).input_tags.allow_nan)
    ]
    return pytest.mark.parametrize("make", [MAKERS[n] for n in names], ids=names)


def skip_if_sklearn_misreads(table):
    """Earlier releases of scikit-learn see no names in the frames of a later polars."""
    if type(table).__module__.startswith("polars"):
        frame = sys.modules["polars"].DataFrame({"a": [0.0]})
        if not hasattr(StandardScaler().fit(frame), "feature_names_in_"):
            pytest.skip("this scikit-learn does not know this polars")


def last_step(model):
    return model[-1] if isinstance(model, Pipeline) else model


def set_everywhere(model, name, value):
    """Set a parameter of a model or, if it wraps others, of those."""
    keys = [key for key in model.get_params() if key.rpartition("__")[2] == name]
    keys = [key for key in keys if "__" in key] or keys
    return model.set_params(**dict.fromkeys(keys, value))


def three_groups(n_rows=240, seed=0):
    """Rows in runs of four, which every estimator should put in three groups."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(rng.permutation(n_rows // 4) % 3, 4)
    return 15.0 * groups[:, None] + rng.normal(size=(n_rows, 7)), groups


def feed(model, chunks):
    """Learn the chunks and return the labels that they got."""
    return np.concatenate([model.partial_fit(chunk).labels_ for chunk in chunks])


def leaves(value):
    if isinstance(value, BaseEstimator):
        return [leaf for part in learned(value).values() for leaf in part]
    if isinstance(value, tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


def learned(model):
    """Copy all that a model has learned."""
    if isinstance(model, Pipeline):
        return {name: leaves(step) for name, step in model.steps}
    names = sorted(n for n in vars(model) if n.endswith("_") or n == "_state")
    return {n: [np.array(x) for x in leaves(getattr(model, n))] for n in names}


def assert_same(first, second):
    assert first.keys() == second.keys()
    for name in first:
        for a, b in zip(first[name], second[name], strict=True):
            assert_array_equal(a, b, err_msg=name)


def state_bytes(model):
    return sum(np.asarray(leaf).nbytes for leaf in leaves(last_step(model)._state))
