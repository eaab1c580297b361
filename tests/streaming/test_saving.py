import pickle

import numpy as np
import pytest

from skstream.streaming import load, save

from ..helpers import each_estimator, three_groups
from .helpers import assert_identical

X, _ = three_groups()


@pytest.fixture
def reopen(tmp_path):
    def reopen(model, **options):
        save(model, tmp_path / "model", **options)
        return load(tmp_path / "model", **options)

    return reopen


@each_estimator()
@pytest.mark.parametrize("way", ["save", "pickle"])
def test_stopping_after_every_chunk_equals_an_unbroken_run(make, way, reopen):
    unbroken, model = make(), make()
    for chunk in np.split(X, [0, 1, 2, 7, 50, 50, 121]):
        model = reopen(model) if way == "save" else pickle.loads(pickle.dumps(model))
        assert_identical(model, unbroken)
        model.partial_fit(chunk)
        unbroken.partial_fit(chunk)
    assert_identical(model, unbroken)
