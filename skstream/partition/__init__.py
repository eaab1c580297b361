"""Partitioning of data too large to hold."""

from ._bfr import BFR

__all__ = ["BFR"]
