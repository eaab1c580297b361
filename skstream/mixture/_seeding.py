"""Where EM starts."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads scipy.signal, a slow import, on first use

from .._core.floors import step_variance
from .._core.kmeans import lloyd, search
from .._core.levels import Levels
from .._core.moments import Moments, stack, summarize
from .._core.nearest import nearest
from .._core.typing import Floats, Ints
from ._components import (
    Components,
    expand,
    has_cross_terms,
    precision_factors,
    solve,
)
from ._data import Data, Sample, gather_sample
from ._floor import find_floor
from ._missing import borrow_values

INITS = ("kmeans", "random", "pca")
_SAMPLE_ROWS = 20_000
# A gap this many times the span of the values before it cuts off far values.
_WIDE_GAP = 3


class Given(NamedTuple):
    """The parts of the start that the user has fixed."""

    weights: Floats | None
    means: Floats | None
    covariances: Floats | None


def _read_array(params: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
    if params[name] is None:
        return None
    try:
        values = np.array(params[name], dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must be None or finite numbers of shape {shape}; got "
            f"{params[name]!r}."
        )
    return values


def read_given(params: dict[str, Any], d: int) -> Given:
    """Validate `weights_init`, `means_init` and `precisions_init`."""
    k, kind = params["n_components"], params["covariance_type"]
    weights = _read_array(params, "weights_init", (k,))
    if weights is not None and (weights.min() <= 0 or abs(weights.sum() - 1) > 1e-6):
        raise ValueError(f"weights_init must be positive and sum to 1; got {weights}.")
    full = has_cross_terms(kind)
    shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
    precisions = _read_array(params, "precisions_init", shapes[kind])
    covariances: Any = None
    if precisions is not None:
        precisions = expand(precisions, kind, k, d)
        if full:
            symmetric = np.allclose(precisions, precisions.transpose(0, 2, 1))
            valid = symmetric and np.linalg.eigvalsh(precisions).min() > 0
        else:
            valid = precisions.min() > 0
        if not valid:
            raise ValueError(
                "precisions_init must be symmetric and positive definite; got "
                f"{params['precisions_init']!r}."
            )
        covariances = np.linalg.inv(precisions) if full else 1.0 / precisions
    return Given(weights, _read_array(params, "means_init", (k, d)), covariances)


def _about(points: Floats, weights: Floats, center: Floats, full: bool) -> Moments:
    """Return the weight of the points and their scatter about `center`."""
    gaps = points - center
    scatter = (gaps.T * weights) @ gaps if full else weights @ gaps**2
    return Moments(np.array([weights.sum()]), center[None], scatter[None])


def _overall(points: Floats, weights: Floats) -> Moments:
    return summarize(points, weights, np.zeros(len(points), np.int64), 1)


def _peak_centers(points: Floats, weights: Floats, k: int) -> Floats:
    """Place centres at the highest peaks along the first principal axis."""
    mean = _overall(points, weights).mean[0]
    axis = np.linalg.eigh(_about(points, weights, mean, True).scatter[0])[1][:, -1]
    along = (points - mean) @ axis
    n_bins = max(8 * k, int(np.sqrt(len(points))))
    heights, edges = np.histogram(along, n_bins, weights=weights)
    heights = scipy.ndimage.gaussian_filter1d(heights, 1.0, mode="constant")
    peaks = scipy.signal.find_peaks(np.pad(heights, 1))[0] - 1
    peaks = peaks[np.argsort(-heights[peaks], kind="stable")[:k]]
    spare = np.quantile(along, np.linspace(0, 1, k - len(peaks) + 2)[1:-1])
    places = np.concatenate([(edges[peaks] + edges[peaks + 1]) / 2, spare])
    return mean + places[:, None] * axis


def _last_near(values: Floats) -> float:
    """Return the highest of some rising values that no wide gap cuts off."""
    quarter, gaps = (len(values) + 1) // 4, np.diff(values)
    spans = np.maximum(values[:-1] - values[quarter], gaps.min(initial=np.inf))
    cuts = np.flatnonzero((gaps > _WIDE_GAP * spans)[len(gaps) - quarter :])
    return values[len(gaps) - quarter + cuts[0]] if len(cuts) else values[-1]


def _ranges(points: Floats, levels: Levels) -> Floats:
    """Return each feature's range, without its far values and with one step added.

    Over its range, a feature that parts two groups varies more than one of noise or
    one with a long tail (Milligan and Cooper, 1988); over its deviation it does not.
    """
    distinct = map(np.unique, points.T)
    ranges = np.array([_last_near(v) + _last_near(-v[::-1]) for v in distinct])
    if len(levels.steps):
        # A flag that is hardly ever set has hardly any say.
        variances = points.var(axis=0)
        rarity = step_variance(levels) / np.where(variances > 0, variances, np.inf)
        ranges += levels.steps * np.maximum(rarity, 1.0)
    return np.where(ranges > 0, ranges, 1.0)


def _kmeans_labels(
    points: Floats, weights: Floats, k: int, attempt: int, rng: np.random.Generator
) -> Ints:
    """Partition by k-means, differently enough between attempts to be worth it.

    k-means tends to one answer from any seed, and that answer cuts across
    elongated components. Later attempts therefore stretch the features at random.
    """
    if attempt:
        points = points * np.exp(rng.normal(size=points.shape[1]))
    # A small table gets several seedings for less than a large one pays for one.
    n_starts = min(max(_SAMPLE_ROWS // (2 * len(points)), 1), 3)
    return search(points, weights, k, n_starts, rng).labels


def starts(
    data: Data,
    params: dict[str, Any],
    attempts: Iterable[int],
    rng: np.random.Generator,
) -> Iterator[Components]:
    """Yield a start for each attempt, or only one if nothing is left to chance.

    Each is worked out where its sample of rows is, so only the mixture comes back.
    """
    init, given = params["init"], read_given(params, len(data.features.weight))
    named = np.array([] if isinstance(init, str) else init, np.int64)
    size = max(_SAMPLE_ROWS, 100 * params["n_components"])
    for attempt in attempts:
        sample = gather_sample(data, size, named, rng)
        known = data.features, data.levels, data.heaviest
        seed_part = partial(_seed_part, *known, params, given, attempt, rng)
        components, rng = sample.map(seed_part)[0]
        yield components
        if len(named) or init == "pca" or given.means is not None:
            return


def _seed_part(
    features: Moments,
    levels: Levels,
    heaviest: float,
    params: dict[str, Any],
    given: Given,
    attempt: int,
    rng: np.random.Generator,
    sample: Sample | None,
) -> tuple[Components, np.random.Generator] | None:
    """Return a start, and a copy of `rng` that has moved on."""
    if sample is None:
        return None
    rng, n = deepcopy(rng), len(sample.points)
    rows = borrow_values(np.concatenate([sample.points, sample.named]), features)
    sample = Sample(rows[:n], sample.weights, rows[n:])
    return _start(sample, features, levels, heaviest, params, given, attempt, rng), rng


def _start(
    sample: Sample,
    features: Moments,
    levels: Levels,
    heaviest: float,
    params: dict[str, Any],
    given: Given,
    attempt: int,
    rng: np.random.Generator,
) -> Components:
    """Return the mixture from which restart number `attempt` begins."""
    k, init, kind = params["n_components"], params["init"], params["covariance_type"]
    full, means = has_cross_terms(kind), given.means
    points, weights, named = sample

    if isinstance(init, str) and init != "random":
        if means is not None:
            labels = nearest(points, means)[0]
        elif init == "pca":
            labels = lloyd(points, weights, _peak_centers(points, weights, k)).labels
        else:
            scaled = points / _ranges(points, levels)
            labels = _kmeans_labels(scaled, weights, k, attempt, rng)
        if means is None:
            groups = summarize(points, weights, labels, k)
            means = np.where(groups.weight[:, None] > 0, groups.mean, points[0])
        # A component that won no rows borrows one, and so stays in the running.
        members = [np.flatnonzero(labels == j) for j in range(k)]
        members = [m if len(m) else np.zeros(1, np.int64) for m in members]
    else:
        if means is None and isinstance(init, str):
            means = _distinct_rows(points, k, rng)
        elif means is None:
            means = named[np.argsort(np.argsort(np.asarray(init)))]
        members = [np.arange(len(points))] * k

    parts = zip(members, means, strict=True)
    moments = stack(*(_about(points[m], weights[m], mean, full) for m, mean in parts))
    if given.covariances is not None:
        shares = moments.weight / moments.weight.sum()
        factors = precision_factors(given.covariances)
        found = Components(shares, means, given.covariances, factors)
    else:
        floor = find_floor(moments, levels, heaviest, kind, params["reg_covar"])
        found = solve(moments, features, kind, floor)
    return found if given.weights is None else found._replace(weights=given.weights)


def _distinct_rows(points: Floats, k: int, rng: np.random.Generator) -> Floats:
    """Draw rows that differ if possible: EM never parts two equal components."""
    shuffled = rng.permutation(points)
    first = np.sort(np.unique(shuffled, axis=0, return_index=True)[1])
    return shuffled[np.resize(first, k)]
