"""Dask collections with awkward partitions."""

from itertools import pairwise

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed


def sizes(n_rows):
    """Empty partitions at both ends and inside, and two shorter than a window."""
    first = n_rows // 3 + 1
    return 0, first, 2, 0, 1, first, n_rows - 2 * first - 3, 0


def as_array(X):
    return da.from_array(X, chunks=(sizes(len(X)), 2))


def as_frame(X):
    frame = X if hasattr(X, "columns") else named(X)
    ends = np.cumsum([0, *sizes(len(X))])
    parts = [delayed(frame.iloc[a:b]) for a, b in pairwise(ends)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def named(X):
    return pd.DataFrame(X).add_prefix("x")
