"""The progress of EM."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core.typing import Floats
from ._canvas import Axes, Display, label_axes, whole_ticks
from ._inputs import read_source
from ._palette import INK


@dataclass(kw_only=True, eq=False, repr=False)
class MixtureHistoryDisplay(Display):
    """A mixture's description length and Fisher criterion after each iteration.

    Parameters
    ----------
    mdl, fisher : ndarray of shape (n_iter,)

    Attributes
    ----------
    mdl_, fisher_ : matplotlib Line2D
    axes_ : ndarray of two matplotlib Axes
    ax_ : matplotlib Axes
        The upper panel.
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skstream import EMGaussianMixture
    >>> from skstream.plotting import MixtureHistoryDisplay
    >>> mixture = EMGaussianMixture(3, tol=0, max_iter=20).fit(load_iris().data)
    >>> len(MixtureHistoryDisplay.from_estimator(mixture).mdl_.get_xdata())
    20
    """

    mdl: Floats
    fisher: Floats

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes = None) -> Self:
        """Draw the `history_` of a fitted mixture.

        Parameters
        ----------
        estimator : EMGaussianMixture, or a Pipeline or search that ends in one
        ax : matplotlib Axes, or two of them, default=None

        Returns
        -------
        MixtureHistoryDisplay
        """
        model = read_source(estimator, None, "history_", "EMGaussianMixture").model
        history = model.history_
        if not np.isfinite(history["mdl"]).any():
            raise ValueError(
                "This mixture has no record of its iterations, as when an earlier "
                "release stored it. Fit it again."
            )
        return cls(mdl=history["mdl"], fisher=history["fisher"]).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib Axes, or two of them, default=None
            One is divided into two panels.

        Returns
        -------
        self
        """
        upper, lower = self._panels(ax, 2, 1, (6.4, 2.2))
        lower.sharex(upper)
        iterations = 1 + np.arange(len(self.mdl))
        style = {"color": INK, "marker": "." if len(iterations) <= 60 else ""}
        (self.mdl_,) = upper.plot(iterations, self.mdl, **style)
        (self.fisher_,) = lower.plot(iterations, self.fisher, **style)
        upper.tick_params(labelbottom=False)
        upper.ticklabel_format(axis="y", useOffset=False)
        whole_ticks(lower.xaxis)
        label_axes(upper, "", "MDL")
        label_axes(lower, "iteration", "Fisher")
        return self
