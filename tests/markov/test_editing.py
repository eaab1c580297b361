import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skstream import EMM
from skstream.datasets import make_markov_stream

from ..helpers import assert_same, learned


def counts(model):
    return model.transition_counts().toarray()


@pytest.mark.parametrize(
    ("case", "decay", "edit"),
    [
        ("traffic_merged_1_and_4", 0, lambda emm: emm.merge_states([1, 4])),
        ("traffic_state_2_removed", 0, lambda emm: emm.remove_states([2])),
        ("traffic_fading_pruned_at_0.1", 1, lambda emm: emm.prune(0.1, True, True)),
    ],
)
def test_edits_equal_remm(reference, case, decay, edit):
    data = reference("emm")
    emm = edit(EMM(0.2, metric="ejaccard", decay=decay).fit(data.table("traffic")))
    expected, steps = data.expected[case], emm.transition_counts().tocoo()
    assert_array_equal(emm.cluster_counts_, expected["counts"])
    assert_array_equal(emm.initial_counts_, expected["initial_counts"])
    assert_array_equal(emm.cluster_centers_, expected["centers"])
    assert_array_equal(np.c_[steps.row, steps.col, steps.data], expected["transitions"])


def test_merge_by_hand(emm):
    emm.merge_states([2, 0])
    assert_array_equal(emm.state_ids_, [1, 2])
    assert_allclose(emm.cluster_centers_, [[10], [4]])
    assert_allclose(emm.thresholds_, [1, 17])
    assert_array_equal(counts(emm), [[0, 3], [3, 1]])
    assert_array_equal(emm.initial_counts_, [0, 1])
    assert_array_equal(emm.partial_fit([[19], [50]]).labels_, [2, 3])


def test_a_merged_state_scores_as_one_that_was_learned_whole():
    X = np.array(
        [[0.0, 1], [3, np.nan], [50, 50], [0.5, 1.2], [3.5, np.nan], [50, 50.1]]
    )
    merged = EMM(1).fit(X).merge_states([0, 1])
    assert merged.score(X) == pytest.approx(EMM(9).fit(X).score(X))
    assert_allclose(merged.cluster_centers_[0], [1.75, 1.1])


def test_split_by_hand(emm):
    emm.partial_fit([[0]]).split_state(0, [[-1], [1]], shares=[1, 3])
    assert_array_equal(emm.state_ids_, [1, 2, 3, 4])
    assert_allclose(emm.cluster_counts_, [3, 1, 1.25, 3.75])
    assert_allclose(emm.initial_counts_, [0, 0, 0.25, 0.75])
    assert_allclose(counts(emm)[2:], np.outer([0.25, 0.75], [3, 0, 0.25, 0.75]))
    assert emm.current_state_ == 4
    assert_array_equal(emm.partial_fit([[-1], [50]]).labels_, [3, 5])


def test_a_split_follows_the_widest_feature():
    X = np.tile([[0.0, -3], [0.1, 3]], (20, 1))
    emm = EMM(10).fit(X)
    before = emm.score(X)
    assert_array_equal(emm.split_state(0).predict(X[:2]), [1, 2])
    assert emm.merge_states([1, 2]).score(X) == pytest.approx(before)


def test_removing_the_current_state_ends_the_sequence(emm):
    assert emm.remove_states(2).current_state_ == -1
    assert_array_equal(emm.partial_fit([[20], [0]]).labels_, [3, 0])
    assert_array_equal(emm.initial_counts_, [1, 0, 1])
    assert_array_equal(counts(emm), [[1, 3, 0], [2, 0, 0], [1, 0, 0]])


def test_a_model_with_every_state_removed_learns_on(emm):
    with pytest.raises(NotFittedError):
        emm.prune(99).predict([[0]])
    assert_array_equal(emm.fade().prune(1, True, True).partial_fit([[0]]).labels_, [3])


