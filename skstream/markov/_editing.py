"""The edits that an EMM and a bare chain share."""

from abc import abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np

from .._core.moments import fade_factor
from .._core.parameters import check_flag, check_number
from .._core.typing import Floats, Ints, Table
from ._chain import count_matrix, frequencies, locate, with_counts
from ._chain_model import ChainModel


class EditableChainModel(ChainModel):
    """A model whose states and transitions can be changed in place."""

    @abstractmethod
    def _regrouped(self, groups: Ints, heads: Ints) -> Any:
        """Return the `_state` in which state i is part of state `groups[i]`.

        Group -1 is removed. Group j takes the id of position `heads[j]`; these rise.
        """

    @abstractmethod
    def _faded(self, factor: float) -> Any:
        """Return the `_state` with every count multiplied by `factor`."""

    def merge_states(self, ids: Table) -> Self:
        """Merge states into one, which keeps the first id and all their counts.

        In an EMM its centre is the weighted mean (for medoids, the heaviest centre),
        and its threshold the largest distance to an old centre plus that one's own.

        Parameters
        ----------
        ids : list of ids

        Returns
        -------
        self
        """
        members = self._positions(ids)
        if not len(members):
            raise ValueError("ids is empty. Give the states to merge.")
        heads = np.arange(self.n_states_)
        heads[members] = members[0]
        heads, groups = np.unique(heads, return_inverse=True)
        self._state = self._regrouped(groups, heads)
        return self

    def remove_states(self, ids: Table) -> Self:
        """Remove states with their transitions. Losing the current one ends a sequence.

        Parameters
        ----------
        ids : id or list of ids

        Returns
        -------
        self
        """
        positions = np.arange(self.n_states_)
        kept = np.delete(positions, self._positions(ids))
        self._state = self._regrouped(locate(kept, positions), kept)
        return self

    def remove_transitions(self, pairs: Table) -> Self:
        """Set the counts of some transitions to zero.

        Parameters
        ----------
        pairs : list of (source id, target id)

        Returns
        -------
        self
        """
        pairs = (
            pairs if hasattr(pairs, "shape") or not np.iterable(pairs) else list(pairs)
        )
        shape = np.asarray(pairs, dtype=object).shape
        if shape not in ((0,), (2,)) and shape[1:] != (2,):
            raise ValueError(
                f"pairs must be a list of (source id, target id); got shape {shape}."
            )
        sources, targets = self._positions(pairs).reshape(-1, 2).T
        chain, n = self._state.chain, self.n_states_
        counts = count_matrix(chain).tocoo()
        cells = counts.row.astype(np.int64) * n + counts.col
        counts.data[np.isin(cells, (sources + 1) * n + targets)] = 0.0
        return self._set_chain(with_counts(chain, counts))

    def remove_self_transitions(self) -> Self:
        """Set the count from each state to itself to zero.

        Returns
        -------
        self
        """
        ids = self.state_ids_
        return self.remove_transitions(np.column_stack([ids, ids]))

    def prune(
        self, count: float, states: bool = True, transitions: bool = False
    ) -> Self:
        """Remove what has a faded count at or below `count`.

        Parameters
        ----------
        count : float
        states : bool, default=True
            Remove the `rare_states`.
        transitions : bool, default=False
            Remove the `rare_transitions`.

        Returns
        -------
        self
        """
        check_number("count", count)
        check_flag("states", states)
        check_flag("transitions", transitions)
        pruned = copy(self)
        if transitions:
            pruned.remove_transitions(pruned.rare_transitions(count))
        if states:
            pruned.remove_states(pruned.rare_states(count))
        self._state = pruned._seen()
        return self

    def fade(self, steps: float = 1, decay: float | None = None) -> Self:
        """Let time pass without rows: multiply all counts by ``2 ** (-decay * steps)``.

        Parameters
        ----------
        steps : float, default=1
        decay : float, default=None
            The estimator's own by default.

        Returns
        -------
        self
        """
        self._seen()
        decay = self._params["decay"] if decay is None else decay
        check_number("steps", steps)
        check_number("decay", decay, also="None or ")
        self._state = self._faded(fade_factor(float(decay) * float(steps)))
        return self


def read_shares(shares: Table, n_parts: int) -> Floats:
    """Validate the relative sizes of the parts of a split, and scale them to sum 1."""
    if n_parts < 2:
        raise ValueError(f"A split needs at least 2 parts; got {n_parts}.")
    cells = np.ones(n_parts) if shares is None else np.asarray(shares, dtype=object)
    if cells.shape != (n_parts,):
        raise ValueError(
            f"shares must have an entry for each of {n_parts} parts; got {shares!r}."
        )
    for share in cells:
        check_number("Each of shares", share, positive=True)
    return frequencies(cells.astype(np.float64))
