import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_matrix
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans, MeanShift
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstream import BFR, EMM, FBPCluStream, SplineTrajectoryKMeans
from skstream.model_selection import silhouette_search, silhouettes
from skstream.partition import KMedoids

from .helpers import GROUPS, POINT_MODELS, STREAMS, X, each_point_model, long_table

MEANS = np.array([X[g == GROUPS].mean(axis=0) for g in range(3)])


def assert_follows(result, distances, labels=None):
    """Compare with the silhouettes of units that each belong to the nearest column."""
    labels = np.arange(distances.shape[1]) if labels is None else labels
    a, b = np.sort(distances, axis=1).T[:2]
    assert_allclose(result.value, 1 - a / b, atol=1e-6)
    assert_array_equal(
        [result.cluster, result.neighbor], labels[distances.argsort(axis=1).T[:2]]
    )
    assert result.mean == pytest.approx(np.mean(1 - a / b))


@pytest.mark.parametrize(
    "model",
    [
        *(
            POINT_MODELS[n]
            for n in ("kmeans", "gaussian", "ward", "birch", "bfr", "em")
        ),
        DBSCAN(3),
        MeanShift(bandwidth=6, bin_seeding=True),
    ],
    ids=lambda model: type(model).__name__,
)
def test_rows_are_measured_to_the_means(model):
    model = clone(model)
    labels = model.fit_predict(X)[[list(GROUPS).index(g) for g in range(3)]]
    result = silhouettes(model, X)
    assert_follows(result, cdist(X, MEANS), labels)
    assert (result.unit, list(result.ids)) == ("row", list(range(90)))


@pytest.mark.parametrize("metric", ["cityblock", "precomputed"])
def test_medoids_use_their_own_metric(metric):
    table = cdist(X, X, "cityblock")
    data = table if metric == "precomputed" else X
    model = KMedoids(3, metric=metric, random_state=0).fit(data)
    assert_follows(silhouettes(model, data), table[:, model.medoid_indices_])
    assert silhouettes(model, data).mean == pytest.approx(model.score(data))


def test_states_keep_their_ids_and_empty_rows_have_no_value():
    model = EMM(6.0, max_states=3)
    with pytest.warns(UserWarning, match="max_states"):
        model.fit([[99, 99], *X[GROUPS.argsort()]])
    assert_follows(
        silhouettes(model, X), cdist(X, model.cluster_centers_), model.state_ids_
    )
    assert sorted(model.state_ids_) == [1, 2, 3]
    gappy = silhouettes(model, [*X, [np.nan, np.nan]])
    assert (gappy.cluster[-1], gappy.neighbor[-1]) == (-1, -1)
    assert np.isnan(gappy.value[-1])
    assert gappy.mean == silhouettes(model, X).mean


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame,
        lambda frame: pl.DataFrame(frame.to_dict("list")),
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: frame.assign(id=frame["id"].str[1:].astype(int)).to_numpy(),
    ],
)
def test_a_long_table_has_one_per_subject(form):
    table = form(long_table())
    model = SplineTrajectoryKMeans(3, columns=(0, 1, 2), n_init=1, random_state=0)
    result = silhouettes(model.fit(table), table)
    assert_follows(result, model.loss_)
    assert_array_equal(result.ids, model.subject_ids_)
    assert result.unit == "subject"


def test_a_wide_table_keeps_its_index():
    wide = pd.DataFrame(np.tile(X, 4), index=np.arange(90)[::-1])
    model = SplineTrajectoryKMeans(3, random_state=0).fit(wide)
    assert_follows(silhouettes(model, wide), model.loss_)
    assert_array_equal(silhouettes(model, wide).ids, wide.index)


def test_streams_have_one_per_whole_window():
    model = FBPCluStream(3, window_size=6, random_state=0).fit(STREAMS)
    result = silhouettes(model, STREAMS[:-2])
    assert_follows(result, model.window_distances(STREAMS)[:-1])
    assert result.mean == pytest.approx(model.score(STREAMS[:-2]))
    assert result.unit == "window"
    with pytest.raises(ValueError, match="at least one window"):
        silhouettes(model, STREAMS[:5])


def test_pipelines_searches_sparse_and_long_input():
    pipeline = make_pipeline(StandardScaler(), KMeans(3, random_state=0))
    pipeline.set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"kmeans__n_init": [1]}, cv=2).fit(X)
    many = np.tile(X, (100, 1))
    assert_follows(silhouettes(search, many), search.transform(many).to_numpy())
    model = KMeans(3, random_state=0).fit(X)
    assert_follows(silhouettes(model, coo_matrix(X)), model.transform(X))


@pytest.mark.parametrize("model", [BFR(3, outliers="flag", random_state=0), DBSCAN(3)])
def test_an_outlier_counts_as_zero(model):
    result = silhouettes(clone(model).fit(X), [*X, [50, 50]])
    assert (result.cluster[-1], result.neighbor[-1], result.value[-1]) == (-1, -1, 0)


@pytest.mark.parametrize("model", [KMeans(1), KMeans(90), EMM(1e-9), DBSCAN(1e-9)])
def test_one_cluster_or_one_for_each_row_scores_zero(model):
    assert not silhouettes(clone(model).fit(X), X).value.any()


@pytest.mark.parametrize("model", [BFR(3), KMedoids(3)])
@pytest.mark.filterwarnings("ignore:Only 2 of")
def test_an_empty_cluster_is_no_neighbour(model):
    rows = [[0.0], [0], [4], [4]]
    assert silhouettes(clone(model).fit(rows), rows).mean == 1


def test_what_makes_no_sense_is_refused():
    with pytest.raises(NotFittedError):
        silhouettes(KMeans(), X)
    model = AgglomerativeClustering(metric="cosine", linkage="average").fit(X)
    with pytest.raises(ValueError, match=r"metric='cosine'.*silhouette_samples"):
        silhouettes(model, X)


@each_point_model
def test_the_search_finds_three(model):
    result = silhouette_search(model, X, range(1, 6))
    assert result.best_k == 3
    assert_array_equal(result.mean, [each.mean for each in result.silhouettes])
    assert [len(set(each.cluster)) for each in result.silhouettes[:3]] == [1, 2, 3]


def test_the_search_finds_three_kinds_of_subject_and_of_window():
    model = SplineTrajectoryKMeans(n_init=1)
    assert silhouette_search(model, long_table(), [2, 3, 4], random_state=0).best_k == 3
    model = FBPCluStream(window_size=6)
    assert silhouette_search(model, STREAMS, range(2, 6), random_state=0).best_k == 3


def test_the_search_shows_progress_and_warns_when_the_largest_k_wins(capsys):
    with pytest.warns(UserWarning, match="largest k"):
        silhouette_search(KMeans(), X, [2, 3], random_state=0, verbose=True)
    assert "%|" in capsys.readouterr().err
