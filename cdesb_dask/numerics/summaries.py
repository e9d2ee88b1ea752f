"""The kernel behind the moments, modes and quantiles of `grid.py`.

Along one density, each step of a sum or a search waits for the last. So several densities are
copied into a *tile* of shape (m, lanes), and take their steps side by side, one in each lane.
"""

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.lanes import (
    N_LANES,
    TRANSPOSED_COLUMNS,
    Lanes,
    if_less,
    load,
    spread,
    store,
    transpose_into,
)

# The search for a quantile first looks at nodes this far apart. It is chosen for speed alone.
_RUN_CELLS = 8


@kernel
def describe(pdf: np.ndarray, z: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return (3 + len(levels), n): the means, standard deviations, modes, and then the quantiles.

    `pdf` is (n, m) and C-contiguous, and `weights` are its grid's trapezoid weights.
    """
    results = np.empty((3 + len(levels), len(pdf)))
    nodes = z.astype(pdf.dtype)
    half_steps = ((z[1:] - z[:-1]) / 2).astype(pdf.dtype)
    tile = np.zeros((len(z), N_LANES), pdf.dtype)
    cdf = np.full((len(z) + _RUN_CELLS, N_LANES), np.inf, pdf.dtype)  # the last run may be short
    for first in range(0, len(pdf), N_LANES):
        n_rows = _fill(tile, pdf, first)
        area, mean = _integrate(tile, nodes, weights, half_steps, cdf)
        variance, mode = _variance_and_mode(tile, nodes, weights, mean)
        for lane in range(n_rows):
            results[0, first + lane] = mean[lane]
            results[1, first + lane] = np.sqrt(variance[lane])
            results[2, first + lane] = mode[lane]
        for number in range(len(levels)):
            target = area * max(levels[number], 1e-12)
            run_start = _start_of_run(cdf, len(z), target)
            for lane in range(n_rows):
                quantile = _invert(tile, cdf, z, lane, int(run_start[lane]), target[lane])
                results[3 + number, first + lane] = quantile
    return results


@kernel
def _fill(tile: np.ndarray, pdf: np.ndarray, first: int) -> int:
    """Copy densities into the tile from the row `first` on, and return how many there were."""
    n_rows = min(N_LANES, len(pdf) - first)
    n_in_bulk = len(tile) - len(tile) % TRANSPOSED_COLUMNS if n_rows == N_LANES else 0
    for node in range(0, n_in_bulk, TRANSPOSED_COLUMNS):
        transpose_into(tile, pdf, first, node)
    for node in range(n_in_bulk, len(tile)):
        for lane in range(n_rows):
            tile[node, lane] = pdf[first + lane, node]
    return n_rows


@kernel
def _integrate(
    tile: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
    half_steps: np.ndarray,
    cdf: np.ndarray,
) -> tuple[Lanes, Lanes]:
    """Write the densities' CDFs into `cdf`, and return their areas and their means."""
    left = load(tile, 0)
    area = spread(tile.dtype.type(0))
    mean = left * weights[0] * nodes[0]
    store(cdf, 0, area)
    for cell in range(len(half_steps)):
        right = load(tile, N_LANES * (cell + 1))
        area += (left + right) * half_steps[cell]
        mean += right * weights[cell + 1] * nodes[cell + 1]
        store(cdf, N_LANES * (cell + 1), area)
        left = right
    return area, mean


@kernel
def _variance_and_mode(
    tile: np.ndarray, nodes: np.ndarray, weights: np.ndarray, mean: Lanes
) -> tuple[Lanes, Lanes]:
    variance = spread(tile.dtype.type(0))
    peak = load(tile, 0)
    mode = spread(nodes[0])
    for node in range(len(nodes)):
        f = load(tile, N_LANES * node)
        offset = nodes[node] - mean
        variance += f * weights[node] * offset * offset
        mode = if_less(peak, f, spread(nodes[node]), mode)
        peak = max(peak, f)
    return variance, mode


@kernel
def _start_of_run(cdf: np.ndarray, n_nodes: int, target: Lanes) -> Lanes:
    """Return the first node of the run of cells in which each CDF reaches its target.

    Counting the runs below the target has no branches, and so is faster than a bisection.
    """
    zero = spread(cdf.dtype.type(0))
    start = zero
    for node in range(_RUN_CELLS, n_nodes, _RUN_CELLS):
        start += if_less(load(cdf, N_LANES * node), target, zero + _RUN_CELLS, zero)
    return start


@kernel
def _invert(
    tile: np.ndarray, cdf: np.ndarray, z: np.ndarray, lane: int, run_start: int, target: float
) -> float:
    """Return the redshift at which one lane's CDF reaches the target."""
    # Unsigned indices spare numba its check for negative ones.
    n_below = run_start
    for node in range(1, _RUN_CELLS):
        n_below += cdf[np.uint64(run_start + node), lane] < target
    cell = min(n_below, len(z) - 2)
    low, high = np.uint64(cell), np.uint64(cell + 1)

    # The CDF is quadratic within a cell. This form of the root stays accurate where the density is
    # flat, and the quadratic term vanishes.
    step = z[high] - z[low]
    left = np.float64(tile[low, lane])
    remaining = target - cdf[low, lane]
    root = np.sqrt(max(left * left + 2 * (tile[high, lane] - left) / step * remaining, 0.0))
    offset = 2 * remaining / (left + root + 1e-300)
    return z[low] + min(max(offset, 0), step)
