import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.random_projection import GaussianRandomProjection

from skstream import BFR, EMM, FBPCluStream, SplineTrajectoryKMeans
from skstream.model_selection import gap_statistic
from skstream.partition import KMedoids

from .helpers import X, each_point_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WARD = AgglomerativeClustering()


def gap(model, X, k_values=range(1, 6), n_refs=5, **keywords):
    return gap_statistic(model, X, k_values, n_refs=n_refs, random_state=0, **keywords)


@each_point_model
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_three_blobs_give_three(model):
    before = repr(model)
    assert gap(model, X, range(1, 5)).best_k == 3
    assert repr(model) == before


@pytest.mark.parametrize("seed", range(3))
def test_uniform_data_gives_one(seed):
    uniform = np.random.default_rng(seed).uniform(size=(200, 3))
    assert gap(WARD, uniform, n_refs=20).best_k == 1


def test_the_table_follows_its_definition():
    result = gap(KMeans(random_state=3, tol=0), X, [4, 1, 2, 3, 3], n_refs=30)
    assert_array_equal(result.k_values, [1, 2, 3, 4])
    inertia = [KMeans(k, random_state=3, tol=0).fit(X).inertia_ for k in range(1, 5)]
    assert_allclose(result.w, inertia)
    assert_allclose(result.log_w, np.log(inertia))
    references = result.reference_log_w
    assert_allclose(result.gap, references.mean(axis=0) - np.log(inertia))
    assert_allclose(result.se, references.std(axis=0) * np.sqrt(31 / 30))
    # A uniform variable's variance is a twelfth of its squared range.
    expected = np.log((len(X) - 1) * (np.ptp(X, axis=0) ** 2).sum() / 12)
    assert result.expected_log_w[0] == pytest.approx(expected, abs=0.04)


def test_a_pipeline_is_measured_after_its_transformers():
    frame = pd.DataFrame(X * [1, 1e4], columns=["a", "b"])
    piped = gap(make_pipeline(StandardScaler(), WARD), frame)
    assert_allclose(piped.gap, gap(WARD, StandardScaler().fit_transform(X)).gap)


def test_the_pca_reference_sees_one_cluster_in_a_slanted_band():
    band = np.random.default_rng(0).uniform(size=(200, 2)) @ [[10, 10], [-0.3, 0.3]]
    assert gap(WARD, band, reference="pca").best_k == 1
    with pytest.warns(UserWarning, match="largest k"):
        gap(WARD, band)


@pytest.mark.slow
def test_processes_do_not_change_the_result():
    model = make_pipeline(GaussianRandomProjection(2), KMeans())
    one, two = (gap(model, X, n_jobs=n, rule="max") for n in (1, 2))
    for a, b in zip(one, two, strict=True):
        assert_array_equal(a, b)


@pytest.mark.parametrize("rule", ["one_se", "max"])
def test_a_warning_when_the_largest_k_wins(rule):
    with pytest.warns(UserWarning, match="largest k tried, 3"):
        assert gap(WARD, X, [2, 3], rule=rule).best_k == 3


def test_a_warning_when_the_rule_stops_short_of_a_much_larger_gap():
    grid = 20.0 * np.indices((3, 3)).reshape(2, -1).T
    blobs, _ = make_blobs(180, centers=grid, random_state=0)
    with pytest.warns(UserWarning, match="stops at k=1.*higher at k=9"):
        gap(WARD, blobs, range(1, 11))
    assert gap(WARD, blobs, range(1, 11), rule="max").best_k == 9


def test_verbose_shows_a_progress_bar(capsys):
    gap(WARD, X)
    assert capsys.readouterr() == ("", "")
    gap(WARD, X, verbose=True)
    assert "%|" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "data", "keywords", "message"),
    [
        (EMM(), X, {}, "no n_clusters or n_components"),
        (PCA(), X, {}, "must be a clusterer"),
        (KMeans, X, {}, "must be a clusterer"),
        (SplineTrajectoryKMeans(), X, {}, "clusters subjects"),
        (FBPCluStream(), X, {}, "clusters windows"),
        (KMedoids(metric="precomputed"), X @ X.T, {}, "precomputed"),
        (KMedoids(metric="cosine"), X, {}, "metric='cosine'"),
        (KMedoids(categorical_features=[0]), X.round(), {}, "categorical"),
        (KMedoids(), [["a"], ["b"]], {}, "table of finite numbers"),
        (BFR(outliers="flag", threshold=1), X, {}, "labels some -1"),
        (WARD, X * np.nan, {}, "NaN"),
        (WARD, X[:5], {}, "At k=5 every cluster is a single point"),
        (WARD, X, {"k_values": 5}, "k_values must list"),
        (WARD, X, {"k_values": [0, 1]}, "k_values must list"),
        (WARD, X, {"k_values": [2]}, "two or more"),
        (WARD, X, {"n_refs": 1}, "n_refs"),
        (WARD, X, {"rule": "elbow"}, "rule"),
        (WARD, X, {"reference": "ball"}, "reference"),
        (WARD, X, {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_what_makes_no_sense_is_refused(model, data, keywords, message):
    with pytest.raises(ValueError, match=message):
        gap(model, data, **keywords)
