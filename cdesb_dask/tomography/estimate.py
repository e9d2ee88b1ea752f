"""The doubly robust N(z), the covariance of its moments, and realisations about it.

The package's docstring gives the equations, and the symbols that the comments here use.
"""

from dataclasses import dataclass

import numpy as np

from cdesb_dask.density.gap import GapDensity
from cdesb_dask.numerics import grid
from cdesb_dask.tomography import covariances
from cdesb_dask.tomography.bins import Binning, BinSums
from cdesb_dask.tomography.calibrators import Calibrators
from cdesb_dask.tomography.covariances import BinResiduals
from cdesb_dask.tomography.gaps import template_covariance
from cdesb_dask.tomography.moments import N_MOMENTS, MomentBasis
from cdesb_dask.tomography.probes import Probes

# The sources of error, in the order of `Estimate.variances`.
SOURCES = (
    *("labeled", "weights", "corrections", "sample_variance", "catalog"),
    *("student", "templates", "beyond_grid"),
)

# Post-stratification changes a weight by at most this factor, so that a few calibrators cannot
# come to carry a whole stratum. A judgement.
_LARGEST_REWEIGHTING = 3.0
# The standard deviations of the Gaussian priors on the corrections of u² and of the cosines. They
# were tuned on the scenarios of scripts/benchmarks/flaws.py.
_WIDTH_PRIOR, _SHAPE_PRIOR = 0.3, 0.05
# The part of the models' difference that counts as an error. It is a part of the correction, of
# which about half is applied.
_UNMENDED_DIFFERENCE = 0.5
# The height of the broad floor under a borrowed shape, times the bin's width. It lets the curve
# reach redshifts that no calibrator's density does. A judgement.
_BORROWED_FLOOR = 0.02
_LEAST_VARIANCE = 0.01  # of a corrected curve, over the stacked one's; a numerical guard


@dataclass(frozen=True)
class Estimate:
    """N(z) on a grid of m nodes. An axis of length b holds the whole sample, then each bin.

    An empty bin has NaN for its curves and variances.

    stacked: (b, m) the stacked N(z).
    best: (b, m) the doubly robust N(z).
    realizations: (r, b, m) equally likely N(z), whose spread is the whole error.
    variances: (sources, b) the variance of the mean redshift from each of the `SOURCES`.
    weights: (b, n) each calibrator's weight w in each bin.
    effective_sizes: (b,) how many unweighted labeled galaxies each bin's calibrators are worth.
    """

    stacked: np.ndarray
    best: np.ndarray
    realizations: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    effective_sizes: np.ndarray


