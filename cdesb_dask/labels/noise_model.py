"""The label noise model: how all of a galaxy's labels depend on its true redshift.

With t = ln(1 + z), the photometry x and the magnitude m, the posterior of a galaxy's redshift is

    secure spectrum y:                  t = y
    second redshift y₂, doubtful y_d:   p(t | x, y₂, y_d) ∝ p(t | x) K₂(y₂ | t, m) K_d(y_d | t, m)
    failed spectrum:                    p(t | x, failed) ∝ p(t | x) O(t, m)

A galaxy that has only one of y₂ and y_d has only that factor. The prior p(t | x) comes from
networks that did not train on the galaxy (`training/label_noise.py`). The kernels K are those of
`kernel.py`, and the odds of failure O are those of `success.py`. The model assumes that, given t
and m, the labels' errors are independent of each other and of the colours.

An imputed redshift is one sample of this posterior.

References
----------
Frénay & Verleysen (2014), IEEE Trans. Neural Netw. Learn. Syst. 25, 845: models of label noise.
Rubin (1987), Multiple Imputation for Nonresponse in Surveys, Wiley.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.labels.bias import LabelBias, LabelPairs
from cdesb_dask.labels.kernel import LabelKernel
from cdesb_dask.labels.mixture import RedshiftMixture
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.labels.success import SuccessRate
from cdesb_dask.numerics.sampling import row_uniform

# How many samples of a galaxy's prior stand for it in the success rate's integrals. Judgement.
_PRIOR_SAMPLES = 64
_MOST_EXAMINED = 30_000  # spectra of a kind, in `wrong_share_error`; bounds its time


@dataclass(frozen=True)
class LabelsWithPriors:
    """All that the noise model needs to know of n galaxies.

    Attributes
    ----------
    labels : Labels
    magnitude : (n,) array
        In the reference band, less the labeled galaxies' median. The kernels depend on it.
    prior : RedshiftMixture
        Each galaxy's p(t | x), from networks that did not train on it.
    success_magnitude : (n,) array
        The same as `magnitude`, but in the band on which the success rate depends.
    success_band : int
        The number of that band.
    """

    labels: Labels
    magnitude: np.ndarray
    prior: RedshiftMixture
    success_magnitude: np.ndarray
    success_band: int

    def __getitem__(self, which: np.ndarray | slice) -> "LabelsWithPriors":
        return LabelsWithPriors(
            self.labels[which],
            self.magnitude[which],
            self.prior[which],
            self.success_magnitude[which],
            self.success_band,
        )

    def uniform(self, seed: int, purpose: str, n_samples: int = 1) -> np.ndarray:
        """Return (2, n, n_samples) uniform numbers for `RedshiftMixture.sample`.

        Those that pick the component are stratified, so each component gets its share of samples.
        """
        stratum = np.arange(n_samples)
        keys = self.labels.rows[:, None] * n_samples + stratum
        for_component = (stratum + row_uniform(seed, f"{purpose} part", keys)) / n_samples
        for_quantile = row_uniform(seed, f"{purpose} within", keys)
        return np.array([for_component, for_quantile])

    def prior_samples(self, seed: int, imputation: int = 0) -> np.ndarray:
        """Return (n, 64) samples of ln(1 + z) from the priors, new ones for each imputation."""
        return self.prior.sample(self.uniform(seed, f"candidates {imputation}", _PRIOR_SAMPLES))


@dataclass(frozen=True)
class LabelNoiseModel:
    """The model's parameters. A part is None if no galaxy needs it.

    Attributes
    ----------
    second, doubtful : LabelKernel or None
        The kernels of the second redshifts, and of the doubtful spectra.
    success : SuccessRate or None
    """

    second: LabelKernel | None = None
    doubtful: LabelKernel | None = None
    success: SuccessRate | None = None

    @staticmethod
    def initial(
        labels: Labels,
        magnitude: np.ndarray,
        weight: np.ndarray,
        random: np.random.Generator | None = None,
    ) -> "LabelNoiseModel":
        """Return what can be fitted without priors: the second redshifts' core, from the pairs.

        The outliers have their starting values. `magnitude` and `weight` are (n,). With `random`,
        the core's bias is a draw from its posterior.
        """
        second = doubtful = None
        if labels.relies_on_second.any():
            has_second = np.isfinite(labels.second)
            paired = labels.paired
            label = np.log1p(labels.second)
            pairs = LabelPairs(np.log1p(labels.spectrum[paired]), label[paired], magnitude[paired])
            flat_bias = LabelBias.flat(magnitude[has_second], label[has_second])
            second = LabelKernel.initial(label[has_second], magnitude[has_second])
            second = second.with_fitted_core(pairs, weight[paired], flat_bias, random)
        if labels.doubtful.any():
            label = np.log1p(labels.spectrum[labels.doubtful])
            doubtful = LabelKernel.initial(label, magnitude[labels.doubtful])
        return LabelNoiseModel(second, doubtful)

    def training_targets(
        self, labels: Labels, magnitude: np.ndarray, prior: RedshiftMixture | None
    ) -> np.ndarray:
        """Return each galaxy's best label in the form that `MixtureNetworks.fit_inexact` takes.

        A network maximises Σ ln[(p ⊛ N(0, error²))(label) + floor], which is the kernel's
        likelihood with the outliers' term held fixed. Without a `prior`, outliers are uniform.

        Returns
        -------
        (3, n) array
            The label in ln(1 + z), less its bias, and NaN for a failure; its Gaussian error; and
            the floor, which is the label's density as an outlier times the odds of being one.
        """
        label = np.log1p(labels.best)
        error = np.zeros(len(labels))
        floor = np.zeros(len(labels))
        has_only_second = np.isnan(labels.spectrum) & ~labels.failed
        for kernel, rows in ((self.second, has_only_second), (self.doubtful, labels.doubtful)):
            if kernel is None or not rows.any():
                continue
            if prior is None:
                outlier_pdf = 1 / kernel.uniform_range
            else:
                by_component = kernel.outlier_pdf(prior[rows], label[rows])
                outlier_pdf = (prior.weights[rows] * by_component).sum(axis=1)
            fraction = kernel.outlier_fraction(magnitude[rows])
            label[rows] = kernel.core.unbiased(label[rows], magnitude[rows])
            error[rows] = kernel.core.width(magnitude[rows])
            floor[rows] = outlier_pdf * fraction / (1 - fraction)
        return np.array([label, error, floor])

    def impute(self, galaxies: LabelsWithPriors, seed: int, imputation: int) -> np.ndarray:
        """Return (n,) redshifts, each a sample of its galaxy's posterior.

        Failures stay NaN if the model has no success rate.
        """
        labels = galaxies.labels
        redshift = labels.spectrum.copy()
        # The groups are separate because their posteriors have different numbers of components.
        for uses_second, uses_doubtful in ((True, False), (False, True), (True, True)):
            rows = (labels.relies_on_second == uses_second) & (labels.doubtful == uses_doubtful)
            group = galaxies[rows]
            posterior = group.prior
            if uses_second and self.second:
                label = np.log1p(group.labels.second)
                posterior = self.second.posterior(posterior, label, group.magnitude)
            if uses_doubtful and self.doubtful:
                label = np.log1p(group.labels.spectrum)
                posterior = self.doubtful.posterior(posterior, label, group.magnitude)
            log_z = posterior.sample(group.uniform(seed, f"label {imputation}"))[:, 0]
            redshift[rows] = np.expm1(log_z)

        if self.success:
            failures = galaxies[labels.failed]
            samples = failures.prior_samples(seed, imputation)
            uniform = row_uniform(seed, f"failure {imputation}", failures.labels.rows)
            log_z = self.success.impute(samples, failures.success_magnitude, uniform)
            redshift[labels.failed] = np.expm1(log_z)
        return redshift


class NoiseModelFitter:
    """Fits the noise model to n galaxies, under any number of weightings.

    The costly integrals over the priors are made once, here, and serve every call of `fit`.
    """

    def __init__(self, galaxies: LabelsWithPriors, seed: int) -> None:
        self._galaxies = galaxies
        labels = galaxies.labels
        initial = LabelNoiseModel.initial(labels, galaxies.magnitude, np.ones(len(labels)))
        if initial.second:
            group = galaxies[np.isfinite(labels.second)]
            self._second_likelihoods = initial.second.component_likelihoods(
                _prior_given_secure_spectra(group), np.log1p(group.labels.second), group.magnitude
            )
        if initial.doubtful:
            group = galaxies[labels.doubtful]
            self._doubtful_likelihoods = initial.doubtful.component_likelihoods(
                group.prior, np.log1p(group.labels.spectrum), group.magnitude
            )
        self._prior_samples = galaxies.prior_samples(seed) if labels.failed.any() else None

    def fit(self, weight: np.ndarray, random: np.random.Generator | None = None) -> LabelNoiseModel:
        """Return the best model when each galaxy counts by its (n,) weight.

        A bootstrap cannot vary what no pair measures. So with `random`, the second redshifts' bias
        is drawn from its posterior instead.
        """
        labels = self._galaxies.labels
        magnitude = self._galaxies.magnitude
        initial = LabelNoiseModel.initial(labels, magnitude, weight, random)
        second = doubtful = success = None
        if initial.second:
            rows = np.isfinite(labels.second)
            second = initial.second.with_fitted_outliers(
                self._second_likelihoods, magnitude[rows], weight[rows]
            )
        if initial.doubtful:
            rows = labels.doubtful
            doubtful = initial.doubtful.with_fitted_outliers(
                self._doubtful_likelihoods, magnitude[rows], weight[rows]
            )
        if self._prior_samples is not None:
            success = SuccessRate.fit(
                self._prior_samples, self._galaxies.success_magnitude, labels.failed, weight
            )
        return LabelNoiseModel(second, doubtful, success)


def wrong_share_error(galaxies: LabelsWithPriors, kernels: list[LabelKernel]) -> float:
    """Return the error of the share of doubtful spectra that the first of `kernels` calls wrong.

    The others are bootstrap fits. Two parts join the sampling error. One is the change if wrong
    redshifts keep within the labels' range, where they are harder to see. The other is the share
    that the same fit calls wrong among the secure spectra, for which the priors' faults can pass.
    """

    def examined(is_of_kind: np.ndarray) -> tuple[RedshiftMixture, np.ndarray, np.ndarray]:
        rows = np.flatnonzero(is_of_kind)
        group = galaxies[rows[:: 1 + len(rows) // _MOST_EXAMINED]]
        return group.prior, np.log1p(group.labels.spectrum), group.magnitude

    def refitted_share(kernel: LabelKernel, is_of_kind: np.ndarray) -> float:
        prior, label, magnitude = examined(is_of_kind)
        likelihoods = kernel.component_likelihoods(prior, label, magnitude)
        refit = kernel.with_fitted_outliers(likelihoods, magnitude, np.ones(len(label)))
        return float(refit.outlier_fraction(magnitude).mean())

    best_fit, labels = kernels[0], galaxies.labels
    prior, label, magnitude = examined(labels.doubtful)
    shares = [kernel.outlier_fraction(magnitude).mean() for kernel in kernels]
    by_likelihood = best_fit.outlier_fraction_error(prior, label, magnitude)
    by_sampling = max(float(np.std(shares)), by_likelihood)

    lowest = min(float(np.quantile(label, 0.005)), best_fit.uniform_range / 2)
    narrower = replace(best_fit, uniform_range=best_fit.uniform_range - lowest)
    by_range = refitted_share(narrower, labels.doubtful) - shares[0]
    by_priors = refitted_share(best_fit, labels.exact) if labels.exact.any() else 0.0
    return math.hypot(by_sampling, by_range, by_priors)


def _prior_given_secure_spectra(galaxies: LabelsWithPriors) -> RedshiftMixture:
    """Return the priors, with a delta function at the spectrum for galaxies with a secure one."""
    is_exact = galaxies.labels.exact[:, None]
    log_z = np.log1p(galaxies.labels.spectrum)[:, None]
    return replace(
        galaxies.prior,
        means=np.where(is_exact, log_z, galaxies.prior.means),
        widths=np.where(is_exact, 0, galaxies.prior.widths),
    )
