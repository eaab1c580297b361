import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.exceptions import NotFittedError, UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer, StandardScaler

from skstream import BFR, EMM, EMGaussianMixture
from skstream.streaming import StreamPipeline

from ..helpers import each_estimator, feed, three_groups
from .helpers import assert_identical, scaled

X, GROUPS = three_groups()
CHUNKS = np.split(X, 12)
FRAME = pd.DataFrame(X, columns=list("abcdefg"))
WEIGHTS = np.random.default_rng(0).uniform(0.1, 3.0, len(X))
IDS = np.arange(len(X)) // 7


@each_estimator()
def test_equals_scaling_by_the_warm_up_rows_and_streaming_everything(make):
    pipeline, scaler, bare = scaled(make(), warm_up=90), StandardScaler(), make()
    feed(pipeline, CHUNKS)
    for chunk in CHUNKS[:5]:
        scaler.partial_fit(chunk)
    feed(bare, map(scaler.transform, CHUNKS))
    assert_identical(pipeline[0], scaler)
    assert_identical(pipeline[-1], bare)
    assert pipeline.labels_ is pipeline[-1].labels_


def test_every_row_is_learned_once_in_the_present_space_at_all_times():
    pipeline = scaled(EMM(1e9), warm_up=50)
    for n in range(1, 70):
        pipeline.partial_fit(X[n - 1 : n])
        assert pipeline.frozen_ == (n >= 50)
        assert pipeline.cluster_counts_.tolist() == [n]
        center = pipeline[0].inverse_transform(pipeline.cluster_centers_)[0]
        assert_allclose(center, X[:n].mean(axis=0), rtol=1e-9)
        assert pipeline[0].n_samples_seen_ == (2 ** int(np.log2(n)) if n < 50 else 50)


def test_the_default_freezes_after_1000_rows_and_drops_them():
    pipeline = scaled(EMM(1.0))
    sizes = [len(pickle.dumps(pipeline.partial_fit(X))) for _ in range(7)]
    assert pipeline[0].n_samples_seen_ == 1200
    assert sizes[3] > 4 * X.nbytes > 4 * sizes[4]


def test_a_transformer_learns_in_the_final_space_of_the_one_before():
    steps = [("scale", StandardScaler()), ("pca", IncrementalPCA(7)), ("emm", EMM())]
    pipeline = StreamPipeline(steps, warm_up=240)
    feed(pipeline, CHUNKS)
    expected = PCA().fit(StandardScaler().fit_transform(X)).explained_variance_
    assert_allclose(pipeline["pca"].explained_variance_, expected, rtol=1e-8)


def test_no_warm_up_keeps_learning_until_frozen():
    pipeline = scaled(EMM(), warm_up=None).fit(X)
    feed(pipeline, CHUNKS)
    feed(pipeline.freeze(), CHUNKS)
    assert pipeline[0].n_samples_seen_ == 480
    assert pipeline.cluster_counts_.sum() == 720


def test_freeze_ends_the_warm_up_and_keeps_the_labels():
    pipeline = scaled(EMM())
    with pytest.raises(NotFittedError, match="before freeze"):
        pipeline.freeze()
    feed(pipeline, CHUNKS[:3])
    labels = pipeline.predict(X)
    feed(pipeline.freeze(), CHUNKS[3:])
    assert_array_equal(pipeline.predict(X), labels)
    assert pipeline[0].n_samples_seen_ == 40


@pytest.mark.parametrize("method", ["fit", "fit_predict", "fit_transform"])
def test_fit_is_pipelines_and_partial_fit_continues_in_its_space(method):
    pipeline = scaled(EMM()).partial_fit(100 * X)
    plain = Pipeline(clone(pipeline).steps)
    for model in (pipeline, plain):
        getattr(model, method)(X[:100])
    assert_array_equal(pipeline.transform(X), plain.transform(X))
    plain[-1].partial_fit(plain[0].transform(X))
    assert_identical(pipeline.partial_fit(X).steps, plain.steps)