def estimate(
    binning: Binning,
    sums: BinSums,
    calibrators: Calibrators,
    n_realizations: int,
    seed: int,
    gap: GapDensity | None = None,
    probes: Probes | None = None,
) -> Estimate:
    """Estimate N(z) from the sums over a whole catalogue, and from what the model stores for it."""
    z = binning.z
    members = binning.members(calibrators)
    strata = binning.strata(calibrators.magnitude)
    weights = _post_stratified(members * calibrators.weight, strata, sums.strata)
    first_half, second_half = (
        _post_stratified(members * half, strata, sums.strata) for half in calibrators.halves.T
    )
    # Each half has twice the variance of the whole, so half their difference has the whole's.
    weight_errors = (first_half - second_half) / 2

    n_samples = len(members)
    stacked = np.full((n_samples, len(z)), np.nan)
    best = np.full((n_samples, len(z)), np.nan)
    realizations = np.full((n_realizations, n_samples, len(z)), np.nan)
    variances = np.full((len(SOURCES), n_samples), np.nan)
    effective_sizes = np.zeros(n_samples)
    occupied = np.flatnonzero(sums.weight > 0).tolist()
    if not occupied:
        return Estimate(stacked, best, realizations, variances, weights, effective_sizes)

    bins = []
    for sample in occupied:
        basis = MomentBasis(z, _stacked_nz(z, sums, sample, calibrators, weights[sample]))
        bins.append(
            BinResiduals.of(
                basis, calibrators, members[sample], weights[sample], weight_errors[sample]
            )
        )
    labeled = covariances.of_labeled_sample(bins, calibrators)
    sources = {
        "labeled": labeled,
        "weights": covariances.of_weights(bins),
        "corrections": covariances.of_imputed_redshifts(bins, calibrators, labeled)
        + covariances.of_drawn_parameters(bins, calibrators),
        "sample_variance": covariances.of_sample_variance(bins, calibrators),
        "catalog": covariances.of_catalog(bins, sums.effective_size[occupied]),
    }
    bases = [residuals.basis for residuals in bins]
    difference, beyond = np.zeros((2, len(bins), N_MOMENTS))
    if probes is not None:
        in_bins = binning.members_by_redshift(probes.binned_redshift)
        probed = _post_stratified(in_bins, binning.strata(probes.magnitude), sums.strata)[occupied]
        difference = np.array(list(map(probes.difference, bases, probed)))
        beyond = np.array(list(map(probes.beyond_grid, bases, probed)))
    corrections, covariance = _shrink(bins, difference, np.sum(list(sources.values()), axis=0))

    # The calibrators cannot measure the other errors, so those have no part in the shrinking.
    unmeasured = {
        "student": _UNMENDED_DIFFERENCE**2 * np.outer(difference, difference),
        "templates": np.zeros_like(covariance),
        "beyond_grid": np.outer(beyond, beyond),
    }
    if gap:
        in_strata = sums.strata[occupied]
        unmeasured["templates"] = template_covariance(gap, bases, in_strata, binning.centers)
    sources |= unmeasured
    covariance = covariance + sum(unmeasured.values()) + covariances.of_unseen_outliers(bins)
    errors = _gaussian_draws(covariance, n_realizations, seed)
    errors = errors.reshape(n_realizations, len(bins), N_MOMENTS)

    for position, (sample, residuals) in enumerate(zip(occupied, bins, strict=True)):
        basis = residuals.basis
        correction = corrections[position]
        own = slice(position * N_MOMENTS, (position + 1) * N_MOMENTS)
        drawn = _realizable(basis, correction, errors[:, position], covariance[own, own])
        curves = basis.curves(np.vstack([correction, drawn]))
        stacked[sample] = basis.stacked
        best[sample] = curves[0]
        realizations[:, sample] = curves[1:]
        effective_sizes[sample] = residuals.effective_size

        # A bin's first moment is its mean redshift, in units of its width.
        mean = position * N_MOMENTS
        variances[:, sample] = [basis.width**2 * sources[name][mean, mean] for name in SOURCES]
        # What the floor in `_shrink` has added is counted with the labeled sample.
        added = basis.width**2 * covariance[mean, mean] - variances[:, sample].sum()
        variances[SOURCES.index("labeled"), sample] += added
    return Estimate(stacked, best, realizations, variances, weights, effective_sizes)


def _post_stratified(weights: np.ndarray, strata: np.ndarray, catalog: np.ndarray) -> np.ndarray:
    """Scale (b, n) weights to add up to 1, and to give each stratum its share of the catalogue.

    strata: (n, strata) membership. catalog: (b, strata) the catalogue's weight in each.
    This carries a lensing weight over to the labeled galaxies, and mends part of β̂'s error.
    """

    def shares(mass: np.ndarray) -> np.ndarray:
        return mass / (mass.sum(axis=1, keepdims=True) + 1e-300)

    factor = shares(catalog) / (shares(weights.astype(float) @ strata) + 1e-12)
    factor = factor.clip(1 / _LARGEST_REWEIGHTING, _LARGEST_REWEIGHTING)
    return shares(weights * (factor @ strata.T))


