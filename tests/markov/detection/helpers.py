"""Streams for the detector, and ways to read its answers."""

import numpy as np

from skstream import EMMDetector


def noise(n_rows=3000, d=1, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, d))


def waves(n_rows=3000, periods=(50,), seed=0):
    angles = 2 * np.pi * np.arange(n_rows)[:, None] / np.array(periods)
    return np.sin(angles) + 0.05 * noise(n_rows, len(periods), seed)


def awkward(n_rows=1500, seed=0):
    """A wave with a fault, a cycle with a swap, and features late or constant."""
    rng = np.random.default_rng(seed)
    X = np.c_[
        waves(n_rows, seed=seed), np.arange(n_rows) % 3, noise(n_rows, 3, seed + 1)
    ]
    X[:450, 2], X[:650, 3], X[:, 4] = np.nan, 7.0, -2.0
    X[700, 0], X[800:840, 0], X[[541, 542], 1] = 1e6, 0.0, [2, 1]
    X[rng.random(X.shape) < 0.03], X[600:620] = np.nan, np.nan
    return X


def alarm_rows(X, **params):
    return np.flatnonzero(EMMDetector(**params).fit(X).alarms_).tolist()


def outputs(model, chunks):
    """Feed the chunks, and join each of the attributes that describe them."""
    names = "anomaly_scores_", "alarms_", "alarm_features_", "alarm_windows_"
    found = [
        [getattr(model, name) for name in names]
        for chunk in chunks
        if model.partial_fit(chunk) and len(chunk)
    ]
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]
