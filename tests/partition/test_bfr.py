from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist
from scipy.stats import norm
from sklearn.cluster import KMeans
from sklearn.datasets import load_breast_cancer, load_digits, make_blobs
from sklearn.exceptions import ConvergenceWarning

from skstream import BFR
from skstream.datasets import make_drifting_stream
from skstream.partition._summaries import Summaries, merge_cheapest, merge_tight

from ..helpers import feed, state_bytes

X, Y = make_drifting_stream(300, drift=0, separation=30, random_state=0)


def one_pass_inertia(rows, k, seed=0):
    model = BFR(k, random_state=seed)
    feed(model, np.array_split(rows, 10))
    return (cdist(rows, model.cluster_centers_).min(axis=1) ** 2).sum()


@pytest.mark.kernels
def test_merge_cheapest_equals_wards_linkage():
    ours = merge_cheapest(Summaries.of_rows(X[:40], np.ones(40)), 9)
    labels = fcluster(ward(X[:40]), 9, "maxclust")
    theirs = [X[:40][labels == j].mean(axis=0).tolist() for j in range(1, 10)]
    assert_allclose(sorted(ours.moments.mean.tolist()), sorted(theirs))


@pytest.mark.kernels
def test_merge_tight_by_hand():
    rows = Summaries.of_rows(np.c_[[0.0, 10, 1, 10.5, 2.5]], np.ones(5))
    merged = merge_tight(rows, 1.0, 5)
    assert_array_equal(merged.n_rows, [2, 2, 1])
    assert_array_equal(merged.moments.mean, [[0.5], [10.25], [2.5]])


@pytest.mark.kernels
def test_clusters_and_score_equal_the_groups_own():
    model = BFR(3, batch_size=64, random_state=0).fit(X)
    groups = [X[Y[model.labels_ == j][0] == Y] for j in range(3)]
    assert_allclose(model.cluster_centers_, [g.mean(axis=0) for g in groups])
    assert_allclose(
        model.cluster_variances_, [g.var(axis=0) for g in groups], rtol=1e-5
    )
    assert_array_equal(model.cluster_counts_, [len(g) for g in groups])
    density = sum(
        len(g) * norm.pdf(X, g.mean(axis=0), g.std(axis=0)).prod(axis=1) for g in groups
    )
    assert model.score(X) == pytest.approx(np.log(density / 300).mean())


def test_rows_go_to_the_right_set():
    rows = np.random.default_rng(0).uniform(-1, 1, (1000, 2))  # deviation 0.58
    model = BFR(1).fit(rows)
    model.partial_fit([[1.1, 1.1], [1.4, -1.4], [5, 5], [5.01, 5], [-7, 7]])
    assert (model.n_discarded_, model.n_compressed_, model.n_retained_) == (1001, 2, 2)
    model.partial_fit([[-7, 7.01]])
    assert (model.n_discarded_, model.n_compressed_, model.n_retained_) == (1001, 4, 1)


@given(
    cuts=st.lists(st.integers(0, 600), max_size=8),
    max_compressed=st.integers(1, 10),
    max_retained=st.integers(0, 10),
    threshold=st.sampled_from([1e-3, 0.3, 2, 1e3]),
)
def test_every_row_is_counted_once_within_the_caps(
    cuts, max_compressed, max_retained, threshold
):
    rows = np.random.default_rng(len(cuts)).standard_cauchy((600, 3))
    model = BFR(
        4,
        threshold=threshold,
        max_compressed=max_compressed,
        max_retained=max_retained,
        random_state=0,
    )
    feed(model, np.split(rows, sorted(cuts)))
    assert model.n_discarded_ + model.n_compressed_ + model.n_retained_ == 600
    assert model.n_samples_seen_ == model.cluster_counts_.sum() == 600
    assert_allclose(model.cluster_counts_ @ model.cluster_centers_, rows.sum(axis=0))
    assert model._state.compressed.size <= max_compressed
    assert model.n_retained_ <= max_retained


