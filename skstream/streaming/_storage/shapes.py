"""The shapes and index ranges that a stored model's arrays must have.

Kernels do not check bounds, so a file in which arrays disagree must not get as far as
a kernel. A layout such as "f n d" means float64 of shape (n, d); "i" is int64.
"""

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.headers import COLUMN_ATTRIBUTES

_DTYPES = {"f": np.float64, "i": np.int64}


def _require(holds: Any, what: str) -> None:
    if not np.all(holds):
        raise ValueError(f"its arrays disagree in {what}")


class _Sizes(dict[str, int]):
    """Named lengths. A name that is new takes the first length found for it."""

    def check(self, record: Any, **layouts: str) -> "_Sizes":
        """Hold fields of a record to their layouts; return the names that it adds."""
        sizes = _Sizes(self)
        for field, layout in layouts.items():
            array, (kind, *axes) = getattr(record, field), layout.split()
            what = f"{type(record).__name__}.{field}"
            _require(isinstance(array, np.ndarray), f"the type of {what}")
            _require(array.dtype == _DTYPES[kind], f"the dtype of {what}")
            shape = tuple(
                int(axis) if axis.isdigit() else sizes.setdefault(axis, length)
                for axis, length in zip(axes, array.shape, strict=False)
            )
            is_right = array.ndim == len(axes) and array.shape == shape
            _require(is_right, f"shape: {what} has {array.shape}")
        return sizes

    def given(self, **lengths: int) -> "_Sizes":
        """Return these sizes and some more."""
        return _Sizes(self | lengths)

    def moments(self, moments: Any, scatter: str = "f n d") -> "_Sizes":
        """Check `Moments`."""
        return self.check(moments, weight="f n", mean="f n d", scatter=scatter)

    def spreads(self, spreads: Any) -> "_Sizes":
        """Check `Spreads`."""
        return self.check(spreads, weights="f n d", means="f n d", scatters="f n d")


def _within(indices: Any, low: int, end: float, what: str) -> None:
    indices = np.asarray(indices)
    _require((low <= indices) & (indices < end), f"the range of {what}")


def _rising(values: Any, what: str) -> None:
    _require(values[1:] > values[:-1], f"the order of {what}")


def _levels(sizes: _Sizes, levels: Any) -> None:
    found = sizes.check(levels, values="f open 64", table="f known 4")
    # There are none in a model that predates them, and no values once all are known.
    n_open, n_known = found["open"], found["known"]
    are_whole = n_known in (0, sizes["d"]) and n_open in (0, n_known)
    _require(are_whole, "the number of features in Levels")
    _within(levels.table[:, 0], 0, 2**62, "Levels' counts")


def _chain(model: Any) -> int:
    return _steps(model._state.chain, model._params["interleaved"])


def _steps(chain: Any, interleaved: bool) -> int:
    n = len(chain.ids)
    _Sizes(n=n, sources=n + 1).check(
        chain, ids="i n", keys="i m", counts="f m", visits="f n", departures="f sources"
    )
    _rising(chain.ids, "the states")
    _rising(chain.keys, "the transitions")
    _within(chain.ids, 0, np.inf, "the states")
    _within(chain.keys >> 32, 0, n + 1, "the transitions' sources")
    _within(chain.keys & 2**32 - 1, 0, n, "the transitions' targets")
    _require(chain.current == -1 or chain.current in chain.ids, "the current state")
    n_open = _Sizes().check(chain.open_ids, keys="i m")["m"]
    _Sizes(m=n_open * bool(interleaved)).check(chain, open_states="i m")
    return n


def _emm(sizes: _Sizes, model: Any) -> None:
    states, chain = model._state.states, model._state.chain
    sizes = sizes.given(n=_chain(model)).spreads(states)
    sizes.check(states, ids="i n", thresholds="f n", counts="f n", centers="f d n")
    _require(states.ids == chain.ids, "the ids of the states")
    _within(states.ids, 0, states.next_id, "the ids of the states")
    _levels(sizes, model._state.levels)


