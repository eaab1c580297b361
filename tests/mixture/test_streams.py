import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from skstream import EMGaussianMixture
from skstream.datasets import make_drifting_stream

from ..helpers import feed
from .cases import X, each_type, with_gaps

CENTERS = np.array([[0, 0, 0], [12, 0, 0], [0, 12, 0], [22, 10, 5.0]])


def blobs(which, n_rows, seed=0, p=None):
    rng = np.random.default_rng(seed)
    return rng.normal(CENTERS[rng.choice(which, n_rows, p=p)])


def assert_found(model, which):
    labels = model.predict(CENTERS[which])
    assert_allclose(model.means_[labels], CENTERS[which], atol=0.4)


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
    model = EMGaussianMixture(2, init=[0, 300], decay=0.1, reseed=False)
    model.fit(np.vstack([X, X + 999]))
    far = model.means_[1]
    feed(model, [X] * 60)
    assert_array_equal(model.means_[1], far)
    assert np.isfinite(model.score(X + 999))


@each_type
@pytest.mark.parametrize("decay", [0, 0.001])
@pytest.mark.parametrize("size", [50, 3000])
def test_a_component_that_first_appears_late_is_found(kind, decay, size):
    model = EMGaussianMixture(4, covariance_type=kind, decay=decay, random_state=0)
    before = model.partial_fit(blobs([0, 1, 2], 3000)).predict(blobs([0, 1, 2], 300))
    feed(model, np.split(blobs([0, 1, 2, 3], 6000, seed=1), 6000 // size))
    assert_found(model, [0, 1, 2, 3])
    after = model.predict(blobs([0, 1, 2], 300))
    assert set(after) <= set(before)
    assert (after == before).mean() > 0.66  # one blob had two labels


@pytest.mark.parametrize("begin", ["fit", "partial_fit"])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_dead_component_is_reseeded(begin, missing):
    model = EMGaussianMixture(3, decay=0.002, random_state=0)
    labels = getattr(model, begin)(blobs([0, 1, 2], 2000)).predict(CENTERS[:3])
    feed(model, np.split(blobs([0, 1], 6000, seed=1), 20))
    assert model.weights_[labels[2]] < 1e-3
    feed(model, np.split(with_gaps(blobs([0, 1, 3], 4000, seed=2), missing), 20))
    assert_found(model, [0, 1, 3])
    assert_array_equal(model.predict(CENTERS[[0, 1, 3]]), labels)


def test_a_rare_late_component_is_found():
    model = EMGaussianMixture(3, random_state=0).partial_fit(blobs([0, 1], 2000))
    feed(model, np.split(blobs([0, 1, 3], 20_000, 1, p=[0.48, 0.48, 0.04]), 40))
    assert_found(model, [0, 1, 3])
    assert model.weights_.min() == pytest.approx(0.04, abs=0.015)


@pytest.mark.parametrize("decay", [0, 0.002])
def test_reseeding_leaves_a_sound_mixture_alone(decay):
    models = [
        EMGaussianMixture(4, decay=decay, reseed=reseed, random_state=0)
        for reseed in (True, False)
    ]
    for model in models:
        feed(model, np.split(blobs([0, 1, 2, 3], 30_000), 60))
    assert_array_equal(models[0].covariances_, models[1].covariances_)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rarest", [7500, 600])
def test_one_pass_of_60_000_rows_whatever_the_seed(seed, rarest):
    sizes = [15_000 - rarest, *[7500] * 6, rarest]
    rows, _ = make_blobs(sizes, 2 + seed, random_state=seed)
    online, batch = (EMGaussianMixture(8, random_state=seed) for _ in range(2))
    feed(online, np.split(rows, 120))
    assert online.score(rows) > batch.fit(rows).score(rows) - 0.02


def test_a_stream_sorted_by_cluster_ends_with_every_cluster():
    model = EMGaussianMixture(4, random_state=0)
    for j in range(4):
        feed(model, np.split(blobs([j], 3000, seed=j), 6))
    assert_found(model, [0, 1, 2, 3])
    assert_allclose(model.weights_, 0.25, atol=0.03)
