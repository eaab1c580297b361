"""Silhouettes from distances to centres rather than between all pairs of rows."""

import numpy as np

from .typing import Floats, Ints


def centroid_silhouettes(distances: Floats, own: Ints) -> tuple[Ints, Floats]:
    """Return each row's nearest column other than `own`, and (b - a) / max(a, b).

    a and b are the distances in those two columns. A column at infinity or NaN is no
    cluster; a row with no other cluster has neighbour -1 and silhouette 0.
    """
    rows = np.arange(len(own))
    others = np.where(np.isnan(distances), np.inf, distances)
    a = others[rows, own]
    others[rows, own] = np.inf
    neighbor = others.argmin(axis=1)
    b = others[rows, neighbor]
    larger, values = np.maximum(a, b), np.zeros(len(own))
    defined = np.isfinite(larger) & (larger > 0)
    values[defined] = (b[defined] - a[defined]) / larger[defined]
    return np.where(np.isfinite(b), neighbor, -1), values