def _markov_chain(sizes: _Sizes, model: Any) -> None:
    state = model._state
    _require(_chain(model) == len(state.labels), "the number of labels")
    _within(state.chain.ids, 0, len(state.labels), "the states")


def _temporal(sizes: _Sizes, model: Any) -> None:
    state = model._state
    sizes = sizes.given(n=_chain(model), marks=len(state.waiting) + 1)
    sizes = sizes.spreads(state.spreads)
    sizes.check(state, waiting="f m d", waiting_starts="i marks", waiting_log="i e 2")
    n_logged = len(state.waiting) * bool(model._params["interleaved"])
    _require((state.waiting_log[:, 1] == 0).sum() == n_logged, "the rows that wait")
    _levels(sizes, state.levels)


def _reclustered(sizes: _Sizes, model: Any) -> None:
    state, ids = model._state, model.estimator_._state.states.ids
    sizes.given(n=len(ids)).check(state, ids="i n", groups="i n")
    _require(state.ids == ids, "the ids of the states")
    _within(state.groups, 0, len(ids), "the states' groups")


def _detector(sizes: _Sizes, model: Any) -> None:
    state, d = model._state, sizes["d"]
    is_warm = state.n_rows >= model._params["warm_up"]
    sizes.given(m=0 if is_warm else state.n_rows).check(state, waiting="f m d")
    _require(state.watch is not None or not is_warm, "having a model")
    if (watch := state.watch) is None:
        return
    # The sizes are those of the scales and the ring, and the same in any model.
    blank = model._blank_watch()
    _require(len(watch.banks) == len(blank.banks), "the number of scales")
    for found, wanted in zip(
        (watch, watch.gauges, *watch.banks),
        (blank, blank.gauges, *blank.banks),
        strict=True,
    ):
        for name, array in wanted._asdict().items():
            if isinstance(array, np.ndarray):
                layout = " ".join(map(str, (array.dtype.kind, *array.shape)))
                sizes.check(found, **{name: layout})
    _within(watch.gauges.places, 0, np.inf, "the places in the ring")
    for bank in watch.banks:
        _within(bank.n_states, 0, bank.ids.shape[1] + 1, "the numbers of states")
        _within(bank.ids, 0, watch.n_rows, "the ids of the states")
    _require(len(watch.chains) == d, "the number of chains")
    for chain, ids, n in zip(
        watch.chains, watch.banks[0].ids, watch.banks[0].n_states, strict=True
    ):
        _steps(chain, False)
        sizes.check(chain.open_ids, keys="i 0")
        _require(np.array_equal(chain.ids, np.sort(ids[:n])), "the ids of the states")


def _bfr(sizes: _Sizes, model: Any) -> None:
    sets = model._state
    for part in sets.parts:
        sizes.moments(part.moments).check(part, n_rows="i n")
        _within(part.n_rows, 0, np.inf, "the numbers of rows")
    sizes = sizes.moments(sets.clusters)
    _require(sizes["n"] in (0, model._params["n_clusters"]), "the number of clusters")
    _levels(sizes, sets.levels)


def _kmedoids(sizes: _Sizes, model: Any) -> None:
    state, d = model._state, sizes["d"]
    is_table = isinstance(m := model._params["metric"], str) and m == "precomputed"
    _require(len(state.medoids.points) <= model._params["n_clusters"], "the medoids")
    _within([column.position for column in state.coding], 0, d, "the categories")
    for sample in (state.sample, state.medoids):
        points = "f n 1" if is_table else "f n d"
        sizes.check(sample, points=points, weights="f n", positions="i n")
        _within(sample.positions, 0, d if is_table else np.inf, "the rows' positions")
        for position, categories, _ in state.coding:
            _within(sample.points[:, position], 0, len(categories), "the categories")
    for column in state.coding:
        if column.loss is not None:
            _Sizes(c=len(column.categories)).check(column, loss="f c c")
    if state.spread is not None:
        layout = "f m" if state.spread.ndim == 1 else "f m m"
        _Sizes(m=d - len(state.coding)).check(state, spread=layout)


