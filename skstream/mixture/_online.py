"""Online EM, and moving components to where a stream is badly explained.

Online EM only ever adjusts the components that it has. So a bounded sample of the
stream is kept, and now and then a fresh batch fit to it challenges the mixture. If
the challenger is better by more than chance, it replaces the components in which
the two differ. The others keep their exact sums.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._core.blocks import as_block, map_rows, serial_blas, slices
from .._core.fading import LIGHTEST, fade_factor, faded_weights
from .._core.labels import match_by_members
from .._core.levels import add_levels
from .._core.moments import Moments, merge
from .._core.report import progress
from .._core.typing import Bools, Floats, Rows
from ._components import Components, count_parameters, draw
from ._data import Overview, Settings, local_data
from ._e_step import classify, e_step
from ._em import Fit, run_em
from ._m_step import m_step
from ._seeding import starts
from ._tables import distances, log_joint, log_norms

# Online EM takes an M-step after at most this many rows.
_STEP_ROWS = 2048
# New rows enter the sample, and the mixture is looked at, in batches of this many.
_CHECK_ROWS = 250
# A rise in entropy, in nats a row, that calls for a challenge at once.
_ALARM = 0.05
# Two components are the same if they agree on this share of their rows.
_AGREEMENT = 0.9
# A row this much lighter than the heaviest is not worth a challenger's time.
_FADED = 1e-3


class Reservoir(NamedTuple):
    """The rows of highest priority, weight / uniform draw, among all seen."""

    rows: Floats
    weights: Floats
    uniforms: Floats  # on (0, 1]
    cutoff: float  # the highest priority that was turned away


class Watch(NamedTuple):
    """What reseeding remembers."""

    reservoir: Reservoir
    new_rows: Floats
    new_weights: Floats
    seed: int
    entropy: float  # the lowest since the last challenge
    patience: int  # the rows between challenges
    n_waited: int


def online_em(
    fit: Fit, watch: Watch | None, X: Rows, weights: Floats, settings: Settings
) -> tuple[Fit, Watch | None]:
    """Learn rows a step at a time. With a `watch`, reseed where that pays."""
    for rows in progress(slices(len(X), _STEP_ROWS), settings.verbose, "EM", "block"):
        before, fit = fit.components, _step(fit, X[rows], weights[rows], settings)
        if watch is not None:
            fit, watch = _keep_watch(
                watch, before, fit, X[rows], weights[rows], settings
            )
    return fit, watch


def _step(fit: Fit, X: Rows, weights: Floats, settings: Settings) -> Fit:
    """Take an E-step on new rows, add it to the sums so far, and take an M-step."""
    moments, features = fit.moments, fit.features
    heaviest = max(fit.heaviest, float(weights.max()))
    kept = fade_factor(settings.decay, len(X))
    if settings.decay:
        weights = faded_weights(weights, settings.decay)
        moments, features = moments.faded(kept), features.faded(kept)
    new, gain = e_step(X, weights, fit.components)
    moments, levels = merge(moments, new), add_levels(fit.levels, X, weights)
    overview = Overview(features.plus(X, weights), levels, heaviest)
    return fit._replace(
        components=m_step(moments, overview, settings)[0],
        moments=moments,
        log_likelihood=kept * fit.log_likelihood + gain,
        **overview._asdict(),
    )


def sample_size(k: int, d: int) -> int:
    """Return how many rows are enough for a sound batch fit."""
    return max(1000, 10 * k * d)


def _capacity(k: int, d: int) -> int:
    """Return the size of the reservoir, in which a rare component should show."""
    return max(4000, sample_size(k, d))


def reorder(fit: Fit, old: Components, X: Rows) -> Fit:
    """Number the components of `fit` so that rows of X keep their `old` labels."""
    k = len(old.weights)
    before, after = classify(X, old)[0], classify(X, fit.components)[0]
    order = match_by_members(before, after, k, k)
    components = Components(*(part[order] for part in fit.components))
    return fit._replace(components=components, moments=fit.moments.take(order))


def _entropy(components: Components) -> float:
    """Return the joint entropy of a row and its label, up to a constant."""
    return -float(components.weights @ log_norms(components))


def _admit(
    old: Reservoir, kept: float, X: Floats, weights: Floats, size: int, seed: int
) -> Reservoir:
    """Fade the old rows by `kept`, add new ones, and keep at most `size`."""
    uniforms = np.concatenate(
        [old.uniforms, 1 - np.random.default_rng(seed).random(len(X))]
    )
    weights = np.concatenate([old.weights * kept, weights])
    priority, cutoff = weights / uniforms, old.cutoff * kept
    if len(priority) > size:
        cutoff = max(cutoff, float(np.partition(priority, -size - 1)[-size - 1]))
    stay = np.flatnonzero(priority > cutoff)
    rows = np.concatenate([old.rows, X]).take(stay, axis=0)
    return Reservoir(rows, weights[stay], uniforms[stay], cutoff)


def start_watch(
    fit: Fit, seed: int, X: Floats | None = None, weights: Floats | None = None
) -> Watch:
    """Begin with the rows of `fit`. If they are gone, draws from it stand in."""
    k, d = fit.components.means.shape
    size = _capacity(k, d)
    if X is None or weights is None:
        X = draw(fit.components, size, np.random.RandomState(seed))[0]
        weights = np.full(size, fit.moments.weight.sum() / size)
    rows, none = np.empty((0, d)), np.empty(0)
    reservoir = _admit(Reservoir(rows, none, none, 0.0), 1.0, X, weights, size, seed)
    entropy = _entropy(fit.components)
    return Watch(reservoir, rows, none, seed + 1, entropy, sample_size(k, d), 0)


def _keep_watch(
    watch: Watch,
    before: Components,
    fit: Fit,
    X: Rows,
    weights: Floats,
    settings: Settings,
) -> tuple[Fit, Watch]:
    """Note the rows that turned `before` into `fit`, and challenge it if due."""
    reservoir, rows, new_weights, seed, lowest, patience, n_waited = watch
    rows = np.concatenate([rows, X], dtype=np.float64)
    weights = np.concatenate([new_weights, weights])
    if len(rows) < _CHECK_ROWS:
        return fit, Watch(reservoir, rows, weights, seed, lowest, patience, n_waited)

    (n, d), decay = rows.shape, settings.decay
    k, kept = settings.n_components, fade_factor(decay, n)
    size = sample_size(k, d)
    weights = faded_weights(weights, decay)
    reservoir = _admit(reservoir, kept, rows, weights, _capacity(k, d), seed)
    entropy, n_waited = _entropy(fit.components), n_waited + n
    # The shorter the memory, the more the entropy wanders by chance.
    alarm = entropy > lowest + _ALARM + 2 * math.sqrt(d * decay)
    if alarm or n_waited >= patience:
        with serial_blas():
            better = _challenge(fit, before, reservoir, settings, seed)
        longest = max(16 * size, 1 / decay) if decay else math.inf
        patience = size // 2 if alarm or better else int(min(2 * patience, longest))
        fit = better or fit
        lowest, n_waited = _entropy(fit.components), 0
    else:
        lowest = min(lowest, entropy)
    rows, weights = np.empty((0, d)), np.empty(0)
    return fit, Watch(reservoir, rows, weights, seed + 1, lowest, patience, n_waited)


def _optimism(n: Floats, kind: str, d: int) -> Floats:
    """Return the nats by which a Gaussian flatters the n rows that it was fitted to.

    This is the correction of AICc, which is infinite for too few rows.
    """
    n_free = count_parameters(kind, 2, d) - count_parameters(kind, 1, d)
    spare = n - (d + 2 if kind == "full" else 3)
    return np.where(spare > 0, n_free * n / np.maximum(spare, 1e-9), np.inf)


def _challenge(
    fit: Fit,
    before: Components,
    reservoir: Reservoir,
    settings: Settings,
    seed: int,
) -> Fit | None:
    """Return a rearranged mixture if the sample clearly prefers one."""
    k, d = before.means.shape
    if len(reservoir.rows) < 5 * k:
        return None
    # Priority sampling: these weights make every sum over the sample unbiased. They
    # are then scaled to add up to the number of equal rows that they are worth.
    weights = np.maximum(reservoir.weights, reservoir.cutoff)
    weights /= weights.max()
    X, weights = as_block(reservoir.rows[weights > _FADED]), weights[weights > _FADED]
    weights *= weights.sum() / (weights @ weights)
    data = local_data(X, weights)
    if weights.sum() < 5 * k or not data.overview.features.weights.all():
        return None
    reg_covar = settings.reg_covar or 1e-12
    settings = Settings(k, settings.covariance_type, reg_covar, max_iter=20)
    # With the stream's own steps, the two mixtures have equal floors.
    data = data._replace(overview=data.overview._replace(levels=fit.levels))
    (start,) = starts(data, settings, [seed % 2], np.random.default_rng(seed))
    # Rows that were foreign to every component have no label to keep.
    nearest = map_rows(lambda block: distances(block, before).min(axis=0), X, k, None)
    rival = reorder(run_em(data, start, settings), before, X[nearest < chdtri(d, 1e-3)])

    optimism = _optimism(rival.moments.weight, settings.covariance_type, d)
    changed = _differing(fit, rival, X, weights, optimism)
    if changed.sum() < 2:
        return None
    moments = _transplant(fit.moments, rival.moments, changed)
    components = m_step(moments, fit.overview, settings)[0]
    gain = e_step(X, weights, components)[1] - e_step(X, weights, fit.components)[1]
    if gain <= optimism[changed].sum() + math.log(weights.sum()):
        return None
    return fit._replace(components=components, moments=moments)


def _differing(
    fit: Fit,
    rival: Fit,
    X: Floats,
    weights: Floats,
    optimism: Floats,
) -> Bools:
    """Mark the rival's components that have other rows, or fit theirs far better."""
    k = len(optimism)

    def best(block: Floats) -> Floats:
        old, new = log_joint(block, fit.components), log_joint(block, rival.components)
        label, rows = new.argmax(axis=0), np.arange(len(block))
        return np.column_stack([old.argmax(axis=0), label, (new - old)[label, rows]])

    table = map_rows(best, X, k, None)
    old, new = table[:, :2].T.astype(np.int64)
    both = np.bincount(new, weights * (old == new), k)
    either = np.bincount(old, weights, k) + np.bincount(new, weights, k) - both
    gain = np.bincount(new, weights * table[:, 2], k)
    return (both < _AGREEMENT * either) | (gain > 2 * optimism)


def _transplant(moments: Moments, donor: Moments, changed: Bools) -> Moments:
    """Replace the changed summaries, keeping their total weight."""
    scale = moments.weight[changed].sum() / max(donor.weight[changed].sum(), LIGHTEST)
    weight, mean, scatter = (np.array(part) for part in moments)
    weight[changed] = scale * donor.weight[changed]
    mean[changed] = donor.mean[changed]
    scatter[changed] = scale * donor.scatter[changed]
    return Moments(weight, mean, scatter)
