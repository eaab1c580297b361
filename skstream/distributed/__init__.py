"""Fitting and prediction on Dask arrays and frames. Needs the `dask` extra."""

from ._fit import fit
from ._predict import predict

__all__ = ["fit", "predict"]
