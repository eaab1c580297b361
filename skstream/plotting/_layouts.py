"""Where the states of a graph go."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from sklearn.metrics.pairwise import nan_euclidean_distances

from .._core.blocks import row_blocks
from .._core.extras import require
from .._core.typing import Floats, Ints
from ._views import scaling


def by_transitions(n_states: int, edges: Ints) -> Floats:
    """Place states as far apart as the number of arrows between them."""
    networkx = require("networkx", "plot", "layout='graph'")
    if n_states == 1:
        return np.zeros((1, 2))
    links = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n_states,) * 2)
    steps = shortest_path(links.toarray(), directed=False, unweighted=True)
    apart = np.isinf(steps)
    steps[apart] = steps[~apart].max() + 1
    # The noise parts states that have the same neighbours.
    start = scaling(steps)[0] + np.random.default_rng(0).normal(0, 0.1, (n_states, 2))
    places = networkx.kamada_kawai_layout(
        networkx.empty_graph(n_states),
        dist={i: dict(enumerate(row)) for i, row in enumerate(steps)},
        pos=dict(enumerate(start)),
    )
    return np.array([places[i] for i in range(n_states)])


def by_distances(
    model: Any, shown: Ints, rows: Floats, labels: Ints
) -> tuple[Floats, Floats]:
    """Place states and rows by their distances, in the model's metric if it has one."""
    centers = model.cluster_centers_[shown]
    # Distances over some features only would put a row far from its state.
    own = np.searchsorted(model.state_ids_, labels).clip(max=model.n_states_ - 1)
    gaps = np.isnan(rows) & (labels >= 0)[:, None]
    rows = np.where(gaps, model.cluster_centers_[own], rows)

    def measure(points: Floats) -> Floats:
        if not hasattr(model, "thresholds_"):
            origin = np.ma.masked_invalid(centers).mean(axis=0).filled(0.0)
            return nan_euclidean_distances(points - origin, centers - origin)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            blocks = row_blocks(len(points), model.n_states_)
            tables = (np.asarray(model.transform(points[block])) for block in blocks)
            return np.vstack([table[:, shown] for table in tables])

    places, add = scaling(measure(centers))
    return places, add(measure(rows)) if len(rows) else np.empty((0, 2))
