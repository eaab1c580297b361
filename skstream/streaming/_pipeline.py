"""The StreamPipeline estimator."""

from copy import deepcopy
from typing import Any, ClassVar, NamedTuple, Self

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._compat.migrations import stamped, upgraded
from .._core.base import StreamEstimator
from .._core.folds import in_search
from .._core.parameters import check_integer, draw_seed
from .._core.tables import count_rows
from .._core.typing import Table
from .._core.validation import is_empty
from .._core.warm_up import refit_due
from ._steps import (
    Keywords,
    Steps,
    all_or_nothing,
    check_streamable,
    compact,
    has_seen_data,
    is_blank,
    is_incremental,
    is_routing,
    is_stateless,
    route_keywords,
    seeded,
    snapshot,
    takes,
    unseeded,
)
from ._storage.values import copy_table


class _Call(NamedTuple):
    """The arguments of one `partial_fit`, with the keywords sorted by step."""

    X: Table
    y: Table
    learn: dict[str, Keywords]
    transform: dict[str, Keywords]
    ends_sequence: bool = False

    def copy(self) -> "_Call":
        return deepcopy(self._replace(X=None))._replace(X=copy_table(self.X))


class _WarmUp(NamedTuple):
    transformers: tuple[str, ...]  # those that are still to learn
    calls: tuple[_Call, ...] = ()
    n_rows: int = 0
    n_learned: int = 0  # the rows that the transformers have learned from
    seed: int | None = None  # stands in for random_state=None, so replays repeat


def _inherited(method: str) -> Any:
    """Offer a method whenever Pipeline would."""
    return available_if(lambda self: hasattr(super(StreamPipeline, self), method))


