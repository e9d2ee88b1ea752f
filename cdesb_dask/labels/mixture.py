"""A density of each galaxy's redshift, as a Gaussian mixture in t = ln(1 + z).

    p(t) = Σ_k w_k N(t; μ_k, σ_k²)

The same form serves as the prior, which a mixture density network (Bishop 1994, "Mixture density
networks", report NCRG/94/004) predicts from the photometry, and as the posterior given a label.
The variable is t because in it a misidentified line is a fixed offset, and an error that grows
as 1 + z has a fixed width.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

# Numerical guards. A density never underflows to 0, and a sample never overflows exp(t).
_MAX_SQUARED_SIGMAS = 120
_MAX_ABS_LOG_Z = 5.0

# For `recalibrated`: the broad component's width in t (judgement), and the weights of that and the
# bandwidths, in units of each density's standard deviation, among which maximum likelihood chooses.
_BROAD_WIDTH = 0.25
_BROAD_WEIGHTS = np.geomspace(1e-4, 0.2, 30)
_BANDWIDTHS = (0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)
_MOST_CALIBRATORS = 30_000  # bounds the time that two parameters take


def gaussian(residual: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return the density at `residual` of a Gaussian of mean 0 and standard deviation `width`."""
    squared_sigmas = np.minimum((residual / width) ** 2, _MAX_SQUARED_SIGMAS)
    return np.exp(-0.5 * squared_sigmas) / (width * (2 * np.pi) ** 0.5)


@dataclass(frozen=True)
class RedshiftMixture:
    """Densities of ln(1 + z) for n galaxies, each a mixture of k Gaussians.

    Attributes
    ----------
    weights : (n, k) array
        The components' weights, which add up to 1 along each row.
    means, widths : (n, k) arrays
        Their means and standard deviations, in ln(1 + z).
    """

    weights: np.ndarray
    means: np.ndarray
    widths: np.ndarray

    def __getitem__(self, rows: np.ndarray | slice) -> "RedshiftMixture":
        return RedshiftMixture(self.weights[rows], self.means[rows], self.widths[rows])

    def pdf(self, log_z: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the (n,) densities of (n,) values that are measured with a Gaussian `error`."""
        widths = np.hypot(self.widths, np.reshape(error, (-1, 1)))
        return (self.weights * gaussian(log_z[:, None] - self.means, widths)).sum(axis=1)

    def cdf(self, log_z: np.ndarray) -> np.ndarray:
        """Return the (n,) probabilities that ln(1 + z) is less than these (n,) values."""
        return (self.weights * ndtr((log_z[:, None] - self.means) / self.widths)).sum(axis=1)

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Turn (2, n, d) uniform numbers into (n, d) samples of ln(1 + z).

        `uniform[0]` picks the component, and `uniform[1]` the quantile within it.
        """
        component = np.zeros(uniform.shape[1:], int)
        for cumulative_weight in np.cumsum(self.weights, axis=1)[:, :-1].T:
            component += uniform[0] > cumulative_weight[:, None]
        means = np.take_along_axis(self.means, component, axis=1)
        widths = np.take_along_axis(self.widths, component, axis=1)
        return np.clip(means + widths * ndtri(uniform[1]), -_MAX_ABS_LOG_Z, _MAX_ABS_LOG_Z)

    def recalibrated(self, log_z: np.ndarray, is_exact: np.ndarray) -> "RedshiftMixture":
        """Smooth the densities and give them tails, as far as best fits held-out exact redshifts.

        A network that trains on few galaxies puts narrow peaks at their redshifts, and any network
        has too little in its tails. A right label that falls between the peaks or in a tail would
        be taken for a wrong one.

        Both arguments are (n,), and `log_z` is read only where `is_exact`.
        """
        rows = np.flatnonzero(is_exact)
        rows = rows[:: 1 + len(rows) // _MOST_CALIBRATORS]
        known, truth = self[rows], log_z[rows]
        broad_pdf = gaussian(truth[:, None] - known._mean, _BROAD_WIDTH)
        log_likelihoods = []
        for bandwidth in _BANDWIDTHS:
            pdf = known._smoothed(bandwidth).pdf(truth)[:, None]
            log_likelihoods.append(np.log(pdf + _BROAD_WEIGHTS * (broad_pdf - pdf)).sum(axis=0))
        best_bandwidth, best_weight = divmod(int(np.argmax(log_likelihoods)), len(_BROAD_WEIGHTS))

        smooth = self._smoothed(_BANDWIDTHS[best_bandwidth])
        mean, broad_weight = self._mean, _BROAD_WEIGHTS[best_weight]
        return RedshiftMixture(
            weights=np.hstack(
                [(1 - broad_weight) * smooth.weights, np.full_like(mean, broad_weight)]
            ),
            means=np.hstack([smooth.means, mean]),
            widths=np.hstack([smooth.widths, np.full_like(mean, _BROAD_WIDTH)]),
        )

    @property
    def _mean(self) -> np.ndarray:
        """(n, 1) the mean of each density."""
        return (self.weights * self.means).sum(axis=1, keepdims=True)

    def _smoothed(self, bandwidth: float) -> "RedshiftMixture":
        """Convolve each density with a Gaussian of this many times its standard deviation."""
        second_moments = (self.means - self._mean) ** 2 + self.widths**2
        deviation = np.sqrt((self.weights * second_moments).sum(axis=1, keepdims=True))
        return replace(self, widths=np.hypot(self.widths, bandwidth * deviation))
