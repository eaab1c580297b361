"""The SplineTrajectoryKMeans estimator."""

import copy
from typing import Any, NamedTuple, Self, overload

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from .._core.base import DistancesMixin, PartitionedEstimator, mean_score
from .._core.blocks import serial_blas
from .._core.cells import check_spelling
from .._core.limits import check_memory
from .._core.parameters import (
    check_integer,
    check_number,
    check_option,
    draw_seed,
    is_index_list,
    read_settings,
)
from .._core.partitions import Partitions
from .._core.report import warn
from .._core.times import as_days, from_days, read_times
from .._core.typing import Floats, Ints, Seed, Table
from .._core.validation import check_enough
from .._core.warm_up import WarmUp
from ._kmeans.clusters import Clusters
from ._kmeans.learning import add_batch, fit_afresh, local_batch
from ._kmeans.lloyd import Batch, Run, Settings, make_smoother
from ._kmeans.losses import LOSSES, nearest_curves, subject_losses
from ._kmeans.starts import INITS
from ._smoothers.gam import check_terms, is_pygam_model
from ._tables.partitions import gather
from ._tables.reading import (
    Layout,
    Observations,
    Subjects,
    Visits,
    check_columns,
    check_time_kind,
    list_observations,
    read_table,
)


class _State(NamedTuple):
    layout: Layout
    clusters: Clusters | None
    warm_up: WarmUp | None
    seed: int
    time_range: tuple[float, ...] = ()  # empty until something is observed


def _widened(time_range: tuple[float, ...], times: Floats) -> tuple[float, ...]:
    ends = (*time_range, float(times.min()), float(times.max())) if len(times) else ()
    return (min(ends), max(ends)) if ends else time_range


