"""Densities on a grid: linear between the nodes, and zero outside them.

Throughout, `z` is (m,) increasing nodes, not necessarily evenly spaced, and `pdf` is (n, m) in
units of 1/z. Integrals are exact for that piecewise linear reading.
"""

import numpy as np

from cdesb_dask.numerics.compiled import kernel

SUMMARIES = ("z_mean", "z_median", "z_mode", "z_std", "z_lo68", "z_hi68")
_SUMMARY_LEVELS = np.array([0.158655, 0.5, 0.841345])

# 1,024 densities of 301 nodes are 1.2 MB, which stays in the cache from one step to the next.
BLOCK_ROWS = 1024
_RUN = 16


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
    """Return (n,) integrals up to each row's redshift: the PIT values of normalised densities.

    For (k, n) redshifts they are (k, n).
    """
    cell, across = locate(z, redshift)
    rows = np.arange(len(pdf))
    left, right = pdf[rows, cell], pdf[rows, cell + 1]
    within = (left + (right - left) * across / 2) * across * np.diff(z)[cell]
    return np.clip(cumulative(pdf, z)[rows, cell] + within, 0, 1)


def product_integral(first: np.ndarray, second: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return (n,) integrals of the product of two sets of densities, row by row."""
    return _product_integral(first, second, (np.diff(z) / 6).astype(first.dtype))


def quantiles(pdf: np.ndarray, z: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return (n, len(levels)) redshifts below which each density has the given shares."""
    return _quantiles(pdf, np.asarray(z, np.float64), np.asarray(levels, np.float64), _RUN)


def moments(pdf: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the (2, n) means and standard deviations of normalised densities."""
    return _moments(pdf, z.astype(pdf.dtype), trapezoid_weights(z).astype(pdf.dtype))


def summarize(pdf: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    """Return the (n,) float32 `SUMMARIES` of normalised densities."""
    mean, std = moments(pdf, z)
    low, median, high = quantiles(pdf, z, _SUMMARY_LEVELS).T
    values = (mean, median, z[pdf.argmax(axis=1)], std, low, high)
    return {name: value.astype(np.float32) for name, value in zip(SUMMARIES, values, strict=True)}


@kernel
def running_integral(f: np.ndarray, half_steps: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For kernels: return one density's (m,) CDF, as a view of (2, m + 8) zeroed `room`."""
    masses, cdf = room[0], room[1]
    for cell in range(len(half_steps)):
        masses[cell + 8] = (f[cell] + f[cell + 1]) * half_steps[cell]
    # Each sum builds on the one eight nodes back, so that eight are taken at once.
    for node in range(len(f)):
        recent = masses[node]
        for lag in range(1, 8):
            recent += masses[node + lag]
        cdf[node + 8] = cdf[node] + recent
    return cdf[8:]


@kernel
def normalize_one(f: np.ndarray, weights: np.ndarray) -> None:
    """For kernels: `normalize` the first m values of `f`, given the (m,) `trapezoid_weights`."""
    area = f.dtype.type(0)
    for node in range(len(weights)):
        area += f[node] * weights[node]
    if 1e-30 < area < np.inf:
        for node in range(len(weights)):
            f[node] /= area
    else:
        f[:] = 1 / weights.sum()


@kernel
def _normalize(pdf: np.ndarray, weights: np.ndarray) -> None:
    for row in range(len(pdf)):
        normalize_one(pdf[row], weights)


@kernel
def _product_integral(first: np.ndarray, second: np.ndarray, sixths: np.ndarray) -> np.ndarray:
    integrals = np.empty(len(first))
    for row in range(len(first)):
        f, g = first[row], second[row]
        total = first.dtype.type(0)
        for cell in range(len(sixths)):
            ends = f[cell] * g[cell] + f[cell + 1] * g[cell + 1]
            total += (ends + (f[cell] + f[cell + 1]) * (g[cell] + g[cell + 1])) * sixths[cell]
        integrals[row] = total
    return integrals


@kernel
def _moments(pdf: np.ndarray, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    found = np.empty((2, len(pdf)))
    for row in range(len(pdf)):
        mean = variance = pdf.dtype.type(0)
        for node in range(len(z)):
            mean += pdf[row, node] * weights[node] * z[node]
        for node in range(len(z)):
            offset = z[node] - mean
            variance += pdf[row, node] * weights[node] * offset * offset
        found[0, row], found[1, row] = mean, np.sqrt(variance)
    return found


@kernel
def _quantiles(pdf: np.ndarray, z: np.ndarray, levels: np.ndarray, length: int) -> np.ndarray:
    """Find each level's cell within a few runs of cells, whose masses are summed side by side.

    `length` is `_RUN`. Known to the compiler, it would have runs summed by slow gathers.
    """
    found, n_cells = np.empty((len(pdf), len(levels))), len(z) - 1
    half_steps, n_runs = ((z[1:] - z[:-1]) / 2).astype(pdf.dtype), -(-n_cells // _RUN)
    masses, ends = np.zeros(n_runs * _RUN, pdf.dtype), np.empty(n_runs + 1, pdf.dtype)
    for row in range(len(pdf)):
        f, total = pdf[row], pdf.dtype.type(0)
        for cell in range(n_cells):
            masses[cell] = (f[cell] + f[cell + 1]) * half_steps[cell]
        for run in range(n_runs):
            mass = pdf.dtype.type(0)
            for cell in range(length):
                mass += masses[np.uint64(run * _RUN + cell)]
            ends[run] = total
            total += mass
        for column in range(len(levels)):
            # Counting has no branches, where a bisection would guess every other one wrong.
            target, run = pdf.dtype.type(max(levels[column], 1e-12) * total), 0
            for later in range(1, n_runs):
                run += ends[later] < target
            below, start, cell = ends[run], ends[run], run * _RUN
            for within in range(_RUN - 1):
                below += masses[np.uint64(run * _RUN + within)]
                cell += below < target
                start = below if below < target else start
            cell = min(cell, n_cells - 1)
            # The CDF is quadratic within a cell; this root is stable where the slope vanishes.
            step, left, rest = z[cell + 1] - z[cell], np.float64(f[cell]), target - start
            root = np.sqrt(max(left * left + 2 * (f[cell + 1] - left) / step * rest, 0.0))
            found[row, column] = z[cell] + min(max(2 * rest / (left + root + 1e-300), 0), step)
    return found
