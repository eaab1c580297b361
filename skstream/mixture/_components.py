"""The parameters of a mixture: the M-step, and what follows from them alone."""

import math
from typing import NamedTuple

import numpy as np

from .._core.compile import kernel
from .._core.moments import LIGHTEST, Moments
from .._core.typing import Bools, Floats, Ints
from ._floor import Floor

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


def add_sums(first: Moments, second: Moments) -> Moments:
    """Merge summaries as `moments.merge` does, but with nothing to compile."""
    weight = first.weight + second.weight
    share = second.weight / np.where(weight > 0, weight, 1.0)
    gap = second.mean - first.mean
    scaled = gap * np.sqrt(first.weight * share)[:, None]
    between = (
        scaled**2 if first.scatter.ndim == 2 else scaled[:, None] * scaled[..., None]
    )
    mean = first.mean + share[:, None] * gap
    return Moments(weight, mean, first.scatter + second.scatter + between)


@kernel
def _factor(work: Floats, out: Floats) -> Bools:
    """Fill the upper triangles of `out`; tell which are positive definite.

    Elimination turns the upper triangle of each covariance in `work` into D L', and
    leaves the inverse of L below. The factor is that inverse, transposed, over root D.
    """
    d, definite = work.shape[1], np.empty(len(work), np.bool_)
    for j in range(len(work)):
        for p in range(d):
            pivot = work[j, p, p]
            definite[j] = pivot > 0
            if not definite[j]:
                break
            work[j, p, p] = 1.0
            for r in range(p + 1, d):
                multiple, work[j, r, p] = work[j, p, r] / pivot, 0.0
                for f in range(p + 1):
                    work[j, r, f] -= multiple * work[j, p, f]
                for f in range(np.uint64(r), np.uint64(d)):
                    work[j, r, f] -= multiple * work[j, p, f]
            for f in range(p + 1):
                out[j, f, p] = work[j, p, f] / math.sqrt(pivot)
    return definite


def precision_factors(covariances: Floats) -> Floats:
    """Return upper triangular U with U @ U.T the inverse of each covariance."""
    if covariances.ndim == 3:
        factors = np.zeros(covariances.shape)
        if _factor(np.array(covariances, order="C"), factors).all():
            return factors
    elif covariances.min() > 0:
        return 1.0 / np.sqrt(covariances)
    raise ValueError(
        "A component's covariance is singular: it has too few distinct rows, or "
        "features are constant or collinear. Raise reg_covar or lower n_components."
    )


def solve(
    moments: Moments, features: Moments, covariance_type: str, floor: Floor | None
) -> Components:
    """Return the mixture that best fits each component's moments (the M-step)."""
    weight, covariances = moments.weight.sum(), moments.variance()
    if covariance_type == "tied":
        covariances[:] = moments.scatter.sum(axis=0) / weight
    if floor is not None:
        covariances = _raised(covariances, covariance_type, floor)
    elif covariance_type == "spherical":
        covariances[:] = covariances.mean(axis=1, keepdims=True)
    weights = np.maximum(moments.weight / weight, LIGHTEST)
    means = np.where(moments.weight[:, None] > 0, moments.mean, features.mean.T)
    return Components(weights, means, covariances, precision_factors(covariances))


def _raised(covariances: Floats, covariance_type: str, floor: Floor) -> Floats:
    """Return the most likely covariances that are nowhere below the floor.

    In units of the floor, that is each covariance with its eigenvalues raised to 1.
    """
    least, added = floor
    if covariance_type == "spherical":
        means = (covariances + added).mean(axis=1, keepdims=True)
        return np.maximum(means, least)
    if covariance_type == "diag":
        return np.maximum(covariances + added, least)
    # A component can be so much wider than the rest that its rounding errors exceed
    # the floor.
    diagonals = np.einsum("jff->jf", covariances)
    diagonals += 1e-12 * diagonals + added
    excess = covariances.copy()
    np.einsum("jff->jf", excess)[:] -= least
    if not (thin := ~_factor(excess, np.empty(excess.shape))).any():
        return covariances
    roots = np.sqrt(least[thin])
    units = roots[:, None] * roots[..., None]
    values, axes = np.linalg.eigh(covariances[thin] / units)
    lacking = axes * np.sqrt(np.maximum(1 - values, 0.0))[:, None]
    covariances[thin] += lacking @ lacking.transpose(0, 2, 1) * units
    return covariances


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
