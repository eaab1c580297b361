from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skstream import FBPCluStream

from ..helpers import assert_same, feed, learned, leaves, state_bytes
from . import twin
from .data import X, at_levels, plots_of, rain


def raw(k=2, **params):
    return FBPCluStream(k, window_size=6, n_splines=None, random_state=0, **params)


@pytest.mark.parametrize("threshold", ["auto", 0, 15.0])
@pytest.mark.parametrize("cap", [2, 5, 50])
def test_every_slot_counts_its_windows_and_averages_their_boxplots(threshold, cap):
    model = raw(threshold=threshold, max_micro_clusters=cap, snapshots_per_order=3)
    feed(model, np.array_split(X, 7))
    plots = plots_of()
    assert model.snapshot_times_.tolist() == [0, 8, 16, 20, 24, 26, 28, 29, 30]
    for start, stop in combinations(model.snapshot_times_, 2):
        slot = model.summarize(start, stop, 1)
        assert slot[2:] == (start, stop, 0)
        assert slot.counts.tolist() == [stop - start]
        assert_allclose(slot.centers[0], plots[start:stop].mean(axis=0), atol=1e-12)
    assert model.summarize(8, 28).counts.sum() == 20


@pytest.mark.kernels
@pytest.mark.parametrize("max_age", [None, 3])
def test_a_slot_holds_the_micro_clusters_at_its_end_less_their_past(max_age):
    model = raw(threshold=0, max_micro_clusters=4, max_age=max_age).fit(X)
    plots, lost = plots_of(), 0
    for start, stop in [(4, 16), (12, 24), (0, 20), (20, 30), (25, 26)]:
        groups = twin.micro_clusters(plots[:stop], 0, 4, max_age)
        groups = [kept for g in groups if (kept := [w for w in g if w >= start])]
        slot = model.summarize(start, stop, 99)
        order = np.argsort(slot.centers[:, 2, 0])
        groups.sort(key=lambda g: plots[g, 2, 0].mean())
        assert slot.counts[order].tolist() == list(map(len, groups))
        assert_allclose(slot.centers[order], [plots[g].mean(axis=0) for g in groups])
        assert slot.n_discarded == stop - start - slot.counts.sum()
        lost += slot.n_discarded
    assert (lost > 0) == (max_age is not None)


def test_regimes_that_only_the_reserve_tells_apart_outlive_it():
    levels = np.r_[np.tile([0, 20, 10], 8), [10] * 6, 0, 0]
    model = raw(3, max_micro_clusters=6).fit(at_levels(levels))
    assert len(model.micro_counts_) == 2
    slot = model.summarize(20, 32)
    assert slot.counts.tolist() == [8, 3, 1]
    assert_allclose(slot.centers[:, 2].mean(axis=1), [10, 0, 20], atol=0.2)
    model.partial_fit(at_levels([100, 200, 300, 400]))
    assert len(model.micro_counts_) == 6
    assert_array_equal(model.summarize(20, 32).centers, slot.centers)
    assert model.summarize(20).counts.sum() == 16


@settings(max_examples=15)
@given(
    cuts=st.lists(st.integers(0, 600), max_size=12),
    cap=st.sampled_from([4, 8, 50]),
    max_age=st.sampled_from([None, 5]),
)
def test_snapshots_and_novelty_do_not_depend_on_chunking(cuts, cap, max_age):
    whole, parts = (raw(max_micro_clusters=cap, max_age=max_age) for _ in range(2))
    novelty = [parts.partial_fit(c).novelty_ for c in np.split(rain(), sorted(cuts))]
    assert_array_equal(np.concatenate(novelty), whole.fit(rain()).novelty_)
    found, expected = (leaves(m._state._replace(macro=None)) for m in (parts, whole))
    assert_same({"state": found}, {"state": expected})


