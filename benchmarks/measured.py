"""Speed on measured data, where clusters overlap and bounds skip little."""

from functools import cache, partial

import kmedoids
import numpy as np
import peers
import workloads
from measure import best_time, lead, measure, row, stream, table
from pygam import LinearGAM, s
from river.cluster import DBSTREAM
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin_min
from sklearn.mixture import GaussianMixture
from superkmeans import SuperKMeans

from skstream import BFR, EMM, EMGaussianMixture, FBPCluStream, KMedoids

PICTURES = "china.jpg", "flower.jpg"
# Rows, features and k.
KMEANS = (273_280, 3, 64), (100_000, 64, 50), (30_000, 363, 100)
MIXTURES = [
    ("full", 20_000, 63, 10),
    ("tied", 20_000, 63, 10),
    ("diag", 50_000, 64, 64),
    ("diag", 10_000, 363, 32),
]
# The picture, metric and threshold, for 50,000 patches of 64 features.
STATES = [
    ("china.jpg", "euclidean", 1.2),
    ("flower.jpg", "euclidean", 0.4),
    ("china.jpg", "cosine", 0.6),
]


def rows_of(picture, n_rows, n_features, scale):
    """Return a name, and pixels for three features or else patches."""
    if n_features == 3:
        X = workloads.pixels(picture, scale)
    else:
        X = workloads.patches(picture, n_rows * scale, n_features)
    return f"{picture[:-4]}, {len(X):,} x {n_features}", X


def timed(run):
    """Return a run's result, which also compiles it, and then its time."""
    return run(), best_time(run)


def both(run):
    """Return what `run(n_jobs)` gives, its time on two threads, and both as a cell."""
    result, two = timed(partial(run, 2))
    return result, two, f"{two:.3g} ({best_time(partial(run, 1)):.3g})"


def bfr_of(X, k, n_jobs):
    return stream(BFR(k, random_state=0, n_jobs=n_jobs), X, 10_000)


def super_kmeans(k, X):
    # Told nothing, it takes many rows for a sign that k is in the thousands.
    return SuperKMeans(k, X.shape[1], hierarchical=False).train(X.astype(np.float32))


def bfr(scale):
    others = {
        "`MiniBatchKMeans`, one pass": lambda k, X: peers.one_pass(
            MiniBatchKMeans, X, k
        ),
        "faiss": peers.faiss_kmeans,
        "SuperKMeans": super_kmeans,
    }
    title = "BFR in chunks of 10,000: seconds; inertia over that of `KMeans`"
    table(title, "Rows", "k", "`BFR`", "`KMeans`", "`BFR` is", *others)
    queries = []
    for picture in PICTURES:
        for *shape, k in KMEANS:
            name, X = rows_of(picture, *shape, scale)
            whole, theirs = timed(partial(KMeans(k, random_state=0).fit, X))
            quality = partial(peers.inertia_ratio, X, whole.cluster_centers_)
            model, ours, cell = both(partial(bfr_of, X, k))
            found = (timed(partial(run, k, X)) for run in others.values())
            cells = (f"{seconds:.3g}; {quality(means)}" for means, seconds in found)
            cell += f"; {quality(model.cluster_centers_)}"
            row(name, k, cell, f"{theirs:.3g}", lead(theirs / ours), *cells)
            theirs = best_time(partial(whole.predict, X))
            _, ours, cell = both(
                lambda n, m=model, X=X: m.set_params(n_jobs=n).predict(X)
            )
            queries.append((name, k, cell, f"{theirs:.3g}", lead(theirs / ours)))
    table(
        "`predict` of the same rows, in seconds",
        "Rows",
        "k",
        "`BFR`",
        "`KMeans`",
        "`BFR` is",
    )
    for cells in queries:
        row(*cells)


def ten_steps(kind, X, k, covariance_type, n_jobs=None, **start):
    threads = {} if kind is GaussianMixture else {"n_jobs": n_jobs}
    steps = {"max_iter": 10, "tol": 0, "random_state": 0}
    return kind(k, covariance_type=covariance_type, **steps, **start, **threads).fit(X)


def mixture(scale):
    columns = "Ours", "`GaussianMixture`", "Ours is", "Log-likelihoods a row"
    title = "Mixture, ten iterations, in seconds"
    table(title, "Rows", "Components", *columns, "From random rows, ours is")
    for picture in PICTURES:
        for covariance_type, *shape, k in MIXTURES:
            name, X = rows_of(picture, *shape, scale)
            own, peer = (
                partial(ten_steps, kind, X, k, covariance_type)
                for kind in (EMGaussianMixture, GaussianMixture)
            )
            (model, ours, cell), (other, theirs) = both(own), timed(peer)
            scores = f"{model.score(X):.1f}; {other.score(X):.1f}"
            cells = cell, f"{theirs:.3g}", lead(theirs / ours), scores
            ours = best_time(partial(own, 2, init="random"))
            theirs = best_time(partial(peer, init_params="random_from_data"))
            row(name, f"{k} {covariance_type}", *cells, lead(theirs / ours))


def emm_of(X, metric, threshold, n_jobs):
    return EMM(threshold, metric=metric, max_states=100_000, n_jobs=n_jobs).fit(X)


