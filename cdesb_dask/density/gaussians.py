"""Sums of Gaussians on an evenly spaced grid: the hot loop of most estimators.

Each Gaussian is evaluated only in a window around its mean. A wide one has a long window, but it
is also a narrower one convolved with a fixed blur, since variances add. So the wide ones are
evaluated on a coarse grid of every fourth node, and their sum is blurred onto the fine grid once.
The error is under 2e-5 of each Gaussian's peak.

Both grids lie in one working array, the "line": first the fine nodes, and then the coarse ones.
"""

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.grid import BLOCK_ROWS, LEAST_AREA, normalize_one, trapezoid_weights
from cdesb_dask.numerics.lanes import N_LANES, Lanes, load, spread, store

# The variables in which a result stores a distilled model's Gaussians, and how many there are.
# The count is a judgement, which weighs accuracy against the bytes stored for each galaxy.
MIXTURE = ("mixture_share", "mixture_mean", "mixture_width")
N_GAUSSIANS = 10

# The values below follow from the bound on the error, which a test checks against exact Gaussians.
_REACH = np.float32(4.75)  # standard deviations; beyond, a Gaussian is under 1.3e-5 of its peak
_STRIDE = 4  # fine nodes to each coarse one
_BLUR = 4.6  # the blur's standard deviation, in fine nodes
_TAPS = 12  # coarse nodes that contribute to each fine one
_MARGIN = _TAPS // 2 - 1  # coarse nodes before the grid's first

# The (vector's taps, lanes) weights by which coarse nodes enter one vector of fine nodes.
_LANE_NUMBERS = np.arange(N_LANES, dtype=np.float32)
_VECTOR_TAPS = _TAPS + N_LANES // _STRIDE - 1
_LAGS = _LANE_NUMBERS - _STRIDE * (np.arange(_VECTOR_TAPS)[:, None] - _MARGIN)
_BLURRING = (np.exp(-0.5 * (_LAGS / _BLUR) ** 2) / (_BLUR * np.sqrt(2 * np.pi))).astype(np.float32)

# 1 + C1 t + … + C4 t⁴, to the 16th power, is within 2e-6 of exp(-16 t) for t from 0 to 1.
_C1, _C2, _C3, _C4 = np.array([-0.99998877, 0.49962842, -0.16337383, 0.03198031], np.float32)


