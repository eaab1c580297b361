"""Band depths and functional boxplots.

Inside this module curves are columns, (n_points, n_curves), as streams are in X. A
column that starts with NaN is an absent curve.
"""

import math
from typing import NamedTuple

import numpy as np
from sklearn.utils import check_array

from .._core.blocks import as_block
from .._core.compile import kernel
from .._core.parameters import check_option
from .._core.typing import Bools, Floats, Ints, Table
from .._core.validation import check_values, unmask

DEPTHS = ("mbd", "bd")
_WHISKER = 1.5


class FunctionalBoxplot(NamedTuple):
    """The result of `functional_boxplot`.

    Attributes
    ----------
    depth : ndarray of shape (n_curves,)
    median : int
        The index of the deepest curve.
    outliers : ndarray of int
        The indices of the curves that go strictly beyond 1.5 box widths.
    curves : ndarray of shape (5, n_points)
        Lower whisker, lower box, median, upper box and upper whisker.
    """

    depth: Floats
    median: int
    outliers: Ints
    curves: Floats


def band_depth(curves: Table, method: str = "mbd") -> Floats:
    """Measure how central each curve is among the bands that pairs of them span.

    Both depths are exact with tied values and crossing curves.

    Parameters
    ----------
    curves : array-like of shape (n_curves, n_points)
    method : {"mbd", "bd"}, default="mbd"
        "bd" is the share of bands that hold the whole curve, in O(n_curves ** 3)
        time. "mbd" is the share that hold it at a point, averaged over points.

    Returns
    -------
    ndarray of shape (n_curves,)
        From 0 to 1. A lone curve has depth 1.

    References
    ----------
    S. Lopez-Pintado and J. Romo, "On the Concept of Depth for Functional Data",
    Journal of the American Statistical Association 104, 2009.

    Examples
    --------
    >>> from skstream.functional import band_depth
    >>> band_depth([[0, 0], [1, 1], [2, 2]]).round(2).tolist()
    [0.67, 1.0, 0.67]
    """
    return functional_boxplot(curves, method).depth


def functional_boxplot(curves: Table, method: str = "mbd") -> FunctionalBoxplot:
    """Summarise curves by their median, a box and two whiskers.

    The box envelops the deepest half of the curves, rounded up; of equally deep
    ones the first comes first. The whiskers envelop all but the outliers.

    Parameters
    ----------
    curves : array-like of shape (n_curves, n_points)
    method : {"mbd", "bd"}, default="mbd"
        The depth, as in `band_depth`.

    Returns
    -------
    FunctionalBoxplot

    References
    ----------
    Y. Sun and M. G. Genton, "Functional Boxplots", Journal of Computational and
    Graphical Statistics 20, 2011.

    Examples
    --------
    >>> from skstream.functional import functional_boxplot
    >>> plot = functional_boxplot([[0, 0], [1, 1], [2, 2], [3, 3], [4, 40]])
    >>> plot.median, plot.outliers.tolist()
    (2, [4])
    """
    check_option("method", method, DEPTHS)
    curves = check_array(unmask(curves), dtype=np.float64, input_name="curves")
    check_values(curves, "curves", allow_nan=False)
    n, n_points = curves.shape
    plots, bands, outlying = boxplots(curves.T[None], method)
    most = math.comb(n, 2) * (n_points if method == "mbd" else 1)
    depth = bands[0] / most if most else np.ones(1)
    return FunctionalBoxplot(
        depth, int(bands.argmax()), np.flatnonzero(outlying), plots[0]
    )


def boxplots(windows: Floats, method: str) -> tuple[Floats, Ints, Bools]:
    """Summarise each of (n_windows, n_points, n_curves).

    Returns the (n_windows, 5, n_points) boxplots, NaN where every curve is absent,
    and for each curve the bands that hold it and whether it is an outlier. Counts
    are integers so that equal depths tie exactly.
    """
    windows = as_block(windows)
    n_windows, n_points, n_curves = windows.shape
    absent = np.isnan(windows[:, 0])
    n_present = n_curves - absent.sum(axis=1)
    bands = np.zeros((n_windows, n_curves), np.int64)
    if method == "mbd":
        order = np.argsort(np.fmin(windows, np.inf), axis=2)  # absent curves last
        _count_pointwise(windows, order, n_present, bands)
    else:
        _count_whole(windows, bands)
    bands[absent] = -1
    plots = np.full((n_windows, 5, n_points), np.nan)
    outlying = np.zeros(bands.shape, bool)
    _envelop(windows, np.argsort(-bands, kind="stable"), n_present, plots, outlying)
    return plots, bands, outlying


@kernel
def _count_pointwise(
    windows: Floats, order: Ints, n_present: Ints, bands: Ints
) -> None:
    """Add to `bands` the bands that hold each curve at each point."""
    for w in range(len(windows)):
        n = n_present[w]
        for t in range(windows.shape[1]):
            below = 0
            while below < n:
                end, value = below + 1, windows[w, t, order[w, t, below]]
                while end < n and windows[w, t, order[w, t, end]] == value:
                    end += 1
                above = n - end
                held = (n * (n - 1) - below * (below - 1) - above * (above - 1)) // 2
                for rank in range(below, end):
                    bands[w, order[w, t, rank]] += held
                below = end


@kernel
def _count_whole(windows: Floats, bands: Ints) -> None:
    """Add to `bands` the bands that hold each curve throughout."""
    _, n_points, n = windows.shape
    # Two bits a point, for above and below. A band misses a curve exactly if its
    # two sides share a bit.
    n_words = (n_points + 30) // 31
    sides = np.empty((n, n_words), np.int64)
    for w in range(len(windows)):
        for i in range(n):
            m = 0
            for j in range(n):
                if windows[w, 0, j] == windows[w, 0, j]:
                    for word in range(n_words):
                        sides[m, word] = 0
                    for t in range(n_points):
                        gap = windows[w, t, j] - windows[w, t, i]
                        side = 1 if gap > 0 else 2 if gap < 0 else 0
                        sides[m, t // 31] |= side << (2 * (t % 31))
                    m += 1
            for j in range(m):
                for k in range(j):
                    word = 0
                    while word < n_words and sides[j, word] & sides[k, word] == 0:
                        word += 1
                    bands[w, i] += word == n_words


@kernel
def _envelop(
    windows: Floats, ranking: Ints, n_present: Ints, plots: Floats, outlying: Bools
) -> None:
    """Overwrite `plots` and `outlying`, given the curves from deepest down."""
    for w in range(len(windows)):
        n = n_present[w]
        if n == 0:
            continue
        for t in range(windows.shape[1]):
            low = high = plots[w, 2, t] = windows[w, t, ranking[w, 0]]
            for rank in range(1, (n + 1) // 2):
                value = windows[w, t, ranking[w, rank]]
                low, high = min(low, value), max(high, value)
            plots[w, 1, t], plots[w, 3, t] = low, high
            reach = _WHISKER * (high - low)
            for i in range(windows.shape[2]):
                value = windows[w, t, i]
                outlying[w, i] |= (value < low - reach) | (value > high + reach)
        for t in range(windows.shape[1]):
            low, high = plots[w, 1, t], plots[w, 3, t]
            for rank in range((n + 1) // 2, n):
                if not outlying[w, ranking[w, rank]]:
                    value = windows[w, t, ranking[w, rank]]
                    low, high = min(low, value), max(high, value)
            plots[w, 0, t], plots[w, 4, t] = low, high
