"""Models stored by earlier releases open whole and continue."""

import json
import pickle
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skstream import fit_stream, load, save

from . import mature_models
from .stored_models import FOLDER, answers, rows_for

# Each file maps a name to a model in mid-stream, more rows, and what the release that
# wrote it answered before and after learning them.
CASES = [
    (path, name)
    for path in sorted(FOLDER.glob("*.pickle"))
    for name in ("emm", "trajectory", "mixture", "bfr", "fbp")
]


@pytest.mark.parametrize(("path", "name"), CASES, ids=lambda x: getattr(x, "stem", x))
def test_a_pickle_of_the_first_release_opens_and_continues(path, name, tmp_path):
    case = pickle.loads(path.read_bytes())[name]
    model, X = case["model"], case["rows"]
    save(model, tmp_path / "migrated")
    assert load(tmp_path / "migrated").score(X) == model.score(X)
    assert model.get_params().items() >= case["params"].items()
    assert model.score(X) == pytest.approx(case["score"])
    assert_array_equal(model.partial_fit(X).labels_, case["next_labels"])
    assert model.score(X) == pytest.approx(case["next_score"], rel=1e-3)


def each_file(folders):
    paths = [*FOLDER.glob(f"{folders}/*.pickle"), *FOLDER.glob(f"{folders}/*.skstream")]
    return pytest.mark.parametrize(
        "path", sorted(paths), ids=lambda path: f"{path.parent.name}/{path.name}"
    )


def open_stored(path):
    """Return the model, and what the release that stored it answered."""
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)
    return model, json.loads(path.with_name("expected.json").read_text())[path.stem]


@each_file("*")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_model_opens_and_continues(path):
    model, expected = open_stored(path)
    found = answers(model, rows_for(path.stem)[1])
    assert found["score"] == pytest.approx(expected["score"])
    assert found["labels"] == expected["labels"]
    assert found["next"] == pytest.approx(expected["next"], rel=1e-3)


def assert_describes(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            assert_allclose(found[name], value, rtol=1e-6, atol=1e-7, err_msg=name)
        else:
            assert found[name] == value, name


@each_file("mature/*")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_model_past_its_warm_up_opens_and_continues(path):
    model, expected = open_stored(path)
    found = mature_models.answers(model, path.stem)
    assert_describes(found["before"], expected["before"])
    assert found["labels"] == expected["labels"]
    assert_describes(found["after"], expected["after"])


@pytest.mark.parametrize("path", sorted(FOLDER.glob("mature/*/checkpoint.skstream")))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_checkpoint_resumes(path, tmp_path):
    expected, chunks = open_stored(path)[1], mature_models.chunks_for("checkpoint")
    model = mature_models.MAKERS["checkpoint"]()
    fit_stream(model, chunks, checkpoint=shutil.copy(path, tmp_path))
    assert model.labels_.tolist() == expected["labels"]
    assert_describes(mature_models.describe(model, chunks[-1]), expected["after"])
