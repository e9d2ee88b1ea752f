"""Sums of Gaussians on an evenly spaced grid: the hot loop of most estimators.

A wide Gaussian is a narrower one, blurred. So the wide ones are drawn at every fourth node only,
and their sum is blurred onto the grid once. The error is under 2e-5 of each Gaussian's peak.
"""

import numpy as np

from cdesb_dask.compiled import kernel

_REACH = np.float32(4.75)  # standard deviations; beyond, a Gaussian is under 1.3e-5 of its peak
_LANES = 8

_STRIDE, _BLUR, _TAPS = 4, 4.6, 12  # the blur's standard deviation is in nodes
_MARGIN = _TAPS // 2 - 1  # coarse nodes before the grid's first
_LAGS = np.arange(_STRIDE)[:, None] - _STRIDE * (np.arange(_TAPS) - _MARGIN)
_BLURRING = (np.exp(-0.5 * (_LAGS / _BLUR) ** 2) / (_BLUR * np.sqrt(2 * np.pi))).astype(np.float32)

# 1 + C1 t + … + C4 t⁴, to the 16th power, is within 2e-6 of exp(-16 t) for t from 0 to 1.
_C1, _C2, _C3, _C4 = np.array([-0.99998877, 0.49962842, -0.16337383, 0.03198031], np.float32)


def add_gaussians(
    pdf: np.ndarray, z: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Add k Gaussians to each row of an (n, m) float32 `pdf`, in place.

    `means` and `widths` (standard deviations) are in units of z. All broadcast to (k, n).
    """
    step = np.float32(z[1] - z[0])
    in_nodes = (means - np.float32(z[0])) / step, widths / step, areas / step
    _add_all(pdf, *(np.array(a, np.float32, order="C") for a in np.broadcast_arrays(*in_nodes)))
    return pdf


@kernel
def _add_all(pdf: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray) -> None:
    n_nodes, blur, stride = pdf.shape[1], np.float32(_BLUR), np.float32(_STRIDE)
    n_coarse = (n_nodes // (_STRIDE * _LANES) + 1) * _LANES
    nodes = np.arange(n_nodes + _TAPS + 2 * _LANES).astype(np.float32)
    # Row 0 is the fine grid and row 1 the coarse one, padded to spare the loops their remainders.
    totals, phases = (
        np.empty((2, len(nodes)), np.float32),
        np.empty((_STRIDE, n_coarse), np.float32),
    )
    for row in range(len(pdf)):
        totals[:] = 0
        for part in range(len(means)):
            mean, width, level, size = means[part, row], widths[part, row], 0, n_nodes
            if width * width > 2 * _BLUR * _BLUR:
                mean, level, size = mean / stride + np.float32(_MARGIN), 1, n_coarse + _TAPS
                width = np.sqrt(width * width - blur * blur) / stride
            first = int(min(max(mean - _REACH * width + 1, 0), size))
            last = int(min(max(mean + _REACH * width + 1, 0), size))
            count = (last - first + _LANES - 1) // _LANES * _LANES
            height = areas[part, row] / (width * np.float32(np.sqrt(2 * np.pi)))
            scale = np.float32(32**-0.5) / width
            for node in range(np.uint64(first), np.uint64(first + count)):
                totals[level, node] += height * _bell((nodes[node] - mean) * scale)
        for phase in range(_STRIDE):
            for node in range(n_coarse):
                blurred = np.float32(0)
                for tap in range(_TAPS):
                    blurred += _BLURRING[phase, tap] * totals[1, node + tap]
                phases[phase, node] = blurred
        for node in range(n_nodes // _STRIDE + 1):
            for phase in range(_STRIDE):
                totals[0, _STRIDE * node + phase] += phases[phase, node]
        for node in range(n_nodes):
            pdf[row, node] += totals[0, node]


@kernel
def _bell(offset: np.float32) -> np.float32:
    """Return exp(-16 offset²). A polynomial vectorises, where a call to exp does not."""
    t = min(offset * offset, np.float32(1))
    value = np.float32(1) + t * (_C1 + t * (_C2 + t * (_C3 + t * _C4)))
    value *= value
    value *= value
    value *= value
    return value * value
