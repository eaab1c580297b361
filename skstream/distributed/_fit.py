"""Fitting on Dask collections."""

from typing import Any, TypeVar

from .._core.base import PartitionedEstimator
from ._dask import DaskPartitions, has_cluster, read_collection

Estimator = TypeVar("Estimator", bound=PartitionedEstimator)


def fit(estimator: Estimator, data: Any, *, persist: bool | None = None) -> Estimator:
    """Fit an estimator on a Dask array or frame. Only summaries reach the client.

    Parameters
    ----------
    estimator : EMM, SplineTrajectoryKMeans, EMGaussianMixture, BFR or FBPCluStream
        Fitted afresh and in place. If the fit fails, it is left as it was.
    data : Dask array or frame of shape (n_samples, n_features)
        Partitions may be empty. For `EMM`, each holds whole sequences.
    persist : bool, default=None
        Keep the partitions in memory between passes instead of computing them again.
        By default they are kept on a `distributed` cluster, whose workers spill to
        disk, and not under a local scheduler, where they may outgrow the memory.

    Returns
    -------
    estimator
        An ordinary fitted estimator, whose `labels_` is empty: see `predict`.

    Examples
    --------
    >>> import dask.array as da
    >>> from skstream import BFR, distributed
    >>> X = da.repeat(da.from_array([[0.0], [10.0]]), 500, axis=0).rechunk(250)
    >>> distributed.fit(BFR(2, random_state=0), X).cluster_counts_
    array([500., 500.])
    """
    if not isinstance(estimator, PartitionedEstimator):
        raise ValueError(
            "estimator must be EMM, SplineTrajectoryKMeans, EMGaussianMixture, BFR or "
            f"FBPCluStream; got {type(estimator).__name__}. For a pipeline, apply its "
            "transformers with map_blocks or map_partitions and fit its last step. "
            "Anything with partial_fit can take the partitions through fit_stream."
        )
    if persist not in (None, True, False):
        raise ValueError(f"persist must be None, True or False; got {persist!r}.")
    parts, _ = read_collection(data)
    keep = has_cluster() if persist is None else persist
    return estimator.fit_partitions(DaskPartitions(parts, keep))
