"""The error kernel of a label: the density of the label y, given the true redshift t.

Both are in ln(1 + z). A label lies either in a Gaussian core about the truth, or is an outlier:

    p(y | t, m) = (1 - f(m)) N(y - t; b(m, y), s(m)²) + f(m) [Σ_j a_j N(y - t; d_j, w²) + a_u / L]

The core has a bias b (`bias.py`) and a width s, and f is the outlier fraction; s and f are
piecewise linear in the magnitude m. An outlier is off by one of a fixed grid of offsets d_j, as
when one line or break is taken for another, or is uniform over a range L. The weights a add up to
1. A doubtful spectrum is a label whose core has no width.

The core is fitted to *pairs*: galaxies that have both this label and a secure spectrum. The
outliers' f and a are fitted to all labels, with t integrated over each galaxy's prior.

References
----------
Hogg, Bovy & Lang (2010), arXiv:1008.4686, section 3: mixture models of outliers.
Dempster, Laird & Rubin (1977), J. R. Stat. Soc. B 39, 1: the EM algorithm.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit, softmax

from cdesb_dask.labels.bias import NO_BIAS, LabelBias, LabelPairs
from cdesb_dask.labels.mixture import RedshiftMixture, gaussian
from cdesb_dask.numerics.splines import hat_basis

# With fewer pairs the core is not fitted, but given the assumed width. Both are judgements; 30
# pairs measure a Gaussian's width to 13%, and 0.01 is typical of many-band redshifts.
MIN_PAIRS = 30
ASSUMED_WIDTH = 0.01

# The offsets d_j and their width w. They are 0.1 apart and overlap, so that their sum is smooth,
# and reach a factor of 2.2 in 1 + z, which includes [O II] taken for Hα (0.57). Judgement.
_OFFSETS = np.linspace(-0.8, 0.8, 17)
_OFFSET_WIDTH = 0.06

# Outliers by less than this are "near". It is the conventional bound of a catastrophic photo-z.
_NEAR_OFFSET = 0.15
_IS_NEAR = np.append(np.abs(_OFFSETS) < _NEAR_OFFSET, False)  # for each weight a; the last is a_u
# A pair counts as an outlier beyond this many core widths, and near outliers may be this many
# times commoner among all galaxies than among the pairs, which are brighter. Judgements.
_OUTLIER_SIGMAS = 3.5
_NEAR_OUTLIER_ALLOWANCE = 8

# Weak priors, all judgements. The outlier fraction at each knot is pulled towards that of all the
# labels, and the weights a towards their starting values, as strongly as 3 galaxies would pull
# them. The fraction of all the labels is pulled towards 5% as if by one galaxy. The log of the
# core's width takes Gaussian steps from knot to knot.
_PRIOR_OUTLIER_FRACTION = 0.05
_PRIOR_GALAXIES = 3
_PRIOR_LOG_WIDTH_STEP = 0.5

# The quantiles of magnitude at which s and f have their knots. Judgement.
_CORE_KNOT_LEVELS = (0.05, 0.5, 0.95)
_OUTLIER_KNOT_LEVELS = (0.05, 0.35, 0.65, 0.95)

# Judgements; fixed numbers, so that the time is predictable.
_EM_STEPS = 100
_BIAS_STEPS = 3
_TRIED_FRACTIONS = np.linspace(0.005, 0.995, 400) ** 2  # closest together near 0
_NEGLIGIBLE_WIDTH = 1e-5  # stands for 0, by which one cannot divide
_MAD_TO_SIGMA = 1.48  # a Gaussian's standard deviation over its median absolute deviation


def quantile_knots(magnitude: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """Return quantiles of (n,) magnitudes, nudged apart so that they rise even if they tie."""
    return np.quantile(magnitude, levels) + 1e-6 * np.arange(len(levels))


def _rough_outlier_pdf(residual: np.ndarray) -> np.ndarray:
    """A fixed density of outliers (judgement), so that they do not widen or move the core."""
    return 0.05 * gaussian(residual, 0.15) + 0.01


@dataclass(frozen=True)
class GaussianCore:
    """The errors of the labels that are not outliers.

    Attributes
    ----------
    bias : LabelBias
        The mean of label minus truth.
    knots, widths : (3,) arrays
        Magnitudes, and the standard deviation in ln(1 + z) at each.
    """

    bias: LabelBias
    knots: np.ndarray
    widths: np.ndarray

    @staticmethod
    def constant(width: float) -> "GaussianCore":
        """Return an unbiased core that has one width at all magnitudes."""
        return GaussianCore(NO_BIAS, np.arange(3.0), np.full(3, width))

    @staticmethod
    def fit(
        pairs: LabelPairs,
        weight: np.ndarray,
        flat_bias: LabelBias,
        random: np.random.Generator | None,
    ) -> "GaussianCore":
        """Fit the width and the bias in turn, to pairs that each count by their (n,) `weight`.

        Only pairs are used, because other labels cannot tell the core's width from the prior's.
        `flat_bias` gives the knots. With `random`, the bias is a draw from its posterior.
        """
        residual, magnitude = pairs.residual, pairs.magnitude
        core = GaussianCore._fit_widths(residual - np.median(residual), magnitude, weight)
        centered = residual - np.median(residual)
        for _ in range(_BIAS_STEPS):
            width = core.width(magnitude)
            in_core = gaussian(centered, width)
            precision = in_core / (in_core + _rough_outlier_pdf(centered)) / width**2
            posterior = flat_bias.posterior(pairs, precision, core.width(flat_bias.magnitudes))
            centered = residual - posterior.mean(magnitude, pairs.label)
            core = GaussianCore._fit_widths(centered, magnitude, weight)
        return replace(core, bias=posterior.draw(random) if random else posterior.mean)

    @staticmethod
    def _fit_widths(
        centered: np.ndarray, magnitude: np.ndarray, weight: np.ndarray
    ) -> "GaussianCore":
        """Maximise the posterior, given the (n,) residuals of pairs less their bias."""
        from scipy.optimize import minimize

        knots = quantile_knots(magnitude, _CORE_KNOT_LEVELS)
        robust_width = _MAD_TO_SIGMA * np.median(np.abs(centered)) + _NEGLIGIBLE_WIDTH
        outlier_pdf = _rough_outlier_pdf(centered)

        def core_of(log_widths: np.ndarray) -> GaussianCore:
            return GaussianCore(NO_BIAS, knots, robust_width * np.exp(log_widths))

        def minus_log_posterior(log_widths: np.ndarray) -> float:
            pdf = gaussian(centered, core_of(log_widths).width(magnitude)) + outlier_pdf
            penalty = np.sum((np.diff(log_widths) / _PRIOR_LOG_WIDTH_STEP) ** 2) / 2
            return penalty - weight @ np.log(pdf)

        return core_of(minimize(minus_log_posterior, np.zeros(3), bounds=[(-4, 4)] * 3).x)

    def unbiased(self, label: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        """Return (n,) labels, in ln(1 + z), less their bias."""
        return label - self.bias(magnitude, label)

    def width(self, magnitude: np.ndarray) -> np.ndarray:
        """Return the (n,) standard deviations at (n,) magnitudes.

        Beyond the faintest knot the width grows linearly, to at most twice its last value. That is
        cautious on purpose: a core that is too wide makes the final densities too narrow.
        """
        slope = max(self.widths[2] - self.widths[1], 0) / (self.knots[2] - self.knots[1])
        growth = np.minimum(slope * (magnitude - self.knots[2]).clip(0), self.widths[2])
        return np.interp(magnitude, self.knots, self.widths) + growth


@dataclass(frozen=True)
class LabelKernel:
    """The parameters of p(y | t, m). Magnitudes count from the labeled galaxies' median.

    In the methods, `label` is (n,) in ln(1 + z), `magnitude` is (n,), and `weight` is (n,): how
    much each galaxy counts in a fit.

    Attributes
    ----------
    knots, outlier_fractions : (4,) arrays
        Magnitudes, and the outlier fraction f at each.
    outlier_weights : (18,) array
        The weights a: one for each offset and, last, that of the uniform component.
    uniform_range : float
        The range L of the uniform component, in ln(1 + z).
    core : GaussianCore
        The errors of the other labels.
    max_near_fraction : float
        The largest fraction of all labels that may be near outliers. Without this bound, a prior
        that is too narrow would be explained by near outliers. Only pairs can tell the two apart,
        so it is 0 without them.
    """

    knots: np.ndarray
    outlier_fractions: np.ndarray
    outlier_weights: np.ndarray
    uniform_range: float
    core: GaussianCore
    max_near_fraction: float = 0.0

    @staticmethod
    def initial(label: np.ndarray, magnitude: np.ndarray) -> "LabelKernel":
        """Return the kernel from which a fit starts, with the core of a doubtful spectrum.

        Half of its outliers are uniform, and half are shared among the offsets that are not near.
        """
        knots = quantile_knots(magnitude, _OUTLIER_KNOT_LEVELS)
        is_far = np.abs(_OFFSETS) > _NEAR_OFFSET
        return LabelKernel(
            knots=knots,
            outlier_fractions=np.full(len(knots), 2 * _PRIOR_OUTLIER_FRACTION),
            outlier_weights=np.append(is_far / (2 * is_far.sum()), 0.5),
            # From z = 0 to nearly the highest label, and not so short that it acts as a core.
            uniform_range=max(float(np.quantile(label, 0.995)), 0.2),
            core=GaussianCore.constant(_NEGLIGIBLE_WIDTH),
        )

    def with_fitted_core(
        self,
        pairs: LabelPairs,
        weight: np.ndarray,
        flat_bias: LabelBias,
        random: np.random.Generator | None,
    ) -> "LabelKernel":
        """Return the kernel of an inexact label. The arguments are those of `GaussianCore.fit`."""
        if len(weight) < MIN_PAIRS:
            return replace(self, core=GaussianCore.constant(ASSUMED_WIDTH))
        core = GaussianCore.fit(pairs, weight, flat_bias, random)
        centered = pairs.residual - core.bias(pairs.magnitude, pairs.label)
        beyond_core = np.abs(centered) - _OUTLIER_SIGMAS * core.width(pairs.magnitude)
        is_near_outlier = (beyond_core > 0) & (beyond_core < _NEAR_OFFSET)
        n_near = weight @ is_near_outlier + 0.5  # the half keeps a count of 0 from forbidding them
        return replace(
            self,
            core=core,
            outlier_weights=np.append(np.full(len(_OFFSETS), 0.5 / len(_OFFSETS)), 0.5),
            max_near_fraction=_NEAR_OUTLIER_ALLOWANCE * n_near / weight.sum(),
        )

    def with_fitted_outliers(
        self, likelihoods: np.ndarray, magnitude: np.ndarray, weight: np.ndarray
    ) -> "LabelKernel":
        """Fit the outliers' fraction and weights by EM, given `component_likelihoods`."""
        basis = hat_basis(magnitude, self.knots).T
        core_pdf = likelihoods[:, 0]
        component_pdfs = likelihoods[:, 1:]
        fractions = self.outlier_fractions
        outlier_weights = self.outlier_weights
        for _ in range(_EM_STEPS):
            # E step: the expected numbers of labels at each knot, and in each component.
            fraction = fractions @ basis
            outlier_pdf = component_pdfs @ outlier_weights
            weight_over_pdf = weight / ((1 - fraction) * core_pdf + fraction * outlier_pdf)
            n_outliers = fractions * (basis @ (weight_over_pdf * outlier_pdf))
            n_in_core = (1 - fractions) * (basis @ (weight_over_pdf * core_pdf))
            n_in_component = outlier_weights * ((weight_over_pdf * fraction) @ component_pdfs)

            # M step, with the priors as further counts.
            n_total = n_outliers + n_in_core + _PRIOR_GALAXIES
            overall = (n_outliers.sum() + _PRIOR_OUTLIER_FRACTION) / (weight.sum() + 1)
            fractions = (n_outliers + _PRIOR_GALAXIES * overall) / n_total
            n_in_component = n_in_component + _PRIOR_GALAXIES * self.outlier_weights
            outlier_weights = n_in_component / n_in_component.sum()

            # Near outliers beyond the bound go back to the core.
            near_fraction = fractions.max() * outlier_weights[_IS_NEAR].sum()
            if near_fraction > self.max_near_fraction:
                outlier_weights[_IS_NEAR] *= self.max_near_fraction / near_fraction
                fractions = fractions * outlier_weights.sum()
                outlier_weights = outlier_weights / outlier_weights.sum()
        return replace(self, outlier_fractions=fractions, outlier_weights=outlier_weights)

    def outlier_fraction(self, magnitude: np.ndarray) -> np.ndarray:
        """Return the (n,) probabilities f(m) that a label is an outlier, before it is seen."""
        return np.interp(magnitude, self.knots, self.outlier_fractions)

    def outlier_fraction_error(
        self, prior: RedshiftMixture, label: np.ndarray, magnitude: np.ndarray
    ) -> float:
        """Return how far the mean of f may be off, by the likelihood of its overall level.

        A bootstrap shows no error if every refit stays near 0, or where it started because the
        photometry tells little. This is a flat prior's posterior rms distance from the fit.
        """
        likelihoods = self.component_likelihoods(prior, label, magnitude)
        core_pdf, outlier_pdf = likelihoods[:, 0], likelihoods[:, 1:] @ self.outlier_weights
        fitted = logit(self.outlier_fraction(magnitude))
        levels, log_likelihoods = [], []
        for shift in logit(_TRIED_FRACTIONS) - logit(expit(fitted).mean()):
            fraction = expit(fitted + shift)
            levels.append(fraction.mean())
            log_likelihoods.append(np.log(core_pdf + fraction * (outlier_pdf - core_pdf)).sum())
        posterior = softmax(log_likelihoods + np.log(np.gradient(levels)))
        return float(np.sqrt(posterior @ (levels - expit(fitted).mean()) ** 2))

    def component_likelihoods(
        self, prior: RedshiftMixture, label: np.ndarray, magnitude: np.ndarray
    ) -> np.ndarray:
        """Return the labels' (n, 19) densities: in the core, at each offset, and if uniform.

        The true redshift is integrated over the `prior`.
        """
        in_core = prior.pdf(self.core.unbiased(label, magnitude), self.core.width(magnitude))
        at_offsets = [prior.pdf(label - offset, _OFFSET_WIDTH) for offset in _OFFSETS]
        uniform = np.full(len(label), 1 / self.uniform_range)
        return np.column_stack([in_core, *at_offsets, uniform])

    def outlier_pdf(self, prior: RedshiftMixture, label: np.ndarray) -> np.ndarray:
        """Return the labels' (n, k) densities as outliers, under each component of the prior."""
        residual = label[:, None] - prior.means
        width = np.hypot(prior.widths, _OFFSET_WIDTH)
        at_offsets = sum(
            weight * gaussian(residual - offset, width)
            for weight, offset in zip(self.outlier_weights[:-1], _OFFSETS, strict=True)
            if weight > 0
        )
        return at_offsets + self.outlier_weights[-1] / self.uniform_range

    def outlier_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for a figure, (101,) residuals in ln(1 + z) and the outliers' density at each."""
        residuals = np.linspace(-1, 1, 101)
        zeros = np.zeros((len(residuals), 1))
        exactly_zero = RedshiftMixture(weights=np.ones_like(zeros), means=zeros, widths=zeros)
        return residuals, self.outlier_pdf(exactly_zero, residuals)[:, 0]

    def posterior(
        self, prior: RedshiftMixture, label: np.ndarray, magnitude: np.ndarray
    ) -> RedshiftMixture:
        """Apply Bayes's rule to a prior of k components, and return a posterior of 2k.

        The first k are the case that the label is in the core: each is the product of two
        Gaussians. The other k are the case that it is an outlier. These keep the prior's means and
        widths, an approximation by which an outlier only changes the components' weights.
        """
        fraction = self.outlier_fraction(magnitude)[:, None]
        label_error = self.core.width(magnitude)[:, None]
        residual = self.core.unbiased(label, magnitude)[:, None] - prior.means
        residual_width = np.hypot(prior.widths, label_error)

        if_in_core = (1 - fraction) * gaussian(residual, residual_width)
        if_outlier = fraction * self.outlier_pdf(prior, label)
        weights = np.hstack([prior.weights * if_in_core, prior.weights * if_outlier])
        core_means = prior.means + residual * (prior.widths / residual_width) ** 2
        core_widths = prior.widths * label_error / residual_width
        return RedshiftMixture(
            weights=weights / weights.sum(axis=1, keepdims=True),
            means=np.hstack([core_means, prior.means]),
            widths=np.hstack([core_widths, prior.widths]),
        )
