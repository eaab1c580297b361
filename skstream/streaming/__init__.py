"""Pipelines that learn incrementally, loops over streams, and stored models."""

from ._files import load, save
from ._loops import PrequentialScore, fit_stream, prequential_score
from ._pipeline import StreamPipeline

__all__ = [
    "PrequentialScore",
    "StreamPipeline",
    "fit_stream",
    "load",
    "prequential_score",
    "save",
]