def test_rare_and_self_transitions(emm):
    assert_array_equal(emm.rare_states(3), [1, 2])
    assert_array_equal(emm.rare_transitions(1), [[0, 0], [1, 2]])
    assert_array_equal(counts(emm.remove_self_transitions())[0], [0, 3, 0])
    assert_array_equal(counts(emm.remove_transitions([(1, 0), (2, 0)]))[1], [0, 0, 1])
    emm.prune(1, states=False, transitions=True)
    assert (emm.n_states_, emm.transition_counts().nnz) == (3, 1)
    assert_array_equal(emm.initial_counts_, [1, 0, 0])


def test_fading_equals_time_passing():
    emm = EMM(decay=1).fit([[0], [10]]).fade(2).partial_fit([[0]])
    assert_array_equal(emm.cluster_counts_, [1 + 1 / 16, 1 / 8])
    assert_array_equal(counts(emm), [[0, 1 / 8], [1, 0]])
    assert_array_equal(EMM().fit([[0]]).fade(decay=2).initial_counts_, [1 / 4])
    assert np.isfinite(emm.fade(1e6).score([[0], [3]]))
    assert_allclose(emm.merge_states([0, 1]).cluster_centers_, [[5]])


def test_smoothing_by_hand():
    X = [[0], [10], [1.5], [20], [3], [10]]  # 1.5 neighbours both 0 and 3
    found = counts(EMM().fit(X).smooth_transitions())[[0, 2, 4]][:, [1, 3]]
    assert_allclose(found, [[1 / 2, 1 / 2], [2 / 3, 1 / 3], [1 / 2, 1 / 2]])
    pooled = counts(EMM().fit(X).smooth_transitions(pool=True))
    assert_allclose(pooled[[0, 2, 4]][:, [1, 3]], [[2 / 3, 1 / 3]] * 3)
    assert_allclose(pooled[1], [1 / 3, 0, 1 / 3, 0, 1 / 3])


def test_combining_by_hand(emm):
    other = EMM().fit([[30], [20.5]])
    before = learned(other)
    assert_allclose(emm.combine(other).cluster_centers_.ravel(), [0, 10, 20.25, 30])
    assert_array_equal(emm.initial_counts_, [1, 0, 0, 1])
    assert_array_equal(counts(emm)[3], [0, 0, 1, 0])
    assert emm.current_state_ == 2
    assert_array_equal(emm.combine(other, merge=False).state_ids_, range(6))
    assert_same(learned(other), before)


def test_combining_respects_max_states():
    emm = EMM(max_states=2).fit([[0], [0], [10]])
    with pytest.warns(UserWarning, match="max_states=2"):
        emm.combine(EMM().fit([[20], [20]]))
    assert_array_equal(emm.state_ids_, [0, 2])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda emm: emm.merge_states([0, 9]), "Unknown state 9.*: 0, 1, 2"),
        (lambda emm: emm.merge_states([]), "empty"),
        (lambda emm: emm.remove_states([True, False, True]), "Unknown state True"),
        (lambda emm: emm.remove_states(["0"]), "Unknown state '0'"),
        (lambda emm: emm.remove_transitions([(0, 1), (0, -1)]), "Unknown state -1"),
        (lambda emm: emm.remove_transitions([0, 1, 2]), "pairs"),
        (lambda emm: emm.prune(-1), "count"),
        (lambda emm: emm.fade(-1), "steps"),
        (lambda emm: emm.smooth_transitions(0), "radius"),
        (lambda emm: emm.split_state(0), "do not vary"),
        (lambda emm: emm.split_state(0, [[1]]), "at least 2 parts"),
        (lambda emm: emm.split_state(0, [[1, 2], [3, 4]]), "1 features"),
        (lambda emm: emm.split_state(0, [[1], [np.inf]]), "infinity"),
        (lambda emm: emm.split_state(0, [[1], [2]], [1, 0]), "shares"),
        (lambda emm: emm.split_state(0, np.ones((10_000, 1))), "max_states"),
        (lambda emm: emm.combine(EMM(metric="cosine").fit([[1]])), "one metric"),
    ],
)
def test_a_refused_edit_changes_nothing(emm, edit, message):
    before = learned(emm)
    with pytest.raises(ValueError, match=message):
        edit(emm)
    assert_same(learned(emm), before)


