"""One small mixture density network (Bishop 1994): its outputs and its gradient.

A multilayer perceptron maps the inputs x to a mixture of k Gaussians in standardised redshift,

    f(z|x) = Σⱼ πⱼ(x) N(z; μⱼ(x), σⱼ(x)²).

Its 3k outputs are the logits of the shares π, the means μ, and the logarithms of the widths σ.

Galaxies run along the last axis, so that every step is a long vectorised loop. A layer is one
(outputs, inputs + 1) matrix whose last column is the bias, and its input ends in a row of ones.
"""

import itertools
import math

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.elementary import arcsinh

Layers = list[np.ndarray]

# The last three rows of a network's labels; see `gradient`. The rows before them are targets.
WEIGHT_ROW = -3
ERROR_ROW = -2
_FLOOR_ROW = -1

# Widths stay between 0.001 and 7 standard deviations of the redshifts. The range is a numerical
# guard, wider than any density needs.
_LOG_WIDTH_RANGE = (-7.0, 2.0)
_MAX_WIDTH = np.float32(0.9999 * np.exp(_LOG_WIDTH_RANGE[1]))  # just inside, for rounding
_MIN_LOGIT = -30  # relative to the largest; keeps the shares clear of slow subnormal numbers

# In a kernel, a plain number would turn float32 arithmetic into float64.
_ZERO, _QUARTER, _HALF, _ONE, _THREE = np.array([0, 0.25, 0.5, 1, 3], np.float32)
_ROOT_OF_TWO_PI = np.float32((2 * np.pi) ** 0.5)

# `_gaussian` takes exp(-s / 2) as the 64th power of a Taylor series of exp(-s / 128).
_MAX_SQUARE = np.float32(48)
_TO_EXPONENT = np.float32(-1 / 128)
_TAYLOR_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(7, -1, -1))


def initial_layers(sizes: list[int], random: np.random.Generator, n_logits: int = 0) -> Layers:
    """Return random float32 layers, given the number of inputs and then each layer's outputs.

    The weights have a variance of 1 / inputs (LeCun's initialisation). The last layer starts
    small, so that every galaxy first gets about the same mixture: Gaussians of width 0.5, spread
    evenly over ±1 standard deviation of the redshifts. It gets `n_logits` further outputs, which
    start low.
    """
    layers = []
    for n_inputs, n_outputs in itertools.pairwise(sizes):
        weights = random.normal(0, n_inputs**-0.5, (n_outputs, n_inputs))
        biases = np.zeros(n_outputs)
        layers.append(np.column_stack([weights, biases]).astype(np.float32))
    k = sizes[-1] // 3
    last = layers[-1]
    last *= 0.1
    last[k : 2 * k, -1] = np.linspace(-1, 1, k)
    last[2 * k :, -1] = -0.7
    layers[-1] = np.pad(last, [(0, n_logits), (0, 0)])
    layers[-1][len(last) :, -1] = -2
    return layers


def with_ones(x: np.ndarray) -> np.ndarray:
    """Return (n, d) inputs as the (d + 1, n) that a network takes."""
    return np.vstack([x.T, np.ones(len(x), x.dtype)])


def softened(x: np.ndarray) -> np.ndarray:
    """Return `with_ones` of the inputs, after an asinh that compresses outliers.

    It is nearly linear within two standard deviations. Its two constants are judgements, and
    stored networks depend on them.
    """
    return with_ones(3.5 * arcsinh(x / 2))