class SplineTrajectoryKMeans(DistancesMixin, ClusterMixin, PartitionedEstimator):
    """k-means for trajectories, with a smoothing spline as each cluster's mean.

    Subjects may be observed at any times. A **long** table has a row per
    observation, in any order. A **wide** one has a row per subject and a column per
    time, with NaN where nothing was observed.

    Parameters
    ----------
    n_clusters : int, default=3
    columns : "auto" or (id, time, value), default="auto"
        The names or positions of a long table's columns; a name may be in the index.
        Times are numbers, dates, periods, durations or ISO text. "auto" reads a frame
        with id, time and response, in any letter case, as long and all else as wide.
    times : array-like of shape (n_features,), default=None
        The times of a wide table's columns. By default its headers, if they are
        numbers, dates or durations, and else 0, 1, 2, ...
    n_splines : int, default=30
        The most terms in a curve. A cluster with fewer observations than this, or
        than there are distinct times, is dissolved with a warning.
    smoother : {"thin_plate", "pspline", "pygam"} or a pygam model, \
default="thin_plate"
        The first two choose each curve's smoothness by REML, and "pygam" by GCV. A
        model is copied and fitted as it is. An `ExpectileGAM`, or a subclass of your
        own, needs the observations themselves: it works with `fit` only, and has no
        confidence bands.
    init : {"distant", "random"} or array-like of int, default="distant"
        Start from subjects far from one another, from a random partition, or from
        one label per subject, in the order of `subject_ids_`.
    n_init : int, default=3
        Starts, of which the one with least mean loss is kept. Each ends by trying to
        swap a curve for that of a badly fitted subject.
    max_iter : int, default=100
    tol : float, default=0.0
        Stop when at most this share of the subjects changes cluster.
    loss : {"mse", "mae", "medae", "max"}, default="mse"
        A subject's distance from a curve: the mean squared, mean absolute, median
        absolute or largest absolute error.
    random_state : int, RandomState or None, default=None
    n_jobs : int, default=None
        Threads for the starts or, in a large table, for blocks of subjects.
        Results do not depend on it.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each row of the latest call. It is -1 for a subject with no
        observation, and until there are `n_clusters` subjects.
    subject_ids_ : ndarray of shape (n_subjects,)
        The latest call's subjects: the sorted ids of a long table, or the index or
        row numbers of a wide one.
    subject_labels_ : ndarray of shape (n_subjects,)
    loss_ : ndarray of shape (n_subjects, n_clusters_)
    n_clusters_ : int
        The clusters that were not dissolved. `fit` numbers them by falling size.
    subject_counts_, observation_counts_ : ndarray of shape (n_clusters_,)
        Like the next five, these cover all that was learned.
    edf_ : ndarray of shape (n_clusters_,)
        Each curve's effective degrees of freedom.
    residual_variances_ : ndarray of shape (n_clusters_,)
    deviance_ : float
        The sum of squared residuals of the observations from their curves.
    aic_, bic_ : float
        From the Gaussian likelihood of the values and labels; lower is better. A
        cluster's parameters are its `edf_`, its variance and its share. BIC's sample
        size is the number of observations.
    time_range_ : ndarray of shape (2,)
        The first and last time learned: numbers, `datetime64` in UTC or `timedelta64`.
    id_column_ : int or None
        The position of a long table's id column, counting first any columns taken
        from its index; None if tables are wide.
    n_iter_ : int
    n_changes_ : int
        The subjects that changed cluster in the last iteration.
    stop_reason_ : {"converged", "tol", "cycle", "max_iter"}
        No subject moved, few enough did, an earlier assignment came back, or the
        iterations ran out.
    converged_ : bool
        False only if the iterations ran out.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    Curves are fitted to the count, mean and scatter in at most 2048 time bins per
    cluster, which are all that the model keeps. With no more distinct times than
    that, the fit equals the one to the observations.

    References
    ----------
    G. Ostrouchov, D. Gagnon and H. Gerlovin, clustra: Clustering Longitudinal
    Trajectories, R package 0.2.1.

    Examples
    --------
    >>> from skstream import SplineTrajectoryKMeans
    >>> X = [[0, 1, 2], [0, float("nan"), 2], [0, 1, 2], [9, 8, 7], [9, 8, 7]]
    >>> model = SplineTrajectoryKMeans(2, times=[0, 10, 20], random_state=0).fit(X)
    >>> model.labels_
    array([0, 0, 0, 1, 1])
    >>> model.curves([5, 30]).round(1).tolist()
    [[0.5, 3.0], [8.5, 6.0]]
    """

    _fixed_params = ("n_clusters", "columns", "times", "init")
    _chunk_attributes = ("labels_", "subject_ids_", "subject_labels_", "loss_")
    _allow_nan = True
    _state: _State
    converged_: bool

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        columns: Any = "auto",
        times: Table = None,
        n_splines: int = 30,
        smoother: Any = "thin_plate",
        init: str | Table = "distant",
        n_init: int = 3,
        max_iter: int = 100,
        tol: float = 0.0,
        loss: str = "mse",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.columns = columns
        self.times = times
        self.n_splines = n_splines
        self.smoother = smoother
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.loss = loss
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None) -> Self:
        """Start afresh and cluster the subjects of X.

        Parameters
        ----------
        X : array-like or data frame, long or wide
        y : ignored
        """
        with serial_blas():
            return self._update(X, True)

    def partial_fit(self, X: Table, y: Table = None) -> Self:
        """Add new subjects and refit the curves. Earlier subjects stay put.

        A stream's first ``100 * n_clusters`` subjects are kept and clustered afresh
        as they accumulate, so small batches do no harm.

        Parameters
        ----------
        X : array-like or data frame, long or wide
            Whole subjects: an id that returns in a later batch counts as new.
        y : ignored
        """
        with serial_blas():
            return self._update(X, False)

    def predict(self, X: Table) -> Ints:
        """Return the cluster of each row's subject, or -1 if it has no observation."""
        subjects = self._read_subjects(X)
        return subjects.by_row(self._label(subjects), -1)

    def predict_subjects(self, X: Table) -> tuple[NDArray[Any], Ints]:
        """Return the ids of the subjects in X, and the cluster of each."""
        subjects = self._read_subjects(X)
        return subjects.ids, self._label(subjects)

    def transform(self, X: Table) -> Floats:
        """Return the loss of each row's subject, shape (n_samples, n_clusters_)."""
        subjects = self._read_subjects(X)
        self._check_table(len(subjects.of_row), "rows")
        return subjects.by_row(self._losses(subjects), np.nan)

    def score(self, X: Table, y: Table = None) -> float:
        """Return the mean log-likelihood per subject under the mixture of curves.

        On held-out subjects (`GroupKFold` by id, for a long table) this is
        comparable across `n_clusters`; higher is better.
        """
        visits = self._read_subjects(X).visits
        scores = self._clusters().log_likelihoods(visits, self._params["n_jobs"])
        return mean_score(scores, "subject with an observation")

    @overload
    def curves(self, times: Table, *, confidence: None = None) -> Floats: ...

    @overload
    def curves(
        self, times: Table, *, confidence: float
    ) -> tuple[Floats, Floats, Floats]: ...

    def curves(
        self, times: Table, *, confidence: float | None = None
    ) -> Floats | tuple[Floats, Floats, Floats]:
        """Evaluate the clusters' curves, which are straight outside their data.

        Parameters
        ----------
        times : array-like of shape (n_times,)
            Numbers, dates or durations, as in fitting.
        confidence : float, default=None
            The level, such as 0.95, of pointwise bands to return as well. They take
            the labels as known and the residuals as independent.

        Returns
        -------
        curves : ndarray of shape (n_clusters_, n_times)
        lower, upper : ndarray of shape (n_clusters_, n_times)
            Only if `confidence` is given.
        """
        layout, clusters = self._ready().layout, self._clusters()
        at, kind = as_days(read_times(times, "times"))
        check_time_kind(kind, layout, "times")
        if np.isnan(at).any():
            raise ValueError("times contains NaN. Drop the missing times.")
        self._check_table(len(at), "times")
        at, order = np.unique(at, return_inverse=True)
        fitted = np.array([curve(at) for curve in clusters.curves])[:, order]
        if confidence is None:
            return fitted
        if not (isinstance(confidence, float | np.floating) and 0 < confidence < 1):
            raise ValueError(
                "confidence must be None or a number between 0 and 1, such as 0.95; "
                f"got {confidence!r}."
            )
        self._refuse_row_smoother("A confidence band", "Leave confidence as None")
        smoother = make_smoother(self._settings())
        margins = clusters.margins(smoother, at, confidence)[:, order]
        return fitted, fitted - margins, fitted + margins

    def time_grid(self, n_times: int = 200) -> NDArray[Any]:
        """Return evenly spaced times across `time_range_`, to pass to `curves`.

        Parameters
        ----------
        n_times : int, default=200

        Returns
        -------
        ndarray of shape (n_times,)
            Numbers, `datetime64` in UTC or `timedelta64`.
        """
        check_integer("n_times", n_times, 2)
        check_memory(n_times, f"n_times={n_times} times", "Lower n_times.")
        state = self._ready()
        first, last = state.time_range
        return from_days(np.linspace(first, last, n_times), state.layout.time_kind)

    def observations(self, X: Table) -> Observations:
        """Read a table as the model does, for instance to draw it under the curves.

        Parameters
        ----------
        X : array-like or data frame, long or wide

        Returns
        -------
        Observations
            The subject, time and value of each observation, and the column names.
        """
        names = getattr(self, "feature_names_in_", None)
        return list_observations(self._read_subjects(X), self._state.layout, names)

    @property
    def n_clusters_(self) -> int:
        return len(self._clusters().curves)

    @property
    def subject_counts_(self) -> Ints:
        return self._clusters().n_subjects.copy()

    @property
    def observation_counts_(self) -> Ints:
        return self._clusters().n_observations()

    @property
    def edf_(self) -> Floats:
        return self._clusters().edf()

    @property
    def residual_variances_(self) -> Floats:
        return self._clusters().variances()

    @property
    def deviance_(self) -> float:
        return float(self._clusters().deviances().sum())

    @property
    def aic_(self) -> float:
        return self._clusters().criterion(2.0)

    @property
    def bic_(self) -> float:
        return self._clusters().criterion(np.log(self.observation_counts_.sum()))

    @property
    def time_range_(self) -> NDArray[Any]:
        return self.time_grid(2)

    @property
    def id_column_(self) -> int | None:
        columns = self._seen().layout.columns
        return None if columns is None else columns[0]

    def __sklearn_clone__(self) -> Self:
        """Clone, copying a pygam model whole: `clone` would drop its terms."""
        twin = super().__sklearn_clone__()
        twin.smoother = copy.deepcopy(self.smoother)
        return twin

    def _refuse_row_smoother(self, what: str, way_out: str) -> None:
        if make_smoother(self._settings()).needs_rows:
            raise ValueError(
                f"{what} uses only binned means, to which "
                f"{type(self._params['smoother']).__name__} cannot be fitted. "
                f"{way_out}, or take a LinearGAM as the smoother."
            )

    def _check_params(self) -> None:
        check_integer("n_clusters", self.n_clusters, 1)
        check_columns(self.columns)
        check_integer("n_splines", self.n_splines, 2)
        if is_pygam_model(self.smoother):
            check_terms(self.smoother)
        else:
            names = ("thin_plate", "pspline", "pygam")
            check_option("smoother", self.smoother, names, also="a pygam model or ")
        if not (
            is_index_list(self.init) and max(self.init, default=0) < self.n_clusters
        ):
            also = f"a label from 0 to {self.n_clusters - 1} per subject, or "
            check_option("init", self.init, INITS, also=also)
        check_integer("n_init", self.n_init, 1)
        check_integer("max_iter", self.max_iter, 1)
        check_number("tol", self.tol)
        check_option("loss", self.loss, LOSSES)

    def _still_needs(self) -> str | None:
        state, k = self._state, self._params["n_clusters"]
        if state.clusters is not None or state.warm_up is None:
            return None
        return f"n_clusters={k} subjects to start, and has {state.warm_up.size}"

    def _settings(self) -> Settings:
        return read_settings(Settings, self._params)

    def _cluster_ids(self) -> Ints:
        return np.arange(self.n_clusters_)

    def _read_table(self, X: Table, known: Layout | None) -> tuple[Subjects, Layout]:
        columns, times = self._params["columns"], self._params["times"]
        subjects, layout, notes = read_table(self, X, columns, times, known)
        notes.warn()
        return subjects, layout

    def _read_subjects(self, X: Table) -> Subjects:
        return self._read_table(X, self._ready().layout)[0]

    def _check_table(self, n: int, what: str) -> None:
        k = self.n_clusters_
        check_memory(
            n * k,
            f"A table of {n} {what} by {k} clusters",
            f"Ask for fewer {what} at a time.",
        )

    def _clusters(self) -> Clusters:
        return self._ready().clusters

    def _losses(self, subjects: Subjects) -> Floats:
        loss, n_jobs = self._params["loss"], self._params["n_jobs"]
        losses = subject_losses(subjects.visits, self._clusters().curves, loss, n_jobs)
        return subjects.expand(np.ascontiguousarray(losses), np.nan)

    def _label(self, subjects: Subjects) -> Ints:
        loss, n_jobs = self._params["loss"], self._params["n_jobs"]
        return subjects.expand(
            nearest_curves(subjects.visits, self._clusters().curves, loss, n_jobs), -1
        )

    def _learn(self, X: Table, whole: bool) -> None:
        if not whole:
            self._refuse_row_smoother("partial_fit", "Use fit")
        known = self._state.layout if self._has_state() else None
        subjects, layout = self._read_table(X, known)
        if known is not None and known.columns is not None:
            latest = getattr(self, "subject_ids_", subjects.ids)
            if {latest.dtype.kind, subjects.ids.dtype.kind} & set("OUT"):
                both = [*latest.tolist(), *subjects.ids.tolist()]
                check_spelling(both, "The id column of X")
        visits, settings = subjects.visits, self._settings()
        if not self._has_state():
            seed = draw_seed(self.random_state)
            self._state = _State(layout, None, WarmUp(Visits.empty()), seed)
        _, clusters, before, seed, time_range = self._state

        run, warm_up, k = None, before, self.n_clusters
        # Labels to start from belong to the first batch, which cannot wait for more.
        if whole or (clusters is None and not isinstance(self.init, str)):
            n_rows = len(subjects.of_row)
            check_enough("n_clusters", k, len(visits.counts), "subjects", n_rows)
            labels = self._start_labels(
                len(subjects.ids), np.flatnonzero(~subjects.observed)
            )
            run, warm_up = fit_afresh(local_batch(visits, settings), seed, labels), None
        elif len(visits.counts):
            run, warm_up = add_batch(clusters, before, visits, settings, seed)
        if run is not None:
            self._report(run, settled=before is not None and warm_up is None)
            clusters = run.clusters
        time_range = _widened(time_range, visits.times)
        self._state = _State(layout, clusters, warm_up, seed, time_range)

        self.subject_ids_ = subjects.ids
        if clusters is None:
            self.loss_ = np.empty((len(subjects.ids), 0))
            self.subject_labels_ = np.full(len(subjects.ids), -1)
        else:
            # A run in the warm-up covers the earlier subjects too.
            losses = np.empty((0, self.n_clusters_)) if run is None else run.losses()
            own = losses[len(losses) - len(visits.counts) :].copy()
            self.loss_ = subjects.expand(own, np.nan)
            nearest = self.loss_.argmin(axis=1)
            self.subject_labels_ = np.where(subjects.observed, nearest, -1)
        self.labels_ = subjects.by_row(self.subject_labels_, -1)

    def _learn_partitions(self, parts: Partitions) -> None:
        self._refuse_row_smoother("A fit on partitions", "Use fit")
        table = gather(self, parts)
        table.notes.warn()
        n, unobserved = table.census()
        n_rows, k = table.notes.n_rows, self.n_clusters
        check_enough("n_clusters", k, n - len(unobserved), "subjects", n_rows)
        labels, seed = self._start_labels(n, unobserved), draw_seed(self.random_state)
        with serial_blas():
            batch = Batch(table.visits(), self._settings())
            run = fit_afresh(batch, seed, labels)
        self._report(run, settled=True)
        self._state = _State(table.layout, run.clusters, None, seed, batch.time_range())
        self.subject_ids_, self.subject_labels_ = np.empty((2, 0), np.int64)
        self.loss_ = np.empty((0, self.n_clusters_))

    def _start_labels(self, n_subjects: int, unobserved: Ints) -> Ints | None:
        if isinstance(self.init, str):
            return None
        if len(self.init) != n_subjects:
            raise ValueError(
                f"init has {len(self.init)} labels, but X has {n_subjects} "
                "subjects. Give one label per subject."
            )
        return np.delete(np.asarray(self.init, dtype=np.int64), unobserved)

    def _report(self, run: Run, settled: bool) -> None:
        """Record how a run ended; `settled` says that the clusters are now final."""
        self.n_iter_, self.n_changes_ = run.n_iter, run.n_changes
        self.stop_reason_ = run.stop_reason
        self.converged_ = run.stop_reason != "max_iter"
        if settled and (n_lost := self.n_clusters - len(run.clusters.curves)):
            warn(
                f"{n_lost} of n_clusters={self.n_clusters} clusters had too few "
                "observations for a spline and were dissolved. Lower n_clusters or "
                "n_splines."
            )
        if not self.converged_:
            warn(
                f"Subjects were still changing cluster after max_iter={self.max_iter} "
                "iterations. Raise max_iter or tol.",
                ConvergenceWarning,
            )