def test_heavy_tails_do_not_grow_the_state():
    model, rng = BFR(5, random_state=0), np.random.default_rng(0)
    for _ in range(30):
        model.partial_fit(rng.standard_cauchy((10_000, 3)))
        assert state_bytes(model) <= (128 + 200 + 200 + 5) * (2 * 3 + 2) * 8 + 8


@pytest.mark.parametrize("name", ["s1", "s3", "d31", "r15"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_near_the_best_inertia_in_any_order(reference, name, shuffle):
    rows, expected = (
        reference("kmeans").table(name).to_numpy(),
        reference("kmeans").expected[name],
    )
    rows = np.random.default_rng(0).permutation(rows) if shuffle else rows
    assert (
        one_pass_inertia(rows, expected["n_clusters"]) < 1.05 * expected["best_inertia"]
    )


@pytest.mark.parametrize("load", [load_digits, load_breast_cancer])
def test_near_kmeans_on_real_tables(load):
    rows = load().data
    assert (
        one_pass_inertia(rows, 10)
        < 1.05 * KMeans(10, n_init=10, random_state=0).fit(rows).inertia_
    )


@pytest.mark.parametrize("d", [2, 16])
def test_clusters_absent_from_the_first_chunk_are_found(d):
    rows, labels, centers = make_blobs(
        20_000,
        d,
        centers=20,
        center_box=(-40, 40),
        shuffle=False,
        random_state=d,
        return_centers=True,
    )
    assert one_pass_inertia(rows, 20) < 1.02 * ((rows - centers[labels]) ** 2).sum()


def test_a_late_cluster_leaves_the_others_their_labels():
    rows = [
        np.random.default_rng(c).normal(c, 1, (200, 1)) for c in (0, 8, 100, 200, 400)
    ]
    model = BFR(4, random_state=0).fit(np.vstack(rows[:4]))
    before = model.predict([[100], [200]])
    after = model.partial_fit(rows[4]).predict([[100], [200], [0], [400]])
    assert_array_equal(after[:2], before)
    assert all(a != b for a, b in combinations(after, 2))


@pytest.mark.parametrize("n_chunks", [1, 6])
def test_flagged_outliers_get_no_cluster_and_move_none(n_chunks):
    rows = np.insert(X, [100, 200], [[900, 0], [0, -900]], axis=0)
    model = BFR(3, threshold=3, outliers="flag", random_state=0)
    labels = feed(model, np.array_split(rows, n_chunks))
    assert_array_equal(np.flatnonzero(labels < 0), [100, 201])
    assert cdist(model.cluster_centers_, X).min(axis=1).max() < 1
    assert BFR(3, random_state=0).fit_predict(rows).min() == 0


def test_weights_equal_repeated_rows():
    weights = np.arange(300) % 3
    weighted = BFR(3, random_state=0).fit(X, sample_weight=weights)
    repeated = BFR(3, random_state=0).fit(np.repeat(X, weights, axis=0))
    assert weighted.score(X) == pytest.approx(repeated.score(X))
    assert weighted.n_samples_seen_ == 200


def test_decay_follows_drift():
    rows, labels = make_drifting_stream(20_000, drift=30, random_state=0)
    model = BFR(3, decay=0.005, random_state=0)
    found = feed(model, np.split(rows, 100))
    assert (
        found == found[[np.argmax(labels == j) for j in range(3)]][labels]
    ).mean() > 0.99
    assert model.cluster_counts_.sum() == pytest.approx(1 / (1 - 2**-0.005))


def test_clusters_left_empty_by_duplicates_fill_later():
    with pytest.warns(ConvergenceWarning, match="Only 2 of n_clusters=3"):
        model = BFR(3, random_state=0).fit([[0], [0], [0], [5]])
    assert_array_equal(model.partial_fit([[0], [5], [9]]).labels_, [0, 1, 2])