def forward(layers: Layers, inputs: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each layer's input, and its pre-activation. The last of those is the output."""
    activations = [inputs]
    preactivations = [layers[0] @ inputs]
    for layer in layers[1:]:
        activations.append(_activate(preactivations[-1]))
        preactivations.append(layer @ activations[-1])
    return activations, preactivations


def output(layers: Layers, inputs: np.ndarray) -> np.ndarray:
    """Return the (3k, n) output alone. It is faster than `forward`, which keeps every layer's."""
    for layer in layers[:-1]:
        inputs = _activate(layer @ inputs)
    return layers[-1] @ inputs


def mixture(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (..., k, n) shares, means and widths in (..., 3k, n) outputs."""
    k = outputs.shape[-2] // 3
    logits = outputs[..., :k, :]
    means = outputs[..., k : 2 * k, :]
    log_widths = outputs[..., 2 * k :, :]
    shares = np.exp(np.maximum(logits - logits.max(axis=-2, keepdims=True), _MIN_LOGIT))
    shares /= shares.sum(axis=-2, keepdims=True)
    return shares, means, np.exp(log_widths.clip(*_LOG_WIDTH_RANGE))


def gradient(layers: Layers, inputs: np.ndarray, labels: np.ndarray) -> Layers:
    """Return the gradient of the loss for each layer, by backpropagation.

    `labels` is (q + 3, n). For each galaxy it has q target redshifts t, a weight w, the targets'
    Gaussian error e, and a floor c. The loss is the weighted negative log likelihood,

        − Σ_galaxies w Σ_targets ln(Σⱼ πⱼ N(t; μⱼ, σⱼ² + e²) + c).

    The floor is the likelihood of a label that is simply wrong. An exact label has e = c = 0.
    """
    activations, preactivations = forward(layers, inputs)
    shares, means, widths = mixture(preactivations.pop())
    delta = output_gradient(shares, means, widths, labels, np.zeros_like(labels[WEIGHT_ROW]))
    return backpropagate(layers, activations, preactivations, delta)


def backpropagate(
    layers: Layers,
    activations: list[np.ndarray],
    preactivations: list[np.ndarray],
    delta: np.ndarray,
) -> Layers:
    """Return each layer's gradient, given that in the output and the hidden values of `forward`."""
    gradients = []
    for layer, activation in zip(layers[::-1], activations[::-1], strict=True):
        gradients.append(delta @ activation.T)
        if preactivations:
            delta = _through_activation(layer[:, :-1].T @ delta, preactivations.pop())
    return gradients[::-1]


@kernel
def output_gradient(
    shares: np.ndarray,
    means: np.ndarray,
    widths: np.ndarray,
    labels: np.ndarray,
    reward: np.ndarray,
) -> np.ndarray:
    """Return the (3k, n) gradient of the loss in the logits, means and log widths.

    The loss is that of `gradient`, less the (n,) `reward` times the density at each target.

    A component's responsibility is the posterior probability that it produced the target, here
    times the galaxy's weight. The index j runs over components, and i over galaxies.
    """
    k, n = shares.shape
    weight = labels[WEIGHT_ROW]
    error = labels[ERROR_ROW]
    floor = labels[_FLOOR_ROW]
    inverse_widths = _ONE / np.sqrt(widths * widths + error * error)
    delta = np.zeros((3 * k, n), shares.dtype)
    peaks = shares * inverse_widths
    residuals = np.empty_like(shares)  # in units of each component's width
    responsibility = np.empty_like(shares)
    least_square = np.empty_like(weight)
    total = np.empty_like(weight)
    inlier_weight = np.empty_like(weight)  # the weight times the chance that the label is right
    for target in range(len(labels) - 3):
        least_square[:] = np.inf
        total[:] = 0
        for j in range(k):
            for i in range(n):
                residual = (labels[target, i] - means[j, i]) * inverse_widths[j, i]
                residuals[j, i] = residual
                least_square[i] = min(least_square[i], residual * residual)
        # Densities are taken relative to the nearest component, as in the log-sum-exp trick, so
        # that they do not all underflow at an outlier.
        for j in range(k):
            for i in range(n):
                excess_square = residuals[j, i] * residuals[j, i] - least_square[i]
                density = peaks[j, i] * _gaussian(excess_square)
                responsibility[j, i] = density
                total[i] += density
        for i in range(n):
            likelihood = total[i] * _gaussian(least_square[i])
            inlier_weight[i] = weight[i] * likelihood / (likelihood + floor[i] * _ROOT_OF_TWO_PI)
            inlier_weight[i] += reward[i] * likelihood / _ROOT_OF_TWO_PI  # as df = f d(ln f)
            total[i] = inlier_weight[i] / total[i]  # now what scales densities to responsibilities
        for j in range(k):
            for i in range(n):
                responsibility[j, i] *= total[i]
                delta[j, i] += inlier_weight[i] * shares[j, i] - responsibility[j, i]
            for i in range(n):
                delta[k + j, i] -= responsibility[j, i] * residuals[j, i]
            for i in range(n):
                delta[2 * k + j, i] += responsibility[j, i] * (_ONE - residuals[j, i] ** 2)
    # These factors of the chain rule are the same for every target.
    for j in range(k):
        for i in range(n):
            delta[k + j, i] *= inverse_widths[j, i]
            by_width = delta[2 * k + j, i] * (widths[j, i] * inverse_widths[j, i]) ** 2
            # A width at its limit may only shrink, or its output would grow without bound.
            delta[2 * k + j, i] = max(by_width, _ZERO) if widths[j, i] > _MAX_WIDTH else by_width
    return delta


@kernel
def add_square_gradient(
    delta: np.ndarray,
    shares: np.ndarray,
    means: np.ndarray,
    widths: np.ndarray,
    error: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Add the gradient of Σ_galaxies w ∫ f² dz to that of `output_gradient`, in place.

    With the (n,) `error` e, the integral is Σⱼ Σₗ πⱼ πₗ N(μⱼ; μₗ, σⱼ² + σₗ² + 2e²).
    """
    k, n = shares.shape
    variances = widths * widths + error * error
    scale = (weight + weight) / _ROOT_OF_TWO_PI  # each component is on both sides of the sum
    total = np.zeros_like(weight)
    by_logit = np.empty_like(weight)
    by_mean = np.empty_like(weight)
    by_variance = np.empty_like(weight)  # twice the derivative
    for j in range(k):
        by_logit[:] = 0
        by_mean[:] = 0
        by_variance[:] = 0
        for other in range(k):
            for i in range(n):
                precision = _ONE / (variances[j, i] + variances[other, i])
                distance = means[j, i] - means[other, i]
                square = distance * distance * precision
                overlap = shares[other, i] * np.sqrt(precision) * _gaussian(square)
                by_logit[i] += overlap
                by_mean[i] -= overlap * distance * precision
                by_variance[i] += overlap * (square - _ONE) * precision
        for i in range(n):
            factor = scale[i] * shares[j, i]
            total[i] += factor * by_logit[i]
            delta[j, i] += factor * by_logit[i]
            delta[k + j, i] += factor * by_mean[i]
            by_width = factor * by_variance[i] * widths[j, i] * widths[j, i]
            delta[2 * k + j, i] += max(by_width, _ZERO) if widths[j, i] > _MAX_WIDTH else by_width
    for j in range(k):
        for i in range(n):
            delta[j, i] -= shares[j, i] * total[i]  # the shares add up to 1


@kernel
def _gaussian(square: np.float32) -> np.float32:
    """Return exp(-square / 2), but at least exp(-24), by a polynomial, which vectorises."""
    exponent = min(square, _MAX_SQUARE) * _TO_EXPONENT
    value = _ZERO
    for coefficient in _TAYLOR_SERIES:
        value = value * exponent + coefficient
    for _ in range(6):
        value *= value
    return value


@kernel
def _activate(preactivations: np.ndarray) -> np.ndarray:
    """Return the activations of (units, n) values, with a last row of ones for the next bias.

    The activation is x S(x), where the smoothstep S = t² (3 - 2t) rises from 0 at x = -2 to 1 at
    x = 2. It is shaped like GELU, but needs no transcendental function.
    """
    n_units, n_rows = preactivations.shape
    activations = np.empty((n_units + 1, n_rows), preactivations.dtype)
    x = preactivations.reshape(-1)
    flat = activations.reshape(-1)
    for i in range(len(x)):
        t = min(max(x[i] * _QUARTER + _HALF, _ZERO), _ONE)
        flat[i] = x[i] * t * t * (_THREE - t - t)
    activations[-1] = 1
    return activations


@kernel
def _through_activation(delta: np.ndarray, preactivations: np.ndarray) -> np.ndarray:
    """Multiply a (units, n) gradient by the derivative of `_activate`, in place."""
    x = preactivations.reshape(-1)
    flat = delta.reshape(-1)
    for i in range(len(x)):
        t = min(max(x[i] * _QUARTER + _HALF, _ZERO), _ONE)
        flat[i] *= t * t * (_THREE - t - t) + x[i] * _THREE * _HALF * t * (_ONE - t)
    return delta
