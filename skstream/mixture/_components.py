"""The parameters of a mixture: the M-step, and what follows from them alone."""

import math
from typing import NamedTuple

import numpy as np

from .._core.moments import LIGHTEST, Moments, feature_scales
from .._core.typing import Floats, Ints

COVARIANCE_TYPES = ("full", "tied", "diag", "spherical")


class Components(NamedTuple):
    """A mixture with one covariance per component, whatever its type."""

    weights: Floats  # (k,)
    means: Floats  # (k, d)
    covariances: Floats  # (k, d, d) for full and tied, else (k, d)
    factors: Floats  # upper Cholesky factors of the precisions, same shape


def has_cross_terms(covariance_type: str) -> bool:
    """Tell whether covariances are matrices."""
    return covariance_type in ("full", "tied")


def precision_factors(covariances: Floats) -> Floats:
    """Return upper triangular U with U @ U.T the inverse of each covariance."""
    full = covariances.ndim == 3
    variances = covariances.diagonal(axis1=1, axis2=2) if full else covariances
    try:
        if not (variances > 0).all():
            raise np.linalg.LinAlgError
        inverse = 1.0 / np.sqrt(variances)
        if not full:
            return inverse
        # As correlations, features in wildly different units factor accurately.
        lower = np.linalg.cholesky(covariances * inverse[:, None] * inverse[..., None])
    except np.linalg.LinAlgError:
        raise ValueError(
            "A component's covariance is singular: it has too few distinct rows, or "
            "features are constant or collinear. Raise reg_covar or lower "
            "n_components."
        ) from None
    upper = np.triu(np.linalg.inv(lower).transpose(0, 2, 1))
    return np.ascontiguousarray(upper * inverse[..., None])


def variance_floor(features: Moments, reg_covar: float) -> Floats:
    """Return what is added to each feature's variance, given its observed values."""
    return reg_covar * feature_scales(features.variance()[:, 0])


def solve(
    moments: Moments, features: Moments, covariance_type: str, reg_covar: float
) -> Components:
    """Return the mixture that best fits each component's moments (the M-step)."""
    weight, floor = moments.weight.sum(), variance_floor(features, reg_covar)
    covariances = moments.variance()
    if covariance_type == "tied":
        covariances[:] = moments.scatter.sum(axis=0) / weight
    if has_cross_terms(covariance_type):
        # A light component can be so much wider than the data that its rounding
        # errors exceed the floor.
        covariances *= 1 + min(reg_covar, 1e-12) * np.eye(len(floor))
        covariances += np.diag(floor)
    else:
        covariances += floor
    if covariance_type == "spherical":
        covariances[:] = covariances.mean(axis=1, keepdims=True)
    weights = np.maximum(moments.weight / weight, LIGHTEST)
    means = np.where(moments.weight[:, None] > 0, moments.mean, features.mean.T)
    return Components(weights, means, covariances, precision_factors(covariances))


def compact(per_component: Floats, covariance_type: str) -> Floats:
    """Copy covariances, or their like, into scikit-learn's shape for the type."""
    if covariance_type == "tied":
        return per_component[0].copy()
    if covariance_type == "spherical":
        return per_component[:, 0].copy()
    return per_component.copy()


def expand(compacted: Floats, covariance_type: str, k: int, d: int) -> Floats:
    """Undo `compact`."""
    if covariance_type == "tied":
        return np.tile(compacted, (k, 1, 1))
    if covariance_type == "spherical":
        return np.repeat(compacted[:, None], d, axis=1)
    return compacted


def whiten(gaps: Floats, factor: Floats) -> Floats:
    """Map offsets from a mean to coordinates in which the covariance is I."""
    return gaps @ factor if factor.ndim == 2 else gaps * factor


def count_parameters(covariance_type: str, k: int, d: int) -> int:
    """Count the free parameters of a mixture of k components in d dimensions."""
    matrix = d * (d + 1) // 2
    spread = {"full": k * matrix, "tied": matrix, "diag": k * d, "spherical": k}
    return k - 1 + k * d + spread[covariance_type]


def description_length(
    log_likelihood: float, n_rows: float, covariance_type: str, k: int, d: int
) -> float:
    """Return -log-likelihood + (free parameters / 2) ln n."""
    penalty = count_parameters(covariance_type, k, d) / 2 * math.log(n_rows)
    return float(penalty - log_likelihood)


def draw(
    components: Components, n_rows: int, rng: np.random.RandomState
) -> tuple[Floats, Ints]:
    """Return random rows and their components, in rising order."""
    weights, means, _, factors = components
    y = np.sort(rng.choice(len(weights), n_rows, p=weights))
    X = rng.standard_normal((n_rows, means.shape[1]))
    for j, factor in enumerate(factors):
        noise = X[y == j]
        gaps = noise @ np.linalg.inv(factor) if factor.ndim == 2 else noise / factor
        X[y == j] = means[j] + gaps
    return X, y


def fisher(components: Components) -> float:
    """Return trace(Sw^-1 Sb), the spread of the means against that within."""
    weights, means, covariances, _ = components
    within = np.tensordot(weights, covariances, axes=1)
    gaps = means - means[0]
    gaps = whiten(gaps - weights @ gaps, precision_factors(within[None])[0])
    return float(weights @ (gaps**2).sum(axis=1))
