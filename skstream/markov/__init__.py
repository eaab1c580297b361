"""Clustering under an evolving Markov chain."""

from ._emm import EMM

__all__ = ["EMM"]
