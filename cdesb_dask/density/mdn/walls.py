"""Narrow Gaussians at fixed redshifts, for a teacher that resolves large-scale structure.

Spectra from a small field crowd into walls and clusters. A teacher with a narrow kernel has a peak
at each of those redshifts, whatever the photometry. A network's own Gaussians move smoothly with
the photometry, so they cannot stay on such peaks.

This network therefore has only a few Gaussians of its own, and a logit for each of many walls,
whose means and widths are the same for all galaxies. The walls are dealt out in order of redshift
to s slots, and for each galaxy a slot takes its likeliest wall. Neighbouring walls never compete,
and the density is still a sum of few Gaussians.
"""

from collections.abc import Callable

import numpy as np

from cdesb_dask.density.mdn import imitation, network
from cdesb_dask.density.mdn.network import Layers
from cdesb_dask.density.mdn.optimizer import LEARNING_RATE, Optimizer
from cdesb_dask.numerics.compiled import kernel

# These are judgements, made on seed 0 of the benchmark real-zcosmos. Stored networks depend on the
# first. Lengths are in steps of the grid.
N_SLOTS = 7
N_WALLS = 12 * N_SLOTS
_SMOOTHING = 2  # what is narrower than this in the stacked density counts as structure
_LEAST_VARIANCE = 0.008  # of the stacked density about its smoothed self, relative to that
_WIDTH_RANGE = (0.65, 2.0)  # of a wall as it is drawn
_BINS_PER_STEP = 4
_EM_STEPS = 30
_SETTLING_STEPS = 200  # of the training, before the walls may move


def find_walls(quantiles: np.ndarray, step: float, blur: float) -> np.ndarray | None:
    """Return the (2, walls) means and log widths with which to start, or None if there are none.

    All is in standardised redshift: the teacher's (n, q) quantiles, the grid's step, and the blur
    that drawing will add to each width.
    """
    from scipy.ndimage import gaussian_filter1d

    low, high = float(quantiles.min()), float(quantiles.max())
    counts, edges = np.histogram(quantiles, int(_BINS_PER_STEP * (high - low) / step) + 1)
    smooth = gaussian_filter1d(counts.astype(float), _SMOOTHING * _BINS_PER_STEP)
    # Counting noise alone would add 1 for each bin.
    chi_square = np.sum((counts - smooth) ** 2 / (smooth + 1)) - len(counts)
    if chi_square < _LEAST_VARIANCE * quantiles.size:
        return None

    # Fit Gaussians to the peaks by expectation-maximisation. sklearn's has no weighted samples.
    peaks = np.maximum(counts - 0.8 * smooth, 1e-9)
    z = (edges[1:] + edges[:-1]) / 2
    spread = np.cumsum(np.sqrt(peaks))  # the root gives the lesser peaks their share of walls
    means = np.interp((np.arange(N_WALLS) + 0.5) / N_WALLS, spread / spread[-1], z)[:, None]
    widths, areas = np.full_like(means, step), np.ones_like(means)
    for _ in range(_EM_STEPS):
        parts = areas / widths * np.exp(-0.5 * ((z - means) / widths) ** 2) + 1e-30
        parts *= peaks / parts.sum(axis=0)
        areas = parts.sum(axis=1, keepdims=True)
        means = parts @ z[:, None] / areas
        variances = np.sum(parts * (z - means) ** 2, axis=1, keepdims=True) / areas
        widths = np.sqrt(variances).clip(*np.multiply(_WIDTH_RANGE, step))
    walls = np.hstack([means, np.log(widths**2 - blur**2) / 2])
    return np.ascontiguousarray(walls[np.argsort(means[:, 0])].T, np.float32)


class WallTraining:
    """The gradient of `imitation` for a network with walls. Each call also moves the walls.

    `walls` changes in place. `step` is the grid's, and `schedule` is that of `optimizer.train`.
    """

    def __init__(self, walls: np.ndarray, step: float, schedule: Callable[[int], float]) -> None:
        self.walls = walls
        self._start = walls.copy()
        self._units = np.array([[step], [1]], np.float32)
        self._shifts = np.zeros_like(walls)  # in those units
        self._optimizer = Optimizer([self._shifts], decay=0)
        self._schedule = schedule

    def gradient(self, layers: Layers, inputs: np.ndarray, labels: np.ndarray) -> Layers:
        activations, preactivations = network.forward(layers, inputs)
        outputs, chosen = choose_walls(preactivations.pop(), self.walls)
        delta = imitation.output_gradient(outputs, labels)
        delta, by_wall = through_choice(delta, chosen, self.walls.shape[1])

        step = self._optimizer.n_steps
        rate = LEARNING_RATE * self._schedule(step) * (step > _SETTLING_STEPS)
        self._optimizer.step([by_wall * self._units], rate)
        self.walls[:] = self._start + self._units * self._shifts
        return network.backpropagate(layers, activations, preactivations, delta)


@kernel
def choose_walls(outputs: np.ndarray, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the usual (3k, n) outputs of a network, and the (slots, n) walls that are in them.

    `outputs` are the 3 (k − slots) of the network's own Gaussians, and then each wall's logit.
    """
    n_walls, n = walls.shape[1], outputs.shape[1]
    own = (len(outputs) - n_walls) // 3
    k = own + N_SLOTS
    usual = np.empty((3 * k, n), outputs.dtype)
    for part in range(3):
        for j in range(own):
            for i in range(n):
                usual[part * k + j, i] = outputs[part * own + j, i]
    chosen = np.empty((N_SLOTS, n), np.int32)
    for slot in range(N_SLOTS):
        best, best_wall = usual[own + slot], chosen[slot]
        best[:] = -np.inf
        best_wall[:] = slot
        for wall in range(slot, n_walls, N_SLOTS):
            logits, number = outputs[3 * own + wall], np.int32(wall)
            for i in range(n):
                logit, highest, previous = logits[i], best[i], best_wall[i]
                best_wall[i] = number if logit > highest else previous
                best[i] = max(logit, highest)
        for i in range(n):
            usual[k + own + slot, i] = walls[0, best_wall[i]]
            usual[2 * k + own + slot, i] = walls[1, best_wall[i]]
    return usual, chosen


@kernel
def through_choice(
    delta: np.ndarray, chosen: np.ndarray, n_walls: int
) -> tuple[np.ndarray, np.ndarray]:
    """Turn a gradient in the result of `choose_walls` into those in its two arguments."""
    k, n = len(delta) // 3, delta.shape[1]
    own = k - N_SLOTS
    by_output = np.zeros((3 * own + n_walls, n), delta.dtype)
    by_wall = np.zeros((2, n_walls), delta.dtype)
    for part in range(3):
        for j in range(own):
            for i in range(n):
                by_output[part * own + j, i] = delta[part * k + j, i]
    for slot in range(N_SLOTS):
        for i in range(n):
            wall = chosen[slot, i]
            by_output[3 * own + wall, i] = delta[own + slot, i]
            by_wall[0, wall] += delta[k + own + slot, i]
            by_wall[1, wall] += delta[2 * k + own + slot, i]
    return by_output, by_wall
