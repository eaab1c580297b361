"""The items of a stream: tables, with or without keywords."""

import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._core.extras import require
from .._core.tables import by_position, count_rows
from .._core.typing import Table
from ._steps import Keywords


def read_chunks(chunks: Iterable[Any]) -> Iterator[tuple[Table, Keywords]]:
    """Give each chunk as a table and the keywords that came with it."""
    is_table = len(getattr(chunks, "shape", ())) in (1, 2)
    if is_table or isinstance(chunks, str | bytes | os.PathLike | Mapping):
        raise TypeError(
            f"chunks must be an iterable of tables; got one {type(chunks).__name__}. "
            "Use [X], numpy.array_split(X, n) or a reader such as "
            "pandas.read_csv(path, chunksize=n)."
        )
    return map(_unpack, chunks)


def _unpack(chunk: Any) -> tuple[Table, Keywords]:
    X: Table = chunk
    keywords: Keywords = {}
    if isinstance(chunk, Mapping):
        keywords = dict(chunk)
        if "X" not in keywords:
            raise ValueError(
                f"A chunk given as a dict needs the key 'X'; got {list(chunk)}."
            )
        X = keywords.pop("X")
    elif isinstance(chunk, tuple) and len(chunk) == 2:
        if isinstance(chunk[1], Mapping):
            X, keywords = chunk[0], dict(chunk[1])
        elif len(getattr(chunk[0], "shape", ())) == 2:  # else it is two rows
            X, keywords = chunk[0], {"y": chunk[1]}
    if type(X).__module__.startswith("pyarrow"):
        require("pandas", "examples", "Reading Arrow batches")
        X = X.to_pandas()
    return X, keywords


def checksum(X: Table, before: int) -> int:
    """Extend a stream's checksum by a chunk's length and its first and last rows."""
    rows, n_rows = by_position(X), count_rows(X)
    ends = [rows[:1], rows[n_rows - 1 :]] if n_rows else []
    cells = [np.asarray(e.toarray() if sparse.issparse(e) else e) for e in ends]
    return zlib.crc32(ascii([n_rows, *(c.tolist() for c in cells)]).encode(), before)