def emm(scale):
    title = "EMM's whole fit, against one search for the nearest of its final centres"
    peer = "`pairwise_distances_argmin_min`"
    table(title, "Rows", "Threshold", "States", "`EMM`", peer, "`EMM` is")
    for picture, metric, threshold in STATES:
        name, X = rows_of(picture, 50_000, 64, scale)
        model, ours, cell = both(partial(emm_of, X, metric, threshold))
        centers = np.ascontiguousarray(model.cluster_centers_)  # or the peer is slower
        theirs = best_time(
            partial(pairwise_distances_argmin_min, X, centers, metric=metric)
        )
        cells = f"{len(centers):,}", cell, f"{theirs:.3g}", lead(theirs / ours)
        row(name, f"{metric} {threshold}", *cells)

    name, X = rows_of(PICTURES[0], 0, 3, scale / 10)
    records = [dict(enumerate(x)) for x in X.tolist()]

    def river(X):
        model = DBSTREAM(0.1)
        for record in records[: len(X)]:
            model.learn_one(record)
        return len(model.micro_clusters)

    entries = [
        ("`EMM`", lambda X: EMM(0.1).fit(X).n_states_, str),
        ("the same, one row a call", lambda X: stream(EMM(0.1), X, 1).n_states_, str),
        ("river `DBSTREAM`", river, str),
    ]
    peers.compare(
        f"EMM, every tenth pixel of {name}, threshold 0.1", "States", X, entries
    )


def medoids(scale):
    name, X = rows_of(PICTURES[0], 10_000, 64, scale)

    def total(centers):
        return f"{pairwise_distances_argmin_min(X, centers)[1].sum():,.0f}"

    def ours(X, **options):
        return KMedoids(20, random_state=0, n_jobs=2, **options).fit(X).cluster_centers_

    def peer(X):
        return X[kmedoids.fasterpam(pairwise_distances(X), 20, random_state=0).medoids]

    entries = [
        ("`KMedoids`", ours, total),
        (
            "the same, one start on all rows",
            partial(ours, max_samples=len(X), n_init=1),
            total,
        ),
        ("`kmedoids.fasterpam`, with its table", peer, total),
    ]
    peers.compare(f"KMedoids, {name}, k = 20", "Total distance", X, entries)


def curves(scale):
    X = workloads.fertility_rates()
    entries = [
        (
            "`SplineTrajectoryKMeans`",
            workloads.trajectories(2).fit,
            lambda m: m.n_clusters_,
        ),
        (
            "one pygam fit of all rows",
            lambda X: LinearGAM(s(0, n_splines=30)).fit(X[:, 1:2], X[:, 2]),
            lambda _: 1,
        ),
    ]
    peers.compare(
        "Trajectories, fertility, one start, to convergence", "Curves", X, entries
    )
    peers.mixed_model("fertility", X)
    name, X = workloads.winds()
    model = FBPCluStream(3, random_state=0, n_jobs=2)
    entries = [
        ("`FBPCluStream`", lambda X: model.fit(X).window_labels_, len),
        ("statsmodels' band depth alone", peers.window_depths, len),
    ]
    peers.compare(f"FBPCluStream, whole fit of {name}", "Windows", X, entries)


@cache
def product_rate(dtype):
    """Return the multiplications a second of a large product, on all cores."""
    square = np.ones((1500, 1500), dtype)
    return 1500**3 / best_time(lambda: square @ square)


def jobs():
    """Yield a name, a shape, a run, and a way to tell its products' seconds."""
    single, double = product_rate(np.float32), product_rate(np.float64)
    for n, d, k in KMEANS:

        def needs(X, _, k=k):
            return X.size * k / single

        yield f"`BFR`, k = {k}", (n, d), partial(bfr_of, k=k, n_jobs=2), needs
        if d > 3:
            model = bfr_of(workloads.patches(PICTURES[0], n, d), k, 2)
            yield "its `predict`", (n, d), model.predict, needs
    for kind, n, d, k in MIXTURES:
        # In the E-step and the M-step together, for a row.
        work = {"full": k * d * (d + 1), "tied": 2 * k * d, "diag": 4 * k * d}[kind]
        run = partial(ten_steps, EMGaussianMixture, k=k, covariance_type=kind, n_jobs=2)
        yield (
            f"Mixture, {k} {kind}",
            (n, d),
            run,
            lambda X, _, w=work: 10 * len(X) * w / double,
        )

    def met(X, model):
        n_states = np.maximum.accumulate(model.labels_) + 1
        return n_states.sum() * X.shape[1] / single

    yield "`EMM`", (50_000, 64), lambda X: emm_of(X, *STATES[0][1:], 2), met


def scaling(scale):
    columns = "Rows", "Seconds", "Peak MB", "Times its products"
    table("The same work on china, and on ten times the rows", "", "Features", *columns)
    for name, shape, run, needs in jobs():
        cells = []
        for times in (1, 10):
            X = rows_of(PICTURES[0], *shape, times * scale)[1]
            result, seconds, megabytes = measure(run, X)
            floor = seconds / needs(X, result)
            cells.append(
                (f"{len(X):,}", f"{seconds:.3g}", f"{megabytes:.0f}", f"{floor:.1f}")
            )
        row(name, shape[1], *map("; ".join, zip(*cells, strict=True)))


PARTS = {
    f"real-{part.__name__}": part
    for part in (bfr, mixture, emm, medoids, curves, scaling)
}
