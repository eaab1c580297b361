"""Models pickled by the release that had no snapshots and no novelty."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from skstream import FBPCluStream, fit_stream

from .data import plots_of, rain

STORED = Path(__file__).parent / "stored" / "before_snapshots.pickle"


@pytest.mark.parametrize("name", ["no_window", "warming_up", "with_reserve", "merged"])
@pytest.mark.filterwarnings("ignore:The slot from")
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


@pytest.mark.parametrize("n_rows", [119, 120])
def test_a_model_of_0_9_that_ran_ahead_of_summer_time_continues(n_rows):
    """Release 0.9 put each of these rows a step late, and 23:00 in the next day."""
    model = pickle.loads(STORED.with_name("summer_time.pickle").read_bytes())[n_rows]
    times = pd.date_range("2024-03-25", periods=240, freq="2h", tz="Europe/Paris")
    levels = 50.0 * (times.day_of_year % 2).to_numpy()
    model.partial_fit(levels[n_rows:, None], timestamps=times[n_rows:])
    assert model.n_windows_ == 20
    assert adjusted_rand_score(levels[120:], model.labels_[-120:]) == 1


def test_a_stored_model_keeps_its_merges_and_its_smoothing(monkeypatch):
    chunks = np.split(rain(), 6)
    old = FBPCluStream(2, window_size=12, max_micro_clusters=5, random_state=0)
    expected = fit_stream(clone(old).set_params(merge="nearest", n_splines=4), chunks)
    with monkeypatch.context() as patch:
        patch.setattr("skstream.__version__", "0.5.0")
        stored = fit_stream(clone(expected), chunks[:2]).set_params(n_splines="auto")
        stored._params = stored.get_params()
        del stored.merge, stored._params["merge"]
        stored = pickle.dumps(stored)
    model = fit_stream(pickle.loads(stored), chunks[2:])
    assert model.merge == "nearest"
    assert_array_equal(model.micro_centers_, expected.micro_centers_)
    assert (
        fit_stream(old, chunks).micro_counts_.tolist() != model.micro_counts_.tolist()
    )


def test_an_old_checkpoint_resumes_under_the_new_default(monkeypatch, tmp_path):
    chunks, model = np.split(rain(), 6), FBPCluStream(2, random_state=0)
    with monkeypatch.context() as patch:
        patch.setattr("skstream.__version__", "0.5.0")
        old = clone(model).set_params(merge="nearest")
        fit_stream(old, chunks[:2], checkpoint=tmp_path / "file")
    fit_stream(model, chunks, checkpoint=tmp_path / "file")
    assert (model.merge, model.n_windows_) == ("nearest", 20)
