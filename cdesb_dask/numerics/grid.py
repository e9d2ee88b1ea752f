"""Densities on a grid: linear between the nodes, and zero outside them.

Throughout, `z` is (m,) increasing nodes, not necessarily evenly spaced, and `pdf` is (n, m) in
units of 1/z. Integrals are exact for that piecewise linear reading.
"""

from typing import TYPE_CHECKING

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.summaries import describe

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SUMMARIES = ("z_mean", "z_median", "z_mode", "z_std", "z_lo68", "z_hi68")
_SUMMARY_LEVELS = np.array([0.158655, 0.5, 0.841345])  # a normal CDF at -1, 0 and +1 sigma

# 1,024 densities of 301 nodes are 1.2 MB, which stays in the cache from one step to the next.
BLOCK_ROWS = 1024
LEAST_AREA = 1e-30  # less cannot be normalised in float32
# A running sum in float32 over more nodes would lose the faint tails. A judgement.
_MOST_FLOAT32_NODES = 1024
# `regrid` integrates with this many steps to a cell. A judgement: more would change little.
_STEPS_PER_CELL = 16


def trapezoid_weights(z: np.ndarray) -> np.ndarray:
    """Return (m,) weights such that `pdf @ weights` is each density's integral."""
    ends = np.concatenate([z[:1], z, z[-1:]])
    return (ends[2:] - ends[:-2]) / 2


