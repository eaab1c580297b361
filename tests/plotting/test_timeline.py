from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal

from skstream import BFR, EMM, FBPCluStream
from skstream.datasets import make_regime_streams
from skstream.plotting import TimelineDisplay, cluster_colors

from .helpers import colors, places, render, ticks

pytestmark = pytest.mark.filterwarnings("error")
X = np.array([[0.0], [5.0], [np.nan], [9.0], [5.0], [0.0]])
DAYS = pd.date_range("2024-03-28", periods=6, name="$day_$")


def drawn_labels(display):
    names = np.array(ticks(display.ax_.yaxis))
    return names[places(display.labels_)[:, 1].astype(int)].tolist()


def test_the_latest_chunk_has_the_surprise_before_it_was_learned():
    model = EMM().fit(X)
    display = TimelineDisplay.from_estimator(model)
    assert drawn_labels(display) == ["0", "1", "none", "2", "1", "0"]
    assert_array_equal(colors(display.labels_), cluster_colors(model.labels_))
    assert_array_equal(display.scores_.get_ydata(), model.surprise_)


def test_new_rows_are_scored_by_a_model_with_gaps_in_its_ids():
    model = EMM().fit(X).remove_states([1])
    display = TimelineDisplay.from_estimator(model, X)
    assert drawn_labels(display) == ["0", "2", "none", "2", "2", "0"]
    assert_array_equal(display.scores_.get_ydata(), model.surprise(X))


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.to_period("D"),
        DAYS.tz_localize("UTC").tz_convert("Europe/Paris"),
        list(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").to_pydatetime()),
        pl.Series(DAYS.to_numpy()).dt.replace_time_zone("UTC"),
        [date(2024, 3, 28) + timedelta(i) for i in range(6)],
    ],
    ids=["naive", "periods", "zoned", "objects", "polars", "dates"],
)
def test_dates_of_every_kind(times):
    display = render(TimelineDisplay.from_estimator(EMM().fit(X), times=times))
    assert_allclose(places(display.labels_)[:, 0], date2num(DAYS), rtol=1e-12)


def test_dates_are_written_in_their_own_zone():
    times = pd.date_range("2024-01-01 15:00", periods=6, freq="h", tz="Asia/Tokyo")
    display = render(TimelineDisplay.from_estimator(EMM().fit(X), times=times))
    assert ticks(display.axes_[1].xaxis)[0] == "15:00"


def test_every_span_of_dates_has_ticks():
    display = TimelineDisplay.from_estimator(EMM().fit(X), times=DAYS)
    for days in np.geomspace(1e-4, 1e5, 150):
        display.ax_.set_xlim(20_000, 20_000 + days)
        assert 2 <= len(display.axes_[1].get_xticks()) <= 12


def test_an_index_serves_as_times_if_it_can():
    def lower(index):
        frame = pd.DataFrame(X, index=index)
        return render(TimelineDisplay.from_estimator(EMM().fit(frame), frame)).axes_[1]

    assert lower(DAYS).get_xlabel() == "$day_$"
    durations = lower(pd.to_timedelta(range(6), "h"))
    assert durations.get_xlabel() == "time (hours)"
    assert_array_equal(durations.lines[0].get_xdata(), range(6))
    for index in (None, list("abcdef"), DAYS[::-1]):
        assert lower(index).get_xlabel() == "row"


@pytest.mark.parametrize(
    "times", [DAYS[:5], DAYS[::-1], list("abcdef"), [0, 1, 2, 3, 4, np.nan], 3]
)
def test_bad_times_are_refused(times):
    with pytest.raises(ValueError, match="times must"):
        TimelineDisplay.from_estimator(EMM().fit(X), times=times)


def test_thinning_a_million_rows_keeps_a_lone_visit_and_its_peak():
    rows = np.tile([[0.0], [5.0]], (500_000, 1))
    rows[654_321] = 99
    model = EMM().fit(rows)
    display = TimelineDisplay.from_estimator(model)
    marks, line = places(display.labels_), display.scores_.get_xydata()
    assert max(len(marks), len(line)) < 3100
    assert marks[marks[:, 1] == 2].tolist() == [[654_321, 2]]
    assert line[line[:, 1].argmax()].tolist() == [654_321, model.surprise_.max()]


def test_windows_are_numbered_from_the_start_of_the_stream():
    streams, _ = make_regime_streams(20, window_size=10, random_state=0)
    model = FBPCluStream(3, window_size=10, random_state=0).fit(streams[:125])
    display = TimelineDisplay.from_estimator(model.partial_fit(streams[125:]))
    assert drawn_labels(display) == list(map(str, model.window_labels_))
    assert_array_equal(display.scores_.get_data(), [range(12, 20), model.novelty_])

    frame = pd.DataFrame(streams, index=pd.date_range("2024", periods=200))[:195]
    display = TimelineDisplay.from_estimator(model, frame)
    assert drawn_labels(display) == list(map(str, model.predict_windows(frame)))
    assert_array_equal(display.scores_.get_xdata(), frame.index[:190:10])
    unseen = TimelineDisplay.from_estimator(model, frame + 1)
    assert_array_equal(unseen.scores_.get_ydata(), model.novelty(frame + 1))
    with pytest.raises(ValueError, match="latest call has no labelled window"):
        TimelineDisplay.from_estimator(model.partial_fit(streams[:3]))


@pytest.mark.parametrize("window_size", [24, "1D"])
def test_the_oddest_days_that_were_learned_stand_out_by_date(window_size):
    hours = pd.date_range("2024-01-01", periods=24 * 80, freq="h", tz="Asia/Tokyo")
    values = np.random.default_rng(0).normal(size=(len(hours), 5))
    frame = pd.DataFrame(values + 9 * (hours.day_of_week > 4)[:, None], hours)
    frame.loc["2024-02-14":"2024-02-15"] -= 20
    model = FBPCluStream(3, window_size=window_size, random_state=0).fit(frame)
    days, scores = render(
        TimelineDisplay.from_estimator(model, frame)
    ).scores_.get_data()
    assert_array_equal(days, hours[::24].tz_convert(None))
    assert np.flatnonzero(scores > 5 * np.median(scores)).tolist() == [44, 45]
    assert_array_equal(TimelineDisplay.from_estimator(model).scores_.get_xdata(), days)


def test_windows_by_the_clock_take_the_times_of_rows_with_holes():
    hours = pd.date_range("2024-01-01 05:00", periods=115, freq="h").delete(
        slice(30, 70)
    )
    values = np.random.default_rng(0).normal(size=(len(hours), 5))
    model = FBPCluStream(1, window_size="1D").fit(values, timestamps=hours)
    display = render(TimelineDisplay.from_estimator(model, values, times=hours))
    assert drawn_labels(display) == ["0", "0", "none", "0", "0"]
    assert_array_equal(display.scores_.get_xdata(), pd.date_range("2024", periods=5))


def test_a_model_without_time_is_refused():
    with pytest.raises(ValueError, match=r"must be an EMM.*got BFR"):
        TimelineDisplay.from_estimator(BFR(1).fit([[0.0], [1.0]]))