def draw_mixtures(
    gaussians: np.ndarray, z: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Evaluate n mixtures on the (m,) grid, and return normalised (n, m) float32 densities.

    `gaussians` is (3, k, n): the components' shares, means and standard deviations.
    """
    pdf = np.empty((gaussians.shape[2], len(z)), np.float32) if out is None else out
    weights = trapezoid_weights(z).astype(np.float32)
    for rows in row_blocks(len(pdf), BLOCK_ROWS):
        shares, means, widths = gaussians[..., rows]
        _evaluate(pdf[rows], weights, *_windows(z, means, widths, shares))
    return pdf


def add_gaussians(
    pdf: np.ndarray, z: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Add k Gaussians to each row of an (n, m) float32 `pdf`, in place.

    `means` and `widths` (standard deviations) are in units of z. All broadcast to (k, n).
    """
    no_weights = np.empty(0, np.float32)
    _evaluate(pdf, no_weights, *_windows(z, means, widths, areas))
    return pdf


def _windows(
    z: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Call `_place_on_line` with (k, n) float32 copies, which it may overwrite."""
    broadcast = np.broadcast_arrays(means, widths, areas)
    copies = (np.array(values, np.float32, order="C") for values in broadcast)
    return _place_on_line(np.float32(z[0]), np.float32(z[1] - z[0]), len(z), *copies)


@kernel
def _place_on_line(
    start: np.float32,
    step: np.float32,
    n_nodes: int,
    means: np.ndarray,
    widths: np.ndarray,
    areas: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Give each Gaussian a window on the line, and return five (k, n) arrays that describe it.

    They are its centre in nodes from the window's start, the scale from nodes to the argument of
    `_bell`, its height, the window's first node, and the window's length in SIMD vectors. The
    first three overwrite `means`, `widths` and `areas`.
    """
    zero = np.float32(0)
    one = np.float32(1)
    blur = np.float32(_BLUR)
    stride = np.float32(_STRIDE)
    coarse_start, coarse_size = _layout(n_nodes)
    firsts = np.empty(means.shape, np.int32)
    lengths = np.empty(means.shape, np.int32)
    for component in range(len(means)):
        for row in range(means.shape[1]):
            mean = (means[component, row] - start) / step
            width = widths[component, row] / step
            # A Gaussian is wide if, with the blur taken out, it is still as wide as the blur.
            is_wide = width * width > (one + one) * blur * blur
            mean = mean / stride + np.float32(_MARGIN) if is_wide else mean
            width = np.sqrt(max(width * width - blur * blur, zero)) / stride if is_wide else width
            size = np.float32(coarse_size if is_wide else n_nodes)
            first = np.floor(min(max(mean - _REACH * width + one, zero), size))
            last = np.floor(min(max(mean + _REACH * width + one, zero), size))
            means[component, row] = mean - first
            widths[component, row] = np.float32(32**-0.5) / width
            areas[component, row] /= step * width * np.float32(np.sqrt(2 * np.pi))
            firsts[component, row] = np.int32(first + np.float32(coarse_start if is_wide else 0))
            span = last - first if last > first else zero  # NaN must not become a length
            lengths[component, row] = np.int32(np.ceil(span / np.float32(N_LANES)))
    return means, widths, areas, firsts, lengths


@kernel
def _layout(n_nodes: int) -> tuple[int, int]:
    """Return where the coarse grid starts on the line, and its size.

    A window may end up to a vector beyond its grid, so that much is left free after each.
    """
    n_fine = (n_nodes + N_LANES - 1) // N_LANES * N_LANES
    return n_fine + N_LANES, n_fine // _STRIDE + _TAPS


@kernel
def _evaluate(
    pdf: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    scales: np.ndarray,
    heights: np.ndarray,
    firsts: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Sum the Gaussians that `_place_on_line` describes, for each row of `pdf`.

    Given the grid's trapezoid `weights`, the normalised sum replaces the row. If `weights` is
    empty, the sum is added to the row.
    """
    coarse_start, coarse_size = _layout(pdf.shape[1])
    line = np.empty(coarse_start + coarse_size + N_LANES, np.float32)
    padded_weights = np.zeros(coarse_start, np.float32)
    for node in range(len(weights)):
        padded_weights[node] = weights[node]
    for row in range(len(pdf)):
        line[:] = 0
        for component in range(len(centers)):
            scale = scales[component, row]
            height = heights[component, row]
            offsets = (load(_LANE_NUMBERS, 0) - centers[component, row]) * scale
            node = firsts[component, row]
            for _ in range(lengths[component, row]):
                store(line, node, load(line, node) + height * _bell(offsets))
                offsets += np.float32(N_LANES) * scale
                node += N_LANES
        areas = spread(np.float32(0))
        for node in range(0, pdf.shape[1], N_LANES):
            values = load(line, node) + _blurred(line, coarse_start + node // _STRIDE)
            areas += values * load(padded_weights, node)
            store(line, node, values)
        if len(weights):
            _write_normalized(pdf[row], line, areas, weights)
        else:
            for node in range(pdf.shape[1]):
                pdf[row, node] += line[node]


@kernel
def _blurred(line: np.ndarray, first: int) -> Lanes:
    """Return one vector of fine nodes, blurred from the coarse nodes from `first` on."""
    # Two sums, since each step of one must wait for the last. Unsigned indices spare numba its
    # check for negative ones.
    even = load(_BLURRING, 0) * line[np.uint64(first)]
    odd = spread(np.float32(0))
    for tap in range(1, _VECTOR_TAPS, 2):
        odd += load(_BLURRING, N_LANES * tap) * line[np.uint64(first + tap)]
        even += load(_BLURRING, N_LANES * (tap + 1)) * line[np.uint64(first + tap + 1)]
    return even + odd


@kernel
def _write_normalized(out: np.ndarray, line: np.ndarray, areas: Lanes, weights: np.ndarray) -> None:
    """Copy the (m,) fine nodes to `out`, divided by their area, which is the sum of `areas`."""
    area = np.float32(0)
    for lane in range(N_LANES):
        area += areas[lane]
    if LEAST_AREA < area < np.inf and len(out) >= N_LANES:
        last = len(out) - N_LANES  # the last vector may overlap the one before
        for node in range(0, last, N_LANES):
            store(out, node, load(line, node) * (np.float32(1) / area))
        store(out, last, load(line, last) * (np.float32(1) / area))
    else:
        for node in range(len(out)):
            out[node] = line[node]
        normalize_one(out, weights)


@kernel
def _bell(offset: Lanes) -> Lanes:
    """Return exp(-16 offset²). A polynomial vectorises, where a call to exp does not."""
    t = min(offset * offset, np.float32(1))
    value = np.float32(1) + t * (_C1 + t * (_C2 + t * (_C3 + t * _C4)))
    value *= value
    value *= value
    value *= value
    return value * value
