import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

from skstream.markov import MarkovChain

from ..helpers import assert_same, learned


def counts(chain):
    return chain.transition_counts().toarray()


@pytest.mark.parametrize(
    "X",
    [
        [5, 2, 5, -1, 2, 2],
        [[5, 2, 5], [], [2, 2]],
        [[5], [2], [5], [None], [2], [2]],
        np.array([5, 2, 5, np.nan, 2, 2]),
        np.array([[5, 2, 5], [2, 2, -1]]),
        np.ma.masked_equal([5, 2, 5, 9, 2, 2], 9),
        pd.Series([5, 2, 5, None, 2, 2], dtype="Int64"),
        pd.DataFrame({"x": ["y", "x", "y", None, "x", "x"]}, dtype="category"),
        pl.Series(["y", "x", "y", None, "x", "x"]),
        iter(["y", "x", "y", None, "x", "x"]),
    ],
    ids=lambda X: type(X).__name__,
)
def test_every_form_of_labels(X):
    chain = MarkovChain().fit(X)
    assert chain.state_ids_.tolist() in ([2, 5], ["x", "y"])
    assert_array_equal(counts(chain), [[1, 1], [1, 0]])
    assert_array_equal(chain.initial_counts_, [1, 1])
    assert_array_equal(chain.state_counts_, [3, 2])


@given(
    labels=st.lists(st.integers(-1, 6), min_size=1, max_size=40),
    cuts=st.lists(st.integers(0, 40), max_size=4),
    decay=st.sampled_from([0, 0.1, 30]),
)
def test_any_chunking_gives_the_same_chain(labels, cuts, decay):
    whole, parts = (
        MarkovChain(decay=decay).partial_fit(labels),
        MarkovChain(decay=decay),
    )
    bits = []
    for chunk in np.split(np.array(labels), sorted(cuts)):
        parts = pickle.loads(pickle.dumps(parts.partial_fit(chunk)))
        bits.extend(parts.surprise_)
    parts.surprise_ = np.array(bits)
    assert_same(learned(parts), learned(whole))


def test_the_papers_operations():
    chain = MarkovChain(decay=1).add_states(["b", "z"]).set_params(decay=0)
    chain.partial_fit(list("abcab"))
    assert_array_equal(chain.state_counts_, [2, 2, 1, 0])
    chain.remove_states("z").split_state("b", ["d", "b"], [3, 1])
    assert chain.state_ids_.tolist() == list("abcd")
    assert_allclose(counts(chain)[[0, 3]], [[0, 0.5, 0, 1.5], [0, 0, 0.75, 0]])
    assert chain.current_state_ == "d"
    chain.merge_states(["b", "d"]).fade(decay=1).partial_fit(["a"])
    assert_allclose(counts(chain), [[0, 1, 0], [1, 0, 0.5], [0.5, 0, 0]])


def test_combining_equals_learning_both():
    first, second = [3, 1, 3], [0, 3, 3, 1]
    both = MarkovChain().fit(first).combine(MarkovChain().fit(second))
    assert_array_equal(counts(both), counts(MarkovChain().fit([first, second])))
    assert both.current_state_ == 3


def test_to_networkx():
    pytest.importorskip("networkx")
    graph = MarkovChain().fit(list("aabab")).to_networkx()
    assert graph.nodes["a"] == {"count": 3, "initial_count": 1}
    assert set(graph.edges) == {("a", "a"), ("a", "b"), ("b", "a")}
    assert graph["a"]["b"] == {"count": 2, "probability": 2 / 3, "weight": 2 / 3}


def test_unseen_labels_are_scored():
    chain = MarkovChain().fit(list("ababab"))
    assert_allclose(chain.surprise(list("zb")), np.log2([49, 7 / 3]))
    assert chain.score_sequence(list("abz"), "supported_transitions") == 0.5
    assert chain.transition_table(list("abz")).target.tolist() == ["b", -1]


def test_a_search_prefers_fading_after_a_change():
    labels, rows = np.array([0, 1, 2] * 300 + [2, 1, 0] * 60), np.arange(1080)
    cv = [(rows[:1000], rows[1000:])]
    search = GridSearchCV(MarkovChain(), {"decay": [0, 0.05]}, cv=cv).fit(labels)
    assert search.best_params_ == {"decay": 0.05}


def test_an_emms_chain_is_a_copy(emm):
    before, chain = learned(emm.remove_states(1)), emm.chain_
    assert_array_equal(chain.state_ids_, [0, 2])
    assert_array_equal(counts(chain.partial_fit([0])), [[1, 0], [1, 0]])
    assert_same(learned(emm), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.partial_fit([0, 0.5]), "got 0.5"),
        (lambda c: c.partial_fit([0, -2]), "got -2"),
        (lambda c: c.partial_fit(np.array([np.inf])), "got inf"),
        (lambda c: c.partial_fit([0, [1, 2]]), "A label must be"),
        (lambda c: c.partial_fit("abc"), "list or array"),
        (lambda c: c.partial_fit(["a"]), "all integers or all strings"),
        (lambda c: c.surprise(["0"]), "all integers or all strings"),
        (lambda c: c.fit([-1]), "no labels"),
        (lambda c: c.add_states([7, 1]), "1 is in use"),
        (lambda c: c.split_state(0, [1, 2]), "1 is in use"),
        (lambda c: c.split_state(0, [2, 2]), "2 is in use"),
        (lambda c: c.combine([0]), "must be a MarkovChain"),
        (lambda c: c.set_params(decay=-1).partial_fit([0]), "decay"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    chain = MarkovChain().fit([0, 1, 0])
    before = learned(chain)
    with pytest.raises(ValueError, match=message):
        call(chain)
    assert_same(learned(chain), before)
