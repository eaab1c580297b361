"""Models stored by earlier releases open whole and continue."""

import json
import pickle

import pytest
from numpy.testing import assert_array_equal

from skstream import load, save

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


@pytest.mark.parametrize(
    "path",
    sorted([*FOLDER.glob("*/*.pickle"), *FOLDER.glob("*/*.skstream")]),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_stored_model_opens_and_continues(path):
    model = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = answers(model, rows_for(path.stem)[1])
    assert found["score"] == pytest.approx(expected["score"])
    assert found["labels"] == expected["labels"]
    assert found["next"] == pytest.approx(expected["next"], rel=1e-3)
