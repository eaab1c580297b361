"""Partitioning of data too large to hold."""

from ._bfr import BFR
from ._kmedoids import KMedoids

__all__ = ["BFR", "KMedoids"]
