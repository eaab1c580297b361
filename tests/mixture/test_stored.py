"""Models pickled by the first release, with what it made of 300 more rows."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

STORED = pickle.loads((Path(__file__).parent / "stored/release1.pickle").read_bytes())
ROWS = np.array(STORED.pop("rows"))


@pytest.mark.parametrize("stage", STORED)
def test_a_stored_model_continues_as_it_would_have(stage):
    stored, means, covariances, mdl = STORED[stage]
    model = pickle.loads(stored).partial_fit(ROWS)
    if stage == "online":  # it now looks ahead, and pools
        assert_allclose(model.means_, means, atol=0.02)
        assert_allclose(model.covariances_, covariances, atol=0.1)
    else:
        # That release added 1e-8 of the overall variance of 57 to each of its own.
        assert_allclose(model.means_, means, rtol=1e-7)
        assert_allclose(model.covariances_, covariances, atol=6e-7)
        assert model.mdl_ == pytest.approx(mdl)
    for _ in range(10):
        model.partial_fit(np.vstack([ROWS, [np.nan, 0.0]]))
    assert_allclose(model.means_, means, atol=0.3)


def test_history_that_was_not_recorded_is_nan():
    model = pickle.loads(STORED["batch"][0])
    history = model.history_
    assert_array_equal(history["log_likelihood"], [*model.lower_bounds_[1:], np.nan])
    assert np.isnan([history["mdl"], history["fisher"]]).all()
