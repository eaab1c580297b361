"""The FBPCluStream estimator."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from .._core.base import StreamEstimator, mean_score
from .._core.blocks import as_block, map_threads, row_blocks
from .._core.limits import check_memory
from .._core.parameters import check_integer, check_number, check_option, draw_seed
from .._core.report import progress, warn
from .._core.typing import Floats, Ints, Rows, Seed, Table
from .._core.validation import check_enough
from ._boxplot import DEPTHS, boxplots
from ._macro import Macro, assign, cluster, distances, silhouettes
from ._micro import AUTO, Micro, Rules, absorb, no_micro
from ._smoothing import FEWEST_SPLINES, smooth

_FRESH_STARTS = 5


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


class FBPCluStream(ClusterMixin, StreamEstimator):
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
    n_windows_ : int
        Windows finished so far.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    The state is O(window_size * (max_micro_clusters + n_streams)). The paper swaps
    the names of the two whiskers.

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
    _chunk_attributes = ("labels_", "window_labels_")
    _allow_nan = True
    _state: _State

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
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None) -> Self:
        """Start afresh and learn X, which must fill `n_clusters` windows.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)
        y : ignored

        Returns
        -------
        self
        """
        return self._update(X, True)

    def partial_fit(self, X: Table, y: Table = None) -> Self:
        """Learn the next time steps, continuing the unfinished window.

        Parameters
        ----------
        X : array-like of shape (n_time_steps, n_streams)
        y : ignored

        Returns
        -------
        self
        """
        return self._update(X, False)

    def predict(self, X: Table) -> Ints:
        """Give each row its window's cluster, and -1 in an unfinished window.

        The first window starts at the first row of X.
        """
        X = self._read_query(X)
        return self._spread(self._ask(X, assign), 0, len(X))

    def predict_windows(self, X: Table) -> Ints:
        """Return the cluster of each whole window of X."""
        return self._ask(self._read_query(X), assign)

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
        return self._ask(X, distances)

    def score(self, X: Table, y: Table = None) -> float:
        """Return the mean centroid silhouette of the whole windows of X.

        That is 1 - a / b, for distances a and b to the nearest and second nearest
        cluster, and 0 with one cluster. It is comparable across `n_clusters`.
        """
        scores = self._ask(self._read_query(X), silhouettes)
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
        check_option("depth", self.depth, DEPTHS)
        if not (
            isinstance(self.n_splines, str | None) and self.n_splines in ("auto", None)
        ):
            check_integer(
                "n_splines", self.n_splines, FEWEST_SPLINES, "'auto', None or "
            )

    def _missing(self) -> str | None:
        if self._state.macro is not None:
            return None
        return (
            f"n_clusters={self._params['n_clusters']} windows of "
            f"{self._params['window_size']} rows to start, and has "
            f"{self._state.n_learned}"
        )

    def _map_windows(
        self, pending: Floats, X: Rows, then: Callable[[Floats], NDArray[Any]]
    ) -> tuple[Iterator[NDArray[Any]], int]:
        """Apply `then` to the boxplots of `pending` and X, block by block.

        Returns the results, lazily, and how many there will be.
        """
        params, width = self._params, X.shape[1]
        size = params["window_size"]

        def one_block(windows: slice) -> NDArray[Any]:
            start, stop = (
                size * end - len(pending) for end in (windows.start, windows.stop)
            )
            rows = X[max(start, 0) : max(stop, 0)]
            if start < 0 < stop:
                rows = np.concatenate([pending, rows])
            curves = smooth(
                as_block(rows).reshape(-1, size, width), params["n_splines"]
            )
            return then(boxplots(curves, params["depth"])[0])

        blocks = row_blocks((len(pending) + len(X)) // size, size * max(width, 5))
        return map_threads(one_block, blocks, self.n_jobs), len(blocks)

    def _ask(
        self, X: Rows, query: Callable[[Floats, Macro], NDArray[Any]]
    ) -> NDArray[Any]:
        macro, nothing = self._ready().macro, self._state.pending[:0]
        parts, _ = self._map_windows(nothing, X, lambda plots: query(plots, macro))
        return np.concatenate(list(parts))

    def _spread(self, window_labels: Ints, n_pending: int, n_rows: int) -> Ints:
        """Give rows their window's label, the first window having begun earlier."""
        finished = np.repeat(window_labels, self._params["window_size"])[n_pending:]
        return np.concatenate([finished, np.full(n_rows - len(finished), -1)])

    def _absorb(
        self, micro: Micro, reserve: Micro | None, plots: Floats, first_window: int
    ) -> tuple[Micro, Micro | None]:
        auto, cap = isinstance(self.threshold, str), int(self.max_micro_clusters)
        max_age = np.inf if self.max_age is None else float(self.max_age)
        rules = Rules(AUTO if auto else float(self.threshold), cap, max_age)
        micro = absorb(micro, plots, first_window, rules)
        if reserve is None or not auto or len(micro.counts) == cap:
            return micro, None
        return micro, absorb(reserve, plots, first_window, Rules(0.0, cap, max_age))

    def _learn(self, X: Table, whole: bool) -> None:
        X, k, size = self._read(X), self.n_clusters, self.window_size
        if not self._has_state():
            no_rows, none = np.empty((0, X.shape[1])), no_micro(size)
            seed = draw_seed(self.random_state)
            self._state = _State(no_rows, 0, 0, none, none, None, seed)
        pending, n_windows, n_before, micro, reserve, macro, seed = self._state

        finished, n_learned = [], n_before
        if len(pending) + len(X) >= size:
            blocks, n = self._map_windows(pending, X, lambda plots: plots)
            for plots in progress(blocks, self.verbose, "FBPCluStream", "block", n):
                micro, reserve = self._absorb(micro, reserve, plots, n_windows)
                n_windows += len(plots)
                n_learned += int(np.isfinite(plots[:, 0, 0]).sum())
                finished.append(plots)
        if whole:
            what = f"windows of window_size={size} rows"
            check_enough("n_clusters", k, n_learned, what, len(X))
        if n_learned >= k and n_learned > n_before:
            # Fresh starts back up the warm one each time the stream doubles.
            fresh = macro is None or n_learned.bit_length() > n_before.bit_length()
            rng = np.random.default_rng([seed, n_learned])
            macro = cluster(micro, reserve, k, macro, _FRESH_STARTS * fresh, rng)

        tail = np.concatenate([pending, X[-size:]], dtype=np.float64)
        left = tail[len(tail) - (len(pending) + len(X)) % size :].copy()
        labels = [assign(p, macro) if macro else np.full(len(p), -1) for p in finished]
        self.window_labels_ = np.concatenate([np.empty(0, np.int64), *labels])
        self.labels_ = self._spread(self.window_labels_, len(pending), len(X))
        self._state = _State(left, n_windows, n_learned, micro, reserve, macro, seed)
        if whole and (found := np.count_nonzero(self.cluster_counts_)) < k:
            warn(
                f"Only {found} of n_clusters={k} clusters have windows: too few differ "
                "by the threshold. Lower n_clusters or threshold.",
                ConvergenceWarning,
            )
