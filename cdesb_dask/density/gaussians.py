"""Sums of Gaussians on an evenly spaced grid: the hot loop of most estimators."""

import numpy as np

from cdesb_dask.compiled import kernel

_REACH = 4.75  # standard deviations; beyond, a Gaussian is under 1.3e-5 of its peak
_LANES = 8

# exp(-16 t) is this polynomial to the 16th power, within 2e-6, for t from 0 to 1.
_C1, _C2, _C3, _C4 = np.array([-0.99998877, 0.49962842, -0.16337383, 0.03198031], np.float32)


def add_gaussians(
    pdf: np.ndarray, z: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    """Add k Gaussians to each row of an (n, m) float32 `pdf`, in place.

    `means` and `widths` (standard deviations) are in units of z. All broadcast to (n, k).
    """
    step = np.float32(z[1] - z[0])
    in_nodes = ((means - np.float32(z[0])) / step, widths / step, areas / step)
    _add_gaussians(
        pdf, *(np.array(a, np.float32, order="C") for a in np.broadcast_arrays(*in_nodes))
    )
    return pdf


@kernel
def _add_gaussians(
    pdf: np.ndarray, means: np.ndarray, widths: np.ndarray, areas: np.ndarray
) -> None:
    one, n_nodes = np.float32(1), pdf.shape[1]
    # Padded, so that every window is a whole number of SIMD vectors.
    total = np.empty(n_nodes + _LANES, np.float32)
    nodes = np.arange(n_nodes + _LANES).astype(np.float32)
    for row in range(len(pdf)):
        total[:] = 0
        for part in range(means.shape[1]):
            mean, width = means[row, part], widths[row, part]
            first = int(min(max(mean - _REACH * width + 1, 0), n_nodes))
            last = int(min(max(mean + _REACH * width + 1, 0), n_nodes))
            count = (last - first + _LANES - 1) // _LANES * _LANES
            height = areas[row, part] / (width * np.float32(np.sqrt(2 * np.pi)))
            scale = one / (width * np.float32(np.sqrt(32)))
            for node in range(np.uint64(first), np.uint64(first + count)):
                offset = (nodes[node] - mean) * scale
                t = min(offset * offset, one)
                # A polynomial vectorises, where a call to exp does not.
                value = one + t * (_C1 + t * (_C2 + t * (_C3 + t * _C4)))
                value *= value
                value *= value
                value *= value
                total[node] += height * value * value
        for node in range(n_nodes):
            pdf[row, node] += total[node]