def _stacked_nz(
    z: np.ndarray, sums: BinSums, sample: int, calibrators: Calibrators, weight: np.ndarray
) -> np.ndarray:
    """Return the (m,) stacked N(z) of one bin, given the calibrators' (n,) weights in it."""
    total = sums.weight[sample]
    if sums.has_densities(z):
        return grid.normalize(sums.densities[[sample]] / total, z)[0]

    # The result stores no densities. Borrow the shape of the calibrators' own stacked N(z), …
    mean = sums.redshift[sample] / total
    width = np.sqrt(max(sums.squared_redshift[sample] / total - mean**2, 0))
    step = z[1] - z[0]
    quantiles = calibrators.quantiles.astype(float)
    node, _ = grid.locate(z, quantiles.ravel())
    mass = np.bincount(node, weight.repeat(quantiles.shape[1]), len(z))
    floor = _BORROWED_FLOOR / (width + step) / (1 + ((z - mean) / (width + step)) ** 4)
    histogram = mass / (mass.sum() + 1e-300) / step + floor
    smoothed = np.convolve(histogram, np.ones(3), "same")
    borrowed = MomentBasis(z, grid.normalize(smoothed[None], z)[0])

    # … and give it the catalogue's mean and width.
    offset = (mean - borrowed.mean) / borrowed.width
    correction = np.zeros((1, N_MOMENTS))
    correction[0, 0] = offset
    correction[0, 1] = offset**2 + (width / borrowed.width) ** 2 - 1
    return borrowed.curves(correction)[0]


def _shrink(
    bins: list[BinResiduals], difference: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (bins, moments) corrections to apply, and their covariance.

    A correction T = Δ + `difference` of variance V, under a prior of width τ, becomes k T, where
    k = 1 / (1 + V / τ²). For the means, τ² / V is the bins' mean T² / V: the stacked N(z) is
    corrected as far as the calibrators show a bias.

    The stacked means and widths were learnt from the same labels, and share their error. So V is
    shrunk by k only for the cosines. Calibrators that happen to lack outliers look too precise, so
    for the means and widths V is at least what the densities predict. The correlations are kept.
    """
    corrections = difference + [each.correction for each in bins]
    measured = np.diag(covariance).reshape(len(bins), N_MOMENTS) + 1e-30
    variance = measured.copy()
    variance[:, :2] = np.maximum(variance[:, :2], [each.least_variances for each in bins])

    kept = 1 / (1 + variance / _SHAPE_PRIOR**2)
    kept[:, 1] = 1 / (1 + variance[:, 1] / _WIDTH_PRIOR**2)
    # The whole sample comes first, and only repeats what the bins say.
    evidence = np.mean((corrections[:, 0] ** 2 / variance[:, 0])[min(1, len(bins) - 1) :])
    kept[:, 0] = evidence / (1 + evidence)
    variance[:, 2:] *= kept[:, 2:]
    scale = np.sqrt(variance / measured).ravel()
    return kept * corrections, covariance * np.outer(scale, scale)


def _realizable(
    basis: MomentBasis, correction: np.ndarray, errors: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Return one bin's `correction` plus its (r, moments) Gaussian errors, as curves can have them.

    The error of a width can be as large as the width. A Gaussian draw may then ask for a negative
    variance, or for a much narrower curve with the same cosines, and only spikes come near to that.
    So the variance is drawn as a log-normal one, and the cosines follow it as they would if free.
    """
    variance = max(1 + correction[1] - correction[0] ** 2, _LEAST_VARIANCE)
    error = np.sqrt(covariance[1, 1])
    log_error = np.sqrt(np.log1p((error / variance) ** 2))
    widening = variance * np.expm1(log_error * errors[:, 1] / error)

    drawn = correction + errors
    # The error of u² already holds the part that is linear in the mean's.
    drawn[:, 1] = correction[1] + widening + errors[:, 0] ** 2
    widened = correction[:2] + np.outer(widening, [0, 1])
    following = basis.completed(widened) - basis.completed(correction[None, :2])
    # That takes the place of the part of their errors that follows the error of u² linearly.
    drawn[:, 2:] += following[:, 2:] - np.outer(errors[:, 1], covariance[1, 2:] / error**2)
    return drawn


def _gaussian_draws(covariance: np.ndarray, n_draws: int, seed: int) -> np.ndarray:
    """Return (n_draws, k) draws whose means are exactly 0, and variances exactly those given."""
    # The symmetric square root is unique, so rounding in the sums cannot change the draws' signs.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
    normal = np.random.default_rng(seed).standard_normal((n_draws, len(root)))
    draws = (normal - normal.mean(axis=0)) @ root
    # Left to chance, the standard deviation of 100 draws would be off by 7%.
    return draws * (np.sqrt(np.diag(covariance)) / (draws.std(axis=0, ddof=1) + 1e-300))
