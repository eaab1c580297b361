import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstream import EMM
from skstream.datasets import make_markov_stream
from skstream.markov import MarkovChain

from . import twin


@pytest.mark.kernels
@pytest.mark.parametrize("decay", [0, 0.05, 4])
def test_surprise_equals_the_twin(decay):
    labels = np.random.default_rng(0).integers(-1, 9, 200)
    chain = MarkovChain(decay=decay)
    found = [chain.partial_fit(part).surprise_ for part in np.array_split(labels, 7)]
    assert_allclose(np.concatenate(found), twin.surprise(labels, decay), atol=1e-12)


def test_a_new_state_adds_bits_for_its_distance():
    X = [[0, 0], [0, 0], [0, 0], [np.nan, np.nan], [8, 0]]
    expected = [0, 1, np.log2(2 / (1 + 2 / 3)), 0, 2 * np.log2(4) + 2 * np.log2(8 / 2)]
    assert_allclose(EMM(2).fit(X).surprise_, expected)


@pytest.mark.kernels
def test_surprise_is_taken_before_each_row_is_learned():
    X = np.random.default_rng(0).uniform(0, 4, (60, 2))
    X[20], X[30, 0] = np.nan, np.nan
    emm = EMM().fit(X[:1])
    for row in X[1:, None]:
        asked = emm.surprise(row, state=None)
        assert_allclose(emm.partial_fit(row).surprise_, asked)


@pytest.mark.parametrize("decay", [0, 0.01])
def test_unseen_orders_and_unseen_values_stand_out(decay):
    X, _ = make_markov_stream(
        1200, transitions=np.roll(np.eye(4), 1, 1), random_state=0
    )
    test = np.delete(X[1000:], 50, axis=0)  # a step is skipped
    test[100] += 100
    test[150] += 1e4
    emm = EMM(5.0, decay=decay).fit(X[:1000])
    for bits in (emm.surprise(test), emm.partial_fit(test).surprise_):
        assert_array_equal(np.argsort(-bits)[:3], [150, 100, 50])
        assert bits[50] > 3 * np.delete(bits, [50, 100, 150]).max()


def test_surprise_is_finite_at_the_extremes():
    X = [[0, np.nan], [np.nan, 1], [1e100, -1e100], [np.nan, np.nan], [0, 0]]
    for emm in (EMM(1e-300), EMM(1e300), EMM(decay=5000)):
        assert np.isfinite([emm.fit(X).surprise_, emm.surprise(X)]).all()
        assert np.isfinite(emm.fade(1e9, 1).surprise(X)).all()
    assert emm.surprise(np.empty((0, 2))).shape == (0,)


def test_the_derwent_flood_and_its_eve_stand_out(reference):
    X = reference("emm").table("derwent")
    flood = X.iloc[:, 0].argmax()
    bits = EMM(3).fit((X - X.mean()) / X.std()).surprise_
    assert {flood - 1, flood} <= set(365 + np.argsort(-bits[365:])[:5])
