"""Estimators of p(z|x), one to a file. Importing one enters it in `DENSITY_ESTIMATORS`."""

from cdesb_dask.density import kernn, local_linear, mdn, nn, series
from cdesb_dask.density.base import DENSITY_ESTIMATORS, DensityEstimator

__all__ = ["DENSITY_ESTIMATORS", "DensityEstimator", "kernn", "local_linear", "mdn", "nn", "series"]
