"""The moments of one bin's N(z), and the curve nearest to its stacked N(z) with given moments.

With μ, σ and S the mean, standard deviation and cumulative distribution of the stacked N(z), s(z),
the moments are the means of the basis functions

    t(z) = (u, u², cos πS(z), cos 2πS(z), … cos 6πS(z)),     u = (z - μ) / σ.

Among the curves with given moments, the nearest to s in the χ² distance ∫ (N - s)² / s dz is

    N(z) = s(z) max(1 + λ₀ + λ·t(z), a small floor),

where the Lagrange multipliers λ minimise a convex function, the dual. This is the calibration
estimator of survey sampling, in its truncated linear form (Deville & Särndal 1992, JASA 87, 376).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cdesb_dask.numerics import grid
from cdesb_dask.tomography.calibrators import Calibrators

N_COSINES = 6  # a judgement: structure finer than a sixth of a bin's galaxies is not corrected
N_MOMENTS = 2 + N_COSINES
_FREQUENCIES = np.pi * np.arange(1, N_COSINES + 1)

# Ridge penalties on the multipliers of the area, the mean, u² and the cosines. The first two are
# met exactly. The others give way a little where no positive curve could meet them. A judgement.
_RIDGE = np.array([1e-9, 1e-9, 1e-3] + [3e-3] * N_COSINES)
# No part of the stacked N(z) is scaled by less, so that a curve stays positive. A judgement.
_LEAST_FACTOR = 0.02
# Newton's method takes under ten steps, unless no curve comes near the moments, as for one galaxy.
_MOST_STEPS = 60
_TOLERANCE = 1e-7  # of the moments
_SMALLEST_STEP = 1e-10  # as a share of Newton's
# The typical error of a catastrophic outlier, in ln(1 + z): twice the conventional bound of one.
_OUTLIER_ERROR = 0.3


@dataclass(frozen=True)
class MomentBasis:
    """The basis functions that belong to an (m,) stacked N(z), of area 1, on the (m,) grid `z`."""

    z: np.ndarray
    stacked: np.ndarray

    @cached_property
    def mass(self) -> np.ndarray:
        """(m,) the probability at each node of the grid."""
        return self.stacked * grid.trapezoid_weights(self.z)

    @cached_property
    def mean(self) -> float:
        return float(self.mass @ self.z)

    @cached_property
    def width(self) -> float:
        """The standard deviation of the stacked N(z), kept above 0."""
        return float(np.sqrt(self.mass @ (self.z - self.mean) ** 2) + 1e-9)

    @property
    def covariance(self) -> np.ndarray:
        """(moments, moments) the covariance of t(z) for one galaxy drawn from the stacked N(z)."""
        return np.cov(self.at(self.z).T, aweights=self.mass, ddof=0)

    @property
    def outlier(self) -> np.ndarray:
        """(moments,) what a galaxy adds if it is a catastrophic outlier, on either side."""
        # On a short grid it can be off by no more than a redshift that is drawn at random.
        at_random = np.sqrt(np.mean((self.z - self.mean) ** 2))
        error = min(_OUTLIER_ERROR * (1 + self.mean), at_random)
        return np.eye(N_MOMENTS)[1] * (error / self.width) ** 2

    def at(self, redshift: np.ndarray) -> np.ndarray:
        """Return t(z), (n, moments), at (n,) redshifts."""
        standardized = (redshift - self.mean) / self.width
        return np.column_stack([standardized, standardized**2, self._cosines(redshift)])

    def first_two(self, z_mean: np.ndarray, z_std: np.ndarray) -> np.ndarray:
        """Return the (n, 2) means of u and of u² over densities of these (n,) means and widths."""
        standardized = (z_mean - self.mean) / self.width
        return np.column_stack([standardized, standardized**2 + (z_std / self.width) ** 2])

    def residuals(self, calibrators: Calibrators) -> np.ndarray:
        """Return (n, moments): t at each calibrator's redshift, less its mean over the density."""
        first_two = self.first_two(calibrators.z_mean, calibrators.z_std)
        n_quantiles = calibrators.quantiles.shape[1]
        cosines = sum(map(self._cosines, calibrators.quantiles.T)) / n_quantiles
        return self.at(calibrators.redshift) - np.column_stack([first_two, cosines])

    def curves(self, corrections: np.ndarray) -> np.ndarray:
        """Return (k, m) curves whose first j moments exceed the stacked ones by (k, j) amounts."""
        # A constant function leads the basis, with a correction of 0, to keep the area at 1.
        basis = np.column_stack([np.ones(len(self.z)), self.at(self.z)[:, : corrections.shape[1]]])
        targets = self.mass @ basis + np.column_stack([np.zeros(len(corrections)), corrections])

        multipliers = _Dual(basis, self.mass, _RIDGE[: basis.shape[1]]).minima(targets)
        return grid.normalize(self.stacked * _factors(multipliers @ basis.T), self.z)

    def completed(self, first_two: np.ndarray) -> np.ndarray:
        """Return the (k, moments) corrections that (k, 2) bring about, if the cosines are free."""
        masses = self.curves(first_two) * grid.trapezoid_weights(self.z)
        return (masses - self.mass) @ self.at(self.z)

    def _cosines(self, redshift: np.ndarray) -> np.ndarray:
        cumulative = np.cumsum(self.mass) - self.mass / 2
        return np.cos(np.interp(redshift, self.z, cumulative)[:, None] * _FREQUENCIES)


