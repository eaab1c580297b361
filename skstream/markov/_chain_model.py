"""What every model with a Markov chain can answer."""

from collections.abc import Iterator, Set
from numbers import Real
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .._core.base import StreamEstimator
from .._core.extras import require
from .._core.limits import check_memory
from .._core.parameters import check_integer, check_number, is_integer
from .._core.typing import Floats, Ints, Rows, Table
from ._chain import Chain, count_matrix, current_position
from ._recording import surprise_bits
from ._sequences import Path
from ._walks import advance, first_step, moves, stationary, walk

Label: TypeAlias = int | str


class ChainModel(StreamEstimator):
    """An estimator whose `_state` has a `chain`."""

    _chunk_attributes: ClassVar[tuple[str, ...]] = ("labels_", "surprise_")
    surprise_: Floats

    def end_sequence(self) -> Self:
        """Make the next row begin a new sequence.

        Returns
        -------
        self
        """
        if self._has_state():
            self._set_chain(self._state.chain._replace(current=-1))
        return self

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
        chain, n = self._ready().chain, self.n_states_
        check_memory(
            n**2,
            f"The transition matrix of {n:,} states",
            "Use transition_counts or forecast, which are sparse.",
        )
        sparse, spread = moves(chain, prior)
        matrix = sparse.toarray()
        matrix += spread[:, None]
        return matrix

    def forecast(self, n_steps: int = 1, state: Label | None = None) -> Floats:
        """Return the probability of each state, some steps ahead.

        This is a row of a power of `transition_matrix`, with no prior.

        Parameters
        ----------
        n_steps : int, default=1
        state : id, default=None
            Where to start; by default `current_state_`. From -1, the first step is
            that of a new sequence.

        Returns
        -------
        ndarray of shape (n_states_,)
            In the order of `state_ids_`.
        """
        chain, source = self._ready().chain, self._source(state)
        check_integer("n_steps", n_steps, int(source < 0))
        if source < 0:
            return advance(chain, first_step(chain), n_steps - 1)
        return advance(chain, 1.0 * (np.arange(len(chain.ids)) == source), n_steps)

    def forecast_state(self, n_steps: int = 1, state: Label | None = None) -> Label:
        """Return the most likely state, some steps ahead.

        Parameters
        ----------
        n_steps : int, default=1
        state : id, default=None
            As in `forecast`.

        Returns
        -------
        id
            The first in `state_ids_` of those that are equally likely.
        """
        return self._label(int(self.forecast(n_steps, state).argmax()))

    def stationary_distribution(self, prior: float = 0.0) -> Floats:
        """Return the long-run share of time spent in each state.

        Where that depends on the start, walks start at the state frequencies.

        Parameters
        ----------
        prior : float, default=0.0
            As in `transition_matrix`. Without it, a state that was entered and never
            left keeps every walk that reaches it.

        Returns
        -------
        ndarray of shape (n_states_,)
            In the order of `state_ids_`.
        """
        check_number("prior", prior)
        return stationary(self._ready().chain, prior)

    def rare_states(self, count: float) -> Rows:
        """List the states whose faded count is at or below `count`.

        Parameters
        ----------
        count : float

        Returns
        -------
        ndarray of ids
        """
        check_number("count", count)
        chain = self._seen().chain
        return self.state_ids_[chain.visits * chain.scale <= count]

    def rare_transitions(self, count: float) -> Rows:
        """List the transitions seen whose faded count is at or below `count`.

        Parameters
        ----------
        count : float

        Returns
        -------
        ndarray of shape (n_rare, 2)
            The id of each source and target.
        """
        check_number("count", count)
        cells = count_matrix(self._seen().chain)[1:].tocoo()
        pairs = np.column_stack([cells.row, cells.col])
        return self.state_ids_[pairs[cells.data <= count]]

    def to_networkx(self) -> Any:
        """Return the chain as a directed graph. This needs the `plot` extra.

        Returns
        -------
        networkx.DiGraph
            Nodes are ids, with a `count` and an `initial_count`. Edges are the
            transitions seen, with a `count` and a `probability`, also as `weight`.
        """
        chain, ids = self._ready().chain, self.state_ids_.tolist()
        graph = require("networkx", "plot", "to_networkx").DiGraph()
        visits, initial = chain.visits * chain.scale, self.initial_counts_
        for i, label in enumerate(ids):
            graph.add_node(
                label, count=float(visits[i]), initial_count=float(initial[i])
            )
        cells = self.transition_counts().tocoo()
        chances = cells.data / np.bincount(cells.row, cells.data)[cells.row]
        edges = cells.row, cells.col, cells.data.tolist(), chances.tolist()
        for i, j, count, p in zip(*edges, strict=True):
            graph.add_edge(ids[i], ids[j], count=count, probability=p, weight=p)
        return graph

    @property
    def n_states_(self) -> int:
        return len(self._seen().chain.ids)

    @property
    def state_ids_(self) -> Rows:
        return self._seen().chain.ids.copy()

    @property
    def initial_counts_(self) -> Floats:
        return count_matrix(self._seen().chain)[:1].toarray()[0]

    @property
    def current_state_(self) -> Label:
        return self._label(current_position(self._seen().chain))

    def _set_chain(self, chain: Chain) -> Self:
        self._state = self._state._replace(chain=chain)
        return self

    def _prior(self, prior: float | None) -> float:
        return self._params["prior"] if prior is None else prior

    def _label(self, position: int) -> Label:
        return -1 if position < 0 else self.state_ids_.item(position)

    def _positions(self, ids: Table) -> Ints:
        """Find an id or several, refusing any that is unknown."""
        known = {label: i for i, label in enumerate(self.state_ids_.tolist())}
        if isinstance(ids, Set | Iterator):
            ids = list(ids)
        wanted = np.asarray(ids, dtype=object).ravel().tolist()
        for label in wanted:
            if not is_label(label) or label not in known:
                valid = [repr(other) for other in known]
                if len(valid) > 30:
                    valid[20:-5] = ["..."]
                raise ValueError(
                    f"Unknown state {label!r}. The valid ids are those of state_ids_: "
                    f"{', '.join(valid) or 'none'}."
                )
        return np.array([known[label] for label in wanted], np.int64)

    def _position(self, state: Label) -> int:
        if np.ndim(state):
            raise ValueError(f"state must be one id; got {state!r}.")
        return int(self._positions([state])[0])

    def _source(self, state: Label | None) -> int:
        """Return the position that a walk starts from, or -1 for a new sequence."""
        if state is None:
            return current_position(self._state.chain)
        return -1 if is_integer(state) and state == -1 else self._position(state)

    def _walk(
        self, n_steps: int, state: Label | None, rng: np.random.RandomState
    ) -> Ints:
        chain = self._ready().chain
        check_integer("n_steps", n_steps, 1)
        width = 3 + 3 * getattr(self, "n_features_in_", 0)
        check_memory(n_steps * width, f"{n_steps:,} steps", "Lower n_steps.")
        return walk(chain, self._source(state), rng.random_sample(n_steps))

    def _surprise(self, path: Path, state: Label | None) -> Floats:
        """Return the surprise of every row, and 0 for a break."""
        bits = np.zeros(path.n_rows)
        bits[path.rows] = surprise_bits(
            self._state.chain, path.positions, path.starts, self._source(state)
        )
        return bits


def is_label(value: Any) -> bool:
    """Tell whether a value could name a state; True would pass for 1."""
    return isinstance(value, str | Real) and not isinstance(value, bool)
