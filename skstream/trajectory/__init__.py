"""Clustering of trajectories observed at irregular times."""

from ._spline_kmeans import SplineTrajectoryKMeans
from ._tables.reading import Observations

__all__ = ["Observations", "SplineTrajectoryKMeans"]