class StreamPipeline(Pipeline):
    """A :class:`~sklearn.pipeline.Pipeline` with `partial_fit`.

    Steps with `partial_fit` learn from each chunk. Stateless steps, and those in a
    :class:`~sklearn.frozen.FrozenEstimator`, pass it through. `partial_fit` refuses
    any other step by name.

    Parameters
    ----------
    steps : list of (str, estimator)
    warm_up : int or None, default=1000
        The transformers freeze after the chunk that brings the stream to this many
        rows. With None they never do, and the space shifts under the clusters.
    transform_input : list of str, default=None
        As in `Pipeline`, for `fit` only.
    memory : str or joblib.Memory, default=None
        As in `Pipeline`, for `fit` only.
    verbose : bool, default=False
        As in `Pipeline`, for `fit` only.

    Attributes
    ----------
    frozen_ : bool
        Whether the transformers have stopped learning, as they have after `fit`.
        Until then, labels are provisional.
    labels_ : ndarray of shape (n_samples,)
        The last step's, like every fitted attribute that `Pipeline` lacks.

    Notes
    -----
    The warm-up keeps its chunks: fewer than `warm_up` rows. Whenever their number
    has doubled, and at the end, the steps start afresh and learn them all, one step
    after the other. In between, only the last step learns. So it has always learned
    every row once, in the present space, but may renumber its clusters until
    `frozen_` is true.

    Examples
    --------
    >>> from sklearn.preprocessing import StandardScaler
    >>> from skstream import EMM
    >>> from skstream.streaming import StreamPipeline
    >>> steps = [("scale", StandardScaler()), ("emm", EMM(0.5))]
    >>> pipeline = StreamPipeline(steps, warm_up=4)
    >>> pipeline.partial_fit([[100.0], [900.0]]).frozen_
    False
    >>> pipeline.partial_fit([[910.0], [110.0]]).labels_
    array([1, 0])
    >>> pipeline.frozen_
    True
    """

    _warming: _WarmUp | None = None
    # The weights of `score` are the last step's to request.
    __metadata_request__score: ClassVar = {"sample_weight": UNUSED}

    def __init__(
        self,
        steps: Steps,
        *,
        warm_up: int | None = 1000,
        transform_input: list[str] | None = None,
        memory: Any = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(
            steps, transform_input=transform_input, memory=memory, verbose=verbose
        )
        self.warm_up = warm_up

    def partial_fit(self, X: Table, y: Table = None, **params: Any) -> Self:
        """Learn from one more chunk. If any step refuses it, no step changes.

        Parameters
        ----------
        X : array-like or data frame
        y : array-like, default=None
        **params : dict
            `step__keyword` goes to that step's `partial_fit`, and a bare keyword such
            as `sample_weight` to every step that names it. With metadata routing on,
            the steps' requests decide instead.
        """
        self._check_warm_up()
        check_streamable(self.steps)
        if self.transform_input is not None:
            raise ValueError("partial_fit cannot use transform_input. Set it to None.")
        call = self._route(X, y, params)
        last = self.steps[-1][1]
        if is_empty(X):
            if isinstance(last, StreamEstimator | StreamPipeline):
                last.partial_fit(X)
            return self
        started = "frozen_" in vars(self)
        with all_or_nothing(snapshot([last if started and self.frozen_ else self])):
            if not started:
                self._start()
            if self._warming is not None and self.warm_up is not None:
                self._warm(self._warming, call)
                return self
            self._warming = None
            self.frozen_: bool = self.frozen_ or self.warm_up is not None
            self._pass(call, self.steps[-1:] if self.frozen_ else self.steps, started)
        return self

    def freeze(self) -> Self:
        """End the warm-up now: the transformers and the labels stay as they are."""
        if "frozen_" not in vars(self):
            raise NotFittedError(
                "This StreamPipeline has seen no data. Call partial_fit before freeze."
            )
        self._warming, self.frozen_ = None, True
        return self

    @available_if(lambda self: hasattr(self.steps[-1][1], "end_sequence"))
    def end_sequence(self) -> Self:
        """End the last step's sequence, in a way that the warm-up remembers."""
        self.steps[-1][1].end_sequence()
        if self._warming is not None:
            *earlier, latest = self._warming.calls
            calls = (*earlier, latest._replace(ends_sequence=True))
            self._warming = self._warming._replace(calls=calls)
        return self

    def fit(self, X: Table, y: Table = None, **params: Any) -> Self:
        """Start afresh and fit as `Pipeline` does, with `partial_fit`'s keywords."""
        return self._afresh("fit", X, y, params)

    @_inherited("fit_predict")
    def fit_predict(self, X: Table, y: Table = None, **params: Any) -> Any:
        """Call `fit`, and return the last step's labels for X."""
        return self._afresh("fit_predict", X, y, params)

    @_inherited("fit_transform")
    def fit_transform(self, X: Table, y: Table = None, **params: Any) -> Any:
        """Call `fit`, and return X as the last step transforms it."""
        return self._afresh("fit_transform", X, y, params)

    @_inherited("predict")
    def predict(self, X: Table, **params: Any) -> Any:
        """Transform X, and return the last step's labels."""
        self._check_ready()
        return super().predict(X, **params)

    @_inherited("score")
    def score(
        self, X: Table, y: Table = None, sample_weight: Table = None, **params: Any
    ) -> float:
        """Transform X, and return the last step's score with these keywords."""
        # Pipeline drops every keyword but sample_weight if routing is off.
        self._check_ready()
        check_is_fitted(self)
        *transformers, (last_name, last) = self.steps
        # A search hands the weights of `fit` to any score that has the parameter.
        if sample_weight is not None and (
            is_routing() or takes(last, "score", "sample_weight") or not in_search()
        ):
            params["sample_weight"] = sample_weight
        routed = process_routing(self, "score", **params) if is_routing() else None
        for name, step in transformers:
            if not is_blank(step):
                X = step.transform(X, **routed[name]["transform"] if routed else {})
        return last.score(X, y, **routed[last_name]["score"] if routed else params)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the routing of `Pipeline`, extended to `partial_fit`."""
        router = super().get_metadata_routing()
        for name, route in router:
            if name not in self.named_steps:  # as is the route to callbacks
                continue
            if is_incremental(self.named_steps[name]):
                route.mapping.add(caller="partial_fit", callee="partial_fit")
            if name != self.steps[-1][0]:
                route.mapping.add(caller="partial_fit", callee="transform")
        return router

    def __getstate__(self) -> dict[str, Any]:
        return stamped(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(type(self), state))

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        if isinstance(index, slice):
            part.warm_up = self.warm_up
        return part

    def __getattr__(self, name: str) -> Any:
        # The class's own properties, such as feature_names_in_, are about the input.
        is_fitted_name = name.endswith("_") and not name.startswith("_")
        if is_fitted_name and not hasattr(type(self), name) and self.steps:
            return getattr(self.steps[-1][1], name)
        return object.__getattribute__(self, name)

    def _check_ready(self) -> None:
        """Let a last step that waits for rows say so; Pipeline would blame `fit`."""
        if isinstance(last := self.steps[-1][1], StreamEstimator) and last._has_state():
            last._ready()

    def _check_warm_up(self) -> None:
        if self.warm_up is not None:
            check_integer("warm_up", self.warm_up, 1, also="None or ")

    def _afresh(self, method: str, X: Table, y: Table, params: Keywords) -> Any:
        self._check_warm_up()
        if not is_routing():
            bare = {key: params.pop(key) for key in list(params) if "__" not in key}
            for name, share in route_keywords(self.steps, "fit", bare).items():
                params = {f"{name}__{key}": v for key, v in share.items()} | params
        with all_or_nothing(snapshot([self])):
            result = getattr(super(), method)(X, y, **params)
            for _, step in self.steps:
                compact(step)
            self._warming, self.frozen_ = None, self.warm_up is not None
        return result

    def _route(self, X: Table, y: Table, params: Keywords) -> _Call:
        if not (params and is_routing()):
            return _Call(X, y, route_keywords(self.steps, "partial_fit", params), {})
        routed = process_routing(self, "partial_fit", **params)
        learn, transform = (
            {
                name: dict(routed[name].get(method, {}))
                for name in routed
                if name in self.named_steps
            }
            for method in ("partial_fit", "transform")
        )
        return _Call(X, y, learn, transform)

    def _start(self) -> None:
        """Begin a warm-up, if any transformer has yet to learn."""
        self.frozen_ = False
        *transformers, (last_name, last) = self.steps
        new = [n for n, s in transformers if is_incremental(s) and not has_seen_data(s)]
        if new and is_incremental(last) and has_seen_data(last):
            raise ValueError(
                f"Step {last_name!r} has already learned, in a space that the unfitted "
                f"step {new[0]!r} would change. Fit both or neither beforehand."
            )
        if new and self.warm_up is not None:
            self._warming = _WarmUp(tuple(new))

    def _pass(self, call: _Call, learners: Steps, started: bool = True) -> None:
        """Send a chunk through the steps, of which the `learners` learn from it."""
        X, learning = call.X, dict(learners)
        for name, step in self.steps:
            if name in learning and is_incremental(step):
                _learn(step, X, call.y, call.learn.get(name, {}))
            elif not started:
                _show_columns(step, X, call.y)
            if name != self.steps[-1][0] and not is_blank(step):
                X = step.transform(X, **call.transform.get(name, {}))

    def _warm(self, state: _WarmUp, call: _Call) -> None:
        n_rows = state.n_rows + count_rows(call.X)
        is_over = n_rows >= (enough := self.warm_up or 0)
        # Copied because the caller may fill the same array with the next chunk.
        kept = () if is_over else (call.copy(),)
        if refit_due(n_rows, state.n_learned, enough, growth=2):
            # And again because a step with copy=False writes into its input.
            copies = [*map(_Call.copy, state.calls), call]
            state = state._replace(n_learned=n_rows, seed=self._relearn(state, copies))
        else:
            self._pass(call, self.steps[-1:])
        state = state._replace(calls=state.calls + kept, n_rows=n_rows)
        self._warming = None if is_over else state
        self.frozen_ = is_over

    def _relearn(self, state: _WarmUp, calls: list[_Call]) -> int | None:
        """Teach each step every chunk before the next sees one; return the seed."""
        seed = state.seed
        for name, step in self.steps:
            is_last = name == self.steps[-1][0]
            if is_incremental(step) and (is_last or name in state.transformers):
                if state.calls:
                    step.__dict__ = vars(clone(step))
                if (names := unseeded(step)) and seed is None:
                    seed = draw_seed(None)
                with seeded(step, names, seed):
                    for call in calls:
                        _learn(step, call.X, call.y, call.learn.get(name, {}))
                        if is_last and call.ends_sequence:
                            step.end_sequence()
            else:
                _show_columns(step, calls[0].X, calls[0].y)
            if not (is_last or is_blank(step)):
                calls = [
                    c._replace(X=step.transform(c.X, **c.transform.get(name, {})))
                    for c in calls
                ]
        return seed


def _learn(step: Any, X: Table, y: Table, keywords: Keywords) -> None:
    step.partial_fit(X, y, **keywords)
    compact(step)


def _show_columns(step: Any, X: Table, y: Table) -> None:
    """Fit a stateless step that has seen no data, so that it knows its columns."""
    if is_stateless(step) and not (is_blank(step) or hasattr(step, "n_features_in_")):
        step.fit(X, y)
