"""The QQ curve of PIT values, and the chi-square test of its increments."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from cdesb_dask.diagnostics.ecdf import Ecdf, Significance, simulated_p_value
from cdesb_dask.diagnostics.sums import effective_size
from cdesb_dask.errors import InputError

QQ_BINS = 100

_FEWEST_EXPECTED = 5


@dataclass(frozen=True)
class Curve:
    """Observed against nominal shares of galaxies; calibrated densities lie on the diagonal.

    nominal, observed: (k,) shares, from 0 to 1.
    error: (k,) the standard deviation of `observed` for calibrated densities.
    chi_square: the test of the whole curve.
    """

    nominal: np.ndarray
    observed: np.ndarray
    error: np.ndarray
    chi_square: Significance

    @staticmethod
    def of(inner: np.ndarray, ecdf: Ecdf, seed: int) -> "Curve":
        """Join (0, 0) to (1, 1) through evenly spaced points, and test `ecdf` in as many bins."""
        nominal = np.linspace(0, 1, len(inner) + 2)
        error = np.sqrt(nominal * (1 - nominal) / ecdf.size)
        return Curve(nominal, np.r_[0, inner, 1], error, _chi_square(ecdf, len(inner) + 1, seed))


def qq_curve(
    pit: ArrayLike, weights: ArrayLike | None = None, *, bins: int = QQ_BINS, seed: int = 0
) -> Curve:
    """Return the share of (n,) PIT values below each edge of `bins` equal bins, and its test."""
    if not isinstance(bins, int | np.integer) or bins < 2:
        raise InputError(f"bins must be a whole number of at least 2, not {bins!r}.")
    return qq_curve_of(Ecdf.of(pit, weights), bins, seed)


def qq_curve_of(ecdf: Ecdf, bins: int, seed: int) -> Curve:
    return Curve.of(_below_inner_edges(ecdf, bins), ecdf, seed)


def _below_inner_edges(ecdf: Ecdf, bins: int) -> np.ndarray:
    return ecdf.below(np.arange(1, bins) / bins)


def _chi_square(ecdf: Ecdf, bins: int, seed: int) -> Significance:
    shares = np.diff(_below_inner_edges(ecdf, bins), prepend=0, append=1)
    statistic = float(_pearson(shares, ecdf.size))
    if ecdf.is_asymptotic and ecdf.size >= _FEWEST_EXPECTED * bins:
        return Significance(statistic, float(chdtrc(bins - 1, statistic)))
    values, weights = ecdf.null_samples(seed)
    # One bincount serves every sample, since each has its own run of bins.
    index = (values * bins).astype(np.intp) + bins * np.arange(len(values))[:, None]
    mass = np.bincount(index.ravel(), np.tile(weights, len(values)), bins * len(values))
    simulated = _pearson(mass.reshape(-1, bins) / weights.sum(), effective_size(weights))
    return Significance(statistic, simulated_p_value(statistic, simulated))


def _pearson(shares: np.ndarray, size: float) -> np.ndarray:
    expected = 1 / shares.shape[-1]
    return size * ((shares - expected) ** 2).sum(axis=-1) / expected
