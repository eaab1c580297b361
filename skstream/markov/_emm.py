"""The extensible Markov model."""

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import Bunch

from .._core.base import DistancesMixin, PartitionedEstimator
from .._core.blocks import as_block, map_rows, map_threads, slices
from .._core.distances import METRICS, Distance, distance_table, encode_metric
from .._core.folds import check_coverage, in_search
from .._core.limits import check_memory
from .._core.moments import fade_factor
from .._core.parameters import check_integer, check_number, check_option
from .._core.partitions import Partitions
from .._core.report import progress
from .._core.typing import Floats, Ints, Rows, Table
from .._core.validation import check_values
from . import _model_edits
from ._chain import count_matrix, from_counts
from ._density import StepDensity, Verdict
from ._emm_editing import EditableEMM
from ._learning import Model, check_domain, learn, learn_part, no_model
from ._one_row import join_row
from ._scores import Scoring, log_similarity, score_chain, score_path, tabulate
from ._search import match_rows
from ._sequences import Path, make_path, rows_with_values, sequence_starts

# Stored models may know their state by this name.
_State = Model
# Numbers in a block of rows. Each block builds its own grid.
_MATCHED_AT_ONCE = 2**17


class EMM(DistancesMixin, ClusterMixin, EditableEMM, PartitionedEstimator):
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
        Threads for `predict`, `transform` and scores. Learning is sequential.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The state of each row of the latest call when it arrived; -1 for a break.
    surprise_ : ndarray of shape (n_samples,)
        The `surprise` of each row of the latest call, just before it was learned.
    n_states_ : int
    state_ids_ : ndarray of shape (n_states_,)
        The id of each row of the arrays below, and of the transition matrices.
        Ids rise and are never reused, so eviction and edits leave gaps.
    cluster_centers_ : ndarray of shape (n_states_, n_features)
    cluster_counts_ : ndarray of shape (n_states_,)
        The faded number of rows in each state.
    thresholds_ : ndarray of shape (n_states_,)
    initial_counts_ : ndarray of shape (n_states_,)
        The faded number of sequences that began in each state.
    current_state_ : int
        The state of the last row, or -1 between sequences.
    chain_ : MarkovChain
        A copy of the chain, which works on state ids instead of rows.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    Memory is O(n_states * n_features + transitions seen), and a row takes at most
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
        if sequence_ids is None and self._joins_alone(X):
            return self
        return self._update(X, False, sequence_ids)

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
        X = self._read_query(X)
        rule = _read_match(match, "'nn', 'exact' or ")
        labels, _ = self._match(X, *rule, names=self._state.states.ids)
        return labels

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
        centers, metric = self._state.states.centers, self._rules()[0]
        check_memory(
            2.0 * len(X) * self.n_states_,
            f"The distances from {len(X):,} rows to {self.n_states_:,} states",
            "Transform fewer rows at a time, or use predict.",
        )
        distances = partial(distance_table, metric, centers=centers)
        return map_rows(distances, X, self.n_states_, self.n_jobs)

    def score(self, X: Table, y: Table = None, *, sequence_ids: Table = None) -> float:
        """Return how well the previous row's state foretells each row.

        It is the mean `log_density`, less half the entropy of the rows' assignment to
        states, less a nat for each mean and variance over the rows learned. On
        held-out rows this is comparable across thresholds and metrics.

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
        return self._judge(X, sequence_ids).score()

    def log_density(self, X: Table, *, sequence_ids: Table = None) -> Floats:
        """Return the log density of each row, given the previous row's state.

        Parameters
        ----------
        X, sequence_ids
            As in `score`.

        Returns
        -------
        ndarray of shape (n_samples,)
            In nats, and NaN for a break.
        """
        return self._judge(X, sequence_ids).log_densities

    def surprise(
        self, X: Table, state: int | None = -1, *, sequence_ids: Table = None
    ) -> Floats:
        """Return how unexpected each row is, given the state of the one before.

        A row outside every state is at least as surprising as any transition, and
        more so the further out it lies.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows in time order. They are not learned.
        state : int or None, default=-1
            The state before the first row: -1 for a new sequence, None for the current.
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        ndarray of shape (n_samples,)
            Finite bits, and 0 for a break.
        """
        X = self._read_query(X)
        starts, _ = sequence_starts(sequence_ids, len(X))
        positions, gaps = self._match(X, 1.0, True)
        thresholds = self._state.states.thresholds[positions]
        outside = (positions >= 0) & (gaps >= thresholds)
        observed = map_rows(lambda block: (block == block).sum(axis=1), X, 1, None)
        path = make_path(np.where(outside, -1, positions), observed > 0, starts)
        bits = self._surprise(path, state)
        doublings = np.log2(gaps[outside]) - np.log2(thresholds[outside])
        bits[outside] += observed[outside] * doublings
        return bits

    def score_sequence(
        self,
        X: Table,
        method: str = "product",
        match: str | float = "exact",
        prior: float | None = None,
        *,
        normalize: bool = True,
        initial_transition: bool = False,
        min_count: float = 0.0,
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
            "sum_transitions" is the mean count, and "aic" twice the model's number
            of transitions minus twice the log-likelihood.
        match : {"exact", "nn", "weighted"} or float, default="exact"
            As in `predict`; an unmatched row gives probability 0. "weighted" is "nn"
            with less weight on rows far from their state.
        prior : float, default=None
            Added to every transition count; the estimator's `prior` by default.
        normalize : bool, default=True
            If False, means become sums, shares counts, and "product" the product.
        initial_transition : bool, default=False
            Also score the step into the first row, by `initial_counts_`.
        min_count : float, default=0.0
            States and transitions with a lower count are not supported, and add
            nothing to "sum_transitions".
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        float, or an array with a score per sequence if X holds several
        """
        path = self._path(self._read_query(X), match, sequence_ids)
        how = Scoring(
            method, self._prior(prior), normalize, initial_transition, min_count
        )
        return score_path(self._state.chain, path, how)

    def score_model(
        self,
        other: "EMM",
        method: str = "product",
        match: str | float = "exact",
        prior: float | None = None,
        *,
        normalize: bool = True,
        initial_transition: bool = False,
        min_count: float = 0.0,
    ) -> float:
        """Score what another model has seen, as if it were one sequence.

        Its centres stand in for its rows, and each of its transitions counts as often
        as it was taken.

        Parameters
        ----------
        other : EMM
            A fitted model of the same features.
        method, match, prior, normalize, initial_transition, min_count
            As in `score_sequence`.

        Returns
        -------
        float
        """
        self._ready()
        self._check_comparable(other)
        chain, centers = other._ready().chain, other.cluster_centers_
        check_domain(self._rules()[0], centers, "other")
        how = Scoring(
            method, self._prior(prior), normalize, initial_transition, min_count
        )
        return score_chain(self._state.chain, chain, self._path(centers, match), how)

    def transition_table(
        self,
        X: Table,
        match: str | float = "exact",
        prior: float | None = None,
        *,
        initial_transition: bool = False,
        sequence_ids: Table = None,
    ) -> Bunch:
        """List the transitions of a sequence, each with its count and probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        match, prior, initial_transition, sequence_ids
            As in `score_sequence`. The weights of "weighted" are not applied.

        Returns
        -------
        Bunch
            Columns for `pandas.DataFrame`: the number of the `sequence`, the `row` of
            X that the step leads to, the `source` and `target` ids (-1 for none), and
            the model's `count` and `probability`.
        """
        path = self._path(self._read_query(X), match, sequence_ids)
        chain = self._state.chain
        return tabulate(chain, chain.ids, path, self._prior(prior), initial_transition)

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = state.get("_state")
        if model is not None and "surprise_" not in state:
            # Earlier releases kept moments by feature, and no sums for surprise.
            states, chain = model.states, model.chain
            weights, means, scatters = (part.T.copy() for part in states[4:7])
            states = states._replace(weights=weights, means=means, scatters=scatters)
            unscaled = count_matrix(chain._replace(scale=1.0))
            chain = from_counts(chain.ids, unscaled, states.counts, chain.current)
            chain = chain._replace(scale=states.scale)
            state = state | {
                "_state": model._replace(states=states, chain=chain),
                "surprise_": np.full(len(state["labels_"]), np.nan),
            }
        super().__setstate__(state)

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

    def _read_query(self, X: Table) -> Rows:
        X = super()._read_query(X)
        if self._params["metric"] == "kl":
            check_domain(self._rules()[0], X)
        return X

    def _learn(self, X: Table, whole: bool, sequence_ids: Table) -> None:
        X = self._read(X)
        if not self._has_state():
            self._state = no_model(X.shape[1])
        model, self.labels_, self.surprise_ = learn(
            self._state, X, sequence_ids, *self._rules(), self.verbose
        )
        self._accept(model, whole)

    def _joins_alone(self, X: Table) -> bool:
        """Learn X the cheap way if it is one plain row that joins a state."""
        now = self.__dict__
        if not (
            type(X) is np.ndarray
            and X.dtype == np.float64
            and X.shape == (1, now.get("n_features_in_"))
            and "feature_names_in_" not in now
            and self._checked_params() is now["_params"]
        ):
            return False
        check_values(X, "X", allow_nan=True)
        joined = join_row(now["_state"], X, now["_params"])
        if joined is not None:
            now.update(_state=joined[0], labels_=joined[1], surprise_=joined[2])
        return joined is not None

    def _learn_partitions(self, parts: Partitions) -> None:
        rows, sizes = self._read_partitions(parts)
        metric, rules = self._rules()
        found = rows.map(partial(learn_part, metric, rules))
        found = [result for result, size in zip(found, sizes, strict=True) if size]
        model = self._state = no_model(self.n_features_in_)
        for part, n_rows in progress(found, self.verbose, "EMM", "partition"):
            model = _model_edits.faded(model, fade_factor(self.decay, n_rows))
            model = _model_edits.combined(model, part, metric, rules, merge=True)
            model = model._replace(has_evicted=model.has_evicted or part.has_evicted)
        self.surprise_ = np.empty(0)
        self._accept(model, True)

    def _match(
        self, X: Rows, multiple: float, always: bool, names: Ints | None = None
    ) -> tuple[Ints, Floats]:
        """Run `match_rows` over X."""
        states, metric = self._state.states, encode_metric(self._params["metric"])
        rule = states.centers, states.thresholds, metric, multiple, always, names
        if X.size <= _MATCHED_AT_ONCE:
            return match_rows(as_block(X), *rule)
        blocks = slices(len(X), _MATCHED_AT_ONCE // X.shape[1] + 1)
        parts = map_threads(
            lambda rows: match_rows(as_block(X[rows]), *rule), blocks, self.n_jobs
        )
        found, gaps = map(np.concatenate, zip(*parts, strict=True))
        return found, gaps

    def _judge(self, X: Table, sequence_ids: Table) -> Verdict:
        X = self._read_query(X)
        starts, _ = sequence_starts(sequence_ids, len(X))
        density = StepDensity(self._spreads(), self._state.chain, self._state.levels)
        positions, gaps = self._match(X, 0.0, True)
        if in_search():
            outside = (gaps > self.thresholds_[positions])[positions >= 0]
            founders = self.n_states_ / self.cluster_counts_.sum()
            check_coverage(outside, founders, X, self._rules()[0])
        return density.judge(X, positions, starts, self.n_jobs)

    def _path(self, X: Rows, match: str | float, sequence_ids: Table = None) -> Path:
        starts, _ = sequence_starts(sequence_ids, len(X))
        weighted = isinstance(match, str) and match == "weighted"
        rule = _read_match("nn" if weighted else match, "'nn', 'exact', 'weighted' or ")
        positions, gaps = self._match(X, *rule)
        weights = (
            log_similarity(gaps / self.thresholds_[positions]) if weighted else None
        )
        return make_path(positions, rows_with_values(X), starts, weights)


def _read_match(match: str | float, names: str) -> tuple[float, bool]:
    """Return the `multiple` and `always` of `match_rows`."""
    if isinstance(match, str) and match in ("nn", "exact"):
        return (0.0, True) if match == "nn" else (1.0, False)
    check_number("match", match, positive=True, also=names)
    return float(match), False
