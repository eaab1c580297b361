"""Draw the manual's pictures, from generated data and data that packages bundle."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image
from sklearn.datasets import load_iris, make_blobs
from statsmodels import datasets

from skstream import (
    BFR,
    EMM,
    EMGaussianMixture,
    EMMDetector,
    FBPCluStream,
    KMedoids,
    SplineTrajectoryKMeans,
    plotting,
)
from skstream.datasets import make_regime_streams, make_trajectories


def panels(mosaic, height=4.0, **options):
    size = (10, height)
    return plt.subplot_mosaic(mosaic, figsize=size, layout="constrained", **options)


def emm():
    macro = datasets.macrodata.load_pandas().data
    X = macro[["unemp", "tbilrate"]].set_axis(["unemployment", "interest"], axis=1)
    X.index = pd.period_range("1959Q1", periods=len(X), freq="Q", name="quarter")
    model = EMM(threshold=2.5).fit(X)
    figure, axes = panels("ab;ac", 4.4)
    plotting.StateGraphDisplay.from_estimator(model, X, ax=axes["a"])
    timeline = [axes["b"], axes["c"]]
    plotting.TimelineDisplay.from_estimator(model, times=X.index, ax=timeline)
    return figure


def anomalies():
    months = datasets.elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
    dates = pd.date_range("1950", periods=len(months), freq="MS", name="month")
    sea = pd.DataFrame({"sea temperature (°C)": months}, dates)
    detector = EMMDetector(warm_up=240, sensitivity=1.5).fit(sea)
    figure, axes = panels("a;b", 4.0)
    plotting.TimelineDisplay.from_estimator(detector, sea, ax=[axes["a"], axes["b"]])
    return figure


def trajectories():
    rows, _ = make_trajectories(150, mean_visits=10, noise=8, random_state=0)
    X = pd.DataFrame(rows, columns=["patient", "day", "blood pressure"])
    model = SplineTrajectoryKMeans(3, columns=list(X), random_state=0).fit(X)
    figure, axes = panels("ab")
    plotting.TrajectoryDisplay.from_estimator(model, X, max_subjects=45, ax=axes["a"])
    plotting.SubjectsDisplay.from_estimator(model, X, max_subjects=6, ax=axes["b"])
    return figure


def mixture():
    X = load_iris(as_frame=True).data
    model = EMGaussianMixture(3, random_state=0).fit(X)
    figure, axes = panels("abc;abd", 3.6, width_ratios=[3, 3, 2])
    plotting.MixtureDisplay.from_estimator(
        model, X, features=[2, 3], membership="soft", ax=axes["a"]
    )
    plotting.MixtureDisplay.from_estimator(model, X, features=[2], ax=axes["b"])
    plotting.MixtureHistoryDisplay.from_estimator(model, ax=[axes["c"], axes["d"]])
    return figure


def bfr():
    rng = np.random.default_rng(0)
    blobs, _ = make_blobs(20_000, centers=[[0, 0], [9, 1], [3, 8]], random_state=0)
    X = rng.permutation(np.vstack([blobs, rng.uniform(-7, 15, (60, 2))]))
    model = BFR(3, batch_size=2000, random_state=0).fit(X)
    return plotting.BFRDisplay.from_estimator(model).figure_


def kmedoids():
    X = load_iris(as_frame=True).data
    model = KMedoids(3, metric="manhattan", random_state=0).fit(X)
    figure, axes = panels("ab", 3.6)
    plotting.ClusterDisplay.from_estimator(model, X, features=[2, 1], ax=axes["a"])
    plotting.SilhouetteDisplay.from_estimator(model, X, ax=axes["b"])
    return figure


def fbp():
    X, _ = make_regime_streams(80, separation=4, noise=1.5, random_state=0)
    model = FBPCluStream(3, random_state=0).fit(X)
    figure, axes = panels("abc;ddd;eee", 5.0, height_ratios=[2, 1, 1])
    boxplots, timeline = [axes[name] for name in "abc"], [axes["d"], axes["e"]]
    plotting.FunctionalBoxplotDisplay.from_estimator(model, ax=boxplots)
    plotting.TimelineDisplay.from_estimator(model, ax=timeline)
    return figure


def choosing():
    centers = [[0, 0], [8, 1], [2, 7], [10, 9]]
    X, _ = make_blobs(300, centers=centers, random_state=0)
    model, ks = KMedoids(random_state=0), range(1, 8)
    figure, axes = panels("ab;cd", 6.4)
    plotting.GapDisplay.from_estimator(
        model, X, ks, n_refs=10, random_state=0, ax=[axes["a"], axes["b"]]
    )
    plotting.SilhouetteSearchDisplay.from_estimator(model, X, ks[1:], ax=axes["c"])
    plotting.StabilityDisplay.from_estimator(
        model, X, ks[1:], n_replicates=6, subsample=0.8, random_state=0, ax=axes["d"]
    )
    return figure


def save_small(figure, path):
    """Write a PNG of 256 colours, which takes a third of the space."""
    figure.savefig(path, dpi=90)
    plt.close(figure)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    images = Path(__file__).resolve().parents[1] / "images"
    parser.add_argument("folder", nargs="?", type=Path, default=images)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (emm, anomalies, trajectories, mixture, bfr, kmedoids, fbp, choosing):
        path = folder / f"{draw.__name__}.png"
        save_small(draw(), path)
        print(path)