def _mixture(sizes: _Sizes, model: Any) -> None:
    (fit, warm_up, _, watch, _), params = model._state, model._params
    is_full = params["covariance_type"] in ("full", "tied")
    if warm_up is not None:
        sizes.check(warm_up.kept, rows="f m d", weights="f m")
    if watch is not None:
        sizes.check(watch, new_rows="f m d", new_weights="f m")
        sizes.check(watch.reservoir, rows="f m d", weights="f m", uniforms="f m")
        if watch.reservoir.rare is not None:
            sizes.check(watch.reservoir.rare, rows="f m d", weights="f m")
    if fit is not None:
        scatter = "f n d d" if is_full else "f n d"
        each = sizes.given(n=params["n_components"]).moments(fit.moments, scatter)
        layouts = {"covariances": scatter, "factors": scatter}
        each.check(fit.components, weights="f n", means="f n d", **layouts)
        if fit.lead is not None:
            each.check(fit, lead="f n d")
        sizes.given(n=1).spreads(fit.features)
        sizes.check(fit, history="f steps", qualities="f steps 3")
        _levels(sizes, fit.levels)


def _fbp(sizes: _Sizes, model: Any) -> None:
    state, params = model._state, model._params
    clock, size = state.timing.clock, params["window_size"]
    by_clock = model._is_by_clock()
    _require(by_clock or clock is None, "having a clock")
    size = (clock.size if clock else 0) if by_clock else size
    sizes = sizes.given(w=size, k=params["n_clusters"])
    n_pending = sizes.check(state, pending="f m d")["m"]
    sizes.given(m=0 if size else n_pending).check(state.timing, waiting="i m")
    is_short = n_pending < size if size else state.n_windows == state.n_learned == 0
    _require(is_short, "the rows of the unfinished window")
    if state.macro is not None:
        sizes.check(state.macro, centers="f k 5 w", counts="f k")
    snapshots = [*state.snapshots, state.present]
    for snapshot in snapshots:
        for frozen in snapshot.sets:
            layouts = {"centers": "f n 5 w", "counts": "f n", "updated": "i n"}
            found = sizes.check(frozen.micro, **layouts, step_counts="f n w")
            found.check(frozen, heirs="i n")
    for snapshot, later in pairwise(snapshots):
        for frozen, heir in zip(snapshot.sets, later.sets, strict=False):
            _within(frozen.heirs, -1, len(heir.heirs), "the micro-clusters' heirs")


def _layout(sizes: _Sizes, layout: Any) -> None:
    if layout.columns is None:
        sizes.check(layout, times="f d")
    else:
        _require(len(layout.columns) == 3, "the number of long columns")
        _within(layout.columns + layout.covariates, 0, sizes["d"], "the long columns")


def _visits(visits: Any, n_covariates: int) -> None:
    values = f"f m {1 + n_covariates}" if n_covariates else "f m"
    found = _Sizes().check(visits, counts="i n", times="f m", values=values)
    _within(visits.counts, 1, found["m"] + 1, "the numbers of visits")
    _require(visits.counts.sum() == found["m"], "the numbers of visits")


def _cohort(cohort: Any, n_covariates: int) -> None:
    n_entries = 0
    for page in cohort.pages:
        _visits(page.visits, n_covariates)
        n = len(page.visits.counts)
        _Sizes(n=n, ends=n + 1).check(page, starts="i ends", replaces="i n")
        _require(page.starts == page.visits.starts(), "where the visits start")
        _within(page.replaces, -1, n_entries := n_entries + n, "the kept subjects")
    _Sizes().check(cohort.open_ids, keys="i m").check(cohort, entries="i m")
    _within(cohort.entries, 0, n_entries, "the open subjects")


def _sums(sizes: _Sizes, sums: Any) -> None:
    layouts = dict.fromkeys(sums._fields, "f k") | {"spans": "f k 2"}
    layouts |= {"effects": "f k 3 3", "design": "f k 9 9", "cross": "f k 3 3"}
    sizes.check(
        sums, **layouts | {"gram": "f k w w", "gradient": "f k w", "center": "f k w"}
    )


