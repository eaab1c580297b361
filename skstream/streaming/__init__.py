"""Pipelines that learn incrementally, loops over streams, and stored models."""

from ._files import load, save

__all__ = ["load", "save"]