def test_steps_fitted_beforehand_keep_what_they_know():
    scaler = StandardScaler().fit(X)
    emm = EMM().fit(scaler.transform(X))
    feed(StreamPipeline([("scale", scaler), ("emm", emm)]), CHUNKS)
    assert (scaler.n_samples_seen_, emm.cluster_counts_.sum()) == (240, 480)
    with pytest.raises(ValueError, match=r"'model' has already learned.*'scale'"):
        scaled(emm).partial_fit(X)


@pytest.mark.parametrize("warm_up", [100, None])
@pytest.mark.parametrize(
    "make",
    [
        lambda: "passthrough",
        lambda: None,
        Normalizer,
        lambda: FunctionTransformer(np.arcsinh),
        lambda: FrozenEstimator(PCA(2).fit(FRAME)),
        lambda: FrozenEstimator(StandardScaler().fit(FRAME[:9])),
        lambda: ColumnTransformer([("n", Normalizer(), ["a", "c"])]),
    ],
)
def test_stateless_and_frozen_steps_pass_data_through(make, warm_up):
    chunks = [FRAME[i : i + 20] for i in range(0, 240, 20)]
    steps = [("first", make()), ("scale", StandardScaler()), ("emm", EMM())]
    pipeline, rest = StreamPipeline(steps, warm_up=warm_up), scaled(EMM(), warm_up)
    first = Pipeline([("first", make()), ("end", FunctionTransformer())]).fit(FRAME)
    assert_array_equal(feed(pipeline, chunks), feed(rest, map(first.transform, chunks)))
    assert_array_equal(pipeline.cluster_centers_, rest.cluster_centers_)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([("k", KMeans())], r"'k' \(KMeans\) has no partial_fit"),
        ([("scale", StandardScaler), ("emm", EMM())], "'scale' must be"),
        ([("a", StandardScaler()), ("a", EMM())], "distinct names"),
        ([], "one or more"),
    ],
)
def test_other_steps_are_refused_by_name(steps, message):
    with pytest.raises((TypeError, ValueError), match=message):
        StreamPipeline(steps).partial_fit(X)


@pytest.mark.parametrize("warm_up", [0, 1.5, True, "auto"])
def test_a_bad_warm_up_is_refused(warm_up):
    with pytest.raises(ValueError, match="warm_up must be None or an integer"):
        scaled(EMM(), warm_up).partial_fit(X)


@pytest.mark.parametrize("warm_up", [70, None])
@pytest.mark.parametrize("last", [BFR(3), MiniBatchKMeans(3)], ids=["ours", "theirs"])
def test_a_refused_chunk_changes_no_step(last, warm_up):
    last = clone(last).set_params(random_state=0)
    pipeline, twin = scaled(last, warm_up), scaled(clone(last), warm_up)
    bad = X[:20].copy()
    bad[3, 2] = np.nan  # the scaler takes it, and the clusterer does not
    for chunk in CHUNKS[:6]:
        for method in (pipeline.partial_fit, pipeline.fit):
            with pytest.raises(ValueError, match="NaN"):
                method(bad)
            assert_identical(pipeline, twin)
        pipeline.partial_fit(chunk)
        twin.partial_fit(chunk)
    assert pipeline[-1] is last


def test_empty_and_small_chunks():
    pipeline = scaled(BFR(3, random_state=0))
    assert feed(pipeline, [X[:0], X[:1], [], X[1:2]]).tolist() == [-1, -1]
    with pytest.raises(NotFittedError):
        pipeline.predict(X)
    assert pipeline.partial_fit(X).partial_fit(X[:0]).labels_.shape == (0,)
    assert pipeline.n_samples_seen_ == 242


@pytest.mark.parametrize("copy", [True, False])
def test_kept_rows_are_safe_from_a_reused_array_and_a_step_that_writes(copy):
    pipeline, twin = scaled(EMM(), 200), scaled(EMM(), 200)
    pipeline.set_params(scale__copy=copy)
    buffer = np.empty((20, 7))
    for chunk in CHUNKS:
        buffer[:] = chunk
        pipeline.partial_fit(buffer)
        twin.partial_fit(chunk)
    assert_identical(pipeline[-1], twin[-1])


