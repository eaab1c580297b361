"""Clustering of trajectories observed at irregular times."""

from ._spline_kmeans import SplineTrajectoryKMeans

__all__ = ["SplineTrajectoryKMeans"]
