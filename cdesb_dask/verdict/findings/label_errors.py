"""The findings on doubtful spectra and second redshifts: their errors, if those can be measured.

In each function, `sample` holds labeled galaxies that are weighted to stand for the survey.
"""

import numpy as np

from cdesb_dask.labels.kernel import ASSUMED_WIDTH, MIN_PAIRS, LabelKernel
from cdesb_dask.labels.noise_model import wrong_share_error
from cdesb_dask.numerics.risk import weight_shares
from cdesb_dask.record import FindingPlot
from cdesb_dask.training.imputation import ImputedTrainingSet, LabelNoise, are_isolated
from cdesb_dask.training.pools import Pool
from cdesb_dask.verdict.findings import CURVE_POINTS, Finding
from cdesb_dask.verdict.thresholds import (
    BOUND_SIGMAS,
    COPIED_RESIDUAL,
    TOLERATED_UNCHECKED_SHARE,
    TOLERATED_UNCHECKED_WRONG_SHARE,
)


def doubtful_finding(imputed: ImputedTrainingSet, sample: Pool, n_features: int) -> Finding:
    """Say how many doubtful spectra are wrong, and where there is nothing to check them by."""
    noise = imputed.label_noise
    kernels = [model.doubtful for model in noise.models if model.doubtful] if noise else []
    if noise is None or not kernels:
        return Finding("doubtful", assumed="Every spectroscopic redshift is right.")

    labels = imputed.labels
    best_fit = kernels[0]
    magnitude = noise.galaxies.magnitude[labels.doubtful]
    wrong_fraction = float(best_fit.outlier_fraction(magnitude).mean())
    error = wrong_share_error(noise.galaxies, kernels)
    text = (
        f"Of the {len(magnitude):,} doubtful spectra, {wrong_fraction:.1%} ± "
        f"{error:.1%} are wrong. Each counts by its chance of being right."
    )
    assumed = (
        "The secure spectra are right, and the error of a wrong one does not follow the "
        "galaxy's colours."
    )

    # Where nearly all labels are doubtful, a network learns their mistakes as true redshifts.
    galaxies = noise.galaxies[labels.positions(sample.rows)]
    has_other_label = galaxies.labels.exact | np.isfinite(galaxies.labels.second)
    has_only_doubtful = galaxies.labels.doubtful & ~has_other_label
    is_unchecked = are_isolated(has_only_doubtful, has_other_label, sample.x[:, :n_features])
    unchecked_shares = weight_shares(sample.weight) * is_unchecked
    unchecked_share = float(unchecked_shares.sum())
    unchecked_wrong_share = unchecked_shares @ best_fit.outlier_fraction(galaxies.magnitude)

    needs_action = unchecked_share > TOLERATED_UNCHECKED_SHARE
    obstacle = ""
    if unchecked_wrong_share > TOLERATED_UNCHECKED_WRONG_SHARE:
        obstacle = "some spectra are wrong where there are no secure ones to tell which"
    if obstacle or needs_action:
        text += (
            f" For {unchecked_share:.0%} of the survey there are next to no secure spectra to "
            "check them by, so more may be wrong. Add secure spectra like those galaxies."
        )
        assumed += " Where no spectrum is secure, a mistake that many share passes for the truth."

    plot = _kernel_plot(best_fit, magnitude, imputed.magnitude[labels.doubtful])
    plot["wrong"] = wrong_fraction
    remedy = "Add secure spectra of galaxies like those whose spectra are doubtful."
    return Finding("doubtful", text, assumed, obstacle, needs_action, plot, remedy)


