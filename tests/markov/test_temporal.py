import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN, KMeans, MiniBatchKMeans
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skstream import BFR, EMM, EMGaussianMixture
from skstream.datasets import make_markov_stream
from skstream.markov import MarkovChain, ReclusteredEMM, TemporalClusterer
from skstream.streaming import load, save

from ..helpers import feed

X, STATES = make_markov_stream(600, separation=20, random_state=0)
STREAMING = [
    BFR(4, random_state=0),
    EMGaussianMixture(4, random_state=0),
    MiniBatchKMeans(4, random_state=0),
]


@parametrize_with_checks(
    [
        TemporalClusterer(MiniBatchKMeans(3, n_init=1, max_iter=5, random_state=0)),
        TemporalClusterer(EMM()),
        ReclusteredEMM(),
    ]
)
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "inner",
    [
        *STREAMING,
        GaussianMixture(4, random_state=0),
        make_pipeline(StandardScaler(), KMeans(4, random_state=0)),
    ],
    ids=lambda inner: type(inner).__name__,
)
def test_any_clusterer_gets_forecasts_and_surprise(inner):
    model = TemporalClusterer(inner)
    assert hasattr(model, "partial_fit") == hasattr(inner, "partial_fit")
    streams = hasattr(model, "partial_fit")
    labels = feed(model, np.split(X, 4)) if streams else model.fit_predict(X)
    assert adjusted_rand_score(STATES, labels) == 1
    assert_allclose(
        model.transition_matrix(), MarkovChain().fit(labels).transition_matrix()
    )
    emm = EMM(10).fit(X)
    assert_allclose(model.forecast_row(2), emm.forecast_row(2))
    assert_allclose(model.surprise(X[::-1]), emm.surprise(X[::-1]))
    assert model.score(X) == pytest.approx(emm.score(X))
    assert model.score_sequence(X) == pytest.approx(emm.score_sequence(X))


def test_fading_breaks_and_sequence_ids_are_those_of_an_emm():
    gappy, ids = X.copy(), np.arange(600) // 70
    gappy[[0, 99, 200, 201, 599]], gappy[50, 0] = np.nan, np.nan
    model = TemporalClusterer(EMM(10), decay=0.02)
    emm = EMM(10, decay=0.02)
    for rows in np.split(np.arange(600), [1, 100, 200, 202, 280]):
        for each in (model, emm):
            each.partial_fit(gappy[rows], sequence_ids=ids[rows])
        assert_array_equal(model.labels_, emm.labels_)
        assert model.current_state_ == emm.current_state_
    assert_array_equal(model.surprise_, emm.surprise_)
    assert_array_equal(model.initial_counts_, emm.initial_counts_)
    assert model.score(gappy) == pytest.approx(emm.score(gappy))


def test_rows_wait_until_the_clusterer_can_start():
    model = TemporalClusterer(MiniBatchKMeans(4, random_state=0))
    assert_array_equal(feed(model, [X[:1], [[np.nan] * 2], X[1:2]]), [-1] * 3)
    with pytest.raises(NotFittedError, match="4 rows to start, and has 2"):
        model.predict(X)
    model.end_sequence().partial_fit(X[2:])
    assert_array_equal(model.labels_, model.predict(X[2:]))
    assert (model.cluster_counts_.sum(), model.initial_counts_.sum()) == (600, 3)


class Fussy(MiniBatchKMeans):
    def partial_fit(self, X):
        super().partial_fit(X)
        if X.max() > 1000:
            raise ValueError("too late")
        return self


@pytest.mark.parametrize("inner", [*STREAMING[:2], Fussy(4, random_state=0)], ids=type)
def test_a_refused_chunk_leaves_the_inner_model_as_it_was(inner, monkeypatch):
    model = TemporalClusterer(inner).partial_fit(X)
    before = pickle.dumps(model)
    monkeypatch.setattr(TemporalClusterer, "_count", lambda *_: int("interrupted"))
    for bad, message in [
        (X + 1, "interrupted"),
        (X + 5000, "too late|interrupted"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad)
        assert pickle.dumps(model) == before


def test_gaps_are_refused_only_if_the_clusterer_cannot_take_them():
    rows = [[np.nan, np.nan], [0, np.nan]]
    with pytest.raises(ValueError, match=r"NaN \(row 1, column 1\)"):
        TemporalClusterer(KMeans(1)).fit(rows)
    assert_array_equal(TemporalClusterer(EMM()).fit_predict(rows), [-1, 0])


def test_noise_is_surprising_and_ends_the_sequence():
    rows = X.copy()
    rows[300] = 999
    model = TemporalClusterer(DBSCAN(3)).fit(rows)
    assert (model.labels_[300], model.surprise_.argmax()) == (-1, 300)
    assert model.initial_counts_.sum() == 2
    assert not hasattr(model, "predict")
    with pytest.raises(ValueError, match="DBSCAN has no predict"):
        model.surprise(X)


@pytest.mark.filterwarnings("ignore:EMM has reached")
def test_states_that_the_clusterer_evicts_leave_the_chain():
    model = TemporalClusterer(EMM(max_states=5))
    feed(model, np.split(X, 6))
    assert_array_equal(model.state_ids_, model.estimator_.state_ids_)
    assert_array_equal(model.transition_matrix(), model.estimator_.transition_matrix())


def test_inner_parameters_in_mid_stream():
    model = TemporalClusterer(EMM(1)).fit([[0]]).set_params(estimator__threshold=5)
    assert_array_equal(model.partial_fit([[20]]).estimator_.thresholds_, [1, 5])
    model = TemporalClusterer(MiniBatchKMeans(4)).fit(X)
    with pytest.raises(ValueError, match="n_clusters changed"):
        model.set_params(estimator__n_clusters=2).partial_fit(X)
    with pytest.raises(ValueError, match="estimator must be a clusterer"):
        TemporalClusterer(StandardScaler()).fit(X)


def test_a_search_finds_the_number_of_clusters():
    grid = {"estimator__n_clusters": range(2, 8)}
    search = GridSearchCV(TemporalClusterer(KMeans(random_state=0)), grid, cv=3).fit(X)
    assert search.best_params_ == {"estimator__n_clusters": 4}


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (TemporalClusterer(MiniBatchKMeans(4, random_state=0)), X),
        (TemporalClusterer(BFR(4, random_state=0)), X),
        (ReclusteredEMM(EMM(2.0), 4), X),
        (MarkovChain(), STATES.astype(str)),
    ],
    ids=["foreign", "ours", "reclustered", "chain"],
)
def test_saved_models_continue(model, data, tmp_path):
    for chunk in np.split(data, [2, 300]):
        save(model.partial_fit(chunk), tmp_path / "model")
        resumed = load(tmp_path / "model").partial_fit(data[:100])
        assert resumed.score(data) == model.partial_fit(data[:100]).score(data)
