"""Densities on a grid: linear between the nodes, and zero outside them.

Throughout, `z` is (m,) increasing nodes, not necessarily evenly spaced, and `pdf` is (n, m) in
units of 1/z. Integrals are exact for that piecewise linear reading.
"""

from typing import TYPE_CHECKING

import numpy as np

from cdesb_dask.numerics.compiled import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SUMMARIES = ("z_mean", "z_median", "z_mode", "z_std", "z_lo68", "z_hi68")
_SUMMARY_LEVELS = np.array([0.158655, 0.5, 0.841345])  # a normal CDF at -1, 0 and +1 sigma

# 1,024 densities of 301 nodes are 1.2 MB, which stays in the cache from one step to the next.
BLOCK_ROWS = 1024
# The search for a quantile sums cells in runs of this length. It is chosen for speed alone.
_RUN_CELLS = 16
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
    return _quantiles(pdf, np.asarray(z, np.float64), np.asarray(levels, np.float64), _RUN_CELLS)


def moments(pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the (2, n) means and standard deviations of normalised densities."""
    return _moments(pdf, z.astype(pdf.dtype), trapezoid_weights(z).astype(pdf.dtype))


def summarize(pdf: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    """Return the (n,) float32 `SUMMARIES` of normalised densities."""
    mean, std = moments(pdf, z)
    low, median, high = quantiles(pdf, z, _SUMMARY_LEVELS).T
    values = (mean, median, z[pdf.argmax(axis=1)], std, low, high)
    return {name: value.astype(np.float32) for name, value in zip(SUMMARIES, values, strict=True)}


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
    if 1e-30 < area < np.inf:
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


@kernel
def _moments(pdf: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    mean_and_std = np.empty((2, len(pdf)))
    for row in range(len(pdf)):
        mean = variance = pdf.dtype.type(0)
        for node in range(len(z)):
            mean += pdf[row, node] * weights[node] * z[node]
        for node in range(len(z)):
            offset = z[node] - mean
            variance += pdf[row, node] * weights[node] * offset * offset
        mean_and_std[0, row] = mean
        mean_and_std[1, row] = np.sqrt(variance)
    return mean_and_std


@kernel
def _quantiles(pdf: np.ndarray, z: np.ndarray, levels: np.ndarray, run_cells: int) -> np.ndarray:
    """Invert each row's CDF in three steps: find the run of cells, the cell, and the point in it.

    Both searches count the entries below the target. That has no branches, and so is faster than
    a bisection. `run_cells` must equal `_RUN_CELLS`: it is an argument because the compiler, if
    it knew the value, would sum the runs with slow gather instructions.
    """
    redshifts = np.empty((len(pdf), len(levels)))
    n_cells = len(z) - 1
    n_runs = (n_cells + _RUN_CELLS - 1) // _RUN_CELLS
    half_steps = ((z[1:] - z[:-1]) / 2).astype(pdf.dtype)
    masses = np.zeros(n_runs * _RUN_CELLS, pdf.dtype)
    cdf_at_run = np.empty(n_runs + 1, pdf.dtype)
    for row in range(len(pdf)):
        f = pdf[row]
        total = pdf.dtype.type(0)
        for cell in range(n_cells):
            masses[cell] = (f[cell] + f[cell + 1]) * half_steps[cell]
        for run in range(n_runs):
            run_mass = pdf.dtype.type(0)
            for cell in range(run_cells):
                # An unsigned index spares numba its check for negative ones.
                run_mass += masses[np.uint64(run * _RUN_CELLS + cell)]
            cdf_at_run[run] = total
            total += run_mass
        for column in range(len(levels)):
            target = pdf.dtype.type(max(levels[column], 1e-12) * total)
            run = 0
            for later_run in range(1, n_runs):
                run += cdf_at_run[later_run] < target

            cdf = cdf_at_run[run]
            cdf_at_cell = cdf_at_run[run]
            cell = run * _RUN_CELLS
            for within_run in range(_RUN_CELLS - 1):
                cdf += masses[np.uint64(run * _RUN_CELLS + within_run)]
                cell += cdf < target
                cdf_at_cell = cdf if cdf < target else cdf_at_cell
            cell = min(cell, n_cells - 1)

            # The CDF is quadratic within a cell. This form of the root stays accurate where the
            # density is flat, and the quadratic term vanishes.
            step = z[cell + 1] - z[cell]
            left = np.float64(f[cell])
            remaining = target - cdf_at_cell
            root = np.sqrt(max(left * left + 2 * (f[cell + 1] - left) / step * remaining, 0.0))
            offset = 2 * remaining / (left + root + 1e-300)
            redshifts[row, column] = z[cell] + min(max(offset, 0), step)
    return redshifts
