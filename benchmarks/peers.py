"""Speed, quality and peak memory beside the peers, on the same data."""

from functools import partial

import numpy as np
import workloads
from measure import lead, measure, row, stream, table
from pygam import LinearGAM, s
from river.cluster import DBSTREAM, CluStream
from sklearn.cluster import Birch, KMeans, MiniBatchKMeans
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin_min
from sklearn.mixture import GaussianMixture
from statsmodels.graphics.functional import banddepth
from statsmodels.regression.mixed_linear_model import MixedLM

from skstream import BFR, EMM, FBPCluStream
from skstream.functional import band_depth


def compare(title, quality_name, X, entries):
    """Print a table of entries: (name, run, quality of its result[, most rows]).

    The first is ours. A slow peer gets fewer rows, and is compared by its rate.
    """
    table(title, "", "Rows", "Seconds", "The first is", quality_name, "Peak MB")
    ours = None
    for name, run, quality, *most in entries:
        rows = X[: int(*most)] if most else X
        result, seconds, megabytes = measure(run, rows)
        rate = len(rows) / seconds
        ratio, ours = lead(ours / rate) if ours else "", ours or rate
        cells = f"{len(rows):,}", f"{seconds:.3g}", ratio
        row(name, *cells, quality(result), f"{megabytes:.0f}")


def both_threads(name, run, quality):
    """Return our entries, for `run(n_jobs, X)`."""
    return [(f"`{name}`, `n_jobs={n}`", partial(run, n), quality) for n in (2, 1)]


def emm(scale):
    X, blobs, _ = workloads.blobs(1_000_000 * scale, 10, 100)
    few, records = (
        20_000 * scale**0.5,
        [dict(enumerate(x)) for x in X[:20_000].tolist()],
    )

    def rand(labels):
        return f"{adjusted_rand_score(blobs[:1000], labels):.3f}"

    def river(name, make, n_rows):
        def run(X):
            model = make()
            for record in records[: len(X)]:
                model.learn_one(record)
            return model

        return (
            name,
            run,
            lambda m: rand(list(map(m.predict_one, records[:1000]))),
            n_rows,
        )

    def quality(model):
        return rand(model.predict(X[:1000]))

    # With its defaults DBSTREAM forgets most of the blobs, which makes it fast.
    slow_fading = {"fading_factor": 1e-4, "cleanup_interval": 10_000}
    dbstream = [
        river("river `DBSTREAM(6)`", partial(DBSTREAM, 6), few),
        river("the same, fading slowly", partial(DBSTREAM, 6, **slow_fading), few),
    ]
    clustream = partial(CluStream, 100, max_micro_clusters=200, time_gap=500, seed=0)
    birch = Birch(threshold=4, n_clusters=None)
    compare(
        f"EMM, {len(X):,} x 10, 100 blobs, threshold 6",
        "Adjusted Rand",
        X,
        [
            ("`EMM`", EMM(6).fit, quality),
            *dbstream,
            river("river `CluStream`", clustream, few / 40),
            ("`Birch`", birch.fit, quality, 5 * few),
        ],
    )
    compare(
        "EMM, one row a call",
        "Adjusted Rand",
        X,
        [("`EMM`", lambda X: stream(EMM(6), X, 1), quality, few), *dbstream],
    )


def mixture(n_rows, n_features, spread=1):
    X, *_ = workloads.blobs(max(n_rows, 1000), n_features, 10, spread)

    def quality(model):
        return f"{model.score(X):.3f}"

    peer = GaussianMixture(**workloads.TWENTY_ITERATIONS)
    compare(
        f"Mixture, {len(X):,} x {n_features}, 10 full components, 20 iterations"
        + ", overlapping blobs" * (spread > 1),
        "Log-likelihood a row",
        X,
        [
            *both_threads(
                "EMGaussianMixture", lambda n, X: workloads.mixture(n).fit(X), quality
            ),
            ("`GaussianMixture`", peer.fit, quality),
        ],
    )


def inertia_ratio(X, truth, centers):
    ours, best = (
        (pairwise_distances_argmin_min(X, means.astype(float))[1] ** 2).sum()
        for means in (centers, truth)
    )
    return f"{ours / best:.3f}"


def one_pass(kind, X, k=50, **options):
    return stream(kind(k, random_state=0, **options), X, 10_000).cluster_centers_


def faiss_kmeans(k, X):
    # If it is loaded before scikit-learn first runs, that one's searches lose a core.
    import faiss

    model = faiss.Kmeans(X.shape[1], k, seed=0, min_points_per_centroid=1)
    model.train(X)
    return model.centroids


