import dask.array as da
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skstream import FBPCluStream, SplineTrajectoryKMeans, distributed
from skstream.datasets import make_trajectories
from skstream.markov import TemporalClusterer

from ..helpers import MAKERS, each_estimator, three_groups
from .tables import as_array, as_frame, named

pytestmark = [pytest.mark.usefixtures("client"), pytest.mark.slow]
X = three_groups()[0][:-1]


@each_estimator(but=["pipeline"])
@pytest.mark.parametrize(("local", "spread"), [(X, as_array), (named(X), as_frame)])
def test_answers_equal_the_local_ones(make, local, spread):
    model = make().fit(local)
    for method in ("predict", "predict_proba", "score_samples", "transform"):
        if hasattr(model, method):
            lazy = distributed.predict(model, spread(local), method=method)
            expected = getattr(model, method)(local)
            assert lazy.dtype == expected.dtype
            assert lazy.shape[1:] == expected.shape[1:]
            assert_allclose(lazy.compute(), expected, rtol=1e-9)


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("wrap", [lambda model: model, TemporalClusterer])
def test_windows_cross_any_number_of_edges(size, wrap):
    model = wrap(FBPCluStream(3, window_size=4, random_state=0)).fit(X)
    lazy = distributed.predict(model, da.from_array(X[:39], chunks=size))
    assert_array_equal(lazy.compute(), model.predict(X[:39]))


@pytest.mark.parametrize("ids", [float, str, "category"])
def test_subjects_are_judged_on_their_rows_in_all_partitions(ids):
    rows = make_trajectories(60, noise=30, random_state=0)[0]
    frame = pd.DataFrame(rows, columns=["id", "time", "response"]).astype({"id": ids})
    frame = frame.sample(frac=1, random_state=0)
    model = SplineTrajectoryKMeans(3, random_state=0).fit(frame)
    expected = model.predict(frame)
    assert (model.predict(frame[:100]) != expected[:100]).any()
    assert_array_equal(distributed.predict(model, as_frame(frame)).compute(), expected)
    losses = distributed.predict(model, as_frame(frame), method="transform")
    assert_allclose(losses.compute(), model.transform(frame))


@each_estimator(but=["pipeline"])
def test_a_block_needs_no_distant_block_and_ignores_later_learning(make):
    def unreadable(block):
        raise OSError("this block was read")

    model = make().fit(X)
    expected = model.predict(X)[:10]
    data = da.from_array(X, chunks=(10, -1))
    data = da.concatenate([data[:20], data[20:].map_blocks(unreadable, meta=X[:0])])
    lazy = distributed.predict(model, data)
    model.fit(X[::-1] * 5)
    assert_array_equal(lazy.blocks[0].compute(), expected)


def test_labels_become_a_column():
    model, frame = MAKERS["bfr"]().fit(named(X)), as_frame(X)
    labelled = frame.assign(label=distributed.predict(model, frame)).compute()
    assert_array_equal(labelled["label"], model.predict(named(X)))


def test_refusals():
    model = MAKERS["bfr"]()
    with pytest.raises(NotFittedError):
        distributed.predict(model, as_array(X))
    with pytest.raises(ValueError, match="one of skstream's; got Pipeline"):
        distributed.predict(make_pipeline(model.fit(X)), as_array(X))
    with pytest.raises(ValueError, match=r"method must be one of 'predict'.*got 'fit'"):
        distributed.predict(model, as_array(X), method="fit")
    with pytest.raises(ValueError, match="has 6 features"):
        distributed.predict(model, as_array(X[:, :6])).compute()
