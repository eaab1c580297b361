"""The five estimators on real data that statsmodels and scikit-learn bundle."""

import textwrap

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels import datasets

from skstream import BFR, EMM, EMGaussianMixture, FBPCluStream, SplineTrajectoryKMeans


def heading(text):
    print(f"\n{text}\n{'-' * len(text)}", flush=True)


def show(table):
    print(table.to_string(float_format="{:.1f}".format))


def economic_states():
    heading("EMM: states of the US economy, by quarter, 1959-2009")
    macro = datasets.macrodata.load_pandas().data
    X = macro[["unemp", "tbilrate"]].set_axis(["unemployment", "interest"], axis=1)
    thresholds = {"threshold": [0.1, 0.3, 1, 1.5, 2, 3, 5, 10, 30]}
    search = GridSearchCV(EMM(), thresholds, cv=TimeSeriesSplit(4)).fit(X)
    emm = search.best_estimator_
    print(f"GridSearchCV picks threshold {emm.threshold}: {emm.n_states_} states.")
    states = pd.DataFrame(emm.cluster_centers_, columns=X.columns)
    states["quarters"] = emm.cluster_counts_.astype(int)
    states["stays, %"] = 100 * emm.transition_matrix().diagonal()
    states["first seen"] = macro["year"].groupby(emm.labels_).min().astype(int)
    show(states.nlargest(6, "quarters").rename_axis(columns="state"))


def fertility_paths():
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


def wine_cultivars():
    heading("EMGaussianMixture: 178 wines of three cultivars, in a Pipeline")
    X, cultivars = load_wine(return_X_y=True)
    mixture = EMGaussianMixture(covariance_type="diag", n_init=5, random_state=0)
    rows = {}
    for k in range(1, 7):
        pipeline = make_pipeline(StandardScaler(), mixture.set_params(n_components=k))
        labels = pipeline.fit_predict(X)
        rows[k] = {
            "MDL": mixture.mdl_,
            "Fisher": mixture.fisher_,
            "adjusted Rand, %": 100 * adjusted_rand_score(cultivars, labels),
        }
    show(pd.DataFrame(rows).T.rename_axis(columns="components"))
    search = GridSearchCV(
        pipeline,
        {"emgaussianmixture__n_components": range(1, 7)},
        cv=KFold(5, shuffle=True, random_state=0),
    ).fit(X)
    print(f"GridSearchCV picks {search.best_estimator_[-1].n_components} components.")


def health_visits():
    heading("BFR: 20,190 RAND health insurance records, 1,000 at a time")
    X = StandardScaler().fit_transform(datasets.randhie.load_pandas().data)
    bfr = BFR(8, random_state=0)
    for start in range(0, len(X), 1000):
        bfr.partial_fit(X[start : start + 1000])
    print(
        f"Rows summarised: {bfr.n_discarded_:,} near a cluster, {bfr.n_compressed_} "
        f"compressed, {bfr.n_retained_} retained."
    )
    inertia = (bfr.transform(X).min(axis=1) ** 2).sum()
    best = KMeans(8, n_init=10, random_state=0).fit(X).inertia_
    print(f"One pass ends at {inertia / best:.3f} times the inertia of full k-means.")


def kinds_of_year():
    heading("FBPCluStream: kinds of year in five US growth series, 1960-2008")
    macro = datasets.macrodata.load_pandas().data
    growth = macro[["realgdp", "realcons", "realinv", "realdpi"]].pct_change()
    growth["employment"] = -macro["unemp"].diff()
    X = StandardScaler().fit_transform(growth[macro["year"].between(1960, 2008)])
    model = FBPCluStream(3, window_size=4, threshold=0, random_state=0).fit(X)
    medians = model.cluster_centers_[:, 2]
    for label in np.argsort(medians.mean(axis=1)):
        years = 1960 + np.flatnonzero(model.window_labels_ == label)
        quarters = " ".join(f"{value:+.1f}" for value in medians[label])
        print(f"Median growth by quarter, in standard deviations: {quarters}")
        print(textwrap.indent(textwrap.fill(" ".join(map(str, years)), 75), "    "))


if __name__ == "__main__":
    print("Each estimator compiles for a few seconds on its first ever use.")
    economic_states()
    fertility_paths()
    wine_cultivars()
    health_visits()
    kinds_of_year()
