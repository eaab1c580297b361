import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from skstream import EMGaussianMixture
from skstream.datasets import make_drifting_stream

from ..helpers import feed

KINDS = ["full", "tied", "diag", "spherical"]
each_type = pytest.mark.parametrize("kind", KINDS)
X, Y = make_blobs(300, 3, centers=3, cluster_std=2.5, random_state=1)


def same_start(kind):
    precisions = dict(
        zip(
            KINDS,
            [[np.eye(3)] * 3, np.eye(3), np.ones((3, 3)), np.ones(3)],
            strict=True,
        )
    )
    return {
        "n_components": 3,
        "covariance_type": kind,
        "means_init": X[:3],
        "weights_init": [0.2, 0.3, 0.5],
        "precisions_init": np.array(precisions[kind]) / 9,
        "reg_covar": 0.0,
    }


@pytest.mark.kernels
@each_type
@pytest.mark.parametrize("stop", [{}, {"tol": 0, "max_iter": 3}])
def test_equals_scikit_learn_from_the_same_start(kind, stop):
    ours = EMGaussianMixture(**same_start(kind), **stop).fit(X)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        theirs = GaussianMixture(**same_start(kind), **stop).fit(X)
    names = "weights means covariances precisions precisions_cholesky n_iter converged"
    for name in [*names.split(), "lower_bound"]:
        a, b = getattr(ours, f"{name}_"), getattr(theirs, f"{name}_")
        assert np.shape(a) == np.shape(b)
        assert_allclose(a, b, rtol=1e-8, err_msg=name)
    for name in ("predict", "predict_proba", "score_samples", "score", "aic", "bic"):
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-7)
    assert ours.mdl_ == pytest.approx(theirs.bic(X) / 2) == ours.mdl(X)


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5, 7])
@pytest.mark.parametrize("seed", range(3))
def test_restarts_reach_the_reference(reference, number, seed):
    data, name = reference("mixture"), f"example{number}"
    rows, expected = data.table(name), data.expected[name]
    model = EMGaussianMixture(
        expected["n_components"], n_init=10, tol=1e-10, max_iter=2000, random_state=seed
    ).fit(rows)
    assert model.score(rows) * len(rows) == pytest.approx(
        expected["log_likelihood"], abs=1e-3
    )
    assert model.mdl_ == pytest.approx(expected["mdl"], abs=1e-3)
    assert model.fisher_ == pytest.approx(expected["fisher"], rel=2e-3)


@each_type
def test_fisher_distances_and_samples_follow_the_covariances(kind):
    model = EMGaussianMixture(3, covariance_type=kind, random_state=0).fit(X)
    c, w, means = model.covariances_, model.weights_, model.means_
    matrices = {"full": c, "tied": [c] * 3}.get(kind)
    matrices = np.array([np.eye(3) * v for v in c] if matrices is None else matrices)
    within, between = (
        np.tensordot(w, matrices, 1),
        np.cov(means.T, aweights=w, bias=True),
    )
    assert model.fisher_ == pytest.approx(np.trace(np.linalg.solve(within, between)))
    gaps = X - means[1]
    squares = np.einsum("ij,jk,ik->i", gaps, np.linalg.inv(matrices[1]), gaps)
    assert_allclose(model.transform(X)[:, 1] ** 2, squares)
    rows, labels = model.sample(60_000)
    assert_allclose(np.bincount(labels) / 60_000, w, atol=0.01)
    assert_allclose(rows[labels == 1].mean(axis=0), means[1], atol=0.1)
    assert_allclose(np.cov(rows[labels == 1].T), matrices[1], atol=0.3)


@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(KINDS),
    init=st.sampled_from(["random", "kmeans"]),
)
def test_no_batch_step_lowers_the_likelihood(seed, kind, init):
    model = EMGaussianMixture(
        4, covariance_type=kind, init=init, tol=0, max_iter=15, random_state=seed
    )
    assert np.diff(model.fit(X).lower_bounds_).min() > -1e-9


@pytest.mark.parametrize("init", ["kmeans", "pca", "random", [0, 1, 2]])
def test_every_start_finds_separated_groups(init):
    rows = np.random.default_rng(0).normal(
        20 * (np.arange(300) % 3)[:, None], 1, (300, 2)
    )
    model = EMGaussianMixture(
        3, init=init, n_init=10, tol=1e-6, max_iter=500, random_state=0
    )
    assert adjusted_rand_score(np.arange(300) % 3, model.fit_predict(rows)) == 1