def test_models_of_other_columns_are_not_combined():
    frame = pd.DataFrame({"a": [0], "b": [1]})
    with pytest.raises(ValueError, match="same columns"):
        EMM().fit(frame).combine(EMM().fit(frame[["b", "a"]]))


EDITS = {
    "merge": lambda m, ids, X: m.merge_states(ids),
    "split": lambda m, ids, X: m.split_state(ids[0], X[:3], [1, 2, 3]),
    "remove": lambda m, ids, X: m.remove_states(ids),
    "cut": lambda m, ids, X: m.remove_transitions([ids[:2]]).remove_self_transitions(),
    "prune": lambda m, ids, X: m.prune(0.7, transitions=True),
    "fade": lambda m, ids, X: m.fade(3),
    "smooth": lambda m, ids, X: m.smooth_transitions(pool=ids[0] % 2 == 0),
    "combine": lambda m, ids, X: m.combine(EMM().fit(X)),
    "learn": lambda m, ids, X: m.partial_fit(X),
}


def totals(emm):
    return [emm.cluster_counts_.sum(), emm.initial_counts_.sum(), counts(emm).sum()]


@given(
    edits=st.lists(st.sampled_from(list(EDITS)), min_size=3, max_size=10),
    decay=st.sampled_from([0, 0.05]),
    seed=st.integers(0, 99),
)
def test_any_series_of_edits_leaves_a_sound_model(edits, decay, seed):
    rng = np.random.default_rng(seed)
    emm, gone = EMM(decay=decay).fit(rng.uniform(0, 4, (40, 2))), set()
    for name in edits:
        X, ids, before = rng.uniform(0, 4, (9, 2)), emm.state_ids_, totals(emm)
        EDITS[name](emm, rng.choice(ids, 3), X)
        if name in ("merge", "split"):
            assert_allclose(totals(emm), before)
        if not emm.n_states_:
            emm.partial_fit(X)
        assert not gone & set(emm.state_ids_)
        gone |= set(ids) - set(emm.state_ids_)
        assert_allclose(emm.transition_matrix().sum(axis=1), 1)
        assert emm.current_state_ in (-1, *emm.state_ids_)
        assert np.isfinite([emm.score(X), *emm.surprise(X)]).all()
        before = totals(emm)
        after = totals(emm.partial_fit(X[:1]))
        assert after[0] == pytest.approx(before[0] * 2**-decay + 1)
        assert sum(after[1:]) == pytest.approx(sum(before[1:]) * 2**-decay + 1)


@pytest.mark.parametrize("options", [{}, {"center": "medoid"}, {"decay": 0.01}])
def test_partitions_of_separated_clusters_equal_one_pass(options):
    X, _ = make_markov_stream(600, separation=30, random_state=0)
    parts = [X[:0], X[:2], np.full((1, 2), np.nan), X[2:250], [], X[250:], X[:0]]
    found = EMM(10, **options).fit_partitions(parts)
    ids = np.repeat(range(3), [2, 248, 350])
    expected = EMM(10, **options).fit(X, sequence_ids=ids)
    for name in (
        "cluster_centers_",
        "cluster_counts_",
        "initial_counts_",
        "thresholds_",
    ):
        assert_allclose(getattr(found, name), getattr(expected, name))
    assert_allclose(counts(found), counts(expected))
    assert found.score(X) == pytest.approx(expected.score(X))
    assert found.labels_.shape == found.surprise_.shape == (0,)
    assert_array_equal(found.partial_fit(X).labels_, expected.partial_fit(X).labels_)


def test_bad_partitions_change_nothing(emm):
    before = learned(emm)
    for parts, message in [([[[np.nan]]], "all NaN"), ([[[1]], [[1, 2]]], "features")]:
        with pytest.raises(ValueError, match=message):
            emm.fit_partitions(parts)
    assert_same(learned(emm), before)
    with pytest.raises(ValueError, match="positive"):
        EMM(metric="kl").fit_partitions([[[1, 2]], [[1, 2], [0, 1]]])
    with pytest.warns(UserWarning, match="max_states=1") as caught:
        EMM(max_states=1).fit_partitions([[[0], [5]], [[9], [20]]])
    assert len(caught) == 1
