"""Trajectories and functional boxplots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstream import FBPCluStream, SplineTrajectoryKMeans, SplineTrajectoryMixture
from skstream.datasets import make_regime_streams, make_trajectories
from skstream.functional import functional_boxplot
from skstream.plotting import (
    FunctionalBoxplotDisplay,
    SubjectsDisplay,
    TrajectoryDisplay,
    cluster_colors,
)

from .helpers import labels, outline, remark, render

ROWS = make_trajectories(90, random_state=0)[0]
VISITS = pd.DataFrame(ROWS, columns=["ID", "Time", "Response"])
STREAMS = make_regime_streams(32, window_size=10, random_state=0)[0]


@pytest.fixture(scope="module")
def model():
    return SplineTrajectoryKMeans(3, random_state=0).fit(VISITS)


def test_curves_and_bands_are_the_models(model):
    display = TrajectoryDisplay.from_estimator(model, confidence=0.8)
    grid = model.time_grid()
    for i, (first, last) in enumerate(model.time_spans_):
        times = display.curves_[i].get_xdata()
        assert_array_equal(times, grid[(first <= grid) & (grid <= last)])
        curve, *band = np.array(model.curves(times, confidence=0.8))[:, i]
        assert_allclose(display.curves_[i].get_ydata(), curve)
        assert_array_equal(display.curves_[i].get_color(), cluster_colors(i))
        assert_allclose(outline(display.bands_[i], times), band)
    assert labels(display.ax_) == ("Time", "Response")
    assert not TrajectoryDisplay.from_estimator(model, confidence=None).bands_
    with pytest.raises(ValueError, match="confidence must be"):
        TrajectoryDisplay.from_estimator(model, confidence=95)


@pytest.mark.parametrize("kind", [TrajectoryDisplay, SubjectsDisplay])
@pytest.mark.parametrize("make", [SplineTrajectoryKMeans, SplineTrajectoryMixture])
def test_a_curve_stops_with_its_clusters_data(make, kind):
    # Those who decline drop out at time 4. Their line would reach -35.
    scores = np.repeat([28 - np.arange(10) / 9, 28 - 7 * np.arange(10)], [20, 10], 0)
    scores += np.random.default_rng(0).normal(0, 0.3, scores.shape)
    scores[20:, 5:] = np.nan
    fitted = make(2, random_state=0).fit(scores)
    assert fitted.time_spans_.tolist() == [[0, 9], [0, 4]]
    display = render(kind.from_estimator(fitted, scores))
    assert display.curves_[-1].get_xdata().max() == pytest.approx(4, abs=0.05)
    assert display.ax_.get_ylim()[0] > -3


def test_a_shape_is_drawn_at_each_subjects_own_level():
    rows = np.arange(5) + np.c_[[0, 10, 50]]
    fitted = SplineTrajectoryKMeans(1, center_subjects=True).fit(rows)
    display = SubjectsDisplay.from_estimator(fitted, rows, subjects=[0, 1, 2])
    assert_allclose([c.get_ydata()[0] for c in display.curves_], [0, 10, 50], atol=1e-6)


def test_a_smoother_without_bands_is_drawn_without():
    smoother = pytest.importorskip("pygam").ExpectileGAM(expectile=0.8)
    model = SplineTrajectoryKMeans(1, smoother=smoother, n_init=1).fit(VISITS[:200])
    display = TrajectoryDisplay.from_estimator(model)
    assert (len(display.curves_), len(display.bands_)) == (1, 0)


def test_the_sample_has_whole_subjects_of_every_cluster(model):
    X = VISITS[(model.labels_ > 0) | (VISITS["ID"] == model.subject_labels_.argmin())]
    display = TrajectoryDisplay.from_estimator(model, X[::-1], max_subjects=7)
    assert [subject.label for subject in display.subjects] == [0, 1, 1, 1, 2, 2, 2]
    assert remark(display) == f"7 of {X['ID'].nunique()} subjects"
    for line, subject in zip(display.subjects_, display.subjects, strict=True):
        own = VISITS["ID"] == subject.id
        assert sorted(line.get_xydata().tolist()) == sorted(ROWS[own, 1:].tolist())
        assert (np.diff(line.get_xdata()) >= 0).all()
        assert_array_equal(line.get_color(), cluster_colors(model.labels_[own][0]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [pd.Timestamp("2020", tz="UTC"), pd.Timedelta(0)])
def test_dates_and_durations(start):
    X = VISITS[:400].assign(Time=start + pd.to_timedelta(VISITS["Time"][:400], "D"))
    model = SplineTrajectoryKMeans(2, random_state=0).fit(X)
    name = "Time (days)" if isinstance(start, pd.Timedelta) else "Time"
    for kind in (TrajectoryDisplay, SubjectsDisplay):
        display = render(kind.from_estimator(model, X, max_subjects=2))
        assert display.ax_.get_xlabel() == name
        days = display.curves_[0].get_xydata()[:, 0]
        step, own = np.ptp(ROWS[:400, 1]) / 199, ROWS[:400, 1][model.labels_ == 0]
        assert np.ptp(days) == pytest.approx(np.ptp(own), abs=2 * step)
        assert days[0] - step <= display.subjects_[0].get_xydata()[0, 0] <= days[-1]


def test_chosen_subjects_of_a_wide_table_with_gaps():
    rows = [[0, 1, 2], [0, np.nan, 2], [9, 8, 7], [9, 8, 7], [np.nan] * 3]
    X = pd.DataFrame(rows, index=["a", "$b_$", "c", "d", "e"])
    model = SplineTrajectoryKMeans(2, times=[0, 10, 20], random_state=0).fit(X)
    display = render(SubjectsDisplay.from_estimator(model, X, subjects=["$b_$", "e"]))
    label = model.labels_[1]
    titles = [panel.get_title() for panel in display.axes_]
    assert titles == [f"$b_$: cluster {label}", "e: no observation"]
    assert display.subjects_[0].get_xydata().tolist() == [[0, 0], [20, 2]]
    times, curve = display.curves_[0].get_data()
    assert_array_equal(curve, model.curves(times)[label])
    assert display.curves_[1] is None
    with pytest.raises(ValueError, match="'z', which is not in X"):
        SubjectsDisplay.from_estimator(model, X, subjects=["z"])
    with pytest.raises(ValueError, match="1 to 100 subjects"):
        SubjectsDisplay.from_estimator(model, X, subjects=[])


def five_curves(boxplot):
    x, median = boxplot.median.get_data()
    low, high = (line.get_ydata() for line in boxplot.whiskers)
    box_low, box_high = outline(boxplot.box, x)
    return np.array([low, box_low, median, box_high, high])


def test_boxplots_are_the_macro_clusters_on_one_scale():
    model = FBPCluStream(3, window_size=10, random_state=0).fit(STREAMS)
    display = FunctionalBoxplotDisplay.from_estimator(model)
    assert_allclose(list(map(five_curves, display.boxplots_)), model.cluster_centers_)
    assert len({panel.get_ylim() for panel in display.axes_}) == 1
    largest = FunctionalBoxplotDisplay.from_estimator(model, max_panels=1)
    assert largest.labels.tolist() == [model.cluster_counts_.argmax()]
    assert "1 largest of 3" in largest.ax_.get_title()


def test_a_time_slot_takes_the_colours_of_the_macro_clusters():
    X = np.repeat([0.0, 0, 0, 0, 9, 0, 9, 9], 10)[:, None] + np.arange(8)
    model = FBPCluStream(2, window_size=10, random_state=0).fit(X)
    display = FunctionalBoxplotDisplay.from_estimator(model, start=4)
    assert_allclose(
        list(map(five_curves, display.boxplots_)), model.summarize(4).centers
    )
    high, low = model.window_labels_[4:6]
    drawn = [boxplot.median.get_color() for boxplot in display.boxplots_]
    assert_array_equal(drawn, cluster_colors([high, low]))
    assert display.ax_.get_title() == f"like cluster {high}\n3 windows from 4 to 7"


def test_empty_clusters_and_slots_are_not_drawn():
    X = np.array([[1.0, 2], [1, 2], [np.nan, np.nan]])
    model = FBPCluStream(2, window_size=1).partial_fit(X)
    (boxplot,) = render(FunctionalBoxplotDisplay.from_estimator(model)).boxplots_
    assert np.ptp(boxplot.median.get_xdata()) > 0
    with pytest.raises(ValueError, match="keeps nothing of the windows from 2 to 2"):
        FunctionalBoxplotDisplay.from_estimator(model, start=2)


def test_a_boxplot_of_curves_shows_its_outliers():
    curves = [[0, 0], [1, 1], [2, 2], [3, 3], [4, 40]]
    display = FunctionalBoxplotDisplay.from_curves(curves)
    assert_allclose(
        five_curves(display.boxplots_[0]), functional_boxplot(curves).curves
    )
    assert [line.get_ydata().tolist() for line in display.outliers_] == [[4, 40]]
