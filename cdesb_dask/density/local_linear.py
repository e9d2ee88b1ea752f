"""Local-linear neighbours: slide each neighbour's redshift along a fitted plane, then smooth.

Neighbours lie to one side of a galaxy at the edge of the labeled set, which biases the plain
neighbour estimators there. The plane's slope takes that bias out.
"""

from dataclasses import dataclass

import numpy as np

from cdesb_dask.density.base import Problem
from cdesb_dask.density.gaussians import add_gaussians
from cdesb_dask.density.neighborhood import NeighborhoodEstimator
from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.estimator import Axis
from cdesb_dask.numerics.linear import solve_in_place

_REWEIGHTINGS = 2


@dataclass
class LocalLinear(NeighborhoodEstimator):
    """`smoothing` is the bandwidth over the neighbours' typical distance from their plane."""

    name = "local-linear"
    cost = 80.0
    n_neighbors: int = 64
    ridge: float = 0.002
    smoothing: float = 0.8
    weight_power: float = 0.0

    def draw(self, x: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
        shares = self.shares(neighbors)
        slid, scatter = _slide(
            self.x_[neighbors] - x[:, None], self.redshift_[neighbors], shares, self.ridge
        )
        widths = np.hypot(self.smoothing * scatter, (self.z_[1] - self.z_[0]) / 2)
        means = np.clip(slid, self.z_[0], self.z_[-1])
        return add_gaussians(self.blank(len(x)), self.z_, means.T, widths, shares.T)

    def search(self, problem: Problem) -> list[dict[str, Axis]]:
        return [
            {"n_neighbors": self.neighbor_axis(problem, 45, 180, 3)},
            {"ridge": Axis.geometric(2e-4, 0.02, 3, low=1e-5, high=10.0)},
            {"smoothing": Axis.geometric(0.5, 1.28, 3, low=0.05, high=5.0)},
            {"weight_power": Axis((0.0, 0.5, 1.0))},
        ]


@kernel
def _slide(
    offsets: np.ndarray, redshifts: np.ndarray, shares: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """From (n, k, d) offsets, return (n, k) slid redshifts and their (n,) scatter."""
    n_rows, k, d = offsets.shape
    slid, scatter = np.empty((n_rows, k)), np.empty(n_rows)
    columns, system = np.ones((d + 2, k)), np.empty((d + 1, d + 2))
    weights, misses = np.empty(k), np.empty(k)
    for row in range(n_rows):
        for i in range(k):
            weights[i], columns[d + 1, i] = shares[row, i], redshifts[row, i]
            for axis in range(d):
                columns[axis + 1, i] = offsets[row, i, axis]
        for _ in range(1 + _REWEIGHTINGS):
            _fit_plane(columns, weights, ridge, system)
            for i in range(k):
                slid[row, i] = redshifts[row, i]
            for axis in range(1, d + 1):
                for i in range(k):
                    slid[row, i] -= system[axis, d + 1] * columns[axis, i]
            spread = total = 0.0
            for i in range(k):
                misses[i] = abs(slid[row, i] - system[0, d + 1])
                spread, total = spread + weights[i] * misses[i], total + weights[i]
            scatter[row] = spread / total + 1e-9
            # Cauchy weights, so that a catastrophic neighbour does not tilt the plane.
            for i in range(k):
                weights[i] = shares[row, i] / (1 + (misses[i] / (2 * scatter[row])) ** 2)
    return slid, scatter


@kernel
def _fit_plane(columns: np.ndarray, weights: np.ndarray, ridge: float, system: np.ndarray) -> None:
    """Regress the last of `columns` on the rest; the last column of `system` gets the answer."""
    size = len(system)
    for a in range(size):
        for b in range(a, size + 1):
            product = 0.0
            for i in range(len(weights)):
                product += weights[i] * columns[a, i] * columns[b, i]
            system[a, b] = product
            if b < size:
                system[b, a] = product
    for a in range(1, size):
        system[a, a] += ridge * system[0, 0]
    solve_in_place(system, size)
