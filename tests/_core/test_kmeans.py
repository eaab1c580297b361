import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans, kmeans_plusplus

from skstream._core import kmeans
from skstream._core.distances import nearest
from skstream._core.labels import match_by_centers, match_by_members

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("d", [1, 4, 7])
def test_nearest_equals_brute_force(d):
    X = np.random.default_rng(d).normal(size=(300, d))
    labels, squares = nearest(X, X[:5])
    assert_array_equal(labels, cdist(X, X[:5]).argmin(axis=1))
    assert_allclose(squares, cdist(X, X[:5]).min(axis=1) ** 2)


@pytest.mark.parametrize(("n", "k"), [(1, 1), (3, 5), (80, 2), (80, 12)])
def test_seeds_equal_scikit_learns_wherever_the_origin(n, k):
    rng = np.random.default_rng(k)
    X, weights = rng.normal(size=(n, 3)), rng.random(n)
    seed = int(np.random.default_rng(0).integers(2**31))
    theirs, _ = kmeans_plusplus(X, min(k, n), sample_weight=weights, random_state=seed)
    ours = kmeans.seed_centers(X + 1e8, weights, k, np.random.default_rng(0)) - 1e8
    assert_allclose(ours, np.resize(theirs, (k, 3)), atol=1e-7)


def test_lloyd_equals_scikit_learn():
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(100, 2)), rng.random(100)
    ours = kmeans.lloyd(X, weights, X[:4])
    theirs = KMeans(4, init=X[:4], tol=0).fit(X, sample_weight=weights)
    assert_allclose(ours.centers, theirs.cluster_centers_)
    assert ours.inertia == pytest.approx(theirs.inertia_)


def test_relocate_escapes_where_lloyd_is_stuck():
    X, start = np.c_[[0.0, 1, 10, 11, 20, 21]], np.c_[[0.0, 1, 15]]
    assert kmeans.lloyd(X, np.ones(6), start).inertia == pytest.approx(101)
    assert kmeans.relocate(X, np.ones(6), start).inertia == pytest.approx(1.5)


def test_one_label_moves_far_rather_than_all_a_little():
    old, new = np.c_[[0.0, 10, 20]], np.c_[[10.0, 20, 30]]
    assert_array_equal(match_by_centers(old, np.ones(3), new, np.ones(3)), [2, 0, 1])


def test_following_members_puts_a_new_cluster_last():
    order = match_by_members(np.array([0, 0, 0, 1]), np.array([2, 2, 0, 1]), 2, 3)
    assert_array_equal(order, [2, 1, 0])
