"""Estimate the label noise model, and the priors that it needs, from the labeled galaxies.

Each depends on the other. The prior p(t | x) must be learnt from noisy labels, and the noise shows
only in how the labels disagree with the prior. They are therefore fitted in turn:

1. train quick networks, with the noise model at its starting values;
2. fit the noise model against their priors;
3. train better networks with that noise model, to give the final priors;
4. fit the noise model against those, once for each imputation.

The priors are cross-fitted: a galaxy's comes from networks that were trained on the other folds,
so that a wrong label cannot confirm itself. All but the first of the final fits weight the
galaxies by a Bayesian bootstrap, so that the imputations carry the uncertainty of the noise
model's parameters. `labels/noise_model.py` has the model's equations.

References
----------
Chernozhukov et al. (2018), Econom. J. 21, C1: cross-fitting.
Rubin (1981), Ann. Stat. 9, 130: the Bayesian bootstrap.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.density.mdn import MixtureNetworks
from cdesb_dask.labels.mixture import RedshiftMixture
from cdesb_dask.labels.noise_model import LabelNoiseModel, LabelsWithPriors, NoiseModelFitter
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.labels.success import SuccessRate
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.numerics.sampling import row_uniform, shuffled
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Photometry

# The noise model has a few dozen parameters, so it is fitted to a sample. That is topped up with
# galaxies of each kind of label, in case the kind is rare. Judgements.
_SAMPLE_ROWS = 30_000
_MIN_ROWS_PER_KIND = 1000

# The folds, and the networks for each fold, of steps 1 and 3. Judgements of accuracy against time.
_QUICK_FOLDS, _QUICK_NETWORKS = 2, 1
_FINAL_FOLDS, _FINAL_NETWORKS = 4, 3

# The success rate depends on the reference band, unless another band raises the log posterior by
# this much: a constant against chance, and a part for each galaxy against gains that are
# significant but negligible. Judgements.
_OTHER_BAND_GAIN = 3.0
_OTHER_BAND_GAIN_PER_GALAXY = 3e-4

_MAX_TASK_ROWS = 20_000  # bounds a task's memory, and changes no result


@dataclass(frozen=True)
class LabelNoiseEstimator:
    """Runs the steps above for n labeled galaxies, on an executor.

    Attributes
    ----------
    labels : Labels
    x : (n, inputs) array
        The networks' inputs, from the labeled photometry at its original depth.
    magnitudes : (n, b) array
        Less each band's median.
    reference : int
        The number of the band on whose magnitude the kernels depend.
    """

    labels: Labels
    x: np.ndarray
    magnitudes: np.ndarray
    reference: int
    seed: int
    executor: Executor

    @staticmethod
    def of(
        labels: Labels, photometry: Photometry, features: FeatureMap, seed: int, executor: Executor
    ) -> "LabelNoiseEstimator":
        """`features` must have been fitted to this labeled photometry, at its original depth."""
        x = features.transform(photometry)
        if features.kind == "feature":  # there are no magnitudes, so the columns stand in for them
            magnitudes, reference = x[:, : len(features.bands)].astype(float), 0
        else:
            magnitudes = features.filled_magnitudes(photometry).astype(float)
            reference = features.reference
        centered = magnitudes - np.median(magnitudes, axis=0)
        return LabelNoiseEstimator(labels, x, centered, reference, seed, executor)

    @property
    def magnitude(self) -> np.ndarray:
        """(n,) in the reference band."""
        return self.magnitudes[:, self.reference]

    def fit_priors(self, quick: bool = False) -> LabelsWithPriors:
        """Take steps 1 to 3. If `quick`, take only step 1, which is enough for a warning."""
        model = LabelNoiseModel.initial(self.labels, self.magnitude, np.ones(len(self.x)))
        if quick:
            galaxies = self._cross_fit(model, None, _QUICK_FOLDS, _QUICK_NETWORKS)
            return self._with_success_band(galaxies)

        quick_prior = None
        if model.second or model.doubtful:  # the success rate plays no part in training
            galaxies = self._cross_fit(model, None, _QUICK_FOLDS, _QUICK_NETWORKS)
            (model,) = self.fit_noise_models(galaxies, 1)
            quick_prior = galaxies.prior
        galaxies = self._cross_fit(model, quick_prior, _FINAL_FOLDS, _FINAL_NETWORKS)
        return self._with_success_band(galaxies)

    def fit_noise_models(self, galaxies: LabelsWithPriors, n_fits: int) -> list[LabelNoiseModel]:
        """Return the best fit, followed by `n_fits` - 1 fits to Bayesian bootstrap weights."""
        shared = galaxies[self._sample()], self.seed
        # Only two tasks, because each begins with the same integrals over the priors.
        halves = [range(n_fits)[half] for half in row_blocks(n_fits, math.ceil(n_fits / 2))]
        by_half = self.executor.map(_fit_noise_models, shared, halves, "Measuring the flaws")
        return [model for models in by_half for model in models]

    def impute(self, galaxies: LabelsWithPriors, models: list[LabelNoiseModel]) -> np.ndarray:
        """Return (imputations, n) redshifts: one imputation for each of the `models`."""
        task_rows = min(_MAX_TASK_ROWS, math.ceil(len(self.x) / 2))
        blocks = [galaxies[rows] for rows in row_blocks(len(self.x), task_rows)]
        shared = models, self.seed
        return np.hstack(self.executor.map(_impute, shared, blocks, "Correcting labels"))

    def _sample(self) -> np.ndarray:
        """Return the positions of the galaxies to which the noise model is fitted."""
        order = shuffled(self.seed, "flaws", np.arange(len(self.x)))
        labels = self.labels[order]
        is_taken = np.arange(len(order)) < _SAMPLE_ROWS
        for is_of_kind in (labels.paired, labels.doubtful, labels.relies_on_second):
            is_taken[np.flatnonzero(is_of_kind)[:_MIN_ROWS_PER_KIND]] = True
        return order[is_taken]

    def _with_success_band(self, galaxies: LabelsWithPriors) -> LabelsWithPriors:
        """Let the success rate depend on the band whose magnitude best explains the failures.

        Any other band differs from that one by a colour, whose effect the fit would wrongly
        attribute to redshift.
        """
        rows = self._sample()
        sample = galaxies[rows]
        if not sample.labels.failed.any():
            return galaxies
        shared = sample, self.seed
        bands = list(self.magnitudes[rows].T)
        costs = np.array(self.executor.map(_success_cost, shared, bands, "Explaining failures"))
        costs[self.reference] -= _OTHER_BAND_GAIN + _OTHER_BAND_GAIN_PER_GALAXY * len(rows)
        band = int(costs.argmin())
        return replace(galaxies, success_magnitude=self.magnitudes[:, band], success_band=band)

    def _cross_fit(
        self,
        model: LabelNoiseModel,
        earlier_prior: RedshiftMixture | None,
        n_folds: int,
        n_networks: int,
    ) -> LabelsWithPriors:
        """Give each galaxy the mean density of `n_networks` that trained on the other folds."""
        labels = self.labels
        random_rank = np.argsort(np.argsort(row_uniform(self.seed, "judge", labels.rows)))
        fold = random_rank % n_folds
        shared = self.x, model.training_targets(labels, self.magnitude, earlier_prior), fold
        tasks = [(number % n_folds, self.seed + number) for number in range(n_folds * n_networks)]
        predictions = self.executor.map(_predict_fold, shared, tasks, "Checking the labels")

        n_components = n_networks * predictions[0].shape[2]
        components = np.empty((3, len(labels), n_components))
        for number in range(n_folds):
            components[:, fold == number] = np.concatenate(predictions[number::n_folds], axis=2)
        weights, means, widths = components
        prior = RedshiftMixture(weights / n_networks, means, widths)
        prior = prior.recalibrated(np.log1p(labels.spectrum), labels.exact)
        return LabelsWithPriors(labels, self.magnitude, prior, self.magnitude, self.reference)


def _predict_fold(
    shared: tuple[np.ndarray, np.ndarray, np.ndarray], task: tuple[int, int]
) -> np.ndarray:
    """Train a network without one fold, and return that fold's (3, rows, k) mixtures."""
    x, targets, fold = shared
    held_out_fold, seed = task
    is_trained_on = (fold != held_out_fold) & np.isfinite(targets[0])
    label, error, floor = targets[:, is_trained_on]
    network = MixtureNetworks(n_networks=1, seed=seed)
    network.fit_inexact(x[is_trained_on], label, error, floor)
    return network.gaussians(x[fold == held_out_fold])


def _success_cost(shared: tuple[LabelsWithPriors, int], magnitude: np.ndarray) -> float:
    """Return minus the log posterior of a success rate that depends on these (n,) magnitudes."""
    galaxies, seed = shared
    failed = galaxies.labels.failed
    success = SuccessRate.fit(galaxies.prior_samples(seed), magnitude, failed, np.ones(len(failed)))
    return success.minus_log_posterior


def _fit_noise_models(
    shared: tuple[LabelsWithPriors, int], imputations: range
) -> list[LabelNoiseModel]:
    galaxies, seed = shared
    rows = galaxies.labels.rows
    fitter = NoiseModelFitter(galaxies, seed)
    models = []
    for imputation in imputations:
        if imputation == 0:
            models.append(fitter.fit(np.ones(len(rows))))
        else:  # the Bayesian bootstrap's weights are exponentially distributed
            weight = -np.log(row_uniform(seed, f"flaws {imputation}", rows))
            models.append(fitter.fit(weight, np.random.default_rng([seed, imputation])))
    return models


def _impute(shared: tuple[list[LabelNoiseModel], int], galaxies: LabelsWithPriors) -> np.ndarray:
    models, seed = shared
    return np.array([model.impute(galaxies, seed, number) for number, model in enumerate(models)])
