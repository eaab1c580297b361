"""The extensible Markov model."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from sklearn.base import ClusterMixin

from .._core.base import DistancesMixin, StreamEstimator, mean_score
from .._core.blocks import as_block, map_rows, map_threads, row_blocks
from .._core.distances import METRICS, Distance, distance_table, encode_metric
from .._core.moments import fade_factor
from .._core.parameters import check_integer, check_number, check_option
from .._core.report import progress, warn
from .._core.typing import Floats, Ints, Rows, Table
from ._chain import Chain, count_matrix, no_chain, previous_labels, record
from ._density import StepDensity
from ._scores import METHODS, log_similarity, score_sequences
from ._sequences import has_values, sequence_starts
from ._states import Rules, States, learn_block, no_states


class _State(NamedTuple):
    states: States
    chain: Chain
    sequence_id: Hashable  # of the last row, or None
    has_evicted: bool


class EMM(DistancesMixin, ClusterMixin, StreamEstimator):
    """Threshold clustering under an evolving Markov chain.

    A row joins the nearest state whose threshold it falls within, or starts a new
    state. The chain counts the steps between the states of consecutive rows. Any
    chunking of a stream gives the same model.

    NaN marks a missing value, and distances use the features that both sides have.
    A row that is all NaN ends a sequence.

    Parameters
    ----------
    threshold : float, default=1.0
        A row can join a state if its distance is strictly below this. A change
        in mid-stream applies to the states started afterwards.
    metric : str or callable, default="euclidean"
        "euclidean", "sqeuclidean", "manhattan", "chebyshev", "cosine", "ejaccard"
        (extended Jaccard), "kl" (Kullback-Leibler, for positive values), or
        ``metric(row, center)``, which is given their shared features.
    center : {"auto", "centroid", "medoid"}, default="auto"
        A centroid moves towards the rows that join; a medoid stays at the first.
        "auto" is centroid for the Euclidean metric and medoid for all others.
    decay : float, default=0.0
        Each row fades every count by ``2 ** -decay`` (lambda in the paper).
    prior : float, default=1.0
        The count added to every transition by `score_sequence`.
    max_states : int, default=10_000
        At this many states, a new one replaces the lightest, with one warning.
    n_jobs : int, default=None
        Threads for `predict`, `transform` and `score`. Learning is sequential.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The state of each row of the latest call when it arrived; -1 for a break.
    n_states_ : int
    state_ids_ : ndarray of shape (n_states_,)
        The id of each row of the arrays below, and of the transition matrices.
        Ids rise and are never reused, so eviction leaves gaps.
    cluster_centers_ : ndarray of shape (n_states_, n_features)
    cluster_counts_ : ndarray of shape (n_states_,)
        The faded number of rows in each state.
    thresholds_ : ndarray of shape (n_states_,)
    initial_counts_ : ndarray of shape (n_states_,)
        The faded number of sequences that began in each state.
    current_state_ : int
        The state of the last row, or -1 between sequences.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    Memory is O(n_states * n_features + transitions seen), and a row takes
    O(n_states * n_features) time. As in R's rEMM, but not in the paper, a centroid
    stays put if the move would leave it within the threshold of two of the row's
    candidate states.

    References
    ----------
    M. Hahsler and M. H. Dunham, "rEMM: Extensible Markov Model for Data Stream
    Clustering in R", Journal of Statistical Software, 2010.

    Examples
    --------
    >>> from skstream import EMM
    >>> emm = EMM(threshold=1.0).fit([[0.0], [5.0], [0.2], [5.2], [5.1]])
    >>> emm.labels_
    array([0, 1, 0, 1, 1])
    >>> emm.transition_matrix()
    array([[0. , 1. ],
           [0.5, 0.5]])
    """

    _fixed_params = ("metric", "center")
    _allow_nan = True
    _state: _State

    def __init__(
        self,
        threshold: float = 1.0,
        *,
        metric: str | Distance = "euclidean",
        center: str = "auto",
        decay: float = 0.0,
        prior: float = 1.0,
        max_states: int = 10_000,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.threshold = threshold
        self.metric = metric
        self.center = center
        self.decay = decay
        self.prior = prior
        self.max_states = max_states
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None, *, sequence_ids: Table = None) -> Self:
        """Start afresh and learn the rows of X in order.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        self
        """
        return self._update(X, True, sequence_ids)

    def partial_fit(
        self, X: Table, y: Table = None, *, sequence_ids: Table = None
    ) -> Self:
        """Learn more rows, continuing the current sequence.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes, also from the last call.

        Returns
        -------
        self
        """
        return self._update(X, False, sequence_ids)

    def end_sequence(self) -> Self:
        """Make the next row begin a new sequence.

        Returns
        -------
        self
        """
        if self._has_state():
            chain = self._state.chain._replace(current=-1)
            self._state = self._state._replace(chain=chain)
        return self

    def predict(self, X: Table, match: str | float = "nn") -> Ints:
        """Match each row to a state, without learning it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        match : {"nn", "exact"} or float, default="nn"
            "nn" takes the nearest centre. A number m takes the least distance minus
            m times the threshold, if that is at most 0. "exact" is m = 1.

        Returns
        -------
        ndarray of shape (n_samples,)
            State ids, and -1 where no state matches.
        """
        positions = self._match(self._read_query(X), match)
        return np.where(positions < 0, -1, self._state.states.ids[positions])

    def transform(self, X: Table) -> Floats:
        """Return the distance from each row to each state.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_states_)
            In the order of `state_ids_`; NaN where the two share no feature.
        """
        X = self._read_query(X)
        return map_rows(self._distances, X, self.n_states_, self.n_jobs)

    def score(self, X: Table, y: Table = None, *, sequence_ids: Table = None) -> float:
        """Return the mean log density of each row, given the previous row's state.

        On held-out rows this is comparable across thresholds and metrics.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows in time order, beginning a sequence of their own.
        y : ignored
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        float
            In nats; higher is better.
        """
        X = self._read_query(X)
        starts, _ = sequence_starts(sequence_ids, len(X))
        previous = previous_labels(self._match(X, "nn"), starts, -1)[: len(X)]
        density = StepDensity(self._state.states, count_matrix(self._state.chain))

        def score_block(rows: slice) -> Floats:
            block = as_block(X[rows])
            return density.log_density(block, previous[rows])[has_values(block)]

        blocks = row_blocks(len(X), max(X.shape[1], self.n_states_))
        scores = np.concatenate(list(map_threads(score_block, blocks, self.n_jobs)))
        return mean_score(scores, "row with a value")

    def score_sequence(
        self,
        X: Table,
        method: str = "product",
        match: str | float = "exact",
        prior: float | None = None,
        *,
        sequence_ids: Table = None,
    ) -> float | Floats:
        """Score the transitions of a sequence, as the paper does.

        Unlike `score`, these favour models with few states, so they compare
        sequences rather than thresholds.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        method : str, default="product"
            Of the transitions' probabilities, "product" is the geometric mean, "sum"
            the mean, "log_sum" the mean natural log, "log_odds" the same against a
            uniform chain, "log_loss" the mean bits, "likelihood" the product and
            "log_likelihood" its log. "supported_transitions" is the share ever
            seen, and "supported_states" the share of rows that match a state.
        match : {"exact", "nn", "weighted"} or float, default="exact"
            As in `predict`; an unmatched row gives probability 0. "weighted" is "nn"
            with less weight on rows far from their state.
        prior : float, default=None
            Added to every transition count; the estimator's `prior` by default.
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        float, or an array with a score per sequence if X holds several
        """
        X = self._read_query(X)
        check_option("method", method, METHODS)
        prior = self._params["prior"] if prior is None else prior
        check_number("prior", prior, also="None or ")
        weighted = isinstance(match, str) and match == "weighted"
        positions = self._match(X, "nn" if weighted else match)
        log_weights = np.zeros(len(X))
        if weighted:
            least = map_rows(self._least_distance, X, self.n_states_, self.n_jobs)
            log_weights = log_similarity(least / self.thresholds_[positions])

        rows = np.flatnonzero(map_rows(has_values, X, 1, None))
        if not len(rows):
            raise ValueError("score_sequence needs rows with values; X has none.")
        numbers = np.cumsum(sequence_starts(sequence_ids, len(X))[0])[rows]
        starts = (np.diff(rows, prepend=-2) > 1) | (np.diff(numbers, prepend=0) > 0)
        counts = self.transition_counts()
        scores = score_sequences(
            counts, positions[rows], log_weights[rows], starts, method, prior
        )
        return float(scores[0]) if len(scores) == 1 else scores

    def transition_counts(self) -> csr_array:
        """Return the faded count of each transition seen.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_states_, n_states_)
            From rows to columns, in the order of `state_ids_`.
        """
        return count_matrix(self._ready().chain)[1:]

    def transition_matrix(self, prior: float = 0.0) -> Floats:
        """Return the probability of each transition, as a dense matrix.

        Parameters
        ----------
        prior : float, default=0.0
            Added to every count. Without it, a state never left stays where it is.

        Returns
        -------
        ndarray of shape (n_states_, n_states_)
            Rows sum to 1, in the order of `state_ids_`.
        """
        check_number("prior", prior)
        matrix = self.transition_counts().toarray() + prior
        never_left = np.flatnonzero(~matrix.any(axis=1))
        matrix[never_left, never_left] = 1.0
        matrix /= matrix.sum(axis=1, keepdims=True)
        return matrix

    @property
    def n_states_(self) -> int:
        return len(self._seen().states.ids)

    @property
    def state_ids_(self) -> Ints:
        return self._seen().states.ids.copy()

    @property
    def cluster_centers_(self) -> Floats:
        return self._seen().states.centers.T.copy()

    @property
    def cluster_counts_(self) -> Floats:
        states = self._seen().states
        return states.counts * states.scale

    @property
    def thresholds_(self) -> Floats:
        return self._seen().states.thresholds.copy()

    @property
    def initial_counts_(self) -> Floats:
        return count_matrix(self._seen().chain)[:1].toarray()[0]

    @property
    def current_state_(self) -> int:
        return self._seen().chain.current

    def _check_params(self) -> None:
        check_number("threshold", self.threshold, positive=True)
        if not callable(self.metric):
            check_option("metric", self.metric, METRICS, also="a callable or ")
        check_option("center", self.center, ("auto", "centroid", "medoid"))
        check_number("decay", self.decay)
        check_number("prior", self.prior)
        check_integer("max_states", self.max_states, 1)
        if self._has_state() and self.max_states < self.n_states_:
            raise ValueError(
                f"max_states={self.max_states} is below the {self.n_states_} states "
                "already learned. Raise it, or call fit to start afresh."
            )

    def _missing(self) -> str | None:
        return None if self.n_states_ else "a row that is not all NaN"

    def _cluster_ids(self) -> Ints:
        return self._ready().states.ids

    def _read(self, X: Table) -> Rows:
        X = super()._read(X)
        if self._params["metric"] == "kl" and X.size:
            least = np.fmin.reduce(X, axis=None)
            if least <= 0:
                raise ValueError(
                    f"metric='kl' needs positive values, but X contains {least}. Add "
                    "1 to counts, or choose another metric."
                )
        return X

    def _learn(self, X: Table, whole: bool, sequence_ids: Table) -> None:
        X = self._read(X)
        if not self._has_state():
            self._state = _State(no_states(X.shape[1]), no_chain(), None, False)
        states, chain, sequence_id, has_evicted = self._state
        starts, sequence_id = sequence_starts(sequence_ids, len(X), sequence_id)
        metric = encode_metric(self.metric)
        moving = self.center == "centroid" or (
            self.center == "auto" and self.metric == "euclidean"
        )
        fade = fade_factor(self.decay)
        rules = Rules(float(self.threshold), moving, fade, int(self.max_states))

        n_gone = states.next_id - len(states.ids)
        labels = np.empty(len(X), np.int64)
        for rows in progress(row_blocks(*X.shape), self.verbose, "EMM", "block"):
            states, labels[rows] = learn_block(states, as_block(X[rows]), metric, rules)
            chain = record(chain, states.ids, labels[rows], starts[rows], fade)
        if whole and not len(states.ids):
            raise ValueError("Every row of X is all NaN, so there is nothing to learn.")
        if not has_evicted and states.next_id - len(states.ids) > n_gone:
            has_evicted = True
            warn(
                f"EMM has reached max_states={self.max_states}: each new state now "
                "evicts the lightest. Raise threshold or max_states to keep them all."
            )
        self._state = _State(states, chain, sequence_id, has_evicted)
        self.labels_ = labels

    def _distances(self, block: Floats) -> Floats:
        metric = encode_metric(self._params["metric"])
        return distance_table(metric, block, self._state.states.centers)

    def _least_distance(self, block: Floats) -> Floats:
        return np.fmin.reduce(self._distances(block), axis=1)

    def _match(self, X: Rows, match: str | float) -> Ints:
        """Return the position of each row's state, or -1."""
        multiple = (
            {"nn": 0.0, "exact": 1.0}.get(match) if isinstance(match, str) else None
        )
        if multiple is None:
            check_number("match", match, positive=True, also="'nn', 'exact' or ")
            multiple = float(match)
        reach = multiple * self._state.states.thresholds

        def match_block(block: Floats) -> Ints:
            margins = np.fmin(self._distances(block) - reach, np.inf)  # NaN to inf
            least = margins.min(axis=1)
            matched = least < np.inf if match == "nn" else least <= 0
            return np.where(matched, margins.argmin(axis=1), -1)

        return map_rows(match_block, X, len(reach), self.n_jobs)
