"""The Gaussian mixture estimator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from .._core.base import DistancesMixin, StreamEstimator, mean_score
from .._core.blocks import map_rows
from .._core.kmeans import follow_members
from .._core.moments import fading_weights
from .._core.parameters import (
    check_integer,
    check_number,
    check_option,
    draw_seed,
    is_index_list,
)
from .._core.report import warn
from .._core.typing import Floats, Ints, Rows, Seed, Table
from .._core.validation import check_enough, read_weights
from ._components import (
    COVARIANCE_TYPES,
    Components,
    compact,
    count_parameters,
    fisher,
    swamped_features,
)
from ._em import Fit, batch_em, online_em
from ._expectation import log_joint, squared_mahalanobis
from ._seeding import INITS, read_given


class _WarmUp(NamedTuple):
    """The first rows of a stream, kept until there are enough for a sound start."""

    rows: Floats
    weights: Floats
    n_fitted: int  # how many the last batch fit had


class _State(NamedTuple):
    fit: Fit | None
    warm_up: _WarmUp | None
    seed: int


class EMGaussianMixture(DistancesMixin, DensityMixin, StreamEstimator):
    """A Gaussian mixture by batch or online EM, with MDL and Fisher quality.

    Attributes and methods have the names and shapes of scikit-learn's
    `GaussianMixture`.

    Parameters
    ----------
    n_components : int, default=1
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
    init : {"kmeans", "random", "pca"} or array-like of int, default="kmeans"
        "kmeans" starts from a k-means partition. "pca" seeds k-means at the peaks of
        the smoothed histogram along the first principal axis. "random" takes random
        rows as means, each with the covariance of all the data about it; row
        indices, one per component, do the same with chosen rows.
    n_init : int, default=1
        Restarts, of which the most likely is kept. After the first, "kmeans" runs
        on rescaled features, to reach optima that plain k-means leads away from.
    max_iter : int, default=100
    tol : float, default=1e-3
        EM stops when the mean log-likelihood changes by less. 0 runs `max_iter`
        iterations.
    reg_covar : float, default=1e-8
        This share of each feature's overall variance is added to its variance in
        every component. Unlike scikit-learn's, it does not depend on units.
    decay : float, default=0.0
        In `partial_fit`, each row fades all before it by ``2 ** -decay``.
    weights_init : array-like of shape (n_components,), default=None
    means_init : array-like of shape (n_components, n_features), default=None
    precisions_init : array-like, default=None
        These three replace their part of the start. Precisions have the shape of
        `precisions_`.
    random_state : int, RandomState or None, default=None
    n_jobs : int, default=None
        Threads for batch EM and for queries. Results do not depend on it.
    verbose : bool, default=False
        Show a progress bar while learning.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
    means_ : ndarray of shape (n_components, n_features)
    covariances_ : ndarray
        (n_components, n_features, n_features) if full, (n_features, n_features) if
        tied, (n_components, n_features) if diag and (n_components,) if spherical.
    precisions_, precisions_cholesky_ : ndarray
        The inverse covariances and their Cholesky factors, in the same shape.
    labels_ : ndarray of shape (n_samples,)
        The component of each row of the latest call; -1 while rows are buffered.
    mdl_ : float
        `mdl` of the rows learned. Online EM cannot revisit rows, so it counts each
        under the mixture that it met on arrival.
    fisher_ : float
        trace(Sw^-1 Sb): large if components are well apart.
    converged_ : bool
    n_iter_ : int
    lower_bound_ : float
    lower_bounds_ : ndarray of shape (n_iter_,)
        These four describe the batch EM that the model began with. The bounds are
        mean log-likelihoods before each M-step.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only if X has column names that are all strings.

    Notes
    -----
    Memory is O(n_components * n_features ** 2) for full and tied covariances, and
    O(n_components * n_features) for the others.

    The Perl module normalises the Gaussian by (2 pi) ** d, and takes only the last
    component for the overall mean in Fisher's criterion. Both are corrected here.

    References
    ----------
    A. Kak, Algorithm::ExpectationMaximization 1.22, CPAN.

    Examples
    --------
    >>> from skstream import EMGaussianMixture
    >>> X = [[0.0], [1.0], [2.0], [20.0], [21.0], [22.0]]
    >>> mixture = EMGaussianMixture(2, init=[0, 3]).fit(X)
    >>> mixture.means_.round(1).tolist()
    [[1.0], [21.0]]
    >>> round(mixture.fisher_)
    150
    """

    _fixed_params = ("n_components", "covariance_type", "init")
    _state: _State

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        init: str | Table = "kmeans",
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-3,
        reg_covar: float = 1e-8,
        decay: float = 0.0,
        weights_init: Table = None,
        means_init: Table = None,
        precisions_init: Table = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.reg_covar = reg_covar
        self.decay = decay
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Table, y: Table = None, sample_weight: Table = None) -> Self:
        """Start afresh and run batch EM.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        self
        """
        return self._update(X, True, sample_weight)

    def partial_fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> Self:
        """Learn more rows by online EM.

        A stream's first ``max(1000, 10 * n_components * n_features)`` rows are kept
        and refitted by batch EM as they accumulate, so small chunks do no harm.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        self
        """
        return self._update(X, False, sample_weight)

    def fit_predict(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> Ints:
        """Run `fit` and return `labels_`."""
        return self.fit(X, y, sample_weight).labels_

    def predict(self, X: Table) -> Ints:
        """Return the most probable component of each row, shape (n_samples,)."""
        return self._label(self._read_query(X), self._components())

    def predict_proba(self, X: Table) -> Floats:
        """Return posterior probabilities, shape (n_samples, n_components)."""
        return self._ask(X, lambda block, c: softmax(log_joint(block, c), axis=1))

    def transform(self, X: Table) -> Floats:
        """Return Mahalanobis distances, shape (n_samples, n_components)."""
        return self._ask(X, lambda block, c: np.sqrt(squared_mahalanobis(block, c)))

    def score_samples(self, X: Table) -> Floats:
        """Return the log density of each row, shape (n_samples,)."""
        return self._ask(X, lambda block, c: logsumexp(log_joint(block, c), axis=1))

    def score(self, X: Table, y: Table = None) -> float:
        """Return the mean log-likelihood of the rows of X; higher is better."""
        return mean_score(self.score_samples(X), "row")

    def mdl(self, X: Table) -> float:
        """Return the description length of X in nats; lower is better.

        It is -log-likelihood + (free parameters / 2) ln n, half of `bic`.
        """
        scores = self.score_samples(X)
        return self._mdl(mean_score(scores, "row") * len(scores), len(scores))

    def bic(self, X: Table) -> float:
        """Return the Bayesian information criterion on X; lower is better."""
        return 2 * self.mdl(X)

    def aic(self, X: Table) -> float:
        """Return Akaike's information criterion on X; lower is better."""
        return 2 * (self._count_parameters() - float(self.score_samples(X).sum()))

    def sample(self, n_samples: int = 1) -> tuple[Floats, Ints]:
        """Draw rows from the mixture, seeded by `random_state`.

        Parameters
        ----------
        n_samples : int, default=1

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        y : ndarray of shape (n_samples,)
            The component of each row, in rising order.
        """
        weights, means, _, factors = self._components()
        check_integer("n_samples", n_samples, 1)
        rng = check_random_state(self.random_state)
        y = np.sort(rng.choice(len(weights), n_samples, p=weights))
        X = rng.standard_normal((n_samples, means.shape[1]))
        for j, factor in enumerate(factors):
            noise = X[y == j]
            gaps = noise @ np.linalg.inv(factor) if factor.ndim == 2 else noise / factor
            X[y == j] = means[j] + gaps
        return X, y

    @property
    def weights_(self) -> Floats:
        return self._components().weights.copy()

    @property
    def means_(self) -> Floats:
        return self._components().means.copy()

    @property
    def covariances_(self) -> Floats:
        return self._compact(self._components().covariances)

    @property
    def precisions_cholesky_(self) -> Floats:
        return self._compact(self._components().factors)

    @property
    def precisions_(self) -> Floats:
        u = self._components().factors
        return self._compact(u @ u.transpose(0, 2, 1) if u.ndim == 3 else u**2)

    @property
    def mdl_(self) -> float:
        fit = self._ready().fit
        return self._mdl(fit.log_likelihood, fit.moments.weight.sum())

    @property
    def fisher_(self) -> float:
        return fisher(self._components())

    @property
    def converged_(self) -> bool:
        return self._ready().fit.converged

    @property
    def n_iter_(self) -> int:
        return len(self.lower_bounds_)

    @property
    def lower_bound_(self) -> float:
        return float(self.lower_bounds_[-1])

    @property
    def lower_bounds_(self) -> Floats:
        return self._ready().fit.history.copy()

    def _check_params(self) -> None:
        check_integer("n_components", self.n_components, 1)
        check_option("covariance_type", self.covariance_type, COVARIANCE_TYPES)
        if not (
            is_index_list(self.init)
            and len(self.init) == len(set(self.init)) == self.n_components
        ):
            also = f"{self.n_components} different row indices or "
            check_option("init", self.init, INITS, also=also)
        check_integer("n_init", self.n_init, 1)
        check_integer("max_iter", self.max_iter, 1)
        for name in ("tol", "reg_covar", "decay"):
            check_number(name, getattr(self, name))
        if self._has_state():  # otherwise the width is not known yet
            read_given(self.get_params(), self.n_features_in_)

    def _missing(self) -> str | None:
        fit, warm_up, _ = self._state
        if fit is not None or warm_up is None:
            return None
        return f"{self._rows_to_start()} rows to start, and has {len(warm_up.rows)}"

    def _rows_to_start(self) -> int:
        init, k = self._params["init"], self._params["n_components"]
        return k if isinstance(init, str) else int(np.max(init)) + 1

    def _components(self) -> Components:
        return self._ready().fit.components

    def _cluster_ids(self) -> Ints:
        return np.arange(len(self.weights_))

    def _compact(self, per_component: Floats) -> Floats:
        return compact(per_component, self._params["covariance_type"])

    def _count_parameters(self) -> int:
        return count_parameters(self._params["covariance_type"], *self.means_.shape)

    def _mdl(self, log_likelihood: float, n_rows: float) -> float:
        return float(self._count_parameters() / 2 * math.log(n_rows) - log_likelihood)

    def _ask(
        self, X: Table, query: Callable[[Floats, Components], NDArray[Any]]
    ) -> NDArray[Any]:
        X, components = self._read_query(X), self._components()
        k = len(components.weights)
        return map_rows(lambda block: query(block, components), X, k, self.n_jobs)

    def _label(self, X: Rows, components: Components) -> Ints:
        k = len(components.weights)
        return map_rows(
            lambda block: log_joint(block, components).argmax(axis=1), X, k, self.n_jobs
        )

    def _learn(self, X: Table, whole: bool, sample_weight: Table) -> None:
        X = self._read(X)
        weights = read_weights(sample_weight, len(X))
        if not self._has_state():
            read_given(self._params, X.shape[1])  # refuse now, not after buffering
            nothing = _WarmUp(np.empty((0, X.shape[1])), np.empty(0), 0)
            self._state = _State(None, nothing, draw_seed(self.random_state))
        fit, warm_up, seed = self._state

        if whole:
            fit, warm_up = self._fit_whole(X, weights), None
        elif warm_up is not None:
            fit, warm_up = self._warm(fit, warm_up, X, weights)
        elif fit is not None:
            fit = online_em(fit, X, weights, self._params)
        if fit is not None:
            self._check_floor(self._state.fit, fit)
        self._state = _State(fit, warm_up, seed)
        self.labels_ = self._label(X, fit.components) if fit else np.full(len(X), -1)

    def _check_floor(self, before: Fit | None, fit: Fit) -> None:
        """Warn when the variance floor begins to hide the components' own spread."""
        hidden = swamped_features(fit.moments, self.reg_covar)
        if hidden and not (before and swamped_features(before.moments, self.reg_covar)):
            warn(
                f"reg_covar={self.reg_covar} inflates the variance within components "
                f"in features {hidden}, whose overall range is far wider. Remove far "
                "outliers, or lower reg_covar."
            )

    def _fit_whole(self, X: Rows, weights: Floats) -> Fit:
        n_rows = int(np.count_nonzero(weights))
        check_enough("n_components", self.n_components, n_rows, "rows", len(X))
        if self._rows_to_start() > len(X):
            raise ValueError(
                f"init={self.init!r} names a row beyond the {len(X)} rows of X."
            )
        fit = batch_em(X, weights, self._params, self._state.seed)
        if not fit.converged and self.tol > 0:
            warn(
                f"EM did not converge in max_iter={self.max_iter} iterations. Raise "
                "max_iter or tol.",
                ConvergenceWarning,
            )
        return fit

    def _warm(
        self, fit: Fit | None, warm_up: _WarmUp, X: Rows, weights: Floats
    ) -> tuple[Fit | None, _WarmUp | None]:
        """Keep the chunk, and refit all kept rows if they have grown by a quarter."""
        k, n_before = self.n_components, len(warm_up.rows)
        rows = np.concatenate([warm_up.rows, X], dtype=np.float64)
        kept = _WarmUp(rows, np.concatenate([warm_up.weights, weights]), len(rows))
        done = len(rows) >= max(1000, 10 * k * X.shape[1])
        if fit is None:
            if len(rows) < self._rows_to_start() or np.count_nonzero(kept.weights) < k:
                return None, kept
        elif not done and len(rows) < 1.25 * warm_up.n_fitted:
            fit = online_em(fit, X, weights, self._params)
            return fit, kept._replace(n_fitted=warm_up.n_fitted)

        faded = kept.weights * fading_weights(len(rows), self.decay)
        new = batch_em(rows, faded, self._params, self._state.seed)
        if fit is not None:
            before = self._label(rows[:n_before], fit.components)
            after = self._label(rows[:n_before], new.components)
            order = follow_members(before, after, k, k)
            components = Components(*(part[order] for part in new.components))
            new = new._replace(components=components, moments=new.moments.take(order))
        return new, None if done else kept
