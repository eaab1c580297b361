"""Models pickled by earlier releases open whole and continue."""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

# Each file maps a name to a model in mid-stream, more rows, and what the release that
# wrote it answered before and after learning them.
CASES = [
    (path, name)
    for path in sorted(Path(__file__).parent.glob("stored/*.pickle"))
    for name in ("emm", "trajectory", "mixture", "bfr", "fbp")
]


@pytest.mark.parametrize(("path", "name"), CASES, ids=lambda x: getattr(x, "stem", x))
def test_a_stored_model_opens_and_continues(path, name):
    case = pickle.loads(path.read_bytes())[name]
    model, X = case["model"], case["rows"]
    assert model.get_params().items() >= case["params"].items()
    assert model.score(X) == pytest.approx(case["score"])
    assert_array_equal(model.partial_fit(X).labels_, case["next_labels"])
    assert model.score(X) == pytest.approx(case["next_score"], rel=1e-3)
