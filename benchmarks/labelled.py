"""Series with labelled anomalies, and how a detector is scored on them."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import average_precision_score

from skstream import EMMDetector

FOLDER = Path(__file__).parents[2] / "shared/reference/anomaly"
# In NAB's standard profile, beside 1 for a hit and 1 for a miss.
FALSE_ALARM = 0.11


class Series(NamedTuple):
    X: Any
    windows: Any  # the first and last row of each anomaly
    warm_up: int

    @property
    def labels(self):
        """Whether each row after the warm-up is anomalous."""
        rows = np.arange(self.warm_up, len(self.X))[:, None]
        return ((self.windows[:, 0] <= rows) & (rows <= self.windows[:, 1])).any(axis=1)


def probation(n_rows):
    """Return the length of NAB's warm-up."""
    return min(int(0.15 * n_rows), 750)


def load(name):
    """Return the series of nab, smap, msl or skab."""
    found = []
    with np.load(FOLDER / f"{name}.npz") as file:
        for key in sorted(key[:-7] for key in file if key.endswith("/values")):
            X = file[f"{key}/values"].astype(float)
            if name == "nab":
                windows, warm_up = file[f"{key}/windows"], probation(len(X))
            else:
                edges = np.diff(file[f"{key}/labels"].astype(int), prepend=0, append=0)
                windows = np.flatnonzero(edges).reshape(-1, 2) - [0, 1]
                warm_up = int(file[f"{key}/warm_up"])
            found.append(Series(X.reshape(len(X), -1), windows.reshape(-1, 2), warm_up))
    return found


def altered(series, how):
    """Return a copy of one of NAB's series: reversed, cropped or thinned."""
    (X, windows, _), n = series, len(series.X)
    X, windows = {
        "reversed": (X[::-1], (n - 1 - windows)[::-1, ::-1]),
        "cropped": (X[n // 5 :], windows - n // 5),
        "thinned": (X[::2], windows // 2),
    }[how]
    warm_up = probation(len(X))
    return Series(X, windows[windows.mean(axis=1) > warm_up], warm_up)


def detect(series, **params):
    """Fit a detector with the warm-up that a series prescribes."""
    return EMMDetector(warm_up=series.warm_up, **params).fit(series.X)


def mean_area(scores, series):
    """Return the mean area under precision-recall, after the warm-ups."""
    pairs = zip(scores, series, strict=True)
    return np.mean(
        [average_precision_score(s.labels, x[s.warm_up :]) for x, s in pairs]
    )


def _sigmoid(position):
    """Fall from 1, long before the end of a window at position 0, to -1 long after."""
    return 2 / (1 + np.exp(5 * position)) - 1 if position <= 3 else -1.0


def _points(alarms, windows):
    """Return a series' raw score: -1 for each window with no alarm."""
    earned, lost = np.full(len(windows), -1.0), 0.0
    for row in np.flatnonzero(alarms):
        if row < probation(len(alarms)):
            continue
        k = np.searchsorted(windows[:, 0], row, "right") - 1
        if k < 0:
            lost += FALSE_ALARM
            continue
        first, last = windows[k]
        if row > last:
            lost -= FALSE_ALARM * _sigmoid((row - last) / (last - first))
        else:
            position = (row - last - 1) / (last - first + 1)
            earned[k] = max(earned[k], _sigmoid(position) / _sigmoid(-1))
    return earned.sum() - lost


def nab_score(alarms, series):
    """Score the alarms of all series as NAB does: 0 for none, 100 for perfect ones."""
    n_windows = sum(len(one.windows) for one in series)
    points = sum(_points(a, one.windows) for a, one in zip(alarms, series, strict=True))
    return 100 * (points + n_windows) / (2 * n_windows)
