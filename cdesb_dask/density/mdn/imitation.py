"""The loss by which a network f imitates a teacher's densities t, given their quantiles.

For each galaxy it is

    (∫ f² dz − 2 ∫ f t dz) / h − λ ∫ t ln f dz,

where an integral over t is a mean over its quantiles. Both terms are least at f = t. The first is
the CDE loss, by which the student is judged. It is divided by the teacher's height h = ∫ t² dz, so
that faint galaxies, whose densities are broad, count as much as bright ones. That loss hardly sees
the tails, on which calibration depends, so the second term keeps them right.

If the network lacks inputs that the teacher had, it should find the mean of the teacher's
densities over those. Each galaxy's own h would favour the broad ones, so all then share the mean h.
"""

import numpy as np

from cdesb_dask.density.mdn import network
from cdesb_dask.density.mdn.network import Layers

LIKELIHOOD_WEIGHT = 0.2  # λ; chosen on seed 0 of the benchmarks dc2-edge and des


def labels_of(quantiles: np.ndarray, blur: float, is_marginal: bool = False) -> np.ndarray:
    """Return the (q + 4, n) labels for (n, q) standardised quantiles.

    They are 1 / h, and then the rows that `network.gradient` takes. `blur` is the standard
    deviation by which the network's Gaussians will be widened when they are drawn.
    `is_marginal` says whether the network lacks inputs that the teacher had.
    """
    n_quantiles = quantiles.shape[1]
    height = np.mean(1 / (np.diff(quantiles, axis=1) + blur / 4), axis=1) / n_quantiles
    rows = (
        1 / (height.mean() if is_marginal else height),
        *quantiles.T,
        LIKELIHOOD_WEIGHT / n_quantiles,
        blur,
        0,
    )
    return np.array(np.broadcast_arrays(*rows), np.float32)


def gradient(layers: Layers, inputs: np.ndarray, labels: np.ndarray) -> Layers:
    """Return the gradient of the loss for each layer, given the labels of `labels_of`."""
    activations, preactivations = network.forward(layers, inputs)
    delta = output_gradient(preactivations.pop(), labels)
    return network.backpropagate(layers, activations, preactivations, delta)


def output_gradient(outputs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the gradient of the loss in the (3k, n) logits, means and log widths."""
    gaussians = network.mixture(outputs)
    n_quantiles = len(labels) - 4
    per_quantile = labels[0] * labels[network.WEIGHT_ROW] / LIKELIHOOD_WEIGHT
    delta = network.output_gradient(*gaussians, labels[1:], 2 * per_quantile)
    blur = labels[network.ERROR_ROW]
    network.add_square_gradient(delta, *gaussians, blur, n_quantiles * per_quantile)
    return delta
