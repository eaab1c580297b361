"""Pictures of fitted models. Drawing needs the `plot` extra; importing does not."""

from ._boxplots import FunctionalBoxplotDisplay
from ._choosing import (
    GapDisplay,
    SilhouetteDisplay,
    SilhouetteSearchDisplay,
    StabilityDisplay,
)
from ._clusters import ClusterDisplay
from ._counts import StateCountsDisplay, TransitionCountsDisplay
from ._dendrogram import DendrogramDisplay
from ._graph import StateGraphDisplay
from ._mixture import MixtureDisplay, MixtureHistoryDisplay
from ._palette import cluster_colors
from ._sets import BFRDisplay
from ._timeline import TimelineDisplay
from ._trajectories import SubjectsDisplay, TrajectoryDisplay

__all__ = [
    "BFRDisplay",
    "ClusterDisplay",
    "DendrogramDisplay",
    "FunctionalBoxplotDisplay",
    "GapDisplay",
    "MixtureDisplay",
    "MixtureHistoryDisplay",
    "SilhouetteDisplay",
    "SilhouetteSearchDisplay",
    "StabilityDisplay",
    "StateCountsDisplay",
    "StateGraphDisplay",
    "SubjectsDisplay",
    "TimelineDisplay",
    "TrajectoryDisplay",
    "TransitionCountsDisplay",
    "cluster_colors",
]
