"""What a chain can answer when its states are clusters of rows."""

from abc import abstractmethod

import numpy as np
from sklearn.utils import check_random_state

from .._core.typing import Floats, Ints, Seed
from ._chain_model import ChainModel
from ._markov_chain import MarkovChain, standalone
from ._spreads import Spreads


class RowModel(ChainModel):
    """A model whose states have centres, and whose `_state` has a `sequence_id`."""

    @property
    @abstractmethod
    def cluster_centers_(self) -> Floats: ...

    @abstractmethod
    def _spreads(self) -> Spreads:
        """Return the moments of each state's rows."""

    def forecast_row(self, n_steps: int = 1, state: int | None = None) -> Floats:
        """Return the expected row some steps ahead: the centres weighted by `forecast`.

        Parameters
        ----------
        n_steps : int, default=1
        state : int, default=None
            As in `forecast`.

        Returns
        -------
        ndarray of shape (n_features,)
            NaN for a feature that no possible state has seen.
        """
        chances = self.forecast(n_steps, state)
        states = Spreads.of_rows(self.cluster_centers_, chances)
        return states.pooled(np.zeros(len(chances), np.int64), 1).centers()[0]

    def sample(
        self, n_steps: int = 1, state: int | None = None, random_state: Seed = None
    ) -> tuple[Floats, Ints]:
        """Simulate the rows that follow a state.

        Each is its state's centre plus noise with the variance of that state's rows.

        Parameters
        ----------
        n_steps : int, default=1
        state : int, default=None
            As in `forecast`.
        random_state : int, RandomState instance or None, default=None

        Returns
        -------
        X : ndarray of shape (n_steps, n_features)
        states : ndarray of shape (n_steps,)
        """
        rng = check_random_state(random_state)
        positions = self._walk(n_steps, state, rng)
        centers = self.cluster_centers_[positions]
        deviations = np.sqrt(self._spreads().variances())[positions]
        X = self._add_noise(centers, deviations, rng.standard_normal(centers.shape))
        return X, self.state_ids_[positions]

    @property
    def cluster_counts_(self) -> Floats:
        chain = self._seen().chain
        return chain.visits * chain.scale

    @property
    def chain_(self) -> MarkovChain:
        state, params = self._seen(), self._params
        return standalone(
            state.chain, state.sequence_id, params["decay"], params["prior"]
        )

    def _add_noise(self, centers: Floats, deviations: Floats, noise: Floats) -> Floats:
        return centers + deviations * noise
