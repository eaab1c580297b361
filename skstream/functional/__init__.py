"""Functional boxplots, and their clustering over parallel streams."""

from ._boxplot import FunctionalBoxplot, band_depth, functional_boxplot
from ._clustream import FBPCluStream

__all__ = ["FBPCluStream", "FunctionalBoxplot", "band_depth", "functional_boxplot"]
