"""Print how the estimators of trajectories do on public cohorts, beside two peers.

The cohorts are those of `../shared/reference`, or else a generated one.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measure import row, table
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, GroupKFold
from workloads import BP10K

from skstream import SplineTrajectoryKMeans, SplineTrajectoryMixture
from skstream.datasets import make_trajectories

# In the first four, the groups are the classes that the data were drawn from, or sexes.
GROUPED = ("latrend", "pap_adh", "bp10k", "berkeley")
OTHERS = ("pbc", "paquid_normmmse", "gapminder")
kmeans = partial(SplineTrajectoryKMeans, random_state=0)
mixture = partial(SplineTrajectoryMixture, random_state=0)


def load(name):
    if name != "generated":
        visits = pd.read_csv(BP10K.with_name(f"{name}.csv.gz"))
        return visits.rename(columns={"true_group": "group"})
    X, groups = make_trajectories(60, level_spread=10, random_state=0)
    visits = pd.DataFrame(X, columns=["id", "time", "response"])
    return visits.assign(group=groups[X[:, 0].astype(int)])


def interpolated(visits):
    """Return each subject's values at ten even times, as the peers need them."""
    grid = np.linspace(visits["time"].min(), visits["time"].max(), 10)
    subjects = visits.sort_values("time").groupby("id")
    return np.array([np.interp(grid, s["time"], s["response"]) for _, s in subjects])


def fitted(make, k, visits):
    return make(k).fit(visits).subject_labels_


def streamed(make, k, visits):
    model, visits = make(k, interleaved=True), visits.sort_values("time", kind="stable")
    for rows in np.array_split(np.arange(len(visits)), 20):
        model.partial_fit(visits.iloc[rows])
    return model.predict_subjects(visits)[1]


def peer(make, k, visits):
    return make(k, n_init=10, random_state=0).fit_predict(interpolated(visits))


def searched(model, name, ks, visits):
    search = GridSearchCV(model, {name: ks}, cv=GroupKFold(5), refit=False)
    return search.fit(visits, groups=visits["id"]).best_params_[name]


def least_bic(ks, visits):
    return min(ks, key=lambda k: mixture(k).fit(visits).bic_)


LABELLERS = {
    "`SplineTrajectoryMixture`": partial(fitted, mixture),
    "the same, in 20 chunks by time": partial(streamed, mixture),
    "`SplineTrajectoryKMeans`": partial(fitted, kmeans),
    "the same, in 20 chunks by time ": partial(streamed, kmeans),
    "the same, `center_subjects=True`": partial(
        fitted, partial(kmeans, center_subjects=True)
    ),
    "`GaussianMixture`": partial(peer, GaussianMixture),
    "`KMeans`": partial(peer, KMeans),
}
PICKERS = {
    "`SplineTrajectoryMixture`, search": partial(searched, mixture(), "n_components"),
    "the same, least `bic_`": least_bic,
    "`SplineTrajectoryKMeans`, search": partial(searched, kmeans(), "n_clusters"),
    "the same, `random_effects=None`": partial(
        searched, kmeans(random_effects=None), "n_clusters"
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generated", action="store_true", help="one small cohort")
    is_public = not parser.parse_args().generated and BP10K.exists()
    warnings.simplefilter("ignore", UserWarning)  # of surplus clusters
    grouped = {name: load(name) for name in (GROUPED if is_public else ["generated"])}
    table("Adjusted Rand at the true k", "", *grouped)
    for title, label in LABELLERS.items():
        cells = []
        for visits in grouped.values():
            groups = visits.groupby("id")["group"].first()
            cells.append(adjusted_rand_score(groups, label(groups.nunique(), visits)))
        row(title.strip(), *(f"{cell:.3f}" for cell in cells))
    cohorts = grouped | {name: load(name) for name in OTHERS if is_public}
    ks = range(1, 9 if is_public else 5)
    table(f"The k picked, of 1 to {ks[-1]}", "", *cohorts)
    for title, pick in PICKERS.items():
        row(title, *(pick(ks, visits) for visits in cohorts.values()))
