"""Clustering under an evolving Markov chain."""

from ._detector import EMMDetector
from ._emm import EMM
from ._markov_chain import MarkovChain
from ._reclustered import ReclusteredEMM
from ._temporal import TemporalClusterer

__all__ = ["EMM", "EMMDetector", "MarkovChain", "ReclusteredEMM", "TemporalClusterer"]