def bfr(scale):
    X, _, truth = workloads.blobs(2_000_000 * scale, 16, 50)
    quality = partial(inertia_ratio, X, truth)

    compare(
        f"BFR, {len(X):,} x 16, 50 blobs, chunks of 10,000",
        "Inertia over the true centres'",
        X,
        [
            *both_threads(
                "BFR",
                lambda n, X: one_pass(BFR, X, n_jobs=n),
                quality,
            ),
            (
                "`MiniBatchKMeans`, one pass",
                partial(one_pass, MiniBatchKMeans),
                quality,
            ),
            (
                "`KMeans`, all rows at once",
                lambda X: KMeans(50, random_state=0).fit(X).cluster_centers_,
                quality,
            ),
            ("faiss, which samples 12,800 rows", partial(faiss_kmeans, 50), quality),
        ],
    )


def sorted_bfr(scale):
    X, blobs, truth = workloads.blobs(300_000 * scale, 16, 50)
    X = X[np.argsort(blobs, kind="stable")]
    quality = partial(inertia_ratio, X, truth)
    compare(
        f"BFR, {len(X):,} x 16, 50 blobs sorted, chunks of 10,000",
        "Inertia over the true centres'",
        X,
        [
            (f"`{kind.__name__}`", partial(one_pass, kind), quality)
            for kind in (BFR, MiniBatchKMeans)
        ],
    )


def trajectories(scale):
    name, X, groups = workloads.blood_pressures(scale)
    first_rows = np.unique(X[:, 0], return_index=True)[1]

    def quality(model):
        rand = adjusted_rand_score(
            np.asarray(groups)[first_rows], model.labels_[first_rows]
        )
        return f"{rand:.3f}"

    compare(
        f"Trajectories, {name}, k = 5, one start, to convergence",
        "Adjusted Rand",
        X,
        [
            *both_threads(
                "SplineTrajectoryKMeans",
                lambda n, X: workloads.trajectories(n).fit(X),
                quality,
            ),
            (
                "the same, `random_effects=None`",
                lambda X: (
                    workloads.trajectories(1).set_params(random_effects=None).fit(X)
                ),
                quality,
            ),
            (
                "the same, with its defaults: three starts",
                lambda X: workloads.trajectories(1, 3).fit(X),
                quality,
            ),
            (
                "`SplineTrajectoryMixture`, defaults",
                lambda X: workloads.growth(1).fit(X),
                quality,
            ),
            (
                "one pygam fit of all rows",
                lambda X: LinearGAM(s(0, n_splines=30)).fit(X[:, 1:2], X[:, 2]),
                lambda _: "finds no clusters",
            ),
        ],
    )


def mixed_model(name, X):
    def peer(X):
        design = np.vander(X[:, 1], 2, increasing=True)
        return MixedLM(X[:, 2], design, X[:, 0], design).fit(reml=False).llf

    def ours(X):
        model = workloads.growth(1).set_params(n_components=1, degree=1)
        return model.fit(X).log_likelihood_

    compare(
        f"One class with a line, a random level and a slope, {name}",
        "Log-likelihood",
        X,
        [
            ("`SplineTrajectoryMixture`", ours, "{:.3f}".format),
            ("statsmodels' `MixedLM`", peer, "{:.3f}".format),
        ],
    )


def mixed_blood_pressures(scale):
    name, X, _ = workloads.blood_pressures(scale)
    mixed_model(name, X / [1, 365, 1])


def window_depths(X):
    """Return statsmodels' band depths in each window of 30 rows."""
    windows = X[: len(X) // 30 * 30].reshape(-1, 30, X.shape[1])
    return [banddepth(window.T) for window in windows]


def boxplots(scale):
    X, regimes = workloads.gauges(150_000 * scale)

    def agreement(depths):
        gap = np.abs(depths[0] - band_depth(X[:30].T)).max()
        return f"depths within {gap:.0e} of ours"

    compare(
        f"FBPCluStream, whole fit of {len(X):,} x 77",
        "Adjusted Rand",
        X,
        [
            *both_threads(
                "FBPCluStream",
                lambda n, X: FBPCluStream(3, random_state=0, n_jobs=n).fit(X),
                lambda model: (
                    f"{adjusted_rand_score(regimes, model.window_labels_):.3f}"
                ),
            ),
            ("statsmodels' band depth alone", window_depths, agreement),
        ],
    )


PARTS = {
    "emm": emm,
    "mixture": lambda scale: mixture(100_000 * scale, 10),
    "overlapping-mixture": lambda scale: mixture(100_000 * scale, 10, 4),
    "wide-mixture": lambda scale: mixture(20_000 * scale, 64),
    "bfr": bfr,
    "sorted-bfr": sorted_bfr,
    "trajectories": trajectories,
    "mixed-model": mixed_blood_pressures,
    "boxplots": boxplots,
}
