"""A Markov chain over the labels of any clusterer."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import ClusterMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.metaestimators import available_if

from .._core.base import StreamEstimator
from .._core.blocks import as_block, row_blocks
from .._core.fading import fade_factor, faded_weights
from .._core.foreign import size_parameter, working_copy
from .._core.levels import UNRECORDED, Levels, add_levels, no_levels
from .._core.moments import Spreads, stack
from .._core.parameters import check_number, is_integer
from .._core.report import progress
from .._core.typing import Bools, Floats, Ints, Rows, Seed, Table
from .._core.validation import check_values
from ._base import ChainModel
from ._markov_chain import MarkovChain, standalone
from ._model.density import RowScores, StepDensity, draw_rows, expected_row
from ._transitions.chain import Chain, locate, no_chain, with_states
from ._transitions.recording import OUTLIER, record
from ._transitions.sequences import Path, make_path, rows_with_values, sequence_starts


class _State(NamedTuple):
    chain: Chain
    spreads: Spreads
    sequence_id: Hashable  # of the last row, or None
    # Rows too few for the clusterer to start on, and 1 for each that begins a sequence
    # or else 0; a last entry says the same of the row to come.
    waiting: Floats
    waiting_starts: Ints
    levels: Levels = UNRECORDED


def _inner_has(name: str) -> Callable[["TemporalClusterer"], bool]:
    return lambda self: hasattr(self.estimator, name)


class TemporalClusterer(ClusterMixin, ChainModel):
    """Any clusterer, with a Markov chain over the labels of consecutive rows.

    The chain adds forecasting, surprise and sequence scores. A row that is all NaN
    ends a sequence and never reaches the clusterer. A row that the clusterer labels
    -1 is as surprising as an unseen state, and ends the sequence too.

    Parameters
    ----------
    estimator : clusterer
        It is cloned. `partial_fit`, `predict` and all that scores new rows need its
        methods of those names. In a stream, its labels must keep their meaning.
    decay : float, default=0.0
        Each row fades every count of the chain by ``2 ** -decay``.
    prior : float, default=1.0
        The count added to every transition by `score_sequence`.
    verbose : bool, default=False
        Show a progress bar while counting.

    Attributes
    ----------
    estimator_ : clusterer
        The fitted clone. Each learning call replaces it.
    labels_ : ndarray of shape (n_samples,)
        The label of each row of the latest call, or -1.
    surprise_ : ndarray of shape (n_samples,)
        The bits of surprise of each of those labels, before the chain learned it.
    n_states_ : int
    state_ids_ : ndarray of shape (n_states_,)
        The labels seen, sorted. This is the order of the arrays below.
    cluster_centers_ : ndarray of shape (n_states_, n_features)
        The faded mean of the rows that got each label.
    cluster_counts_ : ndarray of shape (n_states_,)
        The faded number of those rows.
    initial_counts_ : ndarray of shape (n_states_,)
        The faded number of sequences that began in each state.
    current_state_ : int
        The label of the last row, or -1 between sequences.
    chain_ : MarkovChain
        A copy of the chain, which can be edited.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    Surprise sees labels only: a far row that the clusterer puts in an expected cluster
    does not stand out. `partial_fit` works on a copy of the clusterer, so that a
    refused chunk changes nothing.

    Examples
    --------
    >>> from sklearn.cluster import KMeans
    >>> from skstream.markov import TemporalClusterer
    >>> X = [[0.0], [5.0], [0.2], [5.2], [0.1]]
    >>> model = TemporalClusterer(KMeans(2, random_state=0)).fit(X)
    >>> model.forecast_row().round(1)
    array([5.1])
    """

    _fixed_params = ("estimator",)
    _allow_nan = True  # in breaks; `_read` leaves the rest to the clusterer
    _state: _State

    def __init__(
        self,
        estimator: Any,
        *,
        decay: float = 0.0,
        prior: float = 1.0,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.decay = decay
        self.prior = prior
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None, *, sequence_ids: Table = None) -> Self:
        """Start afresh: cluster all rows, then count the steps between their labels.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows in time order.
        y : ignored
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.
        """
        return self._update(X, True, sequence_ids)

    @available_if(_inner_has("partial_fit"))
    def partial_fit(
        self, X: Table, y: Table = None, *, sequence_ids: Table = None
    ) -> Self:
        """Learn more rows, continuing the current sequence.

        Until there are as many rows as clusters, they wait and are labelled -1.

        Parameters
        ----------
        X, y, sequence_ids
            As in `fit`.
        """
        return self._update(X, False, sequence_ids)

    @available_if(_inner_has("predict"))
    def predict(self, X: Table) -> Ints:
        """Return the clusterer's label for each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
            -1 for a break.
        """
        return self._predict(self._read_query(X))

    @available_if(_inner_has("predict"))
    def score(self, X: Table, y: Table = None, *, sequence_ids: Table = None) -> float:
        """Return how well the previous row's label foretells each row.

        This is the score of `EMM`, so it compares clusterers and numbers of clusters.

        Parameters
        ----------
        X, y, sequence_ids
            As in `fit`.

        Returns
        -------
        float
            In nats; higher is better.
        """
        return self._score_rows(X, sequence_ids).score()

    @available_if(_inner_has("predict"))
    def log_density(self, X: Table, *, sequence_ids: Table = None) -> Floats:
        """Return the log density of each row, given the previous row's label.

        Parameters
        ----------
        X, sequence_ids
            As in `score`.

        Returns
        -------
        ndarray of shape (n_samples,)
            In nats, and NaN for a break.
        """
        return self._score_rows(X, sequence_ids).log_densities

    def forecast_row(self, n_steps: int = 1, state: int | None = None) -> Floats:
        """Return the expected row some steps ahead, as `EMM.forecast_row` does."""
        chances = self.forecast(n_steps, state)
        return expected_row(self.cluster_centers_, chances)

    def sample(
        self, n_steps: int = 1, state: int | None = None, random_state: Seed = None
    ) -> tuple[Floats, Ints]:
        """Simulate rows and their labels, as `EMM.sample` does."""
        rng = check_random_state(random_state)
        path, spreads = self._walk(n_steps, state, rng), self._state.spreads
        X = draw_rows(spreads.centers()[path], spreads.variances()[path], rng, False)
        return X, self.state_ids_[path]

    def end_sequence(self) -> Self:
        """Make the next row begin a new sequence."""
        if self._has_state() and len(self._state.waiting):
            starts = np.append(self._state.waiting_starts[:-1], 1)
            self._state = self._state._replace(waiting_starts=starts)
        return super().end_sequence()

    @property
    def cluster_centers_(self) -> Floats:
        return self._seen().spreads.centers()

    @property
    def cluster_counts_(self) -> Floats:
        return self._seen().chain.state_counts

    @property
    def chain_(self) -> MarkovChain:
        return standalone(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._inner_allows_nan(self.estimator)
        return tags

    @staticmethod
    def _inner_allows_nan(estimator: Any) -> bool:
        known = hasattr(estimator, "__sklearn_tags__")
        return known and get_tags(estimator).input_tags.allow_nan

    def _check_params(self) -> None:
        if isinstance(self.estimator, type) or not hasattr(
            self.estimator, "fit_predict"
        ):
            raise ValueError(
                "estimator must be a clusterer with fit_predict, such as KMeans(); got "
                f"{self.estimator!r}."
            )
        check_number("decay", self.decay)
        check_number("prior", self.prior)

    def _n_needed(self) -> int:
        name = size_parameter(estimator := self._params["estimator"])
        size = getattr(estimator, name) if name else 1
        return max(size, 1) if is_integer(size) else 1

    def _still_needs(self) -> str | None:
        if self.n_states_:
            return None
        if hasattr(self, "estimator_"):
            return "a row that the clusterer gives a label"
        return f"{self._n_needed()} rows to start, and has {len(self._state.waiting)}"

    def _read(self, X: Table) -> Rows:
        X = super()._read(X)
        if np.isnan(X.min(initial=0)) and not self._inner_allows_nan(
            self._params["estimator"]
        ):
            filled = np.where(rows_with_values(X)[:, None], X, 0)
            check_values(filled, "X", False, getattr(self, "feature_names_in_", None))
        return X

    def _learn(self, X: Table, whole: bool, sequence_ids: Table) -> None:
        X = self._read(X)
        none = np.empty((0, X.shape[1])), np.zeros(1, np.int64)
        if not self._has_state():
            spreads, levels = Spreads.zeros(0, X.shape[1]), no_levels(X.shape[1])
            self._state = _State(no_chain(), spreads, None, *none, levels)
        chain, spreads, sequence_id, waiting, waiting_starts, levels = self._state
        levels = add_levels(levels, X)
        starts, sequence_id = sequence_starts(sequence_ids, len(X), sequence_id)
        present = rows_with_values(X)
        if whole and not present.any():
            raise ValueError("Every row of X is all NaN, so there is nothing to learn.")
        self.labels_, self.surprise_ = np.full(len(X), -1, np.int64), np.zeros(len(X))

        # Drop the breaks, marking the rows after them; the last mark is the next row's.
        marks = np.append(starts, False) | np.append(waiting_starts[-1] > 0, ~present)
        marks = np.append(waiting_starts[:-1] > 0, marks[np.append(present, True)])
        rows = X if present.all() else X[present]
        if len(waiting):
            rows = np.vstack([waiting, rows])
        if not (whole or hasattr(self, "estimator_")) and len(rows) < self._n_needed():
            held = rows.astype(np.float64), marks.astype(np.int64)
            self._state = _State(chain, spreads, sequence_id, *held, levels)
            return
        if len(rows):
            labels = self._cluster(as_block(rows), whole)
            chain, spreads, bits = self._count(rows, labels, marks[:-1])
            self.labels_[present] = np.maximum(labels[len(waiting) :], -1)
            self.surprise_[present] = bits[len(waiting) :]
        if marks[-1]:
            chain = chain._replace(current=-1)
        self._state = _State(chain, spreads, sequence_id, *none, levels)

    def _cluster(self, rows: Rows, whole: bool) -> Ints:
        """Teach a new `estimator_` the rows, and return their labels."""
        if hasattr(self, "estimator_"):
            inner = working_copy(self.estimator_, self.estimator)
        else:
            inner = clone(self.estimator)
        if whole:
            labels = inner.fit_predict(rows)
        elif isinstance(inner, StreamEstimator) or not hasattr(inner, "predict"):
            labels = inner.partial_fit(rows).labels_
        else:
            inner.partial_fit(rows)
            try:
                labels = inner.predict(rows)
            except NotFittedError:  # it is still warming up
                labels = np.full(len(rows), -1)
        self.estimator_: Any = inner
        labels = np.asarray(labels)
        if labels.shape != (len(rows),) or labels.dtype.kind not in "iu":
            raise ValueError(
                f"estimator must give each row an integer label; for {len(rows)} rows "
                f"it gave {labels.dtype} values of shape {labels.shape}."
            )
        return np.where(labels < 0, OUTLIER, labels.astype(np.int64))

    def _count(
        self, rows: Rows, labels: Ints, starts: Bools
    ) -> tuple[Chain, Spreads, Floats]:
        """Return the chain and moments after labelled rows, and their surprise."""
        chain, spreads = self._state.chain, self._state.spreads
        ids = np.union1d(chain.ids, labels[labels >= 0])
        if len(ids) > len(chain.ids):
            spreads = spreads.pooled(locate(ids, chain.ids), len(ids))
            chain = with_states(chain, ids)
        bits, fade = np.zeros(len(rows)), fade_factor(self.decay)
        for part in progress(row_blocks(*rows.shape), self.verbose, "Chain", "block"):
            chain = record(chain, labels[part], starts[part], fade, bits[part])
            known = labels[part] >= 0
            block = as_block(rows[part])[known]
            spreads = spreads.faded(fade_factor(self.decay, len(block)))
            new = Spreads.of_rows(block, faded_weights(np.ones(len(block)), self.decay))
            groups = locate(ids, np.concatenate([ids, labels[part][known]]))
            spreads = stack(spreads, new).pooled(groups, len(ids))
        # Follow a clusterer that evicts states, or the chain would grow for ever.
        kept = np.intersect1d(ids, getattr(self.estimator_, "state_ids_", ids))
        if len(kept) < len(ids):
            spreads = spreads.pooled(locate(kept, ids), len(kept))
            chain = with_states(chain, kept)
            if chain.current not in kept:
                chain = chain._replace(current=-1)
        return chain, spreads, bits

    def _predict(self, X: Rows) -> Ints:
        if not hasattr(self.estimator_, "predict"):
            raise ValueError(
                f"{type(self.estimator_).__name__} has no predict, so it cannot label "
                "new rows. Score labels of your own with chain_."
            )
        labels, present = np.full(len(X), -1, np.int64), rows_with_values(X)
        if present.any():
            # scikit-learn's k-means answers only in the dtype that it learned.
            rows = as_block(X if present.all() else X[present])
            labels[present] = self.estimator_.predict(rows)
        return labels

    def _score_rows(self, X: Table, sequence_ids: Table) -> RowScores:
        X = self._read_query(X)
        chain, (starts, _) = self._state.chain, sequence_starts(sequence_ids, len(X))
        positions = locate(chain.ids, self._predict(X))
        density = StepDensity(self._state.spreads, chain, self._state.levels)
        return density.score_rows(X, positions, starts, None)

    def _path(self, X: Table, sequence_ids: Table) -> Path:
        X = self._read_query(X)
        starts, _ = sequence_starts(sequence_ids, len(X))
        positions = locate(self._state.chain.ids, self._predict(X))
        return make_path(positions, rows_with_values(X), starts)
