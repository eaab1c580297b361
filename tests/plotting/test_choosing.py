import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs

from skstream.model_selection import (
    Silhouettes,
    gap_statistic,
    silhouette_search,
    stability,
)
from skstream.plotting import (
    GapDisplay,
    SilhouetteDisplay,
    SilhouetteSearchDisplay,
    StabilityDisplay,
    cluster_colors,
)

from .helpers import colors, render, ticks

X = make_blobs(90, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)[0]
SEARCH = KMeans(random_state=0), X, [2, 3, 4]


def test_gap_and_elbow_curves_are_the_result():
    result = gap_statistic(*SEARCH, n_refs=3, random_state=0)
    display = render(GapDisplay.from_estimator(*SEARCH, n_refs=3, random_state=0))
    assert_allclose(display.elbow_.get_data(), [result.k_values, result.w])
    assert_allclose(display.gap_.get_ydata(), result.gap)
    ends = np.array(display.errors_.get_segments())[:, :, 1].T
    assert_allclose(ends, [result.gap - result.se, result.gap + result.se])
    assert display.ax_.get_legend().get_texts()[0].get_text() == "chosen: k = 3"
    elbow = GapDisplay(result).plot(kind="elbow")
    assert (len(elbow.axes_), elbow.gap_) == (1, None)


def test_mean_silhouettes_by_k_are_the_result():
    display = render(SilhouetteSearchDisplay.from_estimator(*SEARCH))
    assert_allclose(
        display.line_.get_data(), [[2, 3, 4], silhouette_search(*SEARCH).mean]
    )


@pytest.mark.parametrize("index", ["adjusted_rand", "fowlkes_mallows"])
def test_the_heat_map_is_the_agreement_of_the_runs(index):
    options = {"n_replicates": 3, "random_state": 0}
    display = render(StabilityDisplay.from_estimator(*SEARCH, index=index, **options))
    table = getattr(stability(*SEARCH, **options), index)
    assert_array_equal(display.image_.get_array(), table)
    assert display.image_.norm.vmin <= table.min()
    assert ticks(display.ax_.xaxis) == ["2", "3", "4"]
    assert display.ax_.get_xticks().tolist() == [1, 4, 7]


def draw_silhouettes(cluster, value):
    cluster, value = np.array(cluster), np.array(value)
    ids = np.arange(len(value))
    result = Silhouettes(cluster, cluster, value, ids, "subject", np.nanmean(value))
    return render(SilhouetteDisplay(result).plot())


def test_silhouettes_fall_within_each_cluster():
    display = draw_silhouettes([7, 2, 7, -1, 7, -1], [0.5, 0.9, -0.2, 0, 0.8, np.nan])
    assert ticks(display.ax_.yaxis) == ["2", "7"]
    assert_array_equal(colors(display.shapes_[7]), cluster_colors([7]))
    shape = display.shapes_[7].get_paths()[0]
    for rank, value in enumerate([0.8, 0.5, -0.2]):
        height = shape.vertices[:, 1].min() + rank + 0.5
        assert shape.contains_point((0.99 * value, height))
        assert not shape.contains_point((1.01 * value, height))
    assert display.mean_.get_xdata()[0] == pytest.approx(0.4)
    assert not draw_silhouettes([-1, -1], [0.0, 0.0]).shapes_


def test_a_million_silhouettes_keep_their_extremes():
    value = np.random.default_rng(0).random(10**6) * 0.9
    value[:2] = -0.7, 0.99
    corners = (
        draw_silhouettes(np.zeros(10**6, int), value).shapes_[0].get_paths()[0].vertices
    )
    assert len(corners) < 2100
    assert (corners[:, 0].min(), corners[:, 0].max()) == (-0.7, 0.99)


@pytest.mark.parametrize(
    "display",
    [GapDisplay, SilhouetteDisplay, SilhouetteSearchDisplay, StabilityDisplay],
)
def test_an_estimator_in_place_of_a_result_is_refused(display):
    with pytest.raises(ValueError, match="For an estimator, use from_estimator"):
        display(KMeans()).plot()
