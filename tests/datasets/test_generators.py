from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from skstream import datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_the_seed_decides_the_data(name):
    make = getattr(datasets, name)
    make = partial(make, means=[[0], [1]]) if "mixture" in name else make
    first, again, other = (make(30, random_state=seed)[0] for seed in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    with pytest.raises(ValueError, match="at least 1"):
        make(0)


def test_markov_stream_follows_its_matrix():
    matrix = [[0.1, 0.9, 0], [0, 0.5, 0.5], [0.7, 0, 0.3]]
    X, states = datasets.make_markov_stream(
        30_000, n_states=3, transitions=matrix, noise=0, random_state=0
    )
    counts = np.bincount(3 * states[:-1] + states[1:]).reshape(3, 3)
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), matrix, atol=0.02)
    assert pdist(np.unique(X, axis=0)).min() >= 10
    with pytest.raises(ValueError, match="sum to 1"):
        datasets.make_markov_stream(n_states=1, transitions=[[2]])


def test_gaussian_mixture_follows_its_parameters():
    covariances = [np.eye(2), [[4, 3], [3, 4]]]
    X, y = datasets.make_gaussian_mixture(
        40_000,
        means=[[0, 0], [5, 6]],
        covariances=covariances,
        weights=[0.2, 0.8],
        random_state=0,
    )
    assert y.mean() == pytest.approx(0.8, abs=0.01)
    assert_allclose(X[y == 1].mean(axis=0), [5, 6], atol=0.05)
    assert_allclose(np.cov(X[y == 1].T), covariances[1], atol=0.1)


def test_drift_is_the_distance_travelled():
    X, _ = datasets.make_drifting_stream(50, n_clusters=1, drift=7, noise=0)
    assert np.linalg.norm(X[-1] - X[0]) == pytest.approx(7)


def test_regimes_set_each_windows_level():
    X, regimes = datasets.make_regime_streams(9, noise=0, random_state=0)
    assert_allclose(X[::30, 0], 10 * regimes)
    assert_array_equal(np.bincount(regimes), [3, 3, 3])


def test_trajectories_have_their_shapes_and_irregular_visits():
    X, groups = datasets.make_trajectories(noise=0, random_state=0)
    ids, days, values = X[np.argsort(X[:, 1], kind="stable")].T
    constant, sine, sigmoid = (values[groups[ids.astype(int)] == j] for j in range(3))
    assert set(constant) == {100}
    assert_allclose([sine.max(), sine.min()], [156, 84], atol=0.5)
    assert (np.diff(sigmoid) <= 0).all()
    assert set(ids[days == 0]) == set(range(300))
    assert len(set(np.bincount(ids.astype(int)))) > 10


def test_subjects_have_their_own_levels_and_slopes():
    plain = datasets.make_trajectories(2000, random_state=0)[0]
    X = datasets.make_trajectories(
        2000, level_spread=8, slope_spread=3, random_state=0
    )[0]
    assert np.array_equal(X[:, :2], plain[:, :2])
    own = np.split((X - plain * [0, 0, 1])[:, 1:], np.flatnonzero(np.diff(X[:, 0])) + 1)
    lines = [np.polyfit(rows[:, 0] / 365, rows[:, 1], 1, full=True) for rows in own]
    assert max(line[1].sum() for line in lines) < 1e-18
    assert np.std([line[0] for line in lines], axis=0) == pytest.approx(
        [3, 8], rel=0.05
    )
