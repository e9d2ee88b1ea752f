"""Recalibration: multiply each density by a smooth factor, learned from held-out galaxies.

    f̃(z|x) ∝ f(z|x) (1 + Σ cⱼ hⱼ(z))

Each term hⱼ has a mean of zero if the densities are right, so its mean over held-out galaxies says
how much of it is missing. The cⱼ are ridge estimates from those means. There are six terms.

- Four are Legendre polynomials of the probability integral transform (PIT), F(z). They correct a
  density's location, width, skew and tails. They are the terms of Neyman's (1937) smooth test.
- Two are the residual z − z_mean, alone and times z_mean. They correct a bias that varies with
  redshift.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.grid import normalize, running_integral, trapezoid_weights
from cdesb_dask.numerics.risk import weight_shares

_ORDER = 4  # the usual order of the smooth test; `_multiply` is written for it
_NORMS = np.sqrt(2 * np.arange(_ORDER + 1) + 1)  # give the polynomials a variance of 1
_FOLDS = 10  # of the cross-validation, by convention

# The remaining values are judgements, made with the benchmarks sdss, des and dc2 in view.
_PRIOR_WIDTH = 0.04  # of each coefficient; with few galaxies, the coefficients shrink to zero
_MAX_TREND = 2.5  # standard deviations of z_mean; beyond them, the bias is taken to be constant
_MIN_FACTOR = np.float32(0.2)
_MAX_FACTOR = np.float32(3)


@dataclass(frozen=True)
class Recalibration:
    """The factor polynomial(2 F(z) - 1) + tilt × (z - z_mean).

    Attributes
    ----------
    polynomial : (5,)
        The coefficients, from the constant up.
    anchors, tilts : (2,)
        Two values of z_mean, and the tilt at each. It is linear between them, and constant beyond.
    """

    polynomial: np.ndarray
    anchors: np.ndarray
    tilts: np.ndarray

    def apply(self, pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Recalibrate normalised (n, m) float32 densities on an even grid, in place."""
        means = pdf @ (trapezoid_weights(z) * z).astype(np.float32)
        tilts = np.interp(means, self.anchors, self.tilts).astype(np.float32)
        _multiply(pdf, z.astype(np.float32), self.polynomial.astype(np.float32), means, tilts)
        return normalize(pdf, z)


def fit_recalibration(
    pit: np.ndarray,
    z_mean: np.ndarray,
    redshift: np.ndarray,
    weight: np.ndarray,
    galaxy: np.ndarray | None = None,
) -> Recalibration | None:
    """Fit to held-out galaxies. Return None unless it raises the cross-validated log score.

    All arguments are (n,). Rows with the same `galaxy` number are imputations of one galaxy: they
    stay in one fold, and count as one in the effective sample size.
    """
    _, galaxy = np.unique(np.arange(len(pit)) if galaxy is None else galaxy, return_inverse=True)
    share = weight_shares(weight)
    terms, (center, spread, scatter) = _terms(pit, z_mean, redshift, share)
    if _cross_validated_gain(terms, share, galaxy) <= 0:
        return None

    *shape, bias, bias_trend = _coefficients(terms, share, galaxy)
    polynomial = legendre.leg2poly(np.array([1, *shape]) * _NORMS)
    polynomial = np.pad(polynomial, (0, _ORDER + 1 - len(polynomial)))  # zeros were trimmed
    ends = np.array([-_MAX_TREND, _MAX_TREND])
    return Recalibration(
        polynomial, anchors=center + spread * ends, tilts=(bias + bias_trend * ends) / scatter
    )


def smooth_test(
    pit: np.ndarray,
    z_mean: np.ndarray,
    redshift: np.ndarray,
    weight: np.ndarray,
    galaxy: np.ndarray,
) -> float:
    """Return the p-value of all six terms having a mean of 0, so that nothing needs recalibrating.

    The arguments are those of `fit_recalibration`.
    """
    from scipy.special import chdtrc  # slow to import, and a prediction does not need it

    _, galaxy = np.unique(galaxy, return_inverse=True)
    share = weight_shares(weight)
    terms, _ = _terms(pit, z_mean, redshift, share)
    by_galaxy = np.array([np.bincount(galaxy, share * term) for term in terms.T])
    means = by_galaxy.sum(axis=1)
    chi_square = means @ np.linalg.lstsq(by_galaxy @ by_galaxy.T, means)[0]
    return float(chdtrc(len(means), chi_square))


def _terms(
    pit: np.ndarray, z_mean: np.ndarray, redshift: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, tuple[float, float, float]]:
    """Return the (n, 6) terms, and their units: z_mean's centre and spread, and z's scatter."""
    residual = redshift - z_mean
    scatter = np.sqrt(share @ residual**2) + 1e-9
    center = share @ z_mean
    spread = np.sqrt(share @ (z_mean - center) ** 2) + 1e-9
    trend = np.clip((z_mean - center) / spread, -_MAX_TREND, _MAX_TREND)
    polynomials = legendre.legvander(2 * pit - 1, _ORDER) * _NORMS
    terms = np.column_stack([polynomials[:, 1:], residual / scatter, trend * residual / scatter])
    return terms, (center, spread, scatter)


def _cross_validated_gain(terms: np.ndarray, share: np.ndarray, galaxy: np.ndarray) -> float:
    """Return the weighted mean log factor at the true redshifts, each fitted without its fold."""
    fold = galaxy % _FOLDS
    factors = np.empty(len(terms))
    for number in range(_FOLDS):
        held_out = fold == number
        coefficients = _coefficients(terms[~held_out], share[~held_out], galaxy[~held_out])
        factors[held_out] = 1 + terms[held_out] @ coefficients
    return share @ np.log(np.clip(factors, _MIN_FACTOR, _MAX_FACTOR))


def _coefficients(terms: np.ndarray, share: np.ndarray, galaxy: np.ndarray) -> np.ndarray:
    """Return the posterior mean of the cⱼ, given (n, 6) terms and a Gaussian prior about zero."""
    share = share / share.sum()
    inverse_effective_size = (np.bincount(galaxy, share) ** 2).sum()  # Kish's, over galaxies
    ridge = inverse_effective_size / _PRIOR_WIDTH**2 * np.eye(terms.shape[1])
    return np.linalg.solve((terms.T * share) @ terms + ridge, share @ terms)


@kernel
def _multiply(
    pdf: np.ndarray, z: np.ndarray, polynomial: np.ndarray, means: np.ndarray, tilts: np.ndarray
) -> None:
    """Multiply (n, m) densities by their factors in place, given their (n,) means and tilts."""
    c0, c1, c2, c3, c4 = polynomial
    steps = z[1:] - z[:-1]
    workspace = np.zeros((2, len(z) + 8), np.float32)
    for row in range(len(pdf)):
        f = pdf[row]
        mean = means[row]
        tilt = tilts[row]
        twice_cdf = running_integral(f, steps, workspace)  # whole steps, where it expects halves
        for node in range(len(z)):
            u = twice_cdf[node] - np.float32(1)
            factor = c0 + u * (c1 + u * (c2 + u * (c3 + u * c4))) + tilt * (z[node] - mean)
            f[node] *= min(max(factor, _MIN_FACTOR), _MAX_FACTOR)