def test_chosen_rows_start_with_the_covariance_of_all_data_about_them():
    model = EMGaussianMixture(2, init=[4, 9], tol=0, max_iter=1).fit(X)
    starts = [multivariate_normal(m, (X - m).T @ (X - m) / 300) for m in X[[4, 9]]]
    density = np.mean([start.pdf(X) for start in starts], axis=0)
    assert model.lower_bound_ == pytest.approx(np.log(density).mean())
    with pytest.raises(ValueError, match="beyond the 5 rows"):
        model.fit(X[:5])


@each_type
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_weights_equal_repeated_rows_from_the_same_start(kind, method):
    weights = np.arange(300) % 4
    weighted, repeated = (EMGaussianMixture(**same_start(kind)) for _ in range(2))
    getattr(weighted, method)(X, sample_weight=weights)
    getattr(repeated, method)(np.repeat(X, weights, axis=0))
    assert_allclose(weighted.covariances_, repeated.covariances_)
    assert weighted.mdl_ == pytest.approx(repeated.mdl_)


@pytest.mark.parametrize("decay", [0, 0.002])
def test_online_em_of_one_component_is_the_faded_mean_and_covariance(decay):
    rows = np.random.default_rng(0).normal(size=(7000, 2)).cumsum(axis=0)
    model = EMGaussianMixture(decay=decay, reg_covar=0)
    feed(model, np.split(rows, [10, 11, 300, 1500, 1501]))
    weights = 2.0 ** (-decay * np.arange(7000)[::-1])
    assert_allclose(model.means_[0], np.average(rows, axis=0, weights=weights))
    assert_allclose(model.covariances_[0], np.cov(rows.T, aweights=weights, bias=True))


@each_type
@pytest.mark.parametrize("seed", range(3))
def test_one_pass_is_nearly_as_good_as_batch(kind, seed):
    rows, _ = make_blobs(20_000, 4, centers=8, random_state=seed)
    online, batch = (
        EMGaussianMixture(8, covariance_type=kind, random_state=seed) for _ in range(2)
    )
    feed(online, np.split(rows, 100))
    assert online.score(rows) > batch.fit(rows).score(rows) - 0.02
    assert online.mdl_ == pytest.approx(online.mdl(rows), rel=0.01)


def test_decay_follows_drift():
    rows, labels = make_drifting_stream(20_000, drift=30, random_state=0)
    found = feed(EMGaussianMixture(3, decay=0.005, random_state=0), np.split(rows, 200))
    assert adjusted_rand_score(labels, found) > 0.99


def test_a_component_that_fades_away_stays_finite():
    model = EMGaussianMixture(2, init=[0, 300], decay=0.1).fit(np.vstack([X, X + 999]))
    far = model.means_[1]
    feed(model, [X] * 60)
    assert_array_equal(model.means_[1], far)
    assert np.isfinite(model.score(X + 999))


@each_type
@pytest.mark.parametrize(
    "extra", [np.full(300, 0.1), 3 * X[:, 0]], ids=["constant", "collinear"]
)
def test_a_redundant_column_keeps_the_partition(kind, extra):
    far = X + 30 * Y[:, None]
    rows = np.c_[far, extra + 90 * Y * (extra.std() > 1)]
    model = EMGaussianMixture(3, covariance_type=kind, random_state=0).fit(rows)
    assert adjusted_rand_score(Y, model.labels_) == 1


def test_the_floor_follows_each_features_unit():
    units = np.array([1e-7, 1.0, 1e9])
    plain, scaled = (
        EMGaussianMixture(3, init=[0, 1, 2]).fit(X * u) for u in (1, units)
    )
    assert_allclose(
        scaled.covariances_, plain.covariances_ * np.outer(units, units), rtol=1e-6
    )
    assert scaled.fisher_ == pytest.approx(plain.fisher_)


def test_a_start_far_wider_than_the_faded_data_is_not_singular():
    model = EMGaussianMixture(3, init=[0, 1, 2], decay=3000).partial_fit(X)
    assert_allclose(model.weights_ @ model.means_, X[-1])


def test_trouble_is_reported():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not EMGaussianMixture(3, max_iter=1).fit(X).converged_
    with pytest.raises(ValueError, match=r"singular.*reg_covar"):
        EMGaussianMixture(reg_covar=0).fit(np.c_[X, np.ones(300)])
    with pytest.warns(UserWarning, match=r"inflates the variance.*features \[2\]"):
        EMGaussianMixture(2).fit(np.vstack([X, [0, 0, 1e9]]))