@pytest.mark.parametrize("style", ["bare", "prefixed", "routed"])
@pytest.mark.parametrize(
    ("last", "keyword", "values"),
    [
        (EMM(), "sequence_ids", IDS),
        (EMGaussianMixture(3, random_state=0), "sample_weight", WEIGHTS),
    ],
    ids=["ids", "weights"],
)
def test_keywords_reach_their_step(last, keyword, values, style):
    pipeline, scaler, bare = scaled(clone(last), 100), StandardScaler(), clone(last)
    key = f"model__{keyword}" if style == "prefixed" else keyword
    calls = list(zip(CHUNKS, np.split(values, 12), strict=True))
    with config_context(enable_metadata_routing=style == "routed"):
        if style == "routed":
            pipeline[0].set_partial_fit_request(sample_weight=False)
            pipeline[-1].set_partial_fit_request(**{keyword: True})
        for chunk, part in calls:
            pipeline.partial_fit(chunk, **{key: part})
    for chunk, part in calls[:5]:
        is_weighted = style == "bare" and keyword == "sample_weight"
        scaler.partial_fit(chunk, sample_weight=part if is_weighted else None)
    for chunk, part in calls:
        bare.partial_fit(scaler.transform(chunk), **{keyword: part})
    assert_identical(pipeline[-1]._state, bare._state)


def test_keywords_that_would_not_count_are_refused():
    pipeline = scaled(EMM())
    for key in ("sample_weight", "modle__sequence_ids", "scale__sequence_ids"):
        with pytest.raises(TypeError, match=f"got the keyword '{key}'"):
            pipeline.partial_fit(X, **{key: IDS})
    with (
        config_context(enable_metadata_routing=True),
        pytest.raises(UnsetMetadataPassedError, match="sequence_ids"),
    ):
        pipeline.partial_fit(X, sequence_ids=IDS)


def test_fit_and_score_take_bare_keywords():
    pipeline = scaled(EMM()).fit(X, sequence_ids=IDS)
    Z = pipeline[0].transform(X)
    bare = EMM().fit(Z, sequence_ids=IDS)
    assert pipeline.score(X, sequence_ids=IDS) == bare.score(Z, sequence_ids=IDS)
    assert pipeline.score(X) == bare.score(Z) != bare.score(Z, sequence_ids=IDS)


def test_a_bare_keyword_passes_by_a_transformer_that_does_not_name_it():
    class Strict(StandardScaler):
        def partial_fit(self, X, y=None, **params):
            assert not params
            return super().partial_fit(X)

    pipeline = StreamPipeline([("scale", Strict()), ("model", EMM())])
    pipeline.partial_fit(X, sequence_ids=IDS)
    assert pipeline.initial_counts_.sum() == len(set(IDS))


def test_score_takes_weights_by_position_as_pipeline_does():
    pipeline = scaled(MiniBatchKMeans(3, random_state=0)).fit(X)
    expected = pipeline[-1].score(pipeline[0].transform(X), sample_weight=WEIGHTS)
    assert pipeline.score(X, None, WEIGHTS) == expected != pipeline.score(X)
    with pytest.raises(TypeError, match="sample_weight"):
        scaled(EMM()).fit(X).score(X, None, WEIGHTS)


def test_weights_in_score_mean_the_same_whoever_calls():
    def weighted(pipeline, rows, y=None):
        return pipeline.score(rows, sample_weight=WEIGHTS)

    everything = [(np.arange(len(X)),) * 2]
    options = {"scoring": weighted, "cv": everything, "error_score": "raise"}
    kmeans = scaled(MiniBatchKMeans(3, random_state=0))
    assert cross_val_score(kmeans, X, **options) == weighted(kmeans.fit(X), X)
    with pytest.raises(TypeError, match="step 'model' takes no weights"):
        weighted(scaled(BFR(3)).fit(X), X)
    with pytest.raises(TypeError, match="step 'model' takes no weights"):
        cross_val_score(scaled(BFR(3)), X, **options)


