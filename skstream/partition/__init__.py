"""Partitioning of data too large to hold."""

from ._bfr.estimator import BFR
from ._kmedoids.estimator import KMedoids

__all__ = ["BFR", "KMedoids"]