def second_redshift_findings(imputed: ImputedTrainingSet, sample: Pool) -> list[Finding]:
    """Return one finding on the second redshifts' scatter, or none if no galaxy relies on them."""
    noise = imputed.label_noise
    if noise is None or (kernel := noise.models[0].second) is None:
        return []

    labels = imputed.labels
    relies_on_second = labels.relies_on_second
    pairs = labels[labels.paired]
    magnitude = noise.galaxies.magnitude[relies_on_second]
    label = np.log1p(labels.second[relies_on_second])
    share = weight_shares(sample.weight) @ relies_on_second[labels.positions(sample.rows)]
    text = (
        f"{relies_on_second.sum():,} galaxies, which stand for {share:.0%} of the survey, rely on "
        "a second redshift. "
    )
    assumed = "The errors of the second redshifts do not follow the galaxies' colours."
    is_measured = False
    if len(pairs) < MIN_PAIRS:
        text += (
            f"Measuring its scatter takes {MIN_PAIRS} galaxies that have both kinds, and there "
            f"are {len(pairs)}, so it was assumed to be {ASSUMED_WIDTH}(1 + z), with no bias."
        )
    elif np.median(np.abs(pairs.second - pairs.spectrum)) < COPIED_RESIDUAL:
        text += (
            "Where there is a spectrum it repeats that, so its scatter was assumed to be 0. Give "
            "it as it was measured or, if it is exact, put it among the spectra."
        )
    else:
        is_measured = True
        bright_width, faint_width = kernel.core.width(np.quantile(magnitude, [0.05, 0.95]))
        text += (
            f"By the {len(pairs):,} galaxies that have both kinds, its scatter over 1 + z is "
            f"{bright_width:.3f} for bright galaxies and {faint_width:.3f} for faint ones."
        )
        low, high = np.quantile(kernel.core.bias(magnitude, label), [0.05, 0.95])
        text += f" Its bias, which was taken off, runs from {low:+.3f} to {high:+.3f}."
        assumed += (
            " Beyond the spectra, their scatter keeps its trend with magnitude, and their bias "
            "changes no faster than it may elsewhere."
        )
    text += f" {kernel.outlier_fraction(magnitude).mean():.0%} stray beyond its scatter."

    obstacle = ""
    if share > TOLERATED_UNCHECKED_SHARE and not is_measured:
        obstacle = "the scatter of the second redshifts could not be measured"
    plot = _kernel_plot(kernel, magnitude, imputed.magnitude[relies_on_second])
    remedy = "Add secure spectra of galaxies that have a second redshift, faint ones above all."
    distortion = _bias_distortion(noise, sample)
    return [Finding("second", text, assumed, obstacle, not is_measured, plot, remedy, distortion)]


def _bias_distortion(noise: LabelNoise, sample: Pool) -> float:
    """Return the KS distance by which the uncertainty of the second redshifts' bias may tell.

    Each draw of the bias moves the labels, and so the cumulative distribution of their PIT values.
    That is largest near the middle, where it is the density at the median times the move.
    """
    galaxies = noise.galaxies[noise.galaxies.labels.positions(sample.rows)]
    relies = galaxies.labels.relies_on_second
    galaxies, shares = galaxies[relies], weight_shares(sample.weight)[relies]
    label = np.log1p(galaxies.labels.second)
    best, *draws = (
        model.second.core.bias(galaxies.magnitude, label) for model in noise.models if model.second
    )
    # For a Gaussian, the mean density at its own samples is that at its median over √2.
    heights = 2**0.5 * galaxies.prior.pdf(np.log1p(sample.redshift[relies]))
    moves = (np.array(draws) - best) @ (shares * heights)
    return BOUND_SIGMAS * float(np.sqrt(np.mean(moves**2)))


def _kernel_plot(
    kernel: LabelKernel, centered_magnitude: np.ndarray, magnitude: np.ndarray
) -> FindingPlot:
    """The kernel takes (n,) magnitudes less their median, and the figure shows them as measured."""

    def axis(values: np.ndarray) -> np.ndarray:
        low, high = np.quantile(values, [0.01, 0.99])
        return np.linspace(low, high, CURVE_POINTS)

    residuals, outlier_pdf = kernel.outlier_curve()
    return FindingPlot(
        magnitude=axis(magnitude).tolist(),
        stray=kernel.outlier_fraction(axis(centered_magnitude)).tolist(),
        width=kernel.core.width(axis(centered_magnitude)).tolist(),
        offsets=residuals.tolist(),
        tail=outlier_pdf.tolist(),
    )
