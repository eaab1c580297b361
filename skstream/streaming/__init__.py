"""Pipelines that learn incrementally, loops over streams, and stored models."""

from ._loops import PrequentialScore, fit_stream, prequential_score
from ._pipeline import StreamPipeline
from ._storage.files import load, save

__all__ = [
    "PrequentialScore",
    "StreamPipeline",
    "fit_stream",
    "load",
    "prequential_score",
    "save",
]
