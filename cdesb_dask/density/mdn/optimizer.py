"""The networks' optimiser: Muon (Jordan et al. 2024) for hidden layers, and Adam for the last.

Muon replaces a layer's momentum U S Vᵀ by nearly U Vᵀ, so that a step is about equally large in
every direction. It trains networks this small in half the steps that Adam (Kingma & Ba 2015)
needs. Both use decoupled weight decay (Loshchilov & Hutter 2019).
"""

from collections.abc import Callable, Iterator

import numpy as np

from cdesb_dask.density.mdn import network
from cdesb_dask.density.mdn.network import Layers
from cdesb_dask.numerics.compiled import kernel

# These are judgements, made with the true loss on the benchmarks sdss, des and dc2 in view.
LEARNING_RATE = 0.015
_WARM_UP_STEPS = 30  # over which the learning rate rises from zero
_MAX_GRADIENT_NORM = 2.0  # over all layers; a larger gradient is scaled down to it
_MUON_GAIN = 3.0  # an orthogonalised step has smaller entries than Adam's
_NEWTON_SCHULZ_STEPS = 4

# Conventional values of Adam's β₁, β₂ and ε. Muon has the same momentum.
_MOMENTUM = np.float32(0.9)
_SQUARE_MOMENTUM = np.float32(0.99)
_EPSILON = np.float32(1e-8)
# The published coefficients of Muon's iteration, X ← A X + B (X Xᵀ) X + C (X Xᵀ)² X.
_A, _B, _C = np.array([3.4445, -4.775, 2.0315], np.float32)
_ONE = np.float32(1)


def train(
    inputs: np.ndarray,
    labels: np.ndarray,
    sizes: list[int],
    batch_rows: int,
    decay: float,
    seed: int,
    schedule: Callable[[int], float],
    gradient: Callable[[Layers, np.ndarray, np.ndarray], Layers] = network.gradient,
    n_logits: int = 0,
) -> Iterator[Layers]:
    """Yield a new network's layers after each step, for as long as they are asked for.

    Parameters
    ----------
    inputs : (d + 1, n)
    labels : (q + 3, n)
        As `gradient` takes them.
    sizes
        The number of outputs of each layer.
    batch_rows, decay, seed
        The size of a minibatch, the weight decay, and the seed of the start and the shuffling.
    schedule
        Gives the fraction of the full learning rate at each step, counted from 0.
    gradient
        Gives the gradient of the loss, from the layers and a minibatch's inputs and labels.
    n_logits
        The number of further outputs, after those of the Gaussians; see `walls.py`.
    """
    # With a galaxy to a row, gathering a minibatch reads contiguous memory.
    inputs = inputs.T.copy()
    labels = labels.T.copy()
    n_rows = len(inputs)
    batch_rows = min(batch_rows, n_rows)
    labels[:, network.WEIGHT_ROW] /= batch_rows  # makes the loss a mean over the minibatch
    random = np.random.default_rng(seed)
    layers = network.initial_layers([inputs.shape[1] - 1, *sizes], random, n_logits)
    optimizer = Optimizer(layers, decay)
    rows_per_epoch = n_rows // batch_rows * batch_rows
    while True:
        order = random.permutation(n_rows)[:rows_per_epoch]
        for rows in order.reshape(-1, batch_rows):
            batch_labels = labels.take(rows, axis=0).T.copy()
            gradients = gradient(layers, inputs.take(rows, axis=0).T, batch_labels)
            step = optimizer.n_steps
            warm_up = min((step + 1) / _WARM_UP_STEPS, 1)
            optimizer.step(gradients, LEARNING_RATE * warm_up * schedule(step))
            yield layers


class Optimizer:
    """Changes float32 `layers` in place. `decay` pulls all but the biases towards zero."""

    def __init__(self, layers: Layers, decay: float) -> None:
        self.layers = layers
        self.decay = decay
        self.n_steps = 0
        self._momenta = [np.zeros_like(layer) for layer in layers]
        self._mean_square = np.zeros_like(layers[-1])  # Adam's second moment

    def step(self, gradients: Layers, rate: float) -> None:
        """Take one step at this learning rate."""
        self.n_steps += 1
        norm = float(sum(np.vdot(gradient, gradient) for gradient in gradients)) ** 0.5
        clip = _MAX_GRADIENT_NORM / max(norm, _MAX_GRADIENT_NORM)
        shrinkage = rate * self.decay

        hidden = zip(self.layers[:-1], self._momenta[:-1], gradients[:-1], strict=True)
        for layer, momentum, gradient in hidden:
            direction = _orthogonalized(_nesterov_direction(momentum, gradient, clip))
            _descend(layer, direction, rate * _MUON_GAIN, shrinkage)

        # Adam's moments start at zero, and this factor corrects the bias that results.
        correction = (1 - _SQUARE_MOMENTUM**self.n_steps) ** 0.5 / (1 - _MOMENTUM**self.n_steps)
        direction = _adam_direction(self._momenta[-1], self._mean_square, gradients[-1], clip)
        _descend(self.layers[-1], direction, rate * float(correction), shrinkage)


@kernel
def _nesterov_direction(momentum: np.ndarray, gradient: np.ndarray, clip: float) -> np.ndarray:
    """Update the momentum, and return Nesterov's direction with a Frobenius norm of 1."""
    direction = np.empty_like(momentum)
    squared_norm = _EPSILON**3  # not zero, for the sake of the division
    for i in range(len(momentum)):
        for j in range(momentum.shape[1]):
            clipped = np.float32(clip) * gradient[i, j]
            momentum[i, j] = _MOMENTUM * momentum[i, j] + clipped
            direction[i, j] = _MOMENTUM * momentum[i, j] + clipped
            squared_norm += direction[i, j] * direction[i, j]
    direction /= np.sqrt(squared_norm)
    return direction


@kernel
def _orthogonalized(x: np.ndarray) -> np.ndarray:
    """Bring singular values below 1 up to about 1, by Newton-Schulz steps."""
    for _ in range(_NEWTON_SCHULZ_STEPS):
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
    momentum: np.ndarray, mean_square: np.ndarray, gradient: np.ndarray, clip: float
) -> np.ndarray:
    """Update Adam's two moments in place, and return the first over the root of the second."""
    direction = np.empty_like(momentum)
    for i in range(len(momentum)):
        for j in range(momentum.shape[1]):
            clipped = np.float32(clip) * gradient[i, j]
            momentum[i, j] += (_ONE - _MOMENTUM) * (clipped - momentum[i, j])
            mean_square[i, j] += (_ONE - _SQUARE_MOMENTUM) * (clipped * clipped - mean_square[i, j])
            direction[i, j] = momentum[i, j] / (np.sqrt(mean_square[i, j]) + _EPSILON)
    return direction


@kernel
def _descend(layer: np.ndarray, direction: np.ndarray, rate: float, shrinkage: float) -> None:
    """Step against `direction`, and shrink the weights by the fraction `shrinkage`, in place."""
    for i in range(len(layer)):
        bias = layer[i, -1]
        for j in range(layer.shape[1]):
            layer[i, j] -= rate * direction[i, j] + shrinkage * layer[i, j]
        layer[i, -1] += shrinkage * bias  # biases do not decay, so theirs is given back
