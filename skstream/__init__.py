"""scikit-learn-compatible clustering of streams and trajectories."""

from .functional import FBPCluStream
from .markov import EMM
from .mixture import EMGaussianMixture
from .partition import BFR, KMedoids
from .streaming import load, save
from .trajectory import SplineTrajectoryKMeans

__version__ = "0.1.0"

__all__ = [
    "BFR",
    "EMM",
    "EMGaussianMixture",
    "FBPCluStream",
    "KMedoids",
    "SplineTrajectoryKMeans",
    "load",
    "save",
]
