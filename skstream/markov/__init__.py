"""Clustering under an evolving Markov chain."""

from ._emm import EMM
from ._markov_chain import MarkovChain
from ._reclustered import ReclusteredEMM
from ._temporal import TemporalClusterer

__all__ = ["EMM", "MarkovChain", "ReclusteredEMM", "TemporalClusterer"]
