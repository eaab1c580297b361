"""A table that was read the wrong way is told the right one."""

from io import StringIO

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import StandardScaler

from skstream import (
    BFR,
    EMM,
    EMMDetector,
    FBPCluStream,
    MarkovChain,
    SplineTrajectoryKMeans,
    SplineTrajectoryMixture,
    StreamPipeline,
    TemporalClusterer,
)

from .helpers import (
    MAKERS,
    assert_same,
    each_estimator,
    last_step,
    learned,
    three_groups,
)

FRAME = pd.DataFrame(three_groups(48)[0], columns=list("abcdefg"))
TIMES = pd.date_range("2024-03-01", periods=48, freq="h")


def selecting(*names, last=None):
    scale = make_column_transformer((StandardScaler(), list(names)))
    return StreamPipeline([("scale", scale), ("last", last or BFR(2))])


@each_estimator(but=["kmedoids"])  # to which such text is a category, with a warning
@pytest.mark.parametrize(
    "frame",
    [
        FRAME.assign(when=TIMES.strftime("%Y-%m-%d %H:%M")),
        FRAME.assign(when=TIMES),
        FRAME.assign(when=TIMES.date),
        pl.from_pandas(FRAME.assign(when=TIMES)),
    ],
    ids=["text", "datetime", "date", "polars"],
)
def test_a_column_of_dates_is_pointed_to_the_index(make, frame):
    if isinstance(model := make(), TemporalClusterer):
        model = TemporalClusterer(KMeans(3))
    if isinstance(model, StreamPipeline) and isinstance(frame, pl.DataFrame):
        with pytest.warns(UserWarning, match=r"'when'.*taken as numbers.*the index"):
            model.fit(frame)
        return
    with pytest.raises(
        ValueError, match=r"(?s)'when'.*the index.*timestamps"
    ) as caught:
        model.fit(frame)
    assert "na_values" not in str(caught.getrepr(style="value"))


LONG = pd.DataFrame(
    {"id": np.arange(48) % 6, "time": np.arange(48), "response": FRAME.a, "age": 3}
)
READERS = MAKERS | {
    "detector": EMMDetector,
    "covariates": lambda: SplineTrajectoryMixture(2, covariates=["age"]),
    "columns": lambda: SplineTrajectoryKMeans(2, columns=("id", "time", "response")),
    "selecting": lambda: selecting("age"),
    "selecting by position": lambda: selecting(2),
    "selecting within": lambda: TemporalClusterer(selecting("age")),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("decimal", [".", ","])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_file_with_semicolons_is_named(name, index_col, decimal, method):
    text = LONG.to_csv(sep=";", decimal=decimal, index=False)
    with pytest.raises(ValueError, match="Pass sep=';'"):
        getattr(READERS[name](), method)(
            pd.read_csv(StringIO(text), index_col=index_col)
        )


def test_also_to_a_chain_and_in_a_later_chunk():
    text = LONG.to_csv(sep=";", index=False)
    with pytest.raises(ValueError, match="Pass sep=';'"):
        MarkovChain().fit(pd.read_csv(StringIO(text), index_col=0))
    for model in (BFR(2), selecting("response")):
        with pytest.raises(ValueError, match="Pass sep=';'"):
            model.fit(LONG).partial_fit(pd.read_csv(StringIO(text)))


@pytest.mark.parametrize("name", [*MAKERS, "selecting"])
@pytest.mark.parametrize("n_learned", [1, 48])
def test_a_dict_that_lacks_a_feature_is_told_to_pass_nan(name, n_learned):
    model = selecting("a", "c") if name == "selecting" else MAKERS[name]()
    before = learned(last_step(model.partial_fit(FRAME[:n_learned])))
    row = FRAME.iloc[0].drop("c").to_dict()
    with pytest.raises(ValueError, match=r"pass NaN for it, as in \{'c': ") as caught:
        model.partial_fit(row)
    assert str(caught.value).count("pass NaN") == 1
    assert_same(before, learned(last_step(model)))
    with pytest.raises(ValueError, match=r"missing|not columns") as caught:
        model.partial_fit(FRAME.drop(columns="c"))
    assert "NaN" not in str(caught.value)


@each_estimator()
def test_a_dask_frame_is_loaded_with_one_warning_that_names_distributed_fit(make):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2)
    with pytest.warns(UserWarning, match="skstream.distributed.fit") as caught:
        model = make().fit(lazy)
    assert len(caught) == 1
    assert_same(learned(model), learned(make().fit(FRAME)))
    with pytest.warns(UserWarning, match="skstream.distributed.predict") as caught:
        assert_array_equal(model.predict(lazy), model.predict(FRAME))
    assert {warning.category for warning in caught} == {UserWarning}


@pytest.mark.filterwarnings("ignore:X is a Dask frame")
def test_it_keeps_its_index_of_dates():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(FRAME.set_axis(TIMES), 2)
    model = FBPCluStream(2, window_size="4h").fit(lazy)
    assert_array_equal(model.predict(lazy), model.labels_)
    assert EMM(8.0).fit(lazy.to_dask_array(lengths=True)).n_states_ == 3


def test_a_comma_in_a_lone_header_is_not_blamed_for_other_faults():
    pipeline = MAKERS["pipeline"]().fit(FRAME[["a"]].set_axis(["Heat, in C"], axis=1))
    with pytest.raises(ValueError, match="NaN") as caught:
        pipeline.predict(pd.DataFrame({"Heat, in C": [np.nan]}))
    assert "sep=" not in str(caught.value)