def _factors(linear: np.ndarray) -> np.ndarray:
    """Return what the stacked N(z) is scaled by, given λ₀ + λ·t(z)."""
    return np.maximum(1 + linear, _LEAST_FACTOR)


@dataclass(frozen=True)
class _Dual:
    """The convex function that the multipliers minimise, for an (m, b) basis and (m,) mass.

    ridge: (b,) the penalties on the multipliers.
    """

    basis: np.ndarray
    mass: np.ndarray
    ridge: np.ndarray

    def minima(self, targets: np.ndarray) -> np.ndarray:
        """Return the (k, b) multipliers for (k, b) moments, by Newton's method with halved steps.

        All are found at once. SciPy would take them one by one, for half of a small fit's time.
        """
        n_functions = self.basis.shape[1]
        products = (self.basis[:, :, None] * self.basis[:, None, :]).reshape(len(self.basis), -1)
        multipliers = np.zeros(targets.shape)
        unsolved = np.arange(len(targets))
        for _ in range(_MOST_STEPS):
            start, wanted = multipliers[unsolved], targets[unsolved]
            factors = _factors(start @ self.basis.T)
            gradients = (self.mass * factors) @ self.basis + self.ridge * start - wanted
            mass_above_floor = self.mass * (factors > _LEAST_FACTOR)
            hessians = (mass_above_floor @ products).reshape(-1, n_functions, n_functions)
            steps = np.linalg.solve(hessians + np.diag(self.ridge), gradients[..., None])[..., 0]
            multipliers[unsolved] = self._descend(start, steps, wanted)
            unsolved = unsolved[np.abs(gradients).max(axis=1) > _TOLERANCE]
            if not len(unsolved):
                break
        return multipliers

    def _descend(self, start: np.ndarray, steps: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Take each of the (k, b) steps, halved until it does not raise the function."""
        reached, before = start.copy(), self._values(start, targets)
        trying, share = np.arange(len(start)), 1.0
        while len(trying) and share > _SMALLEST_STEP:
            trial = start[trying] - share * steps[trying]
            is_lower = self._values(trial, targets[trying]) <= before[trying] + _TOLERANCE**2
            reached[trying[is_lower]] = trial[is_lower]
            trying, share = trying[~is_lower], share / 2
        return reached

    def _values(self, multipliers: np.ndarray, targets: np.ndarray) -> np.ndarray:
        linear = multipliers @ self.basis.T
        factors = _factors(linear)
        integrals = (factors * (1 + linear - factors / 2)) @ self.mass
        return integrals + np.vecdot(multipliers, self.ridge * multipliers / 2 - targets)
