"""The part of EMM that edits and reclusters its states."""

from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from .._core.distances import KL, Metric
from .._core.parameters import check_flag, check_number
from .._core.report import warn
from .._core.typing import Floats, Ints, Seed, Table
from .._core.validation import check_values
from . import _grouping, _model_edits
from ._chain import locate
from ._editing import EditableChainModel, read_shares
from ._learning import Model, check_domain, read_rules
from ._row_model import RowModel
from ._sequences import has_values
from ._spreads import Spreads
from ._states import Rules


class EditableEMM(RowModel, EditableChainModel):
    """Holds an EMM's states, and all that changes them other than rows."""

    _state: Model

    def split_state(
        self, state: int, centers: Table = None, shares: Table = None
    ) -> Self:
        """Replace a state by new ones, which divide its counts in and out.

        They keep its threshold, and their ids are the last of `state_ids_`.

        Parameters
        ----------
        state : int
        centers : array-like of shape (n_parts, n_features), default=None
            By default two, either side of the old centre along the feature in which
            its rows vary most.
        shares : array-like of shape (n_parts,), default=None
            The relative size of each part; equal by default.

        Returns
        -------
        self
        """
        position, (metric, rules) = self._position(state), self._rules()
        if centers is None:
            centers = _model_edits.halves(self._state.states, position, metric)
        centers = check_array(
            centers, dtype=np.float64, ensure_all_finite=False, input_name="centers"
        )
        if centers.shape[1] != self.n_features_in_ or not has_values(centers).all():
            raise ValueError(
                f"Each of centers must have {self.n_features_in_} features, not all "
                f"NaN; got {centers!r}."
            )
        check_values(centers, "centers", allow_nan=True)
        check_domain(metric, centers, "centers")
        shares = read_shares(shares, len(centers))
        if self.n_states_ + len(centers) - 1 > rules.max_states:
            raise ValueError(
                f"This split would exceed max_states={rules.max_states}. Remove or "
                "merge other states first."
            )
        self._state = _model_edits.split(self._state, position, centers, shares)
        return self

    def smooth_transitions(self, radius: float = 2.0, *, pool: bool = False) -> Self:
        """Give each state the mean outgoing counts of its neighbours and itself.

        This fills in transitions that are missing only because one cluster was cut
        into several states.

        Parameters
        ----------
        radius : float, default=2.0
            A state's neighbours have their centres within this many of its thresholds.
        pool : bool, default=False
            Instead, group the states that neighbours link, and spread the counts
            between two groups evenly over all pairs of their members.

        Returns
        -------
        self
        """
        model = self._ready()
        check_number("radius", radius, positive=True)
        check_flag("pool", pool)
        return self._set_chain(
            _model_edits.smoothed(model, self._rules()[0], radius, pool)
        )

    def combine(self, other: "EditableEMM", *, merge: bool = True) -> Self:
        """Add the states and counts of another model.

        This model keeps its ids, parameters and current state. The states added get
        new ids, and beyond `max_states` the lightest are evicted.

        Parameters
        ----------
        other : EMM
            A model of the same features and metric. It is left as it is.
        merge : bool, default=True
            Let a state whose centre is within one of this model's join it, as a heavy
            row would. If False, all states stand side by side.

        Returns
        -------
        self
        """
        model = self._seen()
        self._check_comparable(other)
        check_flag("merge", merge)
        ours, theirs = self._params["metric"], other._params["metric"]
        if ours != theirs:
            raise ValueError(
                f"other has metric={theirs!r} and this model {ours!r}, so their "
                "thresholds do not compare. Fit both with one metric."
            )
        self._accept(_model_edits.combined(model, other._state, *self._rules(), merge))
        return self

    def linkage(self, method: str = "average") -> Floats:
        """Return the tree of states that `recluster` cuts.

        Parameters
        ----------
        method : str, default="average"
            One of SciPy's linkages, or "transitions", as in `recluster`.

        Returns
        -------
        ndarray of shape (n_states_ - 1, 4)
            As from `scipy.cluster.hierarchy.linkage`. Leaf i is ``state_ids_[i]``.
        """
        return _grouping.tree(self._ready(), self._rules()[0], method)

    def group_states(
        self,
        n_clusters: int | None = None,
        method: Any = "average",
        *,
        height: float | None = None,
        random_state: Seed = 0,
    ) -> Ints:
        """Return the id that each state would get from `recluster`.

        Parameters
        ----------
        n_clusters, method, height, random_state
            As in `recluster`.

        Returns
        -------
        ndarray of shape (n_states_,)
            In the order of `state_ids_`.
        """
        return _grouping.group_states(
            self._ready(), *self._rules(), n_clusters, method, height, random_state
        )

    def recluster(
        self,
        n_clusters: int | None = None,
        method: Any = "average",
        *,
        height: float | None = None,
        random_state: Seed = 0,
    ) -> Self:
        """Return a new model in which similar states are merged, numbered from 0.

        To search for `n_clusters`, use `ReclusteredEMM`.

        Parameters
        ----------
        n_clusters : int, default=None
        method : str, clusterer or list of int, default="average"
            - "average", "single", "complete", "weighted", "ward", "centroid" or
              "median": that linkage of the centres, cut at `n_clusters` or `height`.
            - "transitions": the same with average linkage of the Hellinger distance,
              from 0 to 1, between the rows of `transition_matrix`.
            - "kmeans" or "kmedoids": `n_clusters` of the centres, weighted by count.
            - "auto": the first for the Euclidean metric and else the second, but a
              few far rows join the nearest cluster rather than take one.
            - "reachability": join all centres linked by steps shorter than `height`.
            - "threshold": cluster the centres as rows, with `height` as threshold.
            - A scikit-learn clusterer, cloned and fitted to the centres, or to their
              distances if its metric is "precomputed". Noise is left unmerged.
            - The group of each state, in the order of `state_ids_`.
        height : float, default=None
            A distance, in the model's metric.
        random_state : int, RandomState instance or None, default=0
            For "auto", "kmeans" and "kmedoids".

        Returns
        -------
        EMM
            Merged as by `merge_states`. It can go on learning.
        """
        groups = self.group_states(
            n_clusters, method, height=height, random_state=random_state
        )
        return self._merged_copy(groups)

    @property
    def cluster_centers_(self) -> Floats:
        return self._seen().states.centers.T.copy()

    @property
    def thresholds_(self) -> Floats:
        return self._seen().states.thresholds.copy()

    def _rules(self) -> tuple[Metric, Rules]:
        return read_rules(self._params)

    def _spreads(self) -> Spreads:
        return self._state.states.spreads()

    def _accept(self, model: Model, whole: bool = False) -> None:
        """Take on a model that has learned more, warning of its first eviction."""
        if whole and not len(model.states.ids):
            raise ValueError("Every row of X is all NaN, so there is nothing to learn.")
        if model.has_evicted and not self._state.has_evicted:
            warn(
                f"EMM has reached max_states={self._params['max_states']}: each new "
                "state now evicts the lightest. Raise threshold or max_states to keep "
                "them all."
            )
        self._state = model

    def _merged_copy(self, groups: Ints) -> Self:
        """Return a model whose state j merges the states of group j."""
        (metric, rules), ids = self._rules(), np.arange(groups.max() + 1)
        model = _model_edits.regrouped(self._state, groups, ids, metric, rules.moving)
        new = copy(self)
        new._state = model._replace(states=model.states._replace(next_id=len(ids)))
        new.labels_ = np.append(groups, -1)[locate(self.state_ids_, self.labels_)]
        new.surprise_ = self.surprise_.copy()
        return new

    def _regrouped(self, groups: Ints, heads: Ints) -> Model:
        (metric, rules), ids = self._rules(), self._state.states.ids[heads]
        return _model_edits.regrouped(self._state, groups, ids, metric, rules.moving)

    def _faded(self, factor: float) -> Model:
        return _model_edits.faded(self._state, factor)

    def _add_noise(self, centers: Floats, deviations: Floats, noise: Floats) -> Floats:
        if self._rules()[0] != KL:
            return super()._add_noise(centers, deviations, noise)
        # A log-normal with the same mean and variance stays positive.
        variances = np.log1p((deviations / centers) ** 2)
        return centers * np.exp(np.sqrt(variances) * noise - variances / 2)

    def _check_comparable(self, other: Any) -> None:
        if not isinstance(other, EditableEMM):
            raise ValueError(f"other must be an EMM; got {type(other).__name__}.")
        other._seen()
        named = all(hasattr(model, "feature_names_in_") for model in (self, other))
        ours, theirs = (
            list(model.feature_names_in_) if named else model.n_features_in_
            for model in (self, other)
        )
        if ours != theirs:
            raise ValueError(
                f"other has {theirs} as features and this model has {ours}. Fit both "
                "on the same columns."
            )
