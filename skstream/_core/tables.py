"""Counting and selecting in a table as the user gave it, whatever its kind."""

from typing import Any

from scipy.sparse import issparse

from .typing import Table


def count_rows(X: Table) -> int:
    """Return the number of rows of an array, a frame, a sparse matrix or a list."""
    if shape := getattr(X, "shape", None):
        return int(shape[0])
    if isinstance(X, list | tuple):
        return len(X)
    raise ValueError(
        f"X must be a table of rows: an array, a frame or a list; got {X!r:.80}."
    )


def by_position(X: Table) -> Table:
    """Return what indexes an array, frame or sparse matrix by position."""
    if issparse(X):
        return X.tocsr()
    return X.iloc if hasattr(X, "iloc") else X


def take_rows(X: Table, rows: Any) -> Table:
    """Select rows by a slice or their positions, keeping the kind of table."""
    if isinstance(X, list | tuple):
        return X[rows] if isinstance(rows, slice) else [X[i] for i in rows]
    return by_position(X)[rows]
