"""Recalibration: multiply f(z) by g(F(z)), where g is the density of held-out PIT values.

If g were known exactly, the new PIT values would be uniform. It is estimated as a short series
of Legendre polynomials, whose length cross-validation picks: length 0 leaves f alone.
"""

import numpy as np
from numpy.polynomial import legendre

from cdesb_dask.compiled import kernel
from cdesb_dask.grid import normalize

_MAX_ORDER = 6
_FOLDS = 10
_KNOTS = np.linspace(0, 1, 257)
_MIN_FACTOR = 0.05


def fit_recalibration(pit: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """Return g at even knots from 0 to 1, or None unless it helps on rows that it did not see."""
    basis, share = _polynomials(pit), weight / weight.sum()
    fold = np.arange(len(pit)) % _FOLDS
    # Each row's gain in squared error of g over a flat g, as terms are added.
    gains = np.empty_like(basis)
    for held_out in (fold == number for number in range(_FOLDS)):
        others = share[~held_out] @ basis[~held_out] / max(share[~held_out].sum(), 1e-300)
        gains[held_out] = np.cumsum(2 * others * basis[held_out] - others**2, axis=1)
    gain = share @ gains
    error = np.sqrt(share**2 @ (gains - gain) ** 2)
    order = 1 + int(np.argmax(gain - error))
    if gain[order - 1] <= error[order - 1]:
        return None
    factors = 1 + _polynomials(_KNOTS)[:, :order] @ (share @ basis)[:order]
    return np.maximum(factors, _MIN_FACTOR).astype(np.float32)


def recalibrate(pdf: np.ndarray, z: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply g to normalised (n, m) float32 densities on an even grid, in place."""
    _multiply(pdf, np.float32(z[1] - z[0]), factors)
    return normalize(pdf, z)


def _polynomials(pit: np.ndarray) -> np.ndarray:
    """Return (n, orders) polynomials from order 1 up, orthonormal on [0, 1]."""
    norms = np.sqrt(2 * np.arange(1, _MAX_ORDER + 1) + 1)
    return legendre.legvander(2 * pit - 1, _MAX_ORDER)[:, 1:] * norms


@kernel
def _multiply(pdf: np.ndarray, step: np.float32, factors: np.ndarray) -> None:
    last = np.float32(len(factors) - 1)
    knots_per_height = last * step / np.float32(2)
    for row in range(len(pdf)):
        position, previous = np.float32(0), -pdf[row, 0]
        for node in range(pdf.shape[1]):
            position += (previous + pdf[row, node]) * knots_per_height
            previous = pdf[row, node]
            knot = np.uint32(min(position, last - np.float32(1)))
            slope = factors[knot + np.uint32(1)] - factors[knot]
            pdf[row, node] *= factors[knot] + slope * (position - np.float32(knot))
