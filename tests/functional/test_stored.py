"""Models pickled by the release that had no snapshots and no novelty."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from .data import plots_of

STORED = Path(__file__).parent / "stored" / "before_snapshots.pickle"


@pytest.mark.parametrize("name", ["no_window", "warming_up", "with_reserve", "merged"])
def test_an_old_model_continues_and_gains_snapshots(name):
    cases = pickle.loads(STORED.read_bytes())
    case, X = cases[name], cases["rows"]
    model, n, plots = case["model"], case["n_rows"] // 6, plots_of(X)
    assert_array_equal(model.novelty_, np.full(n, np.nan))
    assert model.snapshot_times_.tolist() == sorted({0, n})
    if n:
        slot = model.summarize(n // 2, n, 1)
        assert (slot.start, slot.stop, slot.counts.tolist()) == (0, n, [n])

    model.partial_fit(X[case["n_rows"] :])
    assert_array_equal(model.labels_, case["next_labels"])
    assert_allclose(model.micro_centers_, case["next_micro_centers"])
    assert_allclose(model.novelty_, clone(model).fit(X).novelty_[n:])
    for start, stop in [(0, 12), (12, 27)]:
        slot = model.summarize(start, stop, 1)
        assert slot.counts.tolist() == [stop - start]
        assert_allclose(slot.centers[0], plots[start:stop].mean(axis=0))
