"""Labels, and how unexpected they were, over time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core.parameters import is_integer
from .._core.rows import count_rows
from .._core.tables import open_named
from .._core.times import read_times, zone_of
from .._core.typing import Floats, Ints, Rows, Table
from ._canvas import (
    Axes,
    Display,
    TimeAxis,
    label_axes,
    name_ticks,
    whole_ticks,
)
from ._inputs import read_source
from ._palette import INK, cluster_colors

# About two to a pixel, so thinning cannot be seen.
_N_BINS = 1500
# A learned window is odd unless this many are like it.
_COMPANY = 5


def _bins(times: Rows) -> Ints:
    """Number the narrow stretch of the axis that each step falls in."""
    if len(times) <= 2 * _N_BINS:
        return np.arange(len(times))
    elapsed = (times - times[0]) / ((times[-1] - times[0]) or 1)
    return (elapsed.astype(np.float64) * _N_BINS).astype(np.int64)


def _extremes(values: Floats, bins: Ints) -> Ints:
    """Return the steps with the least and the greatest value of each bin."""
    order = np.lexsort((np.nan_to_num(values, nan=-np.inf), bins))
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    return np.union1d(order[firsts], order[np.append(firsts[1:], len(bins)) - 1])


def _ordered_times(times: Table) -> Rows:
    is_whole = isinstance(times, list | tuple) and all(map(is_integer, times))
    found = read_times(np.array(times) if is_whole else times, "times")
    if not (np.isfinite(found).all() and (found[1:] >= found[:-1]).all()):
        raise ValueError("Some are out of order or missing.")
    return found


def _own_times(X: Table) -> Table:
    """Return the index of a pandas frame, if it can serve as times."""
    index = getattr(open_named(X), "index", None)
    if index is None or (type(index).__name__ == "RangeIndex" and not index.name):
        return None
    try:
        _ordered_times(index)
    except ValueError:
        return None
    return index


def _step_times(
    times: Table, n_rows: int, n_steps: int, stride: int
) -> tuple[Rows, Any]:
    """Return a time for each step, which is `stride` rows long, and the time zone."""
    try:
        found, zone = _ordered_times(times), zone_of(times)
    except ValueError as error:
        raise ValueError(
            "times must be a flat list of numbers, dates or durations, in order and "
            f"with none missing. {error} Convert or sort them, or leave times as None."
        ) from None
    if len(found) not in (n_rows, n_steps):
        windows = f" or the {n_steps} windows" if n_steps != n_rows else ""
        raise ValueError(
            f"times must have an entry for each of the {n_rows} rows{windows}; got "
            f"{len(found)}."
        )
    return found if len(found) == n_steps else found[::stride][:n_steps], zone


def _ask_about_windows(
    model: Any, X: Table, times: Table
) -> tuple[Ints, Floats, Table]:
    """Return the labels, novelty and times of the windows of X."""
    is_by_clock = model.time_step_ is not None
    stamps = times if is_by_clock and np.shape(times) == (count_rows(X),) else None
    labels = model.predict_windows(X, timestamps=stamps)
    scores = model.novelty(X, timestamps=stamps)
    if not scores[labels >= 0].all():
        # Some have been learned, and the oddest of those are each a micro-cluster.
        min_count = int(np.clip(model.n_windows_ // 10, 2, _COMPANY))
        scores = model.novelty(X, timestamps=stamps, min_count=min_count)
    if is_by_clock and (times is None or stamps is not None):
        times = model.find_windows(X, timestamps=stamps).starts
    return labels, scores, times


@dataclass(kw_only=True, eq=False, repr=False)
class TimelineDisplay(Display):
    """States and their surprise, or windows' clusters and their novelty, over time.

    A long stream is thinned to what can be seen. Every state's visits and the peaks
    of surprise remain, however brief.

    Parameters
    ----------
    times : ndarray of shape (n_steps,)
        Numbers, dates or durations, in order.
    labels : ndarray of shape (n_steps,)
    scores : ndarray of shape (n_steps,)
    axis_labels : list of three str
        What the times, labels and scores are.
    zone : tzinfo or str, default=None
        The time zone in which to write dates, which are given in UTC.

    Attributes
    ----------
    labels_ : matplotlib PathCollection
        Its heights are ranks among the labels present, which the ticks name.
    scores_ : matplotlib Line2D
    axes_ : ndarray of two matplotlib Axes
    ax_ : matplotlib Axes
        The upper panel.
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skstream import EMM
    >>> from skstream.datasets import make_markov_stream
    >>> from skstream.plotting import TimelineDisplay
    >>> X, _ = make_markov_stream(200, random_state=0)
    >>> TimelineDisplay.from_estimator(EMM(5.0).fit(X)).axes_[1].get_ylabel()
    'surprise (bits)'
    """

    times: Rows
    labels: Ints
    scores: Floats
    axis_labels: list[str]
    zone: Any = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Table = None, *, times: Table = None, ax: Axes = None
    ) -> Self:
        """Draw the latest chunk that a model learned, or what it makes of X.

        Parameters
        ----------
        estimator : EMM, TemporalClusterer or FBPCluStream
            Or a Pipeline or search that ends in one.
        X : array-like of shape (n_samples, n_features), default=None
            Rows to label and score, without learning them. By default, the labels of
            the latest call and the `surprise_` or `novelty_` before they were learned.
            If some window of X has been learned, novelty is measured to the nearest
            five learned windows, so that the odd ones still stand out.
        times : array-like, default=None
            A number, date or duration for each row or each window. By default the
            index of X if it is such and in order, or the times at which windows began;
            else rows or windows are numbered.
        ax : matplotlib Axes, or two of them, default=None
        """
        kind = "EMM, TemporalClusterer or FBPCluStream"
        model, rows, *_ = read_source(estimator, X, "cluster_centers_", kind)
        n_rows = count_rows(getattr(model, "labels_", ()) if X is None else rows)
        if times is None and X is not None and count_rows(X) == n_rows:
            times = _own_times(X)
        first, stride = 0, 1
        if hasattr(model, "predict_windows"):
            names = ["window", "cluster", "novelty"]
            stride = model.cluster_centers_.shape[2]
            if X is None:
                labels, scores = model.window_labels_, model.novelty_
                first = model.n_windows_ - len(labels)
                times = model.window_starts_ if times is None else times
            else:
                labels, scores, times = _ask_about_windows(model, rows, times)
        elif hasattr(model, "surprise_"):
            names = ["row", "state", "surprise (bits)"]
            if X is None:
                labels, scores = model.labels_, model.surprise_
            else:
                labels, scores = model.predict(rows), model.surprise(rows)
        else:
            raise ValueError(
                f"estimator must be an {kind}; got {type(model).__name__}."
            )
        if not len(labels):
            where = "The model's latest call" if X is None else "X"
            raise ValueError(f"{where} has no labelled {names[0]}. Pass an X that has.")

        at, zone = first + np.arange(len(labels)), None
        if times is not None:
            at, zone = _step_times(times, n_rows, len(labels), stride)
            names[0] = str(getattr(times, "name", None) or "time")
        return cls(
            times=at, labels=labels, scores=scores, axis_labels=names, zone=zone
        ).plot(ax)

    def plot(self, ax: Axes = None) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib Axes, or two of them, default=None
            One is divided into two panels.
        """
        upper, lower = self._panels(ax, 2, 1, (7.5, 2.4))
        lower.sharex(upper)
        axis = TimeAxis(self.times, self.axis_labels[0], self.zone)
        times = axis(self.times)
        bins = _bins(times)
        present, ranks = np.unique(self.labels, return_inverse=True)
        steps = np.unique(bins * len(present) + ranks, return_index=True)[1]
        self.labels_ = upper.scatter(
            times[steps],
            ranks[steps],
            c=cluster_colors(self.labels[steps]),
            marker="|",
            s=np.clip(100 / len(present), 3.5, 14) ** 2,
            linewidths=np.clip(350 / len(times), 0.8, 5),
            rasterized=True,
        )
        upper.set_ylim(-0.6, len(present) - 0.4)
        name_ticks(upper.yaxis, [i if i >= 0 else "none" for i in present], most=10)
        steps = _extremes(self.scores, bins)
        (self.scores_,) = lower.plot(
            times[steps],
            self.scores[steps],
            color=INK,
            linewidth=0.7,
            marker="." if len(steps) <= 50 else "",
        )
        if times.dtype.kind in "iu":
            whole_ticks(lower.xaxis)
        axis.set_ticks(lower)
        upper.tick_params(labelbottom=False)
        label_axes(upper, "", self.axis_labels[1])
        label_axes(lower, axis.label, self.axis_labels[2])
        return self
