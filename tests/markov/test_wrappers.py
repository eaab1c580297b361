"""What `TemporalClusterer` and `ReclusteredEMM` pass on to the model inside."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import chebyshev, cityblock, minkowski
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler

from skstream import (
    BFR,
    EMM,
    KMedoids,
    MarkovChain,
    ReclusteredEMM,
    StreamPipeline,
    TemporalClusterer,
    load,
    save,
)

from ..helpers import assert_same, feed, learned, skip_if_sklearn_misreads, three_groups

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, GROUPS = three_groups()
WORDS = np.array(["dry", "wet", "icy"])[GROUPS]
LOG = pd.DataFrame(
    {"when": pd.date_range("2020", periods=len(X)), "road": WORDS, "speed": X[:, 0]}
)


def by_name(last):
    return [
        ("pick", make_column_transformer((StandardScaler(), ["speed"]))),
        ("last", last),
    ]


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_pipeline_inside_selects_by_name(form):
    skip_if_sklearn_misreads(form(LOG))
    inner = make_pipeline(*dict(by_name(KMeans(3, random_state=0))).values())
    model = TemporalClusterer(inner).fit(form(LOG))
    assert adjusted_rand_score(GROUPS, model.labels_) == 1
    assert_array_equal(model.predict(form(LOG)), model.labels_)
    means = LOG.groupby(model.labels_)["speed"].mean()
    assert_allclose(model.cluster_centers_, [[np.nan, np.nan, mean] for mean in means])
    alone = TemporalClusterer(KMeans(3, random_state=0)).fit(X[:, :1])
    assert model.score(form(LOG)) == pytest.approx(alone.score(X[:, :1]))


@pytest.mark.parametrize("table", [LOG[["road"]], LOG["road"], WORDS[:, None].tolist()])
def test_kmedoids_inside_clusters_text_from_one_row_on(table, tmp_path):
    model = TemporalClusterer(KMedoids(3, random_state=0))
    assert feed(model, [table[:1], table[1:2]]).tolist() == [-1, -1]
    save(model, tmp_path / "waiting")
    model = load(tmp_path / "waiting").partial_fit(table[2:])
    labels = model.predict(table)
    assert adjusted_rand_score(GROUPS, labels) == 1
    assert_array_equal(
        model.transition_matrix(), MarkovChain().fit(labels).transition_matrix()
    )
    assert np.isfinite(model.surprise(table)).all()
    with pytest.raises(ValueError, match="columns of numbers, and X has none"):
        model.score(table)


def test_only_a_row_with_nothing_in_it_is_a_break():
    table = LOG[["road", "speed"]].copy()
    table.loc[100], table.loc[50, "speed"] = None, np.nan
    fill = make_column_transformer((SimpleImputer(), ["speed"]))
    model = TemporalClusterer(StreamPipeline([("fill", fill), ("bfr", BFR(3))]))
    assert np.flatnonzero(model.partial_fit(table).labels_ < 0).tolist() == [100]
    assert model.initial_counts_.sum() == 2


def test_steps_that_index_an_array_still_get_one():
    inner = make_pipeline(FunctionTransformer(lambda rows: rows[:, :2]), BFR(3))
    model = TemporalClusterer(inner).fit(frame := pd.DataFrame(X).add_prefix("x"))
    assert adjusted_rand_score(GROUPS, model.predict(frame)) == 1


@pytest.mark.parametrize("wrap", [TemporalClusterer, ReclusteredEMM])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("euclidean", chebyshev),
        (cityblock, chebyshev),
        (cityblock, "euclidean"),
        (partial(minkowski, p=1), partial(minkowski, p=3)),
    ],
)
def test_another_metric_is_refused_in_mid_stream(wrap, old, new):
    model = wrap(EMM(20.0, metric=old)).partial_fit(X[:20])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[20:40])
    before, old = learned(model), model.estimator.metric
    with pytest.raises(ValueError, match="metric changed"):
        model.set_params(estimator__metric=new).partial_fit(X)
    assert_same(learned(model), before)
    assert len(model.set_params(estimator__metric=old).partial_fit(X).labels_) == len(X)


@pytest.mark.parametrize(
    ("inner", "name", "value"),
    [
        (
            KMedoids(3, metric="minkowski", metric_params={"p": 1}),
            "metric_params",
            {"p": 3},
        ),
        (KMedoids(3, categorical_features=[0]), "categorical_features", [1]),
        (
            StreamPipeline([("scale", StandardScaler()), ("bfr", BFR(3))]),
            "scale",
            MinMaxScaler(),
        ),
    ],
)
def test_so_is_any_other_kind_of_value(inner, name, value):
    model = TemporalClusterer(inner).partial_fit(X).partial_fit(X)
    with pytest.raises(ValueError, match="changed"):
        model.set_params(**{f"estimator__{name}": value}).partial_fit(X)


def test_a_reclustered_model_ends_a_sequence():
    model = ReclusteredEMM(EMM(8.0), 3).end_sequence()
    for chunk in np.split(X, 4):
        model.partial_fit(chunk).end_sequence()
    assert model.reclustered_.initial_counts_.sum() == 4
    assert model.reclustered_.transition_counts().sum() == len(X) - 4
