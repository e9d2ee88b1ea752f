"""The part of a density that lies where the spectra do not reach, as one small network.

`templates/` computes that part, g(z|x) = u Q, whose integral s(x) is at most 1. A network learns
it, so that a model predicts without any template:

    p(z|x) = (1 - s) P(z|x) + g(z|x).

A mixture network's density has the integral 1, so it is taught the rest, 1 - s, as a peak at a
redshift far below the grid. The Gaussians that it puts there are then left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cdesb_dask.density.gaussians import add_gaussians
from cdesb_dask.density.mdn import MixtureNetworks
from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.grid import normalize, trapezoid_weights
from cdesb_dask.numerics.splines import hat_basis

_REST_DISTANCE, _REST_WIDTH = 0.5, 0.05  # of that peak from the grid, in lengths of the grid
_NETWORK = MixtureNetworks(1, n_layers=3, n_components=7, n_steps=2500, weight_power=1.0)
_TRAINING_ROWS = 150_000
_KNOT_LEVELS = (0.03, 0.2, 0.4, 0.6, 0.8, 0.97)  # quantiles of the survey's magnitudes


@dataclass(frozen=True)
class GapDensity:
    """network: gives g.

    magnitudes, shares: at (k,) magnitudes in the reference band, the (k, m) fraction of the
        survey's galaxies at each node of the grid that is due to g.
    """

    network: MixtureNetworks
    magnitudes: np.ndarray
    shares: np.ndarray

    @staticmethod
    def learn(
        x: np.ndarray, probabilities: np.ndarray, edges: np.ndarray, z: np.ndarray, seed: int
    ) -> "GapDensity":
        """Learn g from (n, inputs), and its (n, cells) probabilities between (cells + 1,) edges."""
        random, totals = np.random.default_rng(seed), probabilities.sum(axis=1)
        # Few galaxies are in a gap, so they come up more often. That leaves g(z|x) as it is.
        chances = totals + totals.mean()
        rows = random.choice(len(x), _TRAINING_ROWS, p=chances / chances.sum())
        cumulative = np.cumsum(probabilities, axis=1, dtype="f4")[rows, :-1]
        cells = (cumulative < (random.random(len(rows)) * totals[rows])[:, None]).sum(axis=1)
        in_gap = random.uniform(edges[cells], edges[cells + 1])
        rest = z[0] - np.ptp(z) * random.normal(_REST_DISTANCE, _REST_WIDTH, len(rows))
        network = _NETWORK.unfitted(seed=seed).set_params(z_=z)
        network.fit(
            np.vstack([x[rows]] * 2),
            np.concatenate([in_gap, rest]),
            np.concatenate([totals[rows], (1 - totals[rows]).clip(0)]),
        )
        return GapDensity(network, np.zeros(1), np.zeros((1, len(z)), "f4"))

    def with_shares(self, x: np.ndarray, pdf: np.ndarray, magnitude: np.ndarray) -> "GapDensity":
        """Measure `shares` on a survey sample: its inputs, (n, m) densities P and magnitudes."""
        knots = np.quantile(magnitude, _KNOT_LEVELS) + 1e-4 * np.arange(len(_KNOT_LEVELS))
        hats = hat_basis(magnitude, knots).T
        in_gap, totals = self._predict(x)
        from_gap = hats @ in_gap
        shares = from_gap / (from_gap + hats @ ((1 - totals)[:, None] * pdf) + 1e-12)
        return replace(self, magnitudes=knots, shares=shares.astype("f4"))

    def apply(self, pdf: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return p, given (n, m) densities P and their (n, inputs)."""
        in_gap, totals = self._predict(x)
        in_gap += (1 - totals).clip(1e-6)[:, None] * pdf
        return normalize(in_gap, self.network.z_)

    def template_share(self, pdf: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        """Return (n,) the part of each of (n, m) densities p that rests on templates.

        It is ∫ p(z|x) shares(z, m) dz, which a distilled model can compute as well as any other.
        """
        place = np.interp(magnitude, self.magnitudes, np.arange(len(self.magnitudes)))
        return _interpolated_products(pdf, self._weighted_shares, place).clip(0, 1)

    @cached_property
    def _weighted_shares(self) -> np.ndarray:
        return np.ascontiguousarray(self.shares * trapezoid_weights(self.network.z_), "f4")

    def _predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g as (n, m) float32 densities on the grid, and their (n,) integrals."""
        z = self.network.z_
        shares, means, widths = self.network.gaussians(x).astype("f4").mT
        shares = shares * (means > z[0] - np.ptp(z) * _REST_DISTANCE / 4)
        widths = np.hypot(widths, np.float32((z[1] - z[0]) / 2))  # or the grid could miss one
        parts = (np.ascontiguousarray(values) for values in (means, widths, shares))
        in_gap = add_gaussians(np.zeros((len(x), len(z)), "f4"), z, *parts)
        return in_gap, (in_gap @ trapezoid_weights(z).astype("f4")).clip(0, 1)


@kernel
def _interpolated_products(pdf: np.ndarray, table: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return the dot product of each of (n, m) rows with a (k, m) table at a fractional row."""
    products = np.empty(len(pdf), np.float32)
    for row in range(len(pdf)):
        below = int(place[row]) if place[row] > 0 else 0  # NaN must not become an index
        above = min(below + 1, len(table) - 1)
        part = np.float32(place[row] - below)
        total = np.float32(0)
        for node in range(pdf.shape[1]):
            low = table[below, node]
            total += pdf[row, node] * (low + part * (table[above, node] - low))
        products[row] = total
    return products
