"""Print the mean adjusted Rand of what a plain search picks, beside the peers'.

The tables are those of `../shared/reference`, or else the ones scikit-learn bundles.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from measure import REFERENCE, row, table
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import scale

from skstream import BFR, EMM, EMGaussianMixture, KMedoids
from skstream.model_selection import AllData, neg_icl_scorer, neg_mdl_scorer

SUITE = REFERENCE / "tables/suite.npz"
FOLDS = {"cv": KFold(5, shuffle=True, random_state=0)}


def load(path):
    """Return lists of tables and their classes, by kind."""
    if not path.exists():
        iris, wine, cancer, digits = (
            getattr(datasets, f"load_{name}")(return_X_y=True)
            for name in ("iris", "wine", "breast_cancer", "digits")
        )
        mixed_units = [(scale(X), y) for X, y in (wine, cancer)]
        return {"bundled": [iris, *mixed_units, digits]}
    kinds = {}
    with np.load(path) as suite:
        for name in [key[:-2] for key in suite if key.endswith("/X")]:
            tables = kinds.setdefault(name.split("/")[0], [])
            tables.append((suite[f"{name}/X"], suite[f"{name}/y"]))
    return dict(sorted(kinds.items(), reverse=True))


def sizes(k):
    """Return the numbers of clusters to try, given the true one."""
    if k <= 10:
        return [*range(1, 11), *([11, 12, 14, 16, 20] if k > 5 else [])]
    return sorted({1, 2, k // 2, *range(k - 3, k + 3), k + 4, 3 * k // 2, 2 * k})


def silhouette(model, X, y=None):
    return silhouette_score(X, model.predict(X)) if model.n_clusters > 1 else -1


def contestants(seed):
    """Yield a name, a model, the parameter to search and how to search it."""
    seeded = {"random_state": seed}
    mixture, whole = EMGaussianMixture(**seeded), {"cv": AllData()}
    by_mdl, by_icl, by_silhouette = (
        whole | {"scoring": scorer}
        for scorer in (neg_mdl_scorer, neg_icl_scorer, silhouette)
    )
    yield "`BFR`", BFR(**seeded), "n_clusters", FOLDS
    yield "`EMGaussianMixture`", mixture, "n_components", FOLDS
    yield "the same by `neg_mdl_scorer`", mixture, "n_components", by_mdl
    yield "the same by `neg_icl_scorer`", mixture, "n_components", by_icl
    yield "`EMM`", EMM(), "threshold", FOLDS
    yield "`KMedoids`", KMedoids(**seeded), "n_clusters", FOLDS
    kmeans = KMeans(n_init=10, **seeded)
    yield "`KMeans` by silhouette", kmeans, "n_clusters", by_silhouette
    yield "`GaussianMixture` by BIC", GaussianMixture(**seeded), "n_components", by_mdl


def trial(model, name, how, X, y, seed):
    """Return the adjusted Rand at the pick, and at the true k or best threshold."""
    if name == "threshold":
        order = np.random.default_rng(seed).permutation(len(X))
        X, y = X[order], y[order]
        values = ideal = np.geomspace(0.02, 5, 17) * np.sqrt(X.var(axis=0).sum())
    else:
        values, ideal = sizes(len(set(y))), [len(set(y))]

    def agreement(value):
        fitted = model.set_params(**{name: value}).fit(X)
        return adjusted_rand_score(y, fitted.predict(X))

    search = GridSearchCV(
        model, {name: values}, refit=False, error_score="raise", **how
    )
    return agreement(search.fit(X).best_params_[name]), max(map(agreement, ideal))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", type=Path, help="an .npz of kind/name/X and y")
    parser.add_argument("--tables", type=int, help="the most of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.suite and not arguments.suite.exists():
        parser.error(f"there is no file {arguments.suite}")
    warnings.simplefilter("ignore", UserWarning)  # surplus clusters may dissolve
    kinds = load(arguments.suite or SUITE)
    kinds = {kind: tables[: arguments.tables] for kind, tables in kinds.items()}
    columns = [f"{len(tables)} {kind}" for kind, tables in kinds.items()]
    table("At the pick (at the true k, or the best threshold)", "", *columns)
    for title, *contestant in contestants(arguments.seed):
        means = [
            np.mean([trial(*contestant, X, y, arguments.seed) for X, y in tables], 0)
            for tables in kinds.values()
        ]
        row(title, *(f"{found:.3f} ({ideal:.2f})" for found, ideal in means))