def test_a_copy_has_its_own_steps_also_of_other_libraries():
    def make():
        return scaled(MiniBatchKMeans(3, random_state=0), None).partial_fit(CHUNKS[0])

    original = make()
    twin = copy.copy(original).partial_fit(CHUNKS[1])
    assert_identical(original, make())
    assert_identical(twin, make().partial_fit(CHUNKS[1]))


def test_the_warm_up_remembers_where_sequences_ended():
    pipeline = scaled(EMM())
    for chunk in CHUNKS:
        pipeline.partial_fit(chunk).end_sequence()
    assert pipeline[-1].transition_counts().sum() == 12 * 19
    assert not hasattr(scaled(BFR()), "end_sequence")


@pytest.mark.parametrize("routing", [False, True])
def test_grid_search_finds_three_groups_and_the_winner_streams_on(routing):
    pipeline = scaled(BFR(random_state=0), 50)
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(pipeline, {"model__n_clusters": [1, 2, 3]}, cv=3).fit(X)
        best = search.best_estimator_.partial_fit(X)
    assert adjusted_rand_score(GROUPS, best.labels_) == 1
    assert (best.n_samples_seen_, best.warm_up) == (480, 50)


def test_cloning_slicing_and_attributes():
    pipeline = scaled(EMM(), 500).partial_fit(FRAME)
    assert list(pipeline.feature_names_in_) == list("abcdefg")
    assert pipeline.n_states_ == pipeline[-1].n_states_
    assert not hasattr(clone(pipeline), "labels_")
    assert not hasattr(clone(pipeline), "frozen_")
    assert not hasattr(pipeline[:-1], "fit_predict")
    assert not hasattr(pipeline, "threshold")
    assert pipeline[:-1].warm_up == 500
    assert_array_equal(pipeline[:-1].transform(FRAME), pipeline[0].transform(FRAME))
    assert "warm_up=500" in repr(pipeline)
    assert "StreamPipeline" in pipeline._repr_html_()


def test_pipelines_nest():
    inner = StreamPipeline([("scale", StandardScaler())])
    outer = StreamPipeline([("inner", inner), ("emm", EMM())], warm_up=100)
    flat = scaled(EMM(), 100)
    assert_array_equal(feed(outer, CHUNKS), feed(flat, CHUNKS))
    assert_identical(outer[-1], flat[-1])


@pytest.mark.parametrize("way", ["save", "pickle"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", ["default", "pandas", "polars"])
def test_an_unseeded_pipeline_continues_exactly_from_its_warm_up(
    kind, dtype, way, reopen
):
    wrap = {
        "default": lambda rows: rows,
        "pandas": lambda rows: pd.DataFrame(rows, columns=FRAME.columns, copy=False),
        "polars": lambda rows: pl.DataFrame(rows, list(FRAME.columns)),
    }[kind]
    first, *rest = (wrap(chunk.astype(dtype)) for chunk in CHUNKS[:7])
    unbroken = scaled(EMGaussianMixture(3), 110).set_output(transform=kind)
    model = unbroken.partial_fit(first)
    for chunk in rest:
        model = reopen(model) if way == "save" else pickle.loads(pickle.dumps(model))
        assert_identical(model.partial_fit(chunk), unbroken.partial_fit(chunk))
    assert model[-1].random_state is None


@pytest.mark.parametrize("way", ["save", "pickle"])
@pytest.mark.parametrize("table", [X, FRAME.assign(h=IDS)], ids=["array", "mixed"])
def test_a_pipeline_with_a_projection_continues_exactly(table, way, reopen):
    steps = [("scale", StandardScaler()), ("pca", IncrementalPCA(2)), ("emm", EMM())]
    model, unbroken = (clone(StreamPipeline(steps, warm_up=110)) for _ in range(2))
    for start in range(0, 240, 30):
        model = reopen(model) if way == "save" else pickle.loads(pickle.dumps(model))
        chunk = table[start : start + 30]
        assert_identical(model.partial_fit(chunk), unbroken.partial_fit(chunk))
