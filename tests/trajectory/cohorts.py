"""Long tables for the tests, and ways to feed and search them."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, GroupKFold

from skstream.datasets import make_trajectories


def long(ids, times, values):
    return pd.DataFrame({"id": ids, "time": times, "response": values})


def cohort(n, seed=0, **params):
    """Return generated visits, with each subject's group."""
    X, groups = make_trajectories(n, random_state=seed, **params)
    ids = X[:, 0].astype(int)
    return long(ids, *X[:, 1:].T).assign(group=groups[ids])


def sine(days):
    """The curve of make_trajectories' only group, if that is a sine."""
    return 100 + 30 * np.sin(1.5 * np.pi * (days + 365) / 1095)


def public(reference, name):
    return reference("trajectories").table(name).rename(columns={"true_group": "group"})


def agreement(model, table):
    groups = table.groupby("id")["group"].first()
    return adjusted_rand_score(groups, model.predict_subjects(table)[1])


def by_time(table, n_chunks):
    table = table.sort_values("time", kind="stable")
    return [table.iloc[rows] for rows in np.array_split(range(len(table)), n_chunks)]


def picked(model, table, ks, n_folds=5):
    name = "n_clusters" if hasattr(model, "n_clusters") else "n_components"
    folds = GroupKFold(n_folds)
    search = GridSearchCV(model, {name: ks}, cv=folds, refit=False, error_score="raise")
    return search.fit(table, groups=table["id"]).best_params_[name]
