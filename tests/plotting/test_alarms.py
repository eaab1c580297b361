"""TimelineDisplay of a detector."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from skstream import EMMDetector
from skstream.plotting import TimelineDisplay

from ..markov.detection.helpers import noise, waves
from .helpers import places, render, ticks

pytestmark = pytest.mark.filterwarnings("error")
DATES = pd.date_range("2024", periods=1000, freq="h", name="hour")
CALM = pd.Series(waves(1000)[:, 0], DATES, name="$load_$")
SPIKED = CALM.mask(DATES[600] == DATES, 4)


def test_the_series_its_score_and_its_alarms_are_drawn_by_date():
    model = EMMDetector().fit(SPIKED)
    display = render(TimelineDisplay.from_estimator(model, SPIKED))
    assert_array_equal(display.series_[0].get_ydata(), SPIKED)
    assert_array_equal(display.scores_.get_ydata(), model.anomaly_scores_)
    assert_allclose(
        places(display.alarms_),
        [[date2num(DATES[600]), model.anomaly_scores_[600]]],
        rtol=1e-12,
    )
    assert [ax.get_ylabel() for ax in display.axes_] == ["$load_$", "anomaly score"]
    assert (display.axes_[1].get_xlabel(), display.level) == ("hour", 1)


def test_other_rows_of_the_same_length_are_scored_anew_and_not_learned():
    model = EMMDetector().fit(CALM)
    before = pickle.dumps(model)
    display = TimelineDisplay.from_estimator(model, SPIKED)
    assert pickle.dumps(model) == before
    assert np.flatnonzero(display.labels).tolist() == [600]
    assert_array_equal(display.scores, model.partial_fit(SPIKED).anomaly_scores_)


@pytest.mark.parametrize("start", [0, 550])
def test_a_stream_or_its_last_chunk_shows_the_alarms_that_it_raised(start):
    model = EMMDetector().partial_fit(SPIKED[:550]).partial_fit(SPIKED[550:])
    display = TimelineDisplay.from_estimator(model, SPIKED[start:])
    assert_array_equal(
        display.scores, EMMDetector().fit(SPIKED).anomaly_scores_[start:]
    )


def test_without_rows_there_is_only_the_score():
    display = render(
        TimelineDisplay.from_estimator(EMMDetector().fit(SPIKED), times=DATES)
    )
    assert len(display.axes_) == len(places(display.alarms_)) == 1


def test_many_features_get_lanes_with_the_alarming_one_first():
    X = noise(8000, 10)
    X[5001, 9], X[:, 0], X[:, 1], X[::7, 2] = 12, 3, np.nan, np.nan
    display = render(TimelineDisplay.from_estimator(EMMDetector().fit(X), X))
    assert ticks(display.ax_.yaxis)[0] == "feature 9"
    assert display.ax_.get_title("right") == "8 of 10 features"
    assert 5001 in display.series_[0].get_xdata()
    assert places(display.alarms_)[:, 0].tolist() == [5001]


def test_a_pipeline_shows_the_alarms_of_its_fit():
    X = np.c_[SPIKED, noise(1000)]
    pipeline = make_pipeline(PCA(whiten=True), EMMDetector()).fit(X)
    display = TimelineDisplay.from_estimator(pipeline, X)
    assert_array_equal(display.scores, pipeline[-1].anomaly_scores_)
    assert display.ax_.get_ylabel() == "feature (transformed)"
