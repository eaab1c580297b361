"""Functional boxplots, and their clustering over parallel streams."""

from ._boxplot import FunctionalBoxplot, band_depth, functional_boxplot
from ._clustream import FBPCluStream
from ._macro import SlotSummary

__all__ = [
    "FBPCluStream",
    "FunctionalBoxplot",
    "SlotSummary",
    "band_depth",
    "functional_boxplot",
]
