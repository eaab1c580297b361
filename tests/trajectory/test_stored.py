"""Models pickled by the first release, with what that release answered."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

STORED = Path(__file__).parent / "stored" / "format1.pickle"


@pytest.mark.parametrize("name", ["waiting", "warming up", "streaming", "fitted"])
def test_a_stored_model_gains_the_new_attributes_and_continues(name):
    case = pickle.loads(STORED.read_bytes())[name]
    model, grid = case["model"], case["grid"]
    assert model.id_column_ == 0
    if name != "waiting":
        curves, lower, upper = model.curves(grid, confidence=0.9)
        assert_allclose(curves, case["curves"])
        assert (lower < upper).all()
        assert_array_equal(model.time_range_, case["time_range"])
        assert model.observation_counts_.sum() == case["n_observations"]
        assert (model.stop_reason_, model.n_changes_) == ("converged", -1)
        assert np.isfinite(model.bic_)
    assert_array_equal(model.partial_fit(case["rows"]).labels_, case["next_labels"])
    assert_allclose(model.curves(grid), case["next_curves"], rtol=1e-6)
    assert model.n_changes_ == 0
