"""Clustering of trajectories observed at irregular times."""

from ._spline_kmeans import SplineTrajectoryKMeans
from ._spline_mixture import SplineTrajectoryMixture
from ._tables.reading import Observations

__all__ = ["Observations", "SplineTrajectoryKMeans", "SplineTrajectoryMixture"]
