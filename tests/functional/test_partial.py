"""A window that lacks some time steps counts on the others alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score

from skstream import FBPCluStream

from ..helpers import assert_same, feed, learned
from . import twin
from .data import REGIMES, X, plots_of, with_lost_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def four_weeks(start="2024-01-01"):
    """Hourly rows with a daytime hump, of 100 on weekdays and 70 at weekends."""
    times = pd.date_range(start, periods=28 * 24, freq="h")
    height = np.where(times.day_of_week < 5, 100.0, 70.0)
    hump = height * np.maximum(np.sin(np.pi * (times.hour.to_numpy() - 6) / 14), 0)
    noise = np.random.default_rng(0).normal(size=(len(times), 6))
    return pd.DataFrame(hump[:, None] + noise, times)


def daily(n_clusters=2, **params):
    return FBPCluStream(n_clusters, window_size="1D", random_state=0, **params)


LOST_ROWS = {
    "a start at 13:00": np.arange(13),
    "an evening": 9 * 24 + np.arange(13, 24),
    "a midday": 9 * 24 + np.arange(8, 18),
    "every other morning": np.flatnonzero(np.arange(28 * 24) % 48 < 11),
    "a fifth of all": np.random.default_rng(1).choice(28 * 24 - 1, 134, replace=False),
}


@pytest.mark.parametrize("lost", LOST_ROWS)
@pytest.mark.parametrize("start", ["2024-01-01", "2024-01-07"], ids=["Mon", "Sun"])
@pytest.mark.parametrize("params", [{}, {"max_micro_clusters": 4}], ids=len)
def test_partial_days_take_no_cluster_and_move_no_centre(lost, start, params):
    whole = four_weeks(start)
    frame = whole.drop(whole.index[LOST_ROWS[lost]])
    model = daily(**params).fit(frame)
    assert model.cluster_counts_.tolist() == [20, 8]
    assert_array_equal(model.labels_, frame.index.day_of_week > 4)
    assert_array_equal(model.predict(frame), model.labels_)
    # The noise has a deviation of 1, and the two kinds of day are 30 apart.
    expected = daily(**params).fit(whole).cluster_centers_
    assert_allclose(model.cluster_centers_, expected, atol=2)


def test_a_partial_day_is_no_more_novel_than_a_whole_one():
    frame = four_weeks()
    model = daily().fit(frame[: 21 * 24])
    monday = frame[21 * 24 : 22 * 24]
    (whole,) = model.novelty(monday)
    assert model.novelty(monday[13:])[0] == pytest.approx(whole, rel=0.3)
    assert model.novelty(monday[13:])[0] == model.partial_fit(monday[13:]).novelty_[0]


def test_an_odd_day_cannot_hide_beside_one_that_saw_only_the_night():
    frame = four_weeks()
    model = daily().fit(frame[22:-24])
    holiday = frame[-24:] * 0
    assert model.novelty(holiday)[0] > 20 * np.median(model.novelty_)


def test_a_stream_of_office_hours_is_compared_on_those():
    whole = four_weeks()
    model = daily().fit(whole.between_time("09:00", "17:00"))
    assert model.cluster_counts_.tolist() == [20, 7]  # the last day is unfinished
    centers = model.cluster_centers_
    assert_array_equal(centers[..., :9], centers[..., [9] * 9])
    assert_array_equal(model.predict(whole), whole.index.day_of_week > 4)
    assert set(model.predict(whole.between_time("20:00", "23:00"))) == {-1}
    later = model.partial_fit(four_weeks("2024-01-29"))
    assert later.cluster_counts_.tolist() == [40, 16]
    assert_allclose(later.cluster_centers_, daily().fit(whole).cluster_centers_, atol=2)


@pytest.mark.kernels
def test_clusters_and_slots_are_means_of_what_was_seen():
    rows = with_lost_rows()
    plots = plots_of(rows)
    model = FBPCluStream(
        3, window_size=6, max_micro_clusters=9, n_splines=None, random_state=0
    ).fit(rows)
    labels = model.window_labels_
    assert adjusted_rand_score(REGIMES, labels) == 1
    centers = [np.nanmean(plots[labels == j], axis=0) for j in range(3)]
    assert_allclose(model.cluster_centers_, centers)
    distances = [[twin.distance(plot, c) for c in centers] for plot in plots]
    assert_allclose(model.window_distances(rows), distances)
    slot = model.summarize(16, 28, n_clusters=1)
    assert_allclose(slot.centers[0], np.nanmean(plots[16:28], axis=0))


@given(
    cuts=st.lists(st.integers(0, len(X)), max_size=8),
    seed=st.integers(0, 99),
    fraction=st.sampled_from([0.02, 0.3, 0.8]),
    max_age=st.sampled_from([None, 2]),
)
def test_any_chunking_gives_the_same_state(cuts, seed, fraction, max_age):
    rows = with_lost_rows(seed, fraction)
    states = []
    for chunks in ([rows], np.split(rows, sorted(cuts))):
        model = FBPCluStream(
            2, window_size=6, max_micro_clusters=4, max_age=max_age, random_state=0
        )
        feed(model, chunks)
        assert np.isfinite([*model.cluster_centers_, *model.micro_centers_]).all()
        model._state = model._state._replace(macro=None)  # it follows the calls
        states.append({"state": learned(model)["_state"]})
    assert_same(*states)