def _mixed_model(sizes: _Sizes, fit: Any) -> _Sizes:
    frame, basis = fit.frame, fit.frame.basis
    sizes = sizes.check(frame, covariate_origins="f c", covariate_units="f c")
    found = _Sizes().check(
        basis, times="f t", roughness="f p", knots="f m", values="f p m", slopes="f p m"
    )
    _require(found["t"] and found["p"], "having no basis")
    sizes = sizes.given(w=found["p"] + sizes["c"])
    each = dict.fromkeys(("weights", "noise", "smoothing"), "f k")
    sizes.check(fit.classes, coefficients="f k w", factors="f k 3 3", **each)
    _sums(sizes, fit.sums)
    return sizes


def _clusters(clusters: Any, k: int) -> None:
    bins = clusters.bins
    _Sizes(k=k).check(clusters, n_subjects="i k")
    n_bins = _Sizes().check(bins, times="f m")["m"]
    _require(len(clusters.curves) == k > 0 and n_bins, "having no curve")
    _require(bins.times[1:] >= bins.times[:-1], "the order of the time bins")
    _Sizes(n=k * n_bins, d=1).moments(bins.moments)
    for curve in clusters.curves:
        found = _Sizes().check(curve, knots="f m", values="f m", slopes="f m")
        _require(found["m"], "having a curve with no knot")
    if clusters.offsets is not None:
        _mixed_model(_Sizes(k=k, c=0), clusters.offsets)


def _trajectory_kmeans(sizes: _Sizes, model: Any) -> None:
    state = model._state
    _layout(sizes, state.layout)
    _Sizes().check(state.heard, keys="i m")
    if state.warm_up is not None:
        _visits(state.warm_up.kept, 0)
    each = [state.clusters]
    if (stream := state.stream) is not None:
        _cohort(stream.cohort, 0)
        each += [stream.anchor, stream.closed, stream.kept]
    for clusters in filter(None, each):
        _clusters(clusters, len(state.clusters.curves))


def _trajectory_mixture(sizes: _Sizes, model: Any) -> None:
    state, stream = model._state, model._state.stream
    _layout(sizes, state.layout)
    _Sizes().check(state.heard, keys="i m")
    _cohort(stream.cohort, c := len(state.layout.covariates))
    if state.fit is not None:
        sizes = _mixed_model(_Sizes(k=model._params["n_components"], c=c), state.fit)
        _require(_mixed_model(sizes, stream.anchor) == sizes, "the number of terms")
        for sums in filter(None, (stream.closed, stream.kept)):
            _sums(sizes, sums)


_CHECKS: dict[str, Callable[[_Sizes, Any], None]] = {
    "BFR": _bfr,
    "EMGaussianMixture": _mixture,
    "EMM": _emm,
    "EMMDetector": _detector,
    "FBPCluStream": _fbp,
    "KMedoids": _kmedoids,
    "MarkovChain": _markov_chain,
    "ReclusteredEMM": _reclustered,
    "SplineTrajectoryKMeans": _trajectory_kmeans,
    "SplineTrajectoryMixture": _trajectory_mixture,
    "TemporalClusterer": _temporal,
}


def check_shapes(model: Any) -> None:
    """Raise ValueError if an object is a model whose arrays do not fit together."""
    known = vars(model)
    sizes = _Sizes(d=known["n_features_in_"]) if "n_features_in_" in known else _Sizes()
    for cls in type(model).__mro__:
        package, name = cls.__module__.partition(".")[0], cls.__name__
        if package == "skstream" and name in _CHECKS and "_state" in known:
            _CHECKS[name](sizes, model)
            width, *names = (known.get(column) for column in COLUMN_ATTRIBUTES)
            _require(
                [n is None or len(n) == width for n in names], "the number of names"
            )
            twin = copy(model)  # the parameters that the state was learned under
            vars(twin).update(model._params)
            twin._check_params()
        elif package == "sklearn" and name.endswith("KMeans") and "labels_" in known:
            shape = model.cluster_centers_.shape
            n_counts = len(known.get("_counts", model.cluster_centers_))
            _require(shape == (n_counts, sizes["d"]), "the shape of k-means' centres")
