"""The networks' optimiser: Muon (Jordan et al. 2024) for hidden layers, and Adam for the last.

Muon steps along the momentum with all its singular values made alike, which trains networks
this small in half the steps that Adam needs.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cdesb_dask.density.mdn import network
from cdesb_dask.density.mdn.network import Layers
from cdesb_dask.numerics.compiled import kernel

_RATE, _WARM_UP = 0.015, 30
_MOMENTUM, _SQUARE_MOMENTUM, _ONE, _TINY = np.array([0.9, 0.99, 1, 1e-8], np.float32)
_MAX_GRADIENT_NORM = 2.0
_MUON_GAIN = 3.0  # an orthogonalised step has smaller entries than Adam's
_A, _B, _C = np.array([3.4445, -4.775, 2.0315], np.float32)


def train(
    inputs: np.ndarray,
    labels: np.ndarray,
    sizes: list[int],
    batch_rows: int,
    decay: float,
    seed: int,
    schedule: Callable[[int], float],
) -> Iterator[Layers]:
    """Yield a new network's layers after each step, for as long as they are asked for.

    inputs, labels: as `network.gradient` takes them. sizes: the outputs of each layer.
    schedule: the share of the full learning rate at each step.
    """
    inputs, labels, random = inputs.T.copy(), labels.T.copy(), np.random.default_rng(seed)
    batch_rows = min(batch_rows, len(inputs))
    labels[:, -3] /= batch_rows
    layers = network.initial_layers([inputs.shape[1] - 1, *sizes], random)
    optimizer = Optimizer(layers, decay)
    while True:
        order = random.permutation(len(inputs))[: len(inputs) // batch_rows * batch_rows]
        for rows in order.reshape(-1, batch_rows):
            step, batch = optimizer.n_steps, labels.take(rows, axis=0).T.copy()
            gradients = network.gradient(layers, inputs.take(rows, axis=0).T, batch)
            optimizer.step(gradients, _RATE * min((step + 1) / _WARM_UP, 1) * schedule(step))
            yield layers


class Optimizer:
    """Changes float32 `layers` in place. `decay` pulls all but the biases towards zero."""

    def __init__(self, layers: Layers, decay: float) -> None:
        self.layers, self.decay, self.n_steps = layers, decay, 0
        self._momenta = [np.zeros_like(layer) for layer in layers]
        self._square = np.zeros_like(layers[-1])

    def step(self, gradients: Layers, rate: float) -> None:
        self.n_steps += 1
        norm = float(sum(np.vdot(slope, slope) for slope in gradients)) ** 0.5
        clip = _MAX_GRADIENT_NORM / max(norm, _MAX_GRADIENT_NORM)
        *hidden, (last, momentum, slope) = zip(self.layers, self._momenta, gradients, strict=True)
        for layer, its_momentum, its_slope in hidden:
            direction = _orthogonalized(_look_ahead(its_momentum, its_slope, clip))
            _descend(layer, direction, rate * _MUON_GAIN, rate * self.decay)
        unbiased = (1 - _SQUARE_MOMENTUM**self.n_steps) ** 0.5 / (1 - _MOMENTUM**self.n_steps)
        direction = _adam_direction(momentum, self._square, slope, clip)
        _descend(last, direction, rate * float(unbiased), rate * self.decay)


@kernel
def _look_ahead(momentum: np.ndarray, slope: np.ndarray, clip: float) -> np.ndarray:
    """Update the momentum, and return Nesterov's direction with a Frobenius norm of 1."""
    ahead, square = np.empty_like(momentum), _TINY**3
    for i in range(len(momentum)):
        for j in range(momentum.shape[1]):
            clipped = np.float32(clip) * slope[i, j]
            momentum[i, j] = _MOMENTUM * momentum[i, j] + clipped
            ahead[i, j] = _MOMENTUM * momentum[i, j] + clipped
            square += ahead[i, j] * ahead[i, j]
    ahead /= np.sqrt(square)
    return ahead


@kernel
def _orthogonalized(x: np.ndarray) -> np.ndarray:
    """Bring singular values below 1 up to about 1, by Newton-Schulz steps."""
    for _ in range(4):
        gram = x @ x.T
        polynomial = gram @ gram
        for i in range(len(gram)):
            for j in range(len(gram)):
                polynomial[i, j] = _C * polynomial[i, j] + _B * gram[i, j]
            polynomial[i, i] += _A
        x = polynomial @ x
    return x


@kernel
def _adam_direction(
    momentum: np.ndarray, square: np.ndarray, slope: np.ndarray, clip: float
) -> np.ndarray:
    direction = np.empty_like(momentum)
    for i in range(len(momentum)):
        for j in range(momentum.shape[1]):
            clipped = np.float32(clip) * slope[i, j]
            momentum[i, j] += (_ONE - _MOMENTUM) * (clipped - momentum[i, j])
            square[i, j] += (_ONE - _SQUARE_MOMENTUM) * (clipped * clipped - square[i, j])
            direction[i, j] = momentum[i, j] / (np.sqrt(square[i, j]) + _TINY)
    return direction


@kernel
def _descend(layer: np.ndarray, direction: np.ndarray, rate: float, shrinkage: float) -> None:
    for i in range(len(layer)):
        bias = layer[i, -1]
        for j in range(layer.shape[1]):
            layer[i, j] -= rate * direction[i, j] + shrinkage * layer[i, j]
        layer[i, -1] += shrinkage * bias
