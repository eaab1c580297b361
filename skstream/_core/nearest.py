"""The nearest centre of each row, by Euclidean distance."""

import numpy as np

from .blocks import as_block
from .compile import kernel
from .distances import squared_distances
from .typing import Floats, Ints, Rows

# Rows in a transposed tile, which should fit the fastest cache.
TILE = 256


@kernel
def load_tile(X: Floats, start: int, tile: Floats) -> int:
    """Overwrite `tile` with rows from `start` on, transposed; return how many."""
    n = min(tile.shape[1], len(X) - start)
    for i in range(n):
        for f in range(X.shape[1]):
            tile[f, i] = X[start + i, f]
    return n


@kernel
def _find_nearest(X: Floats, centers: Floats, labels: Ints, least: Floats) -> None:
    # With the rows transposed instead, loops are long however few the centres are.
    tile, squares = np.empty((X.shape[1], TILE)), np.empty(TILE)
    for start in range(0, len(X), TILE):
        n = load_tile(X, start, tile)
        best, label = least[start:], labels[start:]
        for j in range(len(centers)):
            squared_distances(centers[j], tile, n, squares)
            for i in range(n):
                closer = squares[i] < best[i]
                label[i] = j if closer else label[i]
                best[i] = squares[i] if closer else best[i]


def nearest(X: Rows, centers: Floats) -> tuple[Ints, Floats]:
    """Return each row's nearest centre and its squared Euclidean distance.

    Here `centers` is (n_centers, n_features). The first of equals wins.
    """
    labels, least = np.zeros(len(X), np.int64), np.full(len(X), np.inf)
    _find_nearest(as_block(X), as_block(centers), labels, least)
    return labels, least
