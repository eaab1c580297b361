import pickle

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from skstream import EMM, ReclusteredEMM, load, save

from ..helpers import assert_same, each_estimator, last_step, learned, three_groups

X, _ = three_groups()


class Unstamped(pickle.Pickler):
    """Writes an estimator as releases 0.2 and 0.3 did, with no version."""

    def reducer_override(self, value):
        if isinstance(value, EMM):
            return EMM, (), vars(value)
        return NotImplemented


@each_estimator()
def test_a_model_stripped_of_its_arrays_per_row_is_not_taken_for_old(make, tmp_path):
    model, expected = make().fit(X), make().fit(X)
    for name in ("labels_", "surprise_", "novelty_", "stop_reason_"):
        vars(last_step(model)).pop(name, None)
    save(model, tmp_path / "model")
    for opened in (pickle.loads(pickle.dumps(model)), load(tmp_path / "model")):
        assert_same(learned(opened), learned(model))
        assert opened.score(X) == expected.score(X)
        assert vars(opened).keys() == vars(model).keys()


def test_nor_is_one_that_was_stored_with_no_version(tmp_path):
    model = EMM(8.0).fit(X[:, :3])  # as many states as features
    del model.surprise_
    with open(tmp_path / "model", "wb") as file:
        Unstamped(file).dump(model)
    opened = pickle.loads((tmp_path / "model").read_bytes())
    assert_array_equal(opened.log_density(X[:, :3]), model.log_density(X[:, :3]))


@each_estimator()
def test_a_pickle_of_a_later_release_is_refused(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("skstream.__version__", "99.0.0")
        stored = pickle.dumps(make().fit(X))
    with pytest.raises(ValueError, match=r"newer skstream \(99.0.0\).*Upgrade"):
        pickle.loads(stored)


def test_a_reclustered_model_of_0_4_gains_the_names_of_its_columns(monkeypatch):
    frame = pd.DataFrame({"a": [0.0, 5, 0, 5], "b": 1.0})
    model = ReclusteredEMM().fit(frame)
    del model.estimator_.feature_names_in_
    with monkeypatch.context() as patch:
        patch.setattr("skstream.__version__", "0.4.0")
        stored = pickle.dumps(model)
    assert list(pickle.loads(stored).reclustered_.feature_names_in_) == ["a", "b"]
