"""Sums of Gaussians on an evenly spaced grid: the hot loop of most estimators.

A wide Gaussian is a narrower one, blurred. So the wide ones are drawn at every fourth node only,
and their sum is blurred onto the grid once. The error is under 2e-5 of each Gaussian's peak.
"""

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.grid import BLOCK_ROWS, normalize_one, trapezoid_weights

MIXTURE, N_GAUSSIANS = ("mixture_share", "mixture_mean", "mixture_width"), 10  # of a student

_REACH = np.float32(4.75)  # standard deviations; beyond, a Gaussian is under 1.3e-5 of its peak
_LANES = 8

_STRIDE, _BLUR, _TAPS = 4, 4.6, 12  # the blur's standard deviation is in nodes
_MARGIN = _TAPS // 2 - 1  # coarse nodes before the grid's first
_LAGS = np.arange(_STRIDE)[:, None] - _STRIDE * (np.arange(_TAPS) - _MARGIN)
_BLURRING = (np.exp(-0.5 * (_LAGS / _BLUR) ** 2) / (_BLUR * np.sqrt(2 * np.pi))).astype(np.float32)

# 1 + C1 t + … + C4 t⁴, to the 16th power, is within 2e-6 of exp(-16 t) for t from 0 to 1.
_C1, _C2, _C3, _C4 = np.array([-0.99998877, 0.49962842, -0.16337383, 0.03198031], np.float32)


def draw_mixtures(
    gaussians: np.ndarray, z: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Return the normalised (n, m) densities of (3, k, n) shares, means and widths."""
    pdf = np.empty((gaussians.shape[2], len(z)), np.float32) if out is None else out
    weights = trapezoid_weights(z).astype(np.float32)
    for rows in row_blocks(len(pdf), BLOCK_ROWS):
        shares, means, widths = gaussians[..., rows]
        _draw(pdf[rows], weights, *_laid_out(z, means, widths, shares))
    return pdf


def add_gaussians(
    pdf: np.ndarray, z: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Add k Gaussians to each row of an (n, m) float32 `pdf`, in place.

    `means` and `widths` (standard deviations) are in units of z. All broadcast to (k, n).
    """
    _draw(pdf, np.empty(0, np.float32), *_laid_out(z, means, widths, areas))
    return pdf


def _laid_out(z: np.ndarray, *gaussians: np.ndarray) -> tuple[np.ndarray, ...]:
    parts = (np.array(own, np.float32, order="C") for own in np.broadcast_arrays(*gaussians))
    return _windows(np.float32(z[0]), np.float32(z[1] - z[0]), len(z), *parts)


@kernel
def _windows(
    start: np.float32,
    step: np.float32,
    n_nodes: int,
    means: np.ndarray,
    widths: np.ndarray,
    areas: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Lay the Gaussians on one line of nodes: the fine grid, then the coarse one.

    Return their centres, scales and heights there, first nodes, and numbers of SIMD vectors.
    """
    zero, one, blur, stride = np.float32(0), np.float32(1), np.float32(_BLUR), np.float32(_STRIDE)
    coarse_start, coarse_size = _layout(n_nodes)
    firsts, lengths = np.empty(means.shape, np.int32), np.empty(means.shape, np.int32)
    for part in range(len(means)):
        for row in range(means.shape[1]):
            mean, width = (means[part, row] - start) / step, widths[part, row] / step
            is_wide = width * width > (one + one) * blur * blur
            mean = mean / stride + np.float32(_MARGIN) if is_wide else mean
            width = np.sqrt(max(width * width - blur * blur, zero)) / stride if is_wide else width
            size = np.float32(coarse_size + _TAPS if is_wide else n_nodes)
            first = np.floor(min(max(mean - _REACH * width + one, zero), size))
            last = np.floor(min(max(mean + _REACH * width + one, zero), size))
            means[part, row], widths[part, row] = mean - first, np.float32(32**-0.5) / width
            areas[part, row] /= step * width * np.float32(np.sqrt(2 * np.pi))
            firsts[part, row] = np.int32(first + np.float32(coarse_start if is_wide else 0))
            lengths[part, row] = np.int32(np.ceil((last - first) / np.float32(_LANES)))
    return means, widths, areas, firsts, lengths


@kernel
def _layout(n_nodes: int) -> tuple[int, int]:
    """Return where the coarse grid starts, and its size; padding spares loops their remainders."""
    size = (n_nodes // (_STRIDE * _LANES) + 1) * _LANES
    return _STRIDE * size + _LANES, size


@kernel
def _draw(
    pdf: np.ndarray,
    weights: np.ndarray,
    centers: np.ndarray,
    scales: np.ndarray,
    heights: np.ndarray,
    firsts: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Add to each row or, given the grid's `weights`, replace it by the normalised sum."""
    coarse_start, coarse_size = _layout(pdf.shape[1])
    line = np.empty(coarse_start + coarse_size + _TAPS + _LANES, np.float32)
    nodes, phases = (
        np.arange(len(line)).astype(np.float32),
        np.empty((_STRIDE, coarse_size), np.float32),
    )
    coarse = line[coarse_start:]
    for row in range(len(pdf)):
        line[:] = 0
        for part in range(len(centers)):
            center, scale, height = centers[part, row], scales[part, row], heights[part, row]
            first = np.uint64(firsts[part, row])
            for node in range(np.uint64(_LANES * lengths[part, row])):
                line[first + node] += height * _bell((nodes[node] - center) * scale)
        for phase in range(_STRIDE):
            for node in range(coarse_size):
                blurred = np.float32(0)
                for tap in range(_TAPS):
                    blurred += _BLURRING[phase, tap] * coarse[node + tap]
                phases[phase, node] = blurred
        for node in range(coarse_size):
            for phase in range(_STRIDE):
                line[_STRIDE * node + phase] += phases[phase, node]
        if len(weights):
            normalize_one(line, weights)
            for node in range(pdf.shape[1]):
                pdf[row, node] = line[node]
        else:
            for node in range(pdf.shape[1]):
                pdf[row, node] += line[node]


@kernel
def _bell(offset: np.float32) -> np.float32:
    """Return exp(-16 offset²). A polynomial vectorises, where a call to exp does not."""
    t = min(offset * offset, np.float32(1))
    value = np.float32(1) + t * (_C1 + t * (_C2 + t * (_C3 + t * _C4)))
    value *= value
    value *= value
    value *= value
    return value * value