def test_snapshots_grow_logarithmically_and_stay_close_to_any_time():
    rng, sizes = np.random.default_rng(0), []
    for n in (2**8, 2**11, 2**14):
        model = FBPCluStream(2, window_size=1, threshold=0, max_micro_clusters=5)
        times = model.fit(rng.normal(size=(n, 3))).snapshot_times_
        assert len(times) == 4 * np.log2(n) - 3
        asked = np.arange(n)
        assert (np.abs(asked[:, None] - times).min(axis=1) <= (n - asked) / 7).all()
        sizes.append(state_bytes(model))
    assert sizes[2] - sizes[1] == sizes[1] - sizes[0]


@pytest.mark.filterwarnings("ignore:The slot from")
def test_ends_move_to_the_nearest_snapshots_but_never_meet():
    model = raw(snapshots_per_order=3).fit(X)
    assert model.summarize(9, 19)[2:4] == (8, 20)
    assert model.summarize(9, 10)[2:4] == (8, 16)
    assert model.summarize(28, 10**30)[2:4] == (28, 30)
    assert model.summarize()[2:4] == (0, 30)
    assert raw(snapshots_per_order=0).fit(X).summarize(9, 19)[2:4] == (0, 30)


@pytest.mark.filterwarnings("error")
def test_a_move_of_over_a_quarter_of_the_slot_is_reported():
    model = raw(snapshots_per_order=3).fit(X)
    assert model.summarize(10, 20)[2:4] == (8, 20)
    with pytest.warns(UserWarning, match="from 11 to 20 has moved.* 8 to 20.*'all'"):
        model.summarize(11, 20)


def test_every_snapshot_can_be_kept():
    model = raw(snapshots_per_order="all", max_micro_clusters=4)
    feed(model, np.array_split(X, 7))
    assert model.snapshot_times_.tolist() == list(range(31))
    for start, stop in [(1, 2), (3, 17), (13, 30)]:
        mean = plots_of()[start:stop].mean(axis=0)
        assert_allclose(model.summarize(start, stop, 1).centers[0], mean, atol=1e-12)


def test_the_number_of_snapshots_may_change_in_mid_stream():
    model = raw(max_micro_clusters=4, threshold=0).fit(X[:120])
    model.set_params(snapshots_per_order=2).partial_fit(X[120:150])
    model.set_params(snapshots_per_order=9).partial_fit(X[150:])
    assert model.snapshot_times_.tolist() == [0, 16, 20, 22, *range(24, 31)]
    mean = plots_of()[16:27].mean(axis=0)
    assert_allclose(model.summarize(16, 27, 1).centers[0], mean)


def test_a_slot_far_from_the_origin():
    near, far = (raw(max_micro_clusters=3).fit(x).summarize(24) for x in (X, X + 1e8))
    assert_array_equal(far.counts, near.counts)
    assert_allclose(far.centers - 1e8, near.centers, atol=1e-6)


def test_dry_slots_and_outages():
    model = FBPCluStream(3, window_size=10, snapshots_per_order=60).fit(rain())
    dry, out = model.summarize(1, 6), model.summarize(30, 32)
    assert dry.counts.tolist() == [5]
    assert not dry.centers.any()
    assert (out.centers.shape, out.counts.shape) == ((0, 5, 10), (0,))
    slot = model.summarize(25, 35)
    assert (slot.counts.sum(), slot.n_discarded) == (8, 0)


def test_summarizing_needs_one_window_and_changes_nothing():
    with pytest.raises(NotFittedError):
        raw().summarize()
    model = raw(3).partial_fit(X[:6])
    before = learned(model)
    slot = model.summarize()
    assert_array_equal(slot.centers, plots_of()[:1])
    slot.centers[...] = slot.counts[...] = 0
    assert_same(learned(model), before)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((-1,), "start must be an integer of at least 0"),
        ((1.5,), "start must be an integer"),
        ((30,), "not among the 30 windows.*not rows"),
        ((5, 5), "stop must be None or an integer of at least 6"),
        ((0, 9, 0), "n_clusters must be None or an integer of at least 1"),
    ],
)
def test_a_bad_slot_is_refused(args, message):
    with pytest.raises(ValueError, match=message):
        raw().fit(X).summarize(*args)
