"""Write the current release's models for later releases to open.

Run it with the oldest supported dependencies: newer ones read what those wrote.
"""

import json
import pickle
from pathlib import Path

from sklearn.preprocessing import StandardScaler

import skstream
from skstream import MarkovChain, StreamPipeline, save

from .helpers import MAKERS, three_groups

FOLDER = Path(__file__).parent / "stored"


def own_score(model, rows):
    return model.score(rows)


def answers(model, rows, score=own_score):
    """Return a model's score, then its labels and score on learning the rows."""
    before = score(model, rows)
    model.partial_fit(rows)
    # A bare chain gives no labels: what it makes of each one is its surprise.
    found = (
        model.surprise_.round(6) if isinstance(model, MarkovChain) else model.labels_
    )
    return {"score": before, "labels": found.tolist(), "next": score(model, rows)}


def rows_for(name):
    """Return the rows learned before storing, which end inside a window, and after."""
    X, groups = three_groups(120)
    rows = groups if name == "chain" else X.round(3)
    return rows[:82], rows[82:]


def write():
    folder = FOLDER / skstream.__version__.rpartition(".")[0]
    folder.mkdir()
    steps = [("scale", StandardScaler()), ("bfr", MAKERS["bfr"]())]
    more = {"chain": MarkovChain, "warming": lambda: StreamPipeline(steps)}
    expected = {}
    for name, make in (MAKERS | more).items():
        first, later = rows_for(name)
        model = make().partial_fit(first)
        save(model, folder / f"{name}.skstream")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        expected[name] = answers(model, later)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    write()
