"""Write models that are past every warm-up, for later releases to open.

Run it with the oldest supported dependencies: newer ones read what those wrote.
"""

import json
import pickle

import numpy as np
import pandas as pd
from sklearn.preprocessing import StandardScaler

import skstream
from skstream import (
    BFR,
    EMM,
    EMGaussianMixture,
    EMMDetector,
    FBPCluStream,
    KMedoids,
    ReclusteredEMM,
    SplineTrajectoryKMeans,
    SplineTrajectoryMixture,
    StreamPipeline,
    TemporalClusterer,
    fit_stream,
    save,
)

from .helpers import three_groups
from .stored_models import FOLDER, own_score

N_STORED = 13  # chunks learned before storing; two more follow
RETURNING = {
    "columns": (0, 1, 2),
    "interleaved": True,
    "max_open": 300,
    "random_state": 0,
}


def scaled(model):
    return StreamPipeline([("scale", StandardScaler()), ("last", model)], warm_up=500)


MAKERS = {
    "mixture": lambda: EMGaussianMixture(3, random_state=0),
    "gappy": lambda: EMGaussianMixture(
        3, covariance_type="diag", decay=1e-3, reseed=False, random_state=0
    ),
    "kmedoids": lambda: KMedoids(3, max_samples=100, random_state=0),
    "fbp": lambda: FBPCluStream(3, window_size=4, random_state=0),
    "bfr": lambda: BFR(3, threshold=1.5, outliers="flag", random_state=0),
    "emm": lambda: EMM(3.0, decay=1e-3, max_states=12),
    "interleaved": lambda: EMM(3.0, interleaved=True),
    "clock": lambda: FBPCluStream(
        3, window_size="4h", max_micro_clusters=8, random_state=0
    ),
    "fading": lambda: EMGaussianMixture(3, decay=0.01, random_state=0),
    "trajectory": lambda: SplineTrajectoryKMeans(3, random_state=0),
    "returning": lambda: SplineTrajectoryKMeans(
        3, n_splines=6, center_subjects=True, **RETURNING
    ),
    "growth": lambda: SplineTrajectoryMixture(
        3, n_splines=6, covariates=[3], **RETURNING
    ),
    "detector": lambda: EMMDetector(sensitivity=2),
    "unwarmed": lambda: EMMDetector(warm_up=4600, sensitivity=2),
    "temporal": lambda: TemporalClusterer(BFR(3, random_state=0)),
    "reclustered": lambda: ReclusteredEMM(EMM(3.0), n_clusters=3, random_state=0),
    "pipeline": lambda: scaled(EMGaussianMixture(3, reseed=False, random_state=0)),
    "checkpoint": lambda: scaled(BFR(3, random_state=0)),
}
ATTRIBUTES = (
    *("cluster_centers_", "cluster_counts_", "means_", "covariances_", "weights_"),
    *("medoid_indices_", "state_ids_", "state_groups_", "n_retained_", "frozen_"),
)


def chunks_for(name):
    """Return chunks of 350 rows, so that an odd number of them ends in a window."""
    X, groups = three_groups(350 * 16)
    X = X[:, :4].round(3)
    if name == "gappy":
        X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    if name in ("detector", "unwarmed"):
        X = X[:, :2]
    if name == "kmedoids":
        X = X.astype(object)
        X[:, 3] = np.array(["red", "green", "blue"])[groups]
    if name in ("returning", "growth"):  # 400 subjects, who come and go
        ids = np.arange(len(X)) % 100 + np.arange(len(X)) // 1400 * 100
        times, noise = np.arange(len(X)) // 100 % 14, X - 15 * groups[:, None]
        X = np.c_[ids, times, ids % 3 * 20 * times + ids % 7 + noise[:, 0], noise[:, 1]]
    parts = np.split(np.arange(len(X)), 16)[: N_STORED + 2]
    if name == "interleaved":
        ids = np.char.add("device ", (np.arange(len(X)) % 50).astype(str))
        return [{"X": X[rows], "sequence_ids": ids[rows]} for rows in parts]
    if name == "clock":
        times = pd.date_range("2024", periods=len(X), freq="h", tz="Europe/Paris")
        return [pd.DataFrame(X[rows], times[rows]) for rows in parts]
    return [X[rows] for rows in parts]


def describe(model, rows, score):
    """Return what a model holds, and what it says of some rows."""
    rows = rows["X"] if isinstance(rows, dict) else rows
    found = {name: getattr(model, name) for name in ATTRIBUTES if hasattr(model, name)}
    if isinstance(model, EMMDetector):
        return {"scores": model.anomaly_scores_.round(9).tolist()}
    found |= {"predict": model.predict(rows[:40]), "score": score(model, rows)}
    if getattr(model, "interleaved", False) and hasattr(model, "curves"):
        found |= {"curves": model.curves([1, 6]), "counts": model.subject_counts_}
    elif getattr(model, "interleaved", False):
        found["open"] = model.current_states([f"device {i}" for i in range(51)])
    if isinstance(model, FBPCluStream):
        found["slot"] = model.summarize(256, 1024).centers
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def answers(model, name, score=own_score):
    """Describe a stored model, and again once it has learned the other chunks."""
    chunks = chunks_for(name)
    before = describe(model, chunks[-1], score)
    fit_stream(model, chunks[N_STORED:])
    labels = (
        model.alarms_ if isinstance(model, EMMDetector) else model.labels_
    ).tolist()
    return {
        "before": before,
        "labels": labels,
        "after": describe(model, chunks[-1], score),
    }


def write():
    folder = FOLDER / "mature" / skstream.__version__.rpartition(".")[0]
    folder.mkdir(parents=True)
    expected = {}
    for name, make in MAKERS.items():
        path, chunks = folder / f"{name}.skstream", chunks_for(name)[:N_STORED]
        if name == "checkpoint":
            model = fit_stream(make(), chunks, checkpoint=path)
        else:
            save(model := fit_stream(make(), chunks), path)
            path.with_suffix(".pickle").write_bytes(pickle.dumps(model))
        expected[name] = answers(model, name)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write()
