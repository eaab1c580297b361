"""Scores for the models in which a row has a label and no distance."""

from abc import abstractmethod

from sklearn.utils import Bunch

from .._core.typing import Floats, Table
from ._chain_model import ChainModel, Label
from ._scores import Scoring, score_path, tabulate
from ._sequences import Path


class LabelScoring(ChainModel):
    """Scores sequences by their labels alone."""

    @abstractmethod
    def _path(self, X: Table, sequence_ids: Table) -> Path:
        """Validate X, and find the state of each row."""

    def surprise(
        self, X: Table, state: Label | None = -1, *, sequence_ids: Table = None
    ) -> Floats:
        """Return how unexpected each row's label is, given the one before.

        Parameters
        ----------
        X : array-like
            As in `fit`. It is not learned.
        state : id or None, default=-1
            The state before the first row: -1 for a new sequence, None for the current.
        sequence_ids : array-like of shape (n_samples,), default=None
            A new sequence begins wherever this changes.

        Returns
        -------
        ndarray of shape (n_samples,)
            Finite bits, highest for an unseen label, and 0 for a break.
        """
        return self._surprise(self._path(X, sequence_ids), state)

    def score_sequence(
        self,
        X: Table,
        method: str = "product",
        *,
        prior: float | None = None,
        normalize: bool = True,
        initial_transition: bool = False,
        min_count: float = 0.0,
        sequence_ids: Table = None,
    ) -> float | Floats:
        """Score the transitions of a sequence. An unseen label has probability 0.

        Parameters
        ----------
        X : array-like
            As in `fit`.
        method, prior, normalize, initial_transition, min_count, sequence_ids
            As in `EMM.score_sequence`.

        Returns
        -------
        float, or an array with a score per sequence if X holds several
        """
        path = self._path(X, sequence_ids)
        how = Scoring(
            method, self._prior(prior), normalize, initial_transition, min_count
        )
        return score_path(self._state.chain, path, how)

    def transition_table(
        self,
        X: Table,
        *,
        prior: float | None = None,
        initial_transition: bool = False,
        sequence_ids: Table = None,
    ) -> Bunch:
        """List the transitions of a sequence, each with its count and probability.

        Parameters
        ----------
        X : array-like
            As in `fit`.
        prior, initial_transition, sequence_ids
            As in `EMM.score_sequence`.

        Returns
        -------
        Bunch
            The columns of `EMM.transition_table`.
        """
        path, prior = self._path(X, sequence_ids), self._prior(prior)
        return tabulate(
            self._state.chain, self.state_ids_, path, prior, initial_transition
        )
