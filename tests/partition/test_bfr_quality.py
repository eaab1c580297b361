"""One pass of ten chunks against full k-means."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.cluster import KMeans

from skstream import BFR

from ..helpers import feed


def one_pass_inertia(rows, k):
    model = BFR(k, random_state=0)
    feed(model, np.array_split(rows, 10))
    return cdist(rows, model.cluster_centers_, "sqeuclidean").min(axis=1).sum()


@pytest.mark.parametrize("name", ["s1", "s3", "d31", "r15"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_near_the_best_inertia_in_any_order(reference, name, shuffle):
    rows = reference("kmeans").table(name).to_numpy()
    expected = reference("kmeans").expected[name]
    rows = np.random.default_rng(0).permutation(rows) if shuffle else rows
    found = one_pass_inertia(rows, expected["n_clusters"])
    assert found < 1.05 * expected["best_inertia"]


@cache
def real_table(name, k):
    """Return a bundled table and the inertia of full k-means."""
    if load := getattr(datasets, f"load_{name}", None):
        rows = load().data
    else:
        table = pytest.importorskip(f"statsmodels.datasets.{name}").load_pandas()
        rows = table.data.to_numpy(float)
    return rows, KMeans(k, n_init=5, random_state=0).fit(rows).inertia_


# Between them: constant pixels, heavy tails, integer codes and many duplicates.
@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["digits", "breast_cancer", "wine", "anes96", "fair", "randhie"]
)
@pytest.mark.parametrize("k", [4, 10])
@pytest.mark.parametrize("order", ["published", "shuffled", "sorted"])
def test_near_kmeans_on_real_tables(name, k, order):
    rows, best = real_table(name, k)
    if order == "shuffled":
        rows = np.random.default_rng(0).permutation(rows)
    elif order == "sorted":
        rows = rows[rows[:, rows.var(axis=0).argmax()].argsort(kind="stable")]
    assert one_pass_inertia(rows, k) < 1.10 * best


@pytest.mark.parametrize(("d", "k", "box"), [(2, 20, 40), (16, 50, 10)])
@pytest.mark.parametrize("shuffle", [False, True])
def test_every_blob_is_found_even_if_absent_from_the_first_chunk(d, k, box, shuffle):
    rows, labels, centers = datasets.make_blobs(
        100_000,
        d,
        centers=k,
        center_box=(-box, box),
        shuffle=shuffle,
        random_state=d,
        return_centers=True,
    )
    assert one_pass_inertia(rows, k) < 1.01 * ((rows - centers[labels]) ** 2).sum()


def test_a_small_far_cluster_is_found_though_the_first_sample_misses_it():
    rows = np.random.default_rng(0).normal(size=(10_000, 5))
    rows[::2] += 20
    rows[[17, 5001, 9003]] -= 100
    counts = BFR(3, random_state=0).fit(rows).cluster_counts_
    assert sorted(counts) == [3, 4997, 5000]
