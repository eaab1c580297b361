"""Gaussian mixtures by batch and online EM."""

from ._gaussian_mixture import EMGaussianMixture

__all__ = ["EMGaussianMixture"]
