"""The FBPCluStream estimator."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from .._core.base import PartitionedEstimator, mean_score
from .._core.blocks import map_threads
from .._core.limits import check_memory
from .._core.parameters import check_integer, check_number, check_option, draw_seed
from .._core.partitions import Partitions
from .._core.report import progress, warn
from .._core.typing import Floats, Ints, Rows, Seed, Table
from .._core.validation import check_enough
from .._core.warm_up import has_doubled
from ._depth import DEPTHS
from ._macro import (
    Macro,
    SlotSummary,
    assign,
    cluster,
    cluster_slot,
    distances,
    silhouettes,
)
from ._micro import AUTO, Micro, Rules, least_distances, no_micro
from ._online import Online, Snapshot, between, freeze, nearest_slot
from ._smoothing import FEWEST_SPLINES
from ._windows import MAX_HELD, PartitionedPlots, Query, Windowing


class _State(NamedTuple):
    pending: Floats  # the rows of the unfinished window
    n_windows: int
    n_learned: int  # windows that were not all NaN
    micro: Micro
    # The automatic threshold is as wide as the first two windows are apart, and can
    # stay wide enough to blur regimes together. Until the micro-clusters reach their
    # cap, windows are therefore also kept with no threshold.
    reserve: Micro | None
    macro: Macro | None
    seed: int
    snapshots: tuple[Snapshot, ...] = ()

    @property
    def sets(self) -> list[Micro]:
        return [self.micro] if self.reserve is None else [self.micro, self.reserve]

    @property
    def present(self) -> Snapshot:
        return freeze(self.n_windows, self.n_learned, self.sets)


class FBPCluStream(ClusterMixin, PartitionedEstimator):
    """CluStream of functional boxplots: the kinds of period in parallel streams.

    X is (time steps, streams). Each window of rows is smoothed and summarised by a
    functional boxplot of its streams. Boxplots are gathered into micro-clusters,
    and those into `n_clusters` macro-clusters. Any chunking of the rows gives the
    same micro-clusters.

    NaN is a gap in a stream, and is bridged. A stream with no value in a window is
    left out of it, and a window with no value at all is labelled -1.

    Parameters
    ----------
    n_clusters : int, default=4
    window_size : int, default=30
        Rows per window. Windows do not overlap, and continue across calls.
    max_micro_clusters : int, default=50
    threshold : float or "auto", default="auto"
        A boxplot joins the nearest micro-cluster if the distance, the sum of five
        curves' L2 distances, is 0 or below this. "auto" is the least distance
        between two micro-clusters.
    max_age : int, default=None
        Over the cap, the micro-cluster longest unused is discarded if that is more
        than this many windows. Otherwise the nearest two are merged.
    depth : {"mbd", "bd"}, default="mbd"
        See `skstream.functional.band_depth`.
    n_splines : int, "auto" or None, default="auto"
        Cubic B-splines per window, at least 4; "auto" is a third of `window_size`.
        None, or a window under 4 rows, keeps raw values and bridges gaps by lines.
    snapshots_per_order : int, default=8
        For `summarize`, the micro-clusters are kept as they were at this many of
        the latest multiples of 1, 2, 4, ... windows. More give finer time slots
        and take more memory; 0 keeps none.
    random_state : int, RandomState or None, default=None
        Seeds the macro-clustering.
    n_jobs : int, default=None
        Threads for the boxplots. Results do not depend on it.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, 5, window_size)
        Mean boxplots: lower whisker, lower box, median, upper box, upper whisker.
    cluster_counts_ : ndarray of shape (n_clusters,)
        Windows in each; 0 for those left empty for lack of distinct windows.
    micro_centers_ : ndarray of shape (n_micro_clusters, 5, window_size)
    micro_counts_ : ndarray of shape (n_micro_clusters,)
    window_labels_ : ndarray of int
        The cluster of each window that the latest call finished; -1 until
        `n_clusters` windows have been learned.
    labels_ : ndarray of shape (n_samples,)
        The same for each row of the latest call; -1 in an unfinished window.
    novelty_ : ndarray of float
        For each window that the latest call finished, its `novelty` just before it
        was learned; 0 for the first window of all.
    n_windows_ : int
        Windows finished so far.
    snapshot_times_ : ndarray of int
        The numbers of windows at which a slot of `summarize` can start or stop.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    The state is O(window_size * (max_micro_clusters * n_snapshots + n_streams)),
    with `snapshots_per_order / 2` more snapshots each time the stream doubles. The
    paper swaps the names of the two whiskers.

    References
    ----------
    E. Romano and A. Balzanella, "Clustering of functional boxplots for multiple
    streaming time series".

    Examples
    --------
    >>> import numpy as np
    >>> from skstream import FBPCluStream
    >>> levels = np.repeat([0, 0, 9, 0, 9], 10)
    >>> X = levels[:, None] + np.random.default_rng(0).normal(size=(50, 8))
    >>> FBPCluStream(2, window_size=10, random_state=0).fit(X).window_labels_
    array([0, 0, 1, 0, 1])
    """

    _fixed_params = ("n_clusters", "window_size", "depth", "n_splines")
    _chunk_attributes = ("labels_", "window_labels_", "novelty_")
    _allow_nan = True
    _state: _State
    window_labels_: Ints
    novelty_: Floats

    def __init__(
        self,
        n_clusters: int = 4,
        *,
        window_size: int = 30,
        max_micro_clusters: int = 50,
        threshold: float | str = "auto",
        max_age: int | None = None,
        depth: str = "mbd",
        n_splines: int | str | None = "auto",
        snapshots_per_order: int = 8,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.window_size = window_size
        self.max_micro_clusters = max_micro_clusters
        self.threshold = threshold
        self.max_age = max_age
        self.depth = depth
        self.n_splines = n_splines
        self.snapshots_per_order = snapshots_per_order
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None) -> Self:
        """Start afresh and learn X, which must fill `n_clusters` windows.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)
        y : ignored
        """
        return self._update(X, True)

    def partial_fit(self, X: Table, y: Table = None) -> Self:
        """Learn the next time steps, continuing the unfinished window.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)
        y : ignored
        """
        return self._update(X, False)

    def predict(self, X: Table) -> Ints:
        """Give each row its window's cluster, and -1 in an unfinished window.

        The first window starts at the first row of X.
        """
        X = self._read_query(X)
        if len(X) < self._params["window_size"]:
            return np.full(len(X), -1)
        return self._spread(self._ask(X, assign, self._state.macro), 0, len(X))

    def predict_windows(self, X: Table) -> Ints:
        """Return the cluster of each whole window of X."""
        return self._ask(self._read_query(X), assign, self._state.macro)

    def window_distances(self, X: Table) -> Floats:
        """Return the distance from each whole window of X to each cluster.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)

        Returns
        -------
        ndarray of shape (n_windows, n_clusters)
            Sums of five curves' L2 distances. A window with no value has a row of
            NaN, and an empty cluster is infinitely far.
        """
        X, params = self._read_query(X), self._params
        check_memory(
            len(X) // params["window_size"] * params["n_clusters"],
            "The table of windows by clusters",
            "Ask about fewer rows at a time.",
        )
        return self._ask(X, distances, self._state.macro)

    def novelty(self, X: Table) -> Floats:
        """Return how far each whole window of X is from anything learned.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)

        Returns
        -------
        ndarray of shape (n_windows,)
            The distance to the nearest micro-cluster, of the set with no threshold
            while "auto" keeps one; 0 for a window with no value.
            An unusual window that has been learned is no longer novel: see
            `novelty_` for those.
        """
        X = self._read_query(X)
        return self._ask(X, least_distances, self._state.sets[-1].centers)

    def summarize(
        self, start: int = 0, stop: int | None = None, n_clusters: int | None = None
    ) -> SlotSummary:
        """Cluster the windows of a time slot, from the snapshots at its two ends.

        Each end moves to the nearest of `snapshot_times_`. If the two would meet,
        they move outwards instead.

        Parameters
        ----------
        start : int, default=0
            The slot's first window, counted from 0.
        stop : int, default=None
            The window after its last. None is the present.
        n_clusters : int, default=None
            None is the estimator's.

        Returns
        -------
        SlotSummary
            With `centers`, `counts`, and the `start` and `stop` really used.

        Examples
        --------
        >>> import numpy as np
        >>> from skstream import FBPCluStream
        >>> X = np.repeat([0.0, 0, 9, 0, 9, 9], 10)[:, None] + np.arange(8)
        >>> slot = FBPCluStream(2, window_size=10).fit(X).summarize(2, 6)
        >>> slot.counts.tolist(), slot.centers[:, 2, 0].tolist()
        ([3.0, 1.0], [12.0, 3.0])
        """
        state = self._seen()
        check_integer("start", start, 0)
        if start >= state.n_windows:
            raise ValueError(
                f"start={start} is not among the {state.n_windows} windows finished "
                "so far. Count in windows, not rows, and from 0."
            )
        stop = state.n_windows if stop is None else stop
        check_integer("stop", stop, int(start) + 1, also="None or ")
        k = self._params["n_clusters"] if n_clusters is None else n_clusters
        check_integer("n_clusters", k, 1, also="None or ")
        start, stop = nearest_slot(
            self.snapshot_times_, int(start), min(int(stop), state.n_windows)
        )
        sets, n_learned = between([*state.snapshots, state.present], start, stop)
        rng = np.random.default_rng([state.seed, start, stop])
        centers, counts = cluster_slot(sets, int(k), rng)
        return SlotSummary(centers, counts, start, stop, n_learned - int(counts.sum()))

    def score(self, X: Table, y: Table = None) -> float:
        """Return the mean centroid silhouette of the whole windows of X.

        That is 1 - a / b, for distances a and b to the nearest and second nearest
        cluster, and 0 with one cluster. It is comparable across `n_clusters`.
        """
        scores = self._ask(self._read_query(X), silhouettes, self._state.macro)
        return mean_score(scores, f"whole window of {self._params['window_size']} rows")

    @property
    def cluster_centers_(self) -> Floats:
        return self._ready().macro.centers.copy()

    @property
    def cluster_counts_(self) -> Floats:
        return self._ready().macro.counts.copy()

    @property
    def micro_centers_(self) -> Floats:
        return self._seen().micro.centers.copy()

    @property
    def micro_counts_(self) -> Floats:
        return self._seen().micro.counts.copy()

    @property
    def n_windows_(self) -> int:
        return self._seen().n_windows

    @property
    def snapshot_times_(self) -> Ints:
        state = self._seen()
        return np.unique([0, *(s.n_windows for s in state.snapshots), state.n_windows])

    def _check_params(self) -> None:
        check_integer("n_clusters", self.n_clusters, 1)
        check_integer("window_size", self.window_size, 1)
        check_integer("max_micro_clusters", self.max_micro_clusters, 1)
        needed = max(
            self.n_clusters, len(self.micro_counts_) if self._has_state() else 0
        )
        if self.max_micro_clusters < needed:
            raise ValueError(
                f"max_micro_clusters={self.max_micro_clusters} is below n_clusters or "
                f"the micro-clusters already learned. Raise it to at least {needed}."
            )
        if not (isinstance(self.threshold, str) and self.threshold == "auto"):
            check_number("threshold", self.threshold, also="'auto' or ")
        if self.max_age is not None:
            check_number("max_age", self.max_age, also="None or ")
        check_integer("snapshots_per_order", self.snapshots_per_order, 0)
        check_option("depth", self.depth, DEPTHS)
        if not (
            isinstance(self.n_splines, str | None) and self.n_splines in ("auto", None)
        ):
            check_integer(
                "n_splines", self.n_splines, FEWEST_SPLINES, "'auto', None or "
            )

    def _still_needs(self) -> str | None:
        if self._state.macro is not None:
            return None
        return (
            f"n_clusters={self._params['n_clusters']} windows of "
            f"{self._params['window_size']} rows to start, and has "
            f"{self._state.n_learned}"
        )

    def _windowing(self) -> Windowing:
        params = self._params
        return Windowing(
            int(params["window_size"]), params["n_splines"], params["depth"]
        )

    def _ask(self, X: Rows, query: Query, clusters: Any) -> NDArray[Any]:
        """Stack `query(boxplots, clusters)` over the whole windows of X."""
        windowing, nothing = self._windowing(), self._state.pending[:0]

        def answer(block: slice) -> NDArray[Any]:
            return query(windowing.plots(nothing, X, block), clusters)

        blocks = windowing.blocks(*X.shape)
        return np.concatenate(list(map_threads(answer, blocks, self.n_jobs)))

    def _spread(self, window_labels: Ints, n_pending: int, n_rows: int) -> Ints:
        """Give rows their window's label, the first window having begun earlier."""
        finished = np.repeat(window_labels, self._params["window_size"])[n_pending:]
        return np.concatenate([finished, np.full(n_rows - len(finished), -1)])

    def _begin(self) -> None:
        self._windowing().check_room(self.n_features_in_)
        no_rows, none = np.empty((0, self.n_features_in_)), no_micro(self.window_size)
        self._state = _State(
            no_rows, 0, 0, none, none, None, draw_seed(self.random_state)
        )

    def _go_online(self, n_new: int) -> Online:
        """Prepare to learn `n_new` more windows."""
        rules = Rules(
            AUTO if isinstance(self.threshold, str) else float(self.threshold),
            int(self.max_micro_clusters),
            np.inf if self.max_age is None else float(self.max_age),
        )
        state, per_order = self._state, int(self.snapshots_per_order)
        return Online(
            state.present, state.snapshots, rules, per_order, state.n_windows + n_new
        )

    def _publish(self, online: Online) -> None:
        """Take over what was learned online, and redraw the macro-clusters."""
        state, k, n_learned = self._state, self.n_clusters, online.n_learned
        macro, (micro, *reserve) = state.macro, online.sets
        if n_learned >= k and n_learned > state.n_learned:
            fresh = macro is None or has_doubled(state.n_learned, n_learned)
            rng = np.random.default_rng([state.seed, n_learned])
            macro = cluster(online.sets, k, macro, fresh, rng)
        self._state = state._replace(
            n_windows=online.n_windows,
            n_learned=n_learned,
            micro=micro,
            reserve=reserve[0] if reserve else None,
            macro=macro,
            snapshots=tuple(online.snapshots),
        )

    def _check_fit(self, n_rows: int) -> None:
        """Refuse a `fit` of too few windows, and warn of one with empty clusters."""
        k, what = self.n_clusters, f"windows of window_size={self.window_size} rows"
        check_enough("n_clusters", k, self._state.n_learned, what, n_rows)
        if (found := np.count_nonzero(self.cluster_counts_)) < k:
            warn(
                f"Only {found} of n_clusters={k} clusters have windows: too few differ "
                "by the threshold. Lower n_clusters or threshold.",
                ConvergenceWarning,
            )

    def _learn(self, X: Table, whole: bool) -> None:
        X = self._read(X)
        if not self._has_state():
            self._begin()
        windowing, pending = self._windowing(), self._state.pending
        if len(pending) + len(X) >= windowing.size:
            self._learn_windows(windowing, pending, X)
            self.labels_ = self._spread(self.window_labels_, len(pending), len(X))
        else:
            self.window_labels_, self.novelty_ = np.empty(0, np.int64), np.empty(0)
            self.labels_ = np.full(len(X), -1)
        self._state = self._state._replace(pending=windowing.unfinished(pending, X))
        if whole:
            self._check_fit(len(X))

    def _learn_windows(self, windowing: Windowing, pending: Floats, X: Rows) -> None:
        blocks = windowing.blocks(len(pending) + len(X), X.shape[1])
        online, novelty, held = self._go_online(blocks[-1].stop), [], {}
        compute = partial(windowing.plots, pending, X)
        stream = zip(blocks, map_threads(compute, blocks, self.n_jobs), strict=True)
        bar = progress(stream, self.verbose, "FBPCluStream", "block", len(blocks))
        for block, plots in bar:
            novelty.append(online.learn(plots))
            # Labels must wait for the end. What cannot be held is computed again.
            if block.stop * 5 * windowing.size <= MAX_HELD:
                held[block.start] = plots
        self._publish(online)

        def label(block: slice) -> Ints:
            if self._state.macro is None:
                return np.full(block.stop - block.start, -1)
            plots = held[block.start] if block.start in held else compute(block)
            return assign(plots, self._state.macro)

        labels = map_threads(label, blocks, self.n_jobs)
        self.window_labels_ = np.concatenate(list(labels))
        self.novelty_ = np.concatenate(novelty)

    def _learn_partitions(self, parts: Partitions) -> None:
        rows, lengths = self._read_partitions(parts)
        self._begin()
        windowing, n_rows = self._windowing(), int(lengths.sum())
        n_windows = n_rows // windowing.size
        check_memory(
            2 * n_windows,
            f"The labels and novelty of {n_windows:,} windows",
            "Raise window_size, or use partial_fit.",
        )
        online = self._go_online(n_windows)
        plots = PartitionedPlots(windowing, rows, lengths)
        batches = progress(
            plots, self.verbose, "FBPCluStream", "batch", len(plots.batches)
        )
        self.novelty_ = np.concatenate([online.learn(batch) for batch in batches])
        self._publish(online)
        self._check_fit(n_rows)
        self.window_labels_ = plots.ask(assign, self._state.macro)
        self._state = self._state._replace(pending=plots.unfinished())