def normalize(pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Scale each row to integral 1, in place. A row with no finite, positive area becomes flat."""
    _normalize(pdf, trapezoid_weights(z).astype(pdf.dtype))
    return pdf


def locate(z: np.ndarray, redshift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each redshift's cell, and how far across it lies, from 0 to 1. Both are (n,)."""
    cell = np.clip(np.searchsorted(z, redshift) - 1, 0, len(z) - 2)
    return cell, np.clip((redshift - z[cell]) / (z[cell + 1] - z[cell]), 0, 1)


def density_at(pdf: np.ndarray, z: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """Return (n,) values of each row's density at that row's redshift."""
    cell, across = locate(z, redshift)
    rows = np.arange(len(pdf))
    value = pdf[rows, cell] * (1 - across) + pdf[rows, cell + 1] * across
    return np.where((redshift < z[0]) | (redshift > z[-1]), 0.0, value)


def cumulative(pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the (n, m) float64 integrals from the first node to each node."""
    cdf = np.zeros(pdf.shape)
    np.cumsum((pdf[:, 1:] + pdf[:, :-1]) * (np.diff(z) / 2), axis=1, out=cdf[:, 1:])
    return cdf


def cumulative_at(pdf: np.ndarray, z: np.ndarray, redshift: np.ndarray) -> np.ndarray:
    """Return (n,) integrals up to each row's redshift, or (k, n) for (k, n) redshifts.

    For normalised densities this is the probability integral transform (PIT) of the redshifts.
    """
    cell, across = locate(z, redshift)
    rows = np.arange(len(pdf))
    left = pdf[rows, cell]
    right = pdf[rows, cell + 1]
    within = (left + (right - left) * across / 2) * across * np.diff(z)[cell]
    return np.clip(cumulative(pdf, z)[rows, cell] + within, 0, 1)


def product_integral(first: np.ndarray, second: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return (n,) integrals of the product of two sets of densities, row by row."""
    return _product_integral(first, second, (np.diff(z) / 6).astype(first.dtype))


def quantiles(pdf: np.ndarray, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return (n, len(levels)) redshifts below which each density has the given shares."""
    return _described(pdf, z, levels)[3:].T


def moments(pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the (2, n) means and standard deviations of normalised densities."""
    return _described(pdf, z, np.empty(0))[:2]


def summarize(pdf: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    """Return the (n,) float32 `SUMMARIES` of normalised densities."""
    mean, std, mode, low, median, high = _described(pdf, z, _SUMMARY_LEVELS).astype(np.float32)
    return dict(zip(SUMMARIES, (mean, median, mode, std, low, high), strict=True))


def _described(pdf: np.ndarray, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
    z = np.asarray(z, np.float64)
    if len(z) > _MOST_FLOAT32_NODES:
        pdf = np.asarray(pdf, np.float64)
    weights = trapezoid_weights(z).astype(pdf.dtype)
    return describe(np.ascontiguousarray(pdf), z, weights, np.asarray(levels, np.float64))


def regrid(pdf: np.ndarray, z: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Move normalised densities from an even grid `z` to even `nodes` with the same two ends."""
    if len(nodes) == len(z):
        return pdf
    if len(nodes) > len(z):
        matrix = _interpolation_matrix(z, nodes).T
    else:
        # Sampling at coarser nodes could miss a narrow peak. Instead, the probability in each
        # small step is shared between the two nearest nodes, which keeps the mean.
        fine = np.linspace(z[0], z[-1], _STEPS_PER_CELL * (len(z) - 1) + 1)
        masses = _interpolation_matrix(z, fine).T * trapezoid_weights(fine)
        matrix = masses @ _interpolation_matrix(nodes, fine) / trapezoid_weights(nodes)
    return normalize(np.ascontiguousarray(pdf @ matrix, pdf.dtype), nodes)


def _interpolation_matrix(nodes: np.ndarray, points: np.ndarray) -> "csr_array":
    """Return the (points, nodes) matrix that interpolates linearly."""
    from scipy.interpolate import BSpline  # slow to import, and few jobs need it

    knots = np.pad(nodes, 1, mode="edge")
    return BSpline.design_matrix(points, knots, 1)


@kernel
def running_integral(f: np.ndarray, half_steps: np.ndarray, workspace: np.ndarray) -> np.ndarray:
    """Return one (m,) density's CDF, for use inside other kernels.

    `half_steps` is (m - 1,) half the cells' widths. `workspace` is (2, m + 8), and zero before
    its first use. The result is a view of it.
    """
    masses = workspace[0]
    cdf = workspace[1]
    for cell in range(len(half_steps)):
        masses[cell + 8] = (f[cell] + f[cell + 1]) * half_steps[cell]
    # A plain cumulative sum waits for the previous node, and cannot be vectorised. Here each sum
    # builds on the one eight nodes back, so that eight are computed at once.
    for node in range(len(f)):
        last_eight = masses[node]
        for lag in range(1, 8):
            last_eight += masses[node + lag]
        cdf[node + 8] = cdf[node] + last_eight
    return cdf[8:]


@kernel
def normalize_one(f: np.ndarray, weights: np.ndarray) -> None:
    """Normalise the first m values of `f` inside other kernels, given (m,) `trapezoid_weights`."""
    area = f.dtype.type(0)
    for node in range(len(weights)):
        area += f[node] * weights[node]
    if LEAST_AREA < area < np.inf:
        for node in range(len(weights)):
            f[node] /= area
    else:
        width = f.dtype.type(0)
        for weight in weights:  # with `weights.sum()`, loading this kernel would import SciPy
            width += weight
        f[:] = 1 / width


@kernel
def _normalize(pdf: np.ndarray, weights: np.ndarray) -> None:
    for row in range(len(pdf)):
        normalize_one(pdf[row], weights)


@kernel
def _product_integral(first: np.ndarray, second: np.ndarray, sixths: np.ndarray) -> np.ndarray:
    """Apply Simpson's rule, which is exact here, to each cell; `sixths` is its width over 6."""
    integrals = np.empty(len(first))
    for row in range(len(first)):
        f = first[row]
        g = second[row]
        total = first.dtype.type(0)
        for cell in range(len(sixths)):
            ends = f[cell] * g[cell] + f[cell + 1] * g[cell + 1]
            total += (ends + (f[cell] + f[cell + 1]) * (g[cell] + g[cell + 1])) * sixths[cell]
        integrals[row] = total
    return integrals
