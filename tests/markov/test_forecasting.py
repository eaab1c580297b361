import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstream import EMM
from skstream.datasets import make_markov_stream
from skstream.markov import MarkovChain


@pytest.mark.parametrize("n_steps", [0, 1, 2, 3, 7, 500])
def test_a_forecast_is_a_row_of_the_matrix_power(emm, n_steps):
    power = np.linalg.matrix_power(emm.transition_matrix(), n_steps)
    assert_allclose([emm.forecast(n_steps, state) for state in range(3)], power)
    assert_allclose(emm.forecast(n_steps), power[2])
    assert emm.forecast_state(n_steps, 0) == power[0].argmax()
    assert_allclose(emm.forecast_row(n_steps, 0), power[0] @ emm.cluster_centers_)
    assert_allclose(emm.end_sequence().forecast(n_steps + 1), power[0])


def test_forecast_equals_remm(reference):
    data = reference("emm")
    emm = EMM(**data.expected["traffic"]["params"]).fit(data.table("traffic"))
    assert_allclose(
        emm.forecast(2, 1), data.expected["traffic"]["two_steps_from_state_1"]
    )


def test_a_far_forecast_of_a_cycle_keeps_its_phase():
    assert MarkovChain().fit([0, 1, 2, 0]).forecast_state(10**15 + 1) == 2


def test_forecasts_need_no_dense_matrix():
    chain = MarkovChain().fit(np.arange(200_000))
    assert chain.forecast_state(3, state=10) == 13
    assert_array_equal(chain.sample(3, state=10), [11, 12, 13])


def test_the_expected_row_skips_features_that_a_state_lacks():
    emm = EMM().fit([[0, 0], [10, np.nan], [0, 0], [20, 4], [0, 0]])
    assert_allclose(emm.forecast_row(), [15, 4])


def test_bad_forecasts(emm):
    with pytest.raises(ValueError, match=r"Unknown state 7.*0, 1, 2"):
        emm.forecast(state=7)
    with pytest.raises(ValueError, match="one id"):
        emm.sample(state=[0, 1])
    with pytest.raises(ValueError, match="n_steps"):
        emm.forecast(0, state=-1)


@pytest.mark.kernels
def test_samples_teach_the_same_model():
    emm = EMM(6.0).fit(make_markov_stream(random_state=0)[0])
    X, states = emm.sample(5000, state=-1, random_state=0)
    assert states[0] == 0
    assert_array_equal(emm.predict(X), states)
    assert_allclose(
        MarkovChain().fit(states).transition_matrix(),
        emm.transition_matrix(),
        atol=0.04,
    )
    assert_allclose((X - emm.cluster_centers_[states]).std(axis=0), 1, rtol=0.1)
    assert_array_equal(emm.sample(5000, state=-1, random_state=0)[0], X)


def test_samples_stay_positive_under_kl():
    X = np.random.default_rng(0).lognormal(size=(100, 3))
    assert EMM(0.5, metric="kl").fit(X).sample(500, random_state=0)[0].min() > 0


@pytest.mark.parametrize("prior", [0, 1e-3, 1])
@pytest.mark.parametrize(
    "labels",
    [
        [0, 1, 2, 0, 1, 2],
        [0, 0, 1, 0, 2],
        np.random.default_rng(0).integers(0, 20, 300),
        np.repeat([0, 1, 2, 0], [5000, 20_000, 1000, 1]),
        [0, 1, 0, 1, 2, 2, -1, 0, 3, 4, 3, -1, *[5] * 3000, 2],
    ],
    ids=["periodic", "absorbing", "dense", "slow", "slow and reducible"],
)
def test_the_stationary_distribution_is_the_long_run(labels, prior):
    chain = MarkovChain().fit(labels)
    power = (np.eye(chain.n_states_) + chain.transition_matrix(prior)) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    expected = chain.state_counts_ @ power / chain.state_counts_.sum()
    assert_allclose(chain.stationary_distribution(prior), expected, atol=1e-7)
