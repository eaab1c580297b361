import pickle

import numpy as np
import pytest
from scipy.stats import entropy
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skstream import EMM, EMGaussianMixture, FBPCluStream
from skstream.model_selection import (
    AllData,
    fisher_scorer,
    neg_icl_scorer,
    neg_mdl_scorer,
    silhouette_scorer,
)

from .helpers import GROUPS, STREAMS, X, each_point_model

each_mixture = pytest.mark.parametrize("mixture", [EMGaussianMixture, GaussianMixture])


def search(model, grid, scoring, X=X, **keywords):
    return GridSearchCV(
        model, grid, scoring=scoring, cv=AllData(), error_score="raise", **keywords
    ).fit(X)


@each_mixture
@pytest.mark.parametrize("routing", [False, True])
def test_mdl_on_all_the_data_finds_k_in_a_pipeline(mixture, routing):
    model = make_pipeline(StandardScaler(), mixture(random_state=0))
    grid = {f"{mixture.__name__.lower()}__n_components": range(1, 6)}
    with config_context(enable_metadata_routing=routing):
        found = search(model, grid, neg_mdl_scorer)
    assert found.best_estimator_[-1].n_components == 3
    n_free = 2 + 3 * (2 + 3)
    expected = 90 * found.best_estimator_.score(X) - n_free / 2 * np.log(90)
    assert found.best_score_ == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(found)).score(X) == found.best_score_


def test_silhouettes_find_k_and_a_threshold():
    scorers = {"silhouette": silhouette_scorer, "fisher": fisher_scorer}
    grid = {"n_clusters": range(1, 7)}
    found = search(KMeans(random_state=0), grid, scorers, refit="silhouette")
    assert found.best_params_ == {"n_clusters": 3}
    assert found.cv_results_["mean_test_fisher"][0] == 0
    found = search(EMM(), {"threshold": [1e-3, 0.3, 1, 6, 50]}, silhouette_scorer)
    assert found.best_params_ == {"threshold": 6}


def fisher_of_the_groups(covariance_type="full"):
    means = np.array([X[g == GROUPS].mean(axis=0) for g in range(3)])
    within = np.cov((X - means[GROUPS]).T, bias=True)
    if covariance_type == "diag":
        within = np.diag(np.diag(within))
    if covariance_type == "spherical":
        within = np.trace(within) / 2 * np.eye(2)
    return np.trace(np.linalg.inv(within) @ np.cov(means[GROUPS].T, bias=True))


@each_point_model
def test_fisher_follows_its_definition(model):
    found = fisher_scorer(clone(model).fit(X), X)
    assert found == pytest.approx(fisher_of_the_groups(), rel=1e-3)


@each_mixture
@pytest.mark.parametrize("kind", ["tied", "diag", "spherical"])
def test_fisher_for_every_covariance_type(mixture, kind):
    model = mixture(3, covariance_type=kind, random_state=0).fit(X)
    assert fisher_scorer(model, X) == pytest.approx(
        fisher_of_the_groups(kind), rel=1e-3
    )


def test_fisher_ignores_constant_and_repeated_columns():
    wide = np.column_stack([X, X[:, 0], np.full(90, 1e8 + 0.1)])
    found = fisher_scorer(KMeans(3, random_state=0).fit(wide), wide)
    assert found == pytest.approx(fisher_of_the_groups(), rel=1e-3)


def test_what_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="KMeans lacks"):
        neg_mdl_scorer(KMeans(3).fit(X), X)
    with pytest.raises(ValueError, match="clusters windows"):
        fisher_scorer(FBPCluStream(3, window_size=6).fit(STREAMS), STREAMS)


@each_mixture
def test_icl_charges_for_overlap_where_mdl_tiles(mixture):
    rows = (
        np.random.default_rng(0).random((1000, 2)) + 2 * (np.arange(1000) % 2)[:, None]
    )
    model, grid = mixture(random_state=0), {"n_components": range(1, 11)}
    assert search(model, grid, neg_icl_scorer, rows).best_params_["n_components"] == 2
    tiled = search(model, grid, neg_mdl_scorer, rows).best_estimator_
    assert tiled.n_components > 2
    overlap = entropy(tiled.predict_proba(rows), axis=1).sum()
    expected = -tiled.bic(rows) / 2 - overlap
    assert neg_icl_scorer(tiled, rows) == pytest.approx(expected)


def test_icl_ignores_blank_rows_and_refuses_other_models():
    model, blank = EMGaussianMixture(4, random_state=0).fit(X), np.full_like(X, np.nan)
    assert model.icl(np.vstack([X, blank])) == pytest.approx(model.icl(X))
    with pytest.raises(ValueError, match=r"neg_icl_scorer needs a mixture.*KMeans"):
        neg_icl_scorer(KMeans(2).fit(X), X)


@pytest.mark.filterwarnings("error")
def test_icl_of_a_frame_is_that_of_its_values_and_warns_of_nothing():
    frame = load_iris(as_frame=True).data
    found, expected = (
        neg_icl_scorer(EMGaussianMixture(3, random_state=0).fit(X), X)
        for X in (frame, frame.to_numpy())
    )
    assert found == pytest.approx(expected)
