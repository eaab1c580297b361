"""Dask's own behaviour, under its local scheduler: partitions, graphs and reads."""

from collections import Counter
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skstream import EMM, SplineTrajectoryKMeans, distributed
from skstream.datasets import make_trajectories

from ..helpers import assert_same, each_estimator, learned, three_groups
from .tables import named

X = three_groups()[0]
LONG = pd.DataFrame(
    make_trajectories(60, noise=20, random_state=0)[0],
    columns=["id", "time", "response"],
).sample(frac=1, random_state=0)


@pytest.fixture(autouse=True)
def local(tmp_path):
    with dask.config.set(
        {"scheduler": "sync", "temporary-directory": str(tmp_path / "spill")}
    ):
        yield


def counting(frame, n_parts=4):
    reads = Counter()

    def read(i):
        reads[i] += 1
        return parts[i]

    parts = [frame.iloc[rows] for rows in np.array_split(range(len(frame)), n_parts)]
    lazy = [dask.delayed(read)(i) for i in range(n_parts)]
    return dd.from_delayed(lazy, meta=frame[:0]), parts, reads


def test_files_stay_the_partitions_that_the_user_sees(tmp_path):
    for i in range(12):
        rows = pd.DataFrame({"a": [0.0, 5, 10], "b": 1.0, "c": 2.0, "d": "x"})
        rows.to_parquet(tmp_path / f"{i:02}.parquet")
    frame = dd.read_parquet(tmp_path)[["a"]].dropna()
    model = distributed.fit(EMM(), frame)
    assert model.transition_counts().toarray().tolist() == [
        [0, 12, 0],
        [0, 0, 12],
        [0, 0, 0],
    ]
    labels = distributed.predict(model, frame)
    assert labels.npartitions == 12
    assert labels.compute().tolist() == [0, 1, 2] * 12


@each_estimator(having="fit_partitions")
@pytest.mark.parametrize("persist", [None, False, True])
def test_a_fit_reads_each_partition_once(make, persist, tmp_path):
    frame, parts, reads = counting(named(X))
    model = distributed.fit(make(), frame, persist=persist)
    assert list(reads.values()) == [1] * 4
    assert_same(learned(model), learned(make().fit_partitions(parts)))
    assert not list(tmp_path.glob("spill/*"))


@pytest.mark.parametrize("table", [LONG, LONG.set_index("id")], ids=["flat", "indexed"])
def test_a_long_table_is_read_once_and_few_files_wait_at_a_time(
    table, tmp_path, monkeypatch
):
    frame, _, reads = counting(table)
    compute, n_files = dask.compute, []

    def watched(*args):
        n_files.append(len(list(tmp_path.glob("spill/*/*"))))
        return compute(*args)

    monkeypatch.setattr(dask, "compute", watched)
    model = distributed.fit(SplineTrajectoryKMeans(random_state=0), frame)
    assert list(reads.values()) == [1] * 4
    assert 4 <= max(n_files) <= 4 * 12 < len(n_files)
    local = SplineTrajectoryKMeans(random_state=0).fit(LONG)
    assert_array_equal(distributed.predict(model, frame).compute(), local.labels_)


@each_estimator(having="fit_partitions")
def test_a_full_disk_only_costs_time(make, monkeypatch):
    frame, parts, _ = counting(named(X), 2)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0, total=9))
    assert_same(
        learned(distributed.fit(make(), frame)), learned(make().fit_partitions(parts))
    )


def test_the_graph_of_a_long_tables_predict_grows_with_the_square():
    model = SplineTrajectoryKMeans(random_state=0).fit(LONG)
    labels = distributed.predict(
        model, dd.from_pandas(LONG, npartitions=40, sort=False)
    )
    assert len(labels.__dask_graph__()) < 2.5 * 40**2


def test_an_id_of_two_types_is_refused_by_predict():
    model = SplineTrajectoryKMeans(random_state=0).fit(LONG)
    ids = LONG["id"].astype(int).astype(object)
    table = LONG.assign(id=ids.where(np.arange(len(ids)) < 500, ids.astype(str)))
    with (
        dask.config.set({"dataframe.convert-string": False}),
        pytest.raises(ValueError, match="dtype=str"),
    ):
        distributed.predict(model, counting(table)[0]).compute()
