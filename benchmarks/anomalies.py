"""Print how well, how quietly and how fast EMMDetector finds anomalies, beside peers.

The series are those of `../shared/reference`, or else a generated one. The detector
has its defaults but for the warm-up. Each peer gets the best of its settings.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import stumpy
from labelled import FOLDER, Series, altered, detect, load, mean_area, nab_score
from measure import best_time, lead, rounded, row, stream, table
from river import anomaly, preprocessing
from scipy.signal import lfilter
from sklearn.covariance import EmpiricalCovariance
from sklearn.ensemble import IsolationForest

from skstream import EMMDetector
from skstream.markov._detection.alarms import Event, raise_alarms


def left_profile(series, width, normalize):
    """Give each row the distance from the window that it ends to any earlier one."""
    x = series.X[:, 0] / (series.X[: series.warm_up].std() or 1)
    profile = stumpy.stumpi(x, width, egress=False, normalize=normalize)
    return np.pad(np.nan_to_num(profile.left_P_, posinf=0), (width - 1, 0))


def forest(series, width):
    padded = np.pad(series.X, ((width - 1, 0), (0, 0)), "edge")
    windows = np.hstack([padded[k : k + len(series.X)] for k in range(width)])
    model = IsolationForest(random_state=0).fit(windows[: series.warm_up])
    return -model.score_samples(windows)


def trees(series, rescale):
    """Run HalfSpaceTrees within the warm-up's limits, or behind a running scaler."""
    X, start, model = (
        series.X,
        series.X[: series.warm_up],
        anomaly.HalfSpaceTrees(seed=0),
    )
    if rescale:
        model = preprocessing.MinMaxScaler() | model
    else:
        X = (X - start.min(axis=0)) / np.maximum(np.ptp(start, axis=0), 1e-9)
    scores = []
    for values in X.tolist():
        x = dict(enumerate(values))
        scores.append(model.score_one(x))
        model.learn_one(x)
    return np.array(scores, float)


def mahalanobis(series):
    start = series.X[: series.warm_up]
    X = series.X / np.maximum(start.std(axis=0), 1e-9)
    return EmpiricalCovariance().fit(X[: len(start)]).mahalanobis(X)


PEERS = {
    "Left matrix profile (stumpy)": [
        partial(left_profile, width=width, normalize=normalize)
        for width in (16, 64, 128)
        for normalize in (False, True)
    ],
    "`IsolationForest`": [partial(forest, width=width) for width in (1, 16, 64)],
    "river `HalfSpaceTrees`": [partial(trees, rescale=flag) for flag in (False, True)],
    "Mahalanobis distance": [mahalanobis],
}


def best_nab(score, series):
    """Return NAB's score at the best level, with the detector's rule for events."""
    scores = [score(s) * (np.arange(len(s.X)) >= s.warm_up) for s in series]
    levels = np.quantile(np.concatenate(scores), 1 - np.geomspace(1e-4, 0.1, 25))
    return max(
        nab_score([raise_alarms(Event(), x, level)[1] for x in scores], series)
        for level in levels
    )


def quality(sets):
    nab, smap, msl, skab = sets
    table("Labelled anomalies", "", "NAB score", "SMAP", "MSL", "SKAB")
    areas = (
        mean_area([detect(s, adapt=adapt).anomaly_scores_ for s in series], series)
        for series, adapt in ((smap, True), (msl, True), (skab, False))
    )
    found = nab_score([detect(s).alarms_ for s in nab], nab)
    row("`EMMDetector`", f"{found:.1f}", *(f"{area:.3f}" for area in areas))
    for name, settings in PEERS.items():
        cells = [f"{max(best_nab(score, nab) for score in settings):.1f}"]
        for series in (smap, msl, skab):
            if "profile" in name and series[0].X.shape[1] > 1:
                cells.append("")
            else:
                best = max(mean_area(map(score, series), series) for score in settings)
                cells.append(f"{best:.3f}")
        row(name, *cells)


def robustness(nab):
    changes = ("reversed", "cropped", "thinned")
    copies = [nab, *([altered(s, how) for s in nab] for how in changes)]
    table("NAB score of altered copies", "`sensitivity`", "as it is", *changes)
    for sensitivity in (0.5, 0.8, 1, 1.25, 2):
        scores = (
            nab_score([detect(s, sensitivity=sensitivity).alarms_ for s in c], c)
            for c in copies
        )
        row(sensitivity, *(f"{score:.1f}" for score in scores))


def false_alarms(n_rows):
    """Count alarms on noise, in many short streams and in one long one."""
    rng, widths = np.random.default_rng(0), (1, 3)
    table("Alarms in 100,000 rows of Gaussian noise", "", *(f"d = {d}" for d in widths))
    for name, length, carry, adapt in (
        ("White, streams of 10,000 rows", 10_000, 0, True),
        (f"White, one stream of {n_rows:,}", n_rows, 0, True),
        ("White, `adapt=False`", 10_000, 0, False),
        ("Autocorrelation 0.9, streams of 10,000", 10_000, 0.9, True),
    ):
        cells = []
        for d in widths:
            noise = rng.normal(size=(n_rows // length, length, d))
            models = map(
                EMMDetector(adapt=adapt).fit, lfilter([1], [1, -carry], noise, 1)
            )
            cells.append(
                f"{1e5 * np.mean([m.alarms_[500:].mean() for m in models]):.1f}"
            )
        row(name, *cells)


def speed(nab, skab):
    table(
        "Speed", "Features", "Rows a call", "Rows a second", "Against `HalfSpaceTrees`"
    )
    EMMDetector().fit(nab[0].X)  # compile
    for series in (nab, skab):
        X = np.concatenate([s.X / np.maximum(s.X.std(axis=0), 1e-9) for s in series])
        some = Series(X[:20_000], None, 500)
        peer = len(some.X) / best_time(partial(trees, some, False))
        for size in (10_000, 1000, 100, 1):
            rows = X[: 10_000 * size]
            ours = len(rows) / best_time(
                lambda rows=rows, size=size: stream(EMMDetector(), rows, size)
            )
            row(
                X.shape[1],
                f"{size:,}",
                f"{rounded(ours, 2):,.0f}",
                lead(ours / peer),
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generated", action="store_true", help="a quick check")
    warnings.simplefilter("ignore", UserWarning)  # stumpy's, on constant stretches
    if is_quick := parser.parse_args().generated or not FOLDER.exists():
        X = np.random.default_rng(0).normal(size=(1000, 1))
        X[600:610] += 8
        sets = [[Series(X, np.array([[580, 640]]), 150)]] * 4
    else:
        sets = [load(name) for name in ("nab", "smap", "msl", "skab")]
    speed(sets[0], sets[3])
    quality(sets)
    robustness(sets[0])
    false_alarms(10_000 if is_quick else 2_000_000)
