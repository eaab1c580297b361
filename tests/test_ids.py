"""Different ids never pass for one, in any estimator that takes ids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.preprocessing import StandardScaler

from skstream import (
    BFR,
    EMM,
    KMedoids,
    MarkovChain,
    SplineTrajectoryKMeans,
    SplineTrajectoryMixture,
    StreamPipeline,
    TemporalClusterer,
)

SUBJECTS = np.repeat(np.arange(200), 4)
TIMES = np.tile(np.arange(4.0), 200)
VALUES = np.random.default_rng(0).normal(10 * (SUBJECTS % 2))


def long(ids):
    return pd.DataFrame({"id": ids, "time": TIMES, "response": VALUES})


def wide(ids):
    return pd.DataFrame(VALUES.reshape(200, 4), pd.Index(ids[::4], name="id"))


USES = {
    "k-means": lambda ids: SplineTrajectoryKMeans(2).fit(long(ids)),
    "mixture": lambda ids: SplineTrajectoryMixture(1).partial_fit(long(ids)),
    "parts": lambda ids: SplineTrajectoryKMeans(2).fit_partitions([long(ids)]),
    "wide": lambda ids: SplineTrajectoryKMeans(2, interleaved=True).fit(wide(ids)),
    "emm": lambda ids: EMM(3.0).fit(VALUES[:, None], sequence_ids=ids),
    "list": lambda ids: EMM(3.0).fit(VALUES[:, None], sequence_ids=list(ids)),
    "interleaved": lambda ids: MarkovChain(interleaved=True).fit(
        SUBJECTS % 2, sequence_ids=ids
    ),
    "labels": lambda ids: MarkovChain().fit(ids),
    "categories": lambda ids: KMedoids(2, categorical_features=["id"]).fit(long(ids)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(("dtype", "n_bits"), [(np.float64, 53), (np.float32, 24)])
def test_floats_that_skip_whole_numbers_are_refused(use, dtype, n_bits):
    with pytest.raises(ValueError, match=rf"2\*\*{n_bits}.*integers or text"):
        USES[use]((2**n_bits + SUBJECTS).astype(dtype))
    USES[use]((2**n_bits - 200 + SUBJECTS).astype(dtype))


def test_large_ids_survive_a_column_transformer_only_in_a_frame():
    def pipeline():
        parts = ("passthrough", ["id", "time"]), (StandardScaler(), ["response"])
        model = SplineTrajectoryKMeans(2, columns=(0, 1, 2))
        return StreamPipeline([("pick", make_column_transformer(*parts)), ("k", model)])

    table = long(2**53 + SUBJECTS)
    with pytest.raises(ValueError, match=r"set_output\(transform='pandas'\)"):
        pipeline().fit(table)
    model = pipeline().set_output(transform="pandas").fit(table)
    assert_array_equal(model.subject_ids_, 2**53 + np.arange(200))


@pytest.mark.parametrize(
    "make",
    [
        lambda: EMM(1.0),
        lambda: EMM(1.0, interleaved=True),
        lambda: TemporalClusterer(BFR(3, random_state=0)),
        MarkovChain,
    ],
)
def test_a_new_id_begins_a_sequence_also_after_rows_without_ids(make):
    model = make().fit([[9], [0], [5]])
    asked = model.surprise([[9]], state=None, sequence_ids=["b"])
    assert asked == model.surprise([[9]]) != model.surprise([[9]], state=None)
    assert model.partial_fit([[9]], sequence_ids=["b"]).transition_counts().sum() == 2
    assert model.partial_fit([[0]], sequence_ids=["b"]).transition_counts().sum() == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", [[[5]], np.array([[5.0]])], ids=["list", "array"])
def test_rows_without_ids_continue_the_current_id(row):
    model = EMM(1.0).fit([[0.0], [5]], sequence_ids=["a", "a"]).partial_fit(row)
    assert model.surprise(row, None, sequence_ids=["a"]) == model.surprise(row, None)
    assert model.partial_fit(row, sequence_ids=["a"]).transition_counts().sum() == 3
    assert model.partial_fit(row, sequence_ids=["b"]).transition_counts().sum() == 3
