"""A deep ensemble of small mixture density networks.

The density is the mean of those of M networks, f(z|x) = Σ f_m(z|x) / M, which differ only in their
random seed (Lakshminarayanan, Pritzel & Blundell 2017). `network.py` describes one of them.

The number of steps, the batch size and the weight decay follow from the size of the training set,
by the rules at the end of this file.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from cdesb_dask.density.base import DensityEstimator, Problem, tempered
from cdesb_dask.density.gaussians import add_gaussians
from cdesb_dask.density.mdn import imitation, network, walls
from cdesb_dask.density.mdn.network import Layers
from cdesb_dask.density.mdn.optimizer import train
from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.estimator import Axis
from cdesb_dask.numerics.risk import Block

# Unless a comment says otherwise, the values in this file are empirical. They were chosen by the
# true loss and the time of a fit on the benchmarks sdss, des and dc2, and on selections from them.

_HELD_OUT_NETWORKS = 2  # in the fits that only serve to judge the ensemble
_SEED_SCATTER = 0.02  # the fraction of the risk by which two networks differ by chance
_MIN_WIDTH = 0.4  # of a Gaussian, in steps of the grid, which could not show a narrower one
_MAX_OFF_GRID = np.float32(3)  # widths by which a mean may lie off the grid; its tail still shows

# Early stopping.
_CHECKS = 12  # of the validation risk, in a run of the usual length
_PATIENCE = 3  # checks in a row that must be worse before training stops
_TOLERANCE = 0.01  # of the risk; it is not zero, as an ensemble overfits later than one network
_STEADY_RATE = 0.4  # of the full learning rate
_AVERAGING = 8  # the running average of the layers covers about the last eighth of the steps

# Distillation. A teacher's quantiles have no label noise, so little weight decay is needed.
_DISTILLING_BATCH_ROWS = 384
_DISTILLING_RATE = 0.6  # of the full learning rate
_DISTILLING_DECAY = 0.004


@dataclass
class MixtureNetworks(DensityEstimator):
    """The mean of several networks' mixtures of Gaussians.

    Attributes
    ----------
    n_networks
        How many networks are averaged.
    n_units, n_layers
        The width and the number of each network's hidden layers.
    n_components
        The number of Gaussians in each network's mixture.
    n_steps
        The number of training steps. None lets the training set's size decide.
    weight_power
        How strongly training uses the importance weights; see `tempered`.
    seed
        The first network's seed. The others count up from it.
    networks_, z_center_, z_scale_
        Learned: each network's layers, and the mean and standard deviation of the labels.
    walls_
        Learned by a student whose teacher resolves large-scale structure; see `walls.py`.
    """

    name = "mdn"
    cost = 8.0
    uses_extras = uses_draws = True
    n_networks: int = 4
    n_units: int = 32
    n_layers: int = 4
    n_components: int = 8
    n_steps: int | None = None
    weight_power: float = 0.0
    seed: int = 0
    walls_: ClassVar[Any] = None  # (2, walls) once learned; not a parameter, so not a field

    def fit(self, x: np.ndarray, redshift: np.ndarray, weight: np.ndarray) -> Self:
        return self.fit_inexact(x, redshift, error=0.0, floor=0.0, weight=weight)

    def fit_inexact(
        self,
        x: np.ndarray,
        label: np.ndarray,
        error: np.ndarray | float,
        floor: np.ndarray | float,
        weight: np.ndarray | None = None,
    ) -> Self:
        """Learn the density of the true value from (n,) noisy labels.

        `error` is a label's Gaussian standard deviation, and `floor` its likelihood if it is
        simply wrong, as a density in the labels' units. `network.gradient` gives the loss.
        """
        if weight is None:
            weight = np.ones(len(x))
        labels = self._standardize_labels(label, weight, error, floor)
        n_steps = self.n_steps or _usual_steps(self._effective_rows(x))
        trained = []
        for number in range(self.n_networks):
            steps = self._train(x, labels, self.seed + number, lambda step: 1 - step / n_steps)
            trained.append(_layers_after(steps, n_steps))
        self.networks_ = trained
        return self

    def fit_and_watch(
        self, x: np.ndarray, redshift: np.ndarray, weight: np.ndarray, validation: Block
    ) -> Self:
        """Train one network with early stopping, which sets `n_steps` for the later fits.

        Those fits lower their learning rate to zero, so each length would need a separate run.
        Instead, one run keeps a steady rate, and a running average of its layers (Polyak
        averaging) stands for a finished run of each length.
        """
        interval = _usual_steps(self._effective_rows(x)) // _CHECKS
        labels = self._standardize_labels(redshift, weight)
        steps = self._train(x, labels, self.seed, lambda step: _STEADY_RATE)
        average = [layer.copy() for layer in next(steps)]
        risks = []
        for step, layers in enumerate(itertools.islice(steps, _CHECKS * interval), 1):
            for mean, layer in zip(average, layers, strict=True):
                mean += min(_AVERAGING / step, 1) * (layer - mean)
            if step % interval:
                continue
            checkpoint = [mean.copy() for mean in average]
            risks.append(self.with_params(networks_=[checkpoint]).block_risk(validation))
            lowest = min(risks)
            if len(risks) == 1 or risks[-1] <= lowest + _TOLERANCE * abs(lowest):
                self.networks_ = [checkpoint]
                self.n_steps = step
            elif step >= (self.n_steps or 0) + _PATIENCE * interval:
                break
        return self

    def fit_quantiles(
        self,
        x: np.ndarray,
        quantiles: np.ndarray,
        seek_walls: bool = False,
        is_marginal: bool = False,
    ) -> Self:
        """Distil a teacher into one network, given (n, q) quantiles of its densities on the grid.

        The quantiles stand for a sample of q redshifts from each density. `imitation.py` has
        the loss. With `seek_walls`, any narrow peaks that the densities share get Gaussians of
        their own; see `walls.py`. `is_marginal` says whether `x` lacks inputs of the teacher.
        """
        self.z_center_ = float(quantiles.mean())
        self.z_scale_ = float(quantiles.std()) or 1.0
        standardized = (quantiles - self.z_center_) / self.z_scale_
        z_step = float(self.z_[1] - self.z_[0]) / self.z_scale_
        # The network's Gaussians are widened twice on their way to a density: by `_MIN_WIDTH`, and
        # by linear interpolation, which adds a variance of step² / 6. Giving that to the loss as
        # the labels' error makes the network learn Gaussians that are narrower by as much.
        blur = z_step * (_MIN_WIDTH**2 + 1 / 6) ** 0.5
        n_steps = self.n_steps or _usual_steps(len(x))

        def schedule(step: int) -> float:
            return _DISTILLING_RATE * (1 - step / n_steps)

        sizes, gradient, n_walls = self._layer_sizes, imitation.gradient, 0
        if seek_walls and (found := walls.find_walls(standardized, z_step, blur)) is not None:
            self.set_params(walls_=found)
            sizes[-1] -= 3 * walls.N_SLOTS
            gradient, n_walls = walls.WallTraining(found, z_step, schedule).gradient, walls.N_WALLS
        steps = train(
            network.softened(x),
            imitation.labels_of(standardized, blur, is_marginal),
            sizes,
            _DISTILLING_BATCH_ROWS,
            _DISTILLING_DECAY,
            self.seed,
            schedule,
            gradient,
            n_walls,
        )
        self.networks_ = [_layers_after(steps, n_steps)]
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        shares, means, widths = self.drawable(x)
        pdf = np.zeros((len(x), len(self.z_)), np.float32)
        return add_gaussians(pdf, self.z_, means, widths, shares)

    def drawable(self, x: np.ndarray) -> np.ndarray:
        """Return (3, k, n) float32 shares, means and widths, limited to what the grid can show.

        k counts the components of all networks, and each network's shares add up to 1.
        """
        gaussians = np.array(self._standardized_mixture(x), np.float32)
        _, means, widths = gaussians
        center = np.float32(self.z_center_)
        scale = np.float32(self.z_scale_)
        _keep_drawable(means, widths, center, scale, self.z_.astype(np.float32))
        return gaussians

    def gaussians(self, x: np.ndarray) -> np.ndarray:
        """Return the (3, n, k) shares, means and widths of the densities, in the labels' units."""
        shares, means, widths = self._standardized_mixture(x)
        shares = shares / len(self.networks_)
        means = self.z_center_ + self.z_scale_ * means
        widths = self.z_scale_ * widths
        return np.array([shares.T, means.T, widths.T])

    def search(self, problem: Problem) -> list[dict[str, Axis]]:
        return [{"weight_power": Axis((0.0, 0.25), high=1.0, refit=True, margin=_SEED_SCATTER)}]

    def parts(self, repeat: int, final: bool) -> list[Self]:
        count = self.n_networks if final else min(self.n_networks, _HELD_OUT_NETWORKS)
        first_seed = self.seed + repeat * self.n_networks
        return [self.unfitted(n_networks=1, seed=first_seed + number) for number in range(count)]

    def join(self, parts: list[Self]) -> Self:
        networks = [layers for part in parts for layers in part.networks_]
        return parts[0].with_params(networks_=networks, n_networks=self.n_networks, seed=self.seed)

    def _standardized_mixture(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the (k, n) shares, means and widths of all networks, in standardised redshift."""
        inputs = network.softened(x)
        outputs = [network.output(layers, inputs) for layers in self.networks_]
        if self.walls_ is not None:
            outputs = [walls.choose_walls(output, self.walls_)[0] for output in outputs]
        return [values.reshape(-1, len(x)) for values in network.mixture(np.array(outputs))]

    def _standardize_labels(
        self,
        label: np.ndarray,
        weight: np.ndarray,
        error: np.ndarray | float = 0.0,
        floor: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Learn the scale of (n,) labels, and return them as `network.gradient` needs."""
        self.z_center_ = float(label.mean())
        self.z_scale_ = float(label.std()) or 1.0
        target = (label - self.z_center_) / self.z_scale_
        weight = tempered(weight, self.weight_power)
        rows = (target, weight / weight.mean(), error / self.z_scale_, floor * self.z_scale_)
        return np.array(np.broadcast_arrays(*rows), np.float32)

    @property
    def _layer_sizes(self) -> list[int]:
        return [self.n_units] * self.n_layers + [3 * self.n_components]

    def _effective_rows(self, x: np.ndarray) -> float:
        """Return how many distinct galaxies are worth as much as these rows of imputations."""
        return len(x) * getattr(self, "worth_", 1.0)

    def _train(
        self, x: np.ndarray, labels: np.ndarray, seed: int, schedule: Callable[[int], float]
    ) -> Iterator[Layers]:
        """Start to train one network; see `optimizer.train`."""
        remeasured = float(getattr(self, "remeasured_", 0))
        batch_rows, decay = _batch_rows_and_decay(len(x), self._effective_rows(x), remeasured)
        inputs = network.softened(x)
        return train(inputs, labels, self._layer_sizes, batch_rows, decay, seed, schedule)


def _layers_after(steps: Iterator[Layers], n_steps: int) -> Layers:
    """Run a training for this many steps, and return the network."""
    return next(itertools.islice(steps, n_steps - 1, None))


@kernel
def _keep_drawable(
    means: np.ndarray, widths: np.ndarray, center: np.float32, scale: np.float32, z: np.ndarray
) -> None:
    """Bring standardised (k, n) means and widths to units of z, in place.

    No Gaussian is left too narrow for the grid `z`, or so far beyond its ends that nothing shows.
    """
    z_min = z[0]
    z_max = z[-1]
    min_width = np.float32(_MIN_WIDTH) * (z[1] - z[0])
    for component in range(len(means)):
        for row in range(means.shape[1]):
            width = np.sqrt((scale * widths[component, row]) ** 2 + min_width * min_width)
            widths[component, row] = width
            reach = _MAX_OFF_GRID * width
            mean = center + scale * means[component, row]
            means[component, row] = min(max(mean, z_min - reach), z_max + reach)


def _usual_steps(n_rows: float) -> int:
    """Return the length of a training on this many effective rows, unless it stops early."""
    return int(np.clip(1250 * (n_rows / 10_000) ** 0.4, 240, 8000))


def _batch_rows_and_decay(
    n_rows: int, effective_rows: float, remeasured: float
) -> tuple[int, float]:
    """Return the size of a minibatch, and the weight decay.

    The batch grows as the cube root of the number of rows, which counts every imputation. The
    decay falls with the effective number of galaxies, since fewer are overfitted sooner.

    `remeasured`, from 0 to 1, is how far the imputations have fresh photometric noise. That noise
    makes the gradient noisier and itself guards against overfitting, so the factor
    1 + `remeasured` both multiplies the batch and divides the decay.
    """
    noise_factor = 1 + remeasured
    batch_rows = np.clip(256 * noise_factor * (n_rows / 25_000) ** (1 / 3), 256, 1024)
    decay = 0.28 * (max(effective_rows, 1500) / 10_000) ** -0.85 / noise_factor
    return 16 * round(batch_rows / 16), decay  # a whole number of SIMD vectors
