"""One small mixture density network: its outputs, its gradient and its optimiser.

Galaxies run along the last axis, so that every step is a long vectorised loop. A layer is one
(outputs, inputs + 1) matrix whose last column is the bias. The outputs are k logits, k means
and k log widths of Gaussians in standardised redshift.
"""

import itertools

import numpy as np

from cdesb_dask.compiled import kernel

Layers = list[np.ndarray]

_LOG_WIDTH_RANGE = (-7.0, 2.0)
_MOMENTUM, _SQUARE_MOMENTUM = 0.9, 0.99
_MAX_GRADIENT_NORM = 2.0
_ORTHOGONAL_GAIN = 3.0  # an orthogonalised step has smaller entries than Adam's
_ZERO, _QUARTER, _HALF, _ONE, _THREE = np.array([0, 0.25, 0.5, 1, 3], np.float32)


def initial_layers(sizes: list[int], random: np.random.Generator) -> Layers:
    layers = [
        np.c_[random.normal(0, inputs**-0.5, (outputs, inputs)), np.zeros(outputs)].astype("f4")
        for inputs, outputs in itertools.pairwise(sizes)
    ]
    k = sizes[-1] // 3
    layers[-1] *= 0.1
    layers[-1][k:, -1] = np.r_[np.linspace(-1, 1, k), np.full(k, -0.7)]
    return layers


def with_ones(x: np.ndarray) -> np.ndarray:
    """Return (n, d) inputs as the (d + 1, n) that a network takes."""
    return np.vstack([x.T, np.ones(len(x), x.dtype)])


def forward(layers: Layers, inputs: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return what goes into each layer, and what comes out: last, the (3k, n) output."""
    values, sums = [inputs], [layers[0] @ inputs]
    for layer in layers[1:]:
        values.append(_activate(sums[-1]))
        sums.append(layer @ values[-1])
    return values, sums


def mixture(output: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (k, n) shares, means and widths in an output."""
    logits, means, log_widths = output.reshape(3, -1, output.shape[1])
    shares = np.exp(np.maximum(logits - logits.max(axis=0), -30))
    return shares / shares.sum(axis=0), means, np.exp(log_widths.clip(*_LOG_WIDTH_RANGE))


def gradient(layers: Layers, inputs: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Layers:
    """Return the gradient of the weighted sum of the targets' negative log densities."""
    values, sums = forward(layers, inputs)
    shares, means, widths = mixture(sums.pop())
    misses = (target - means) / widths
    squares = misses * misses
    # Measured from the nearest component, so that an outlier does not underflow them all.
    blame = shares / widths * np.exp(np.maximum((squares.min(axis=0) - squares) / 2, -30))
    blame *= weight / blame.sum(axis=0)
    slope = np.vstack([weight * shares - blame, -blame * misses / widths, blame * (1 - squares)])
    gradients = []
    for layer, value in zip(layers[::-1], values[::-1], strict=True):
        gradients.append(slope @ value.T)
        if sums:
            slope = _through_activation(layer[:, :-1].T @ slope, sums.pop())
    return gradients[::-1]


class Optimizer:
    """Muon (momentum, orthogonalised) for the hidden layers, and Adam for the output layer."""

    def __init__(self, layers: Layers, decay: float) -> None:
        self.layers, self.decay, self.n_steps = layers, decay, 0
        self._momenta = [np.zeros_like(layer) for layer in layers]
        self._square = np.zeros_like(layers[-1])

    def step(self, gradients: Layers, rate: float) -> None:
        self.n_steps += 1
        norm = float(sum(np.vdot(g, g) for g in gradients)) ** 0.5
        for momentum, g in zip(self._momenta, gradients, strict=True):
            g *= (1 - _MOMENTUM) * _MAX_GRADIENT_NORM / max(norm, _MAX_GRADIENT_NORM)
            momentum *= _MOMENTUM
            momentum += g
        ahead = [_MOMENTUM * m + g for m, g in zip(self._momenta[:-1], gradients, strict=False)]
        steps = [_orthogonalized(ahead[0]), *_orthogonalized(np.array(ahead[1:]))]
        self._square += (1 - _SQUARE_MOMENTUM) * (gradients[-1] ** 2 - self._square)
        unbiased = (1 - _SQUARE_MOMENTUM**self.n_steps) ** 0.5 / (1 - _MOMENTUM**self.n_steps)
        steps.append(
            unbiased * (1 - _MOMENTUM) * self._momenta[-1] / (np.sqrt(self._square) + 1e-9)
        )
        for layer, step in zip(self.layers, steps, strict=True):
            layer[:, :-1] *= 1 - rate * self.decay
            layer -= rate * step


def _orthogonalized(matrices: np.ndarray) -> np.ndarray:
    """Bring every singular value near the gain, by Newton-Schulz steps (Jordan et al. 2024)."""
    x = matrices / (np.sqrt((matrices * matrices).sum(axis=(-2, -1), keepdims=True)) + 1e-12)
    for _ in range(4):
        gram = x @ x.mT.copy()  # without the copy, BLAS takes a path that is slow at this size
        x = 3.4445 * x + (gram @ (2.0315 * gram) - 4.775 * gram) @ x
    return _ORTHOGONAL_GAIN * x


@kernel
def _activate(sums: np.ndarray) -> np.ndarray:
    """Return x times a smooth step from -2 to 2 (like GELU, but cheap), above a row of ones."""
    values = np.empty((len(sums) + 1, sums.shape[1]), sums.dtype)
    source, flat = sums.reshape(-1), values.reshape(-1)
    for i in range(len(source)):
        t = min(max(source[i] * _QUARTER + _HALF, _ZERO), _ONE)
        flat[i] = source[i] * t * t * (_THREE - t - t)
    values[-1] = 1
    return values


@kernel
def _through_activation(slope: np.ndarray, sums: np.ndarray) -> np.ndarray:
    source, flat = sums.reshape(-1), slope.reshape(-1)
    for i in range(len(source)):
        t = min(max(source[i] * _QUARTER + _HALF, _ZERO), _ONE)
        flat[i] *= t * t * (_THREE - t - t) + source[i] * _THREE * _HALF * t * (_ONE - t)
    return slope
