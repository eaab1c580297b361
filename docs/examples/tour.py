"""Five of the estimators on real data that statsmodels and scikit-learn bundle.

It saves an overview as skstream-tour.png, or as the .png, .pdf or .svg file given.
"""

import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels import datasets

from skstream import BFR, EMM, EMGaussianMixture, FBPCluStream, SplineTrajectoryKMeans
from skstream.plotting import (
    BFRDisplay,
    FunctionalBoxplotDisplay,
    MixtureDisplay,
    StateGraphDisplay,
    TrajectoryDisplay,
)


def heading(text):
    print(f"\n{text}\n{'-' * len(text)}", flush=True)


def show(table):
    print(table.to_string(float_format="{:.1f}".format))


def economic_states(ax):
    heading("EMM: states of the US economy, by quarter, 1959-2009")
    macro = datasets.macrodata.load_pandas().data
    X = macro[["unemp", "tbilrate"]].set_axis(["unemployment", "interest"], axis=1)
    thresholds = {"threshold": [0.1, 0.3, 1, 1.5, 2, 3, 5, 10, 30]}
    search = GridSearchCV(EMM(), thresholds).fit(X)
    emm = search.best_estimator_
    print(f"GridSearchCV picks threshold {emm.threshold}: {emm.n_states_} states.")
    states = pd.DataFrame(emm.cluster_centers_, columns=X.columns)
    states["quarters"] = emm.cluster_counts_.astype(int)
    states["stays, %"] = 100 * emm.transition_matrix().diagonal()
    states["first seen"] = macro["year"].groupby(emm.labels_).min().astype(int)
    show(states.nlargest(6, "quarters").rename_axis(columns="state"))
    StateGraphDisplay.from_estimator(emm, X, ax=ax)
    ax.set_title("EMM: states of the US economy", loc="left")


def fertility_paths(ax):
    heading("SplineTrajectoryKMeans: births per woman by country or region, 1960-2011")
    table = datasets.fertility.load_pandas().data.set_index("Country Name")
    X = table.loc[:, "1960":"2011"].dropna(how="all")  # wide, with gaps
    model = SplineTrajectoryKMeans(4, times=X.columns.astype(int), random_state=0)
    model.fit(X)
    years = [1960, 1975, 1990, 2010]
    paths = pd.DataFrame(model.curves(years), columns=years)
    paths["members"] = np.bincount(model.subject_labels_)
    losses = pd.DataFrame(model.loss_, index=model.subject_ids_)
    paths["most typical"] = losses[X.notna().all(axis=1)].idxmin()
    show(paths.rename_axis(columns="cluster"))
    TrajectoryDisplay.from_estimator(model, X, ax=ax)
    ax.set(xlabel="year", ylabel="births per woman")
    ax.set_title("SplineTrajectoryKMeans: fertility", loc="left")


def wine_cultivars(ax):
    heading("EMGaussianMixture: 178 wines of three cultivars, in a Pipeline")
    X, cultivars = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), EMGaussianMixture(random_state=0))
    name, sizes = "emgaussianmixture__n_components", range(1, 7)
    folds = KFold(5, shuffle=True, random_state=0)  # the wines are sorted by cultivar
    search = GridSearchCV(pipeline, {name: sizes}, cv=folds).fit(X)
    rows = {}
    for k, score in zip(sizes, search.cv_results_["mean_test_score"], strict=True):
        labels = pipeline.set_params(**{name: k}).fit_predict(X)
        rows[k] = {
            "held-out score": score,
            "MDL": pipeline[-1].mdl_,
            "Fisher": pipeline[-1].fisher_,
            "adjusted Rand, %": 100 * adjusted_rand_score(cultivars, labels),
        }
    show(pd.DataFrame(rows).T.rename_axis(columns="components"))
    print(f"GridSearchCV picks {search.best_params_[name]} components.")
    MixtureDisplay.from_estimator(search, X, ax=ax)
    ax.set_title("EMGaussianMixture: wines", loc="left")


def health_visits(ax):
    heading("BFR: 20,190 RAND health insurance records, 1,000 at a time")
    X = StandardScaler().fit_transform(datasets.randhie.load_pandas().data)
    bfr = BFR(8, random_state=0)
    for start in range(0, len(X), 1000):
        bfr.partial_fit(X[start : start + 1000])
    print(
        f"Rows summarised: {bfr.n_discarded_:,} near a cluster, {bfr.n_compressed_} "
        f"compressed, {bfr.n_retained_} retained."
    )
    best = KMeans(8, n_init=10, random_state=0).fit(X).inertia_
    print(f"One pass ends at {bfr.inertia_ / best:.3f} times the inertia of k-means.")
    BFRDisplay.from_estimator(bfr, ax=ax)
    ax.set_title("BFR: all it keeps of 20,190 records", loc="left")


def kinds_of_year(axes):
    heading("FBPCluStream: kinds of year in five US growth series, 1960-2008")
    macro = datasets.macrodata.load_pandas().data
    growth = macro[["realgdp", "realcons", "realinv", "realdpi"]].pct_change()
    growth["employment"] = -macro["unemp"].diff()
    X = StandardScaler().fit_transform(growth[macro["year"].between(1960, 2008)])
    model = FBPCluStream(3, window_size=4, threshold=0, n_splines=4, random_state=0)
    model.fit(X)
    medians = model.cluster_centers_[:, 2]
    for label in np.argsort(medians.mean(axis=1)):
        years = 1960 + np.flatnonzero(model.window_labels_ == label)
        quarters = " ".join(f"{value:+.1f}" for value in medians[label])
        print(f"Median growth by quarter, in standard deviations: {quarters}")
        print(textwrap.indent(textwrap.fill(" ".join(map(str, years)), 75), "    "))
    FunctionalBoxplotDisplay.from_estimator(model, ax=axes)
    for label, ax in enumerate(axes):
        ax.set_title(f"{model.cluster_counts_[label]:.0f} years", fontsize="small")
        ax.set_xticks(range(4), ["Q1", "Q2", "Q3", "Q4"], fontsize="x-small")
        ax.set(xlabel="", ylabel="" if label else "growth, standardised")


if __name__ == "__main__":
    print("Each estimator compiles for a few seconds on its first ever use.")
    figure = Figure(figsize=(12, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    economy, fertility = top.subplots(1, 2)
    left, right = bottom.subfigures(1, 2, width_ratios=[7, 3])
    wines, visits = left.subplots(1, 2)
    right.suptitle("FBPCluStream: kinds of year")
    economic_states(economy)
    fertility_paths(fertility)
    wine_cultivars(wines)
    health_visits(visits)
    kinds_of_year(right.subplots(1, 3, sharey=True))
    given = [name for name in sys.argv[1:] if name.endswith((".png", ".pdf", ".svg"))]
    path = Path(given[0] if given else "skstream-tour.png").resolve()
    figure.savefig(path, dpi=80)
    print(f"\nSaved an overview figure as {path}")
