"""An estimate of N(z) as `summary.json` holds it, and the warnings that go with it."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NotRequired, TypedDict

import numpy as np

from cdesb_dask.diagnostics.nz import (
    BinSummary,
    Numbers,
    SpectraSums,
    describe_bin,
    redshift_bin,
    sample_bounds,
)
from cdesb_dask.numerics.grid import trapezoid_weights
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.tomography.bins import REASONS, Binning, BinSums
from cdesb_dask.tomography.calibrators import Calibrators
from cdesb_dask.tomography.estimate import SOURCES, Estimate
from cdesb_dask.tomography.given_bins import GivenBinning
from cdesb_dask.tomography.probes import Probes

# A bin whose calibrators are worth fewer galaxies gets a warning. A standard deviation from n
# Gaussian values is itself uncertain by 1/√(2n), which is 10% here, and by far more with outliers.
_FEW_LABELED = 50


class BestSummary(TypedDict):
    """The doubly robust N(z). `band` holds the 16th and 84th percentiles of its realisations."""

    pdf: Numbers
    band: list[Numbers]
    mean: float | None
    error: float | None
    width: float | None
    width_error: float | None


class CorrectedBinSummary(BinSummary):
    """A bin with its doubly robust N(z).

    error_shares: the share of the mean's variance that is due to each of the `SOURCES`.
    label: its value in the --bin-column, if that was given.
    """

    best: BestSummary
    error_shares: dict[str, float | None]
    label: NotRequired[int]


class NzDetails(TypedDict):
    """What the manifest of `nz.zarr` records as well.

    left_out: how many galaxies are in no bin, by reason.
    sample_variance: whether the errors include it.
    notes: the warnings.
    settings: the options of N(z), by name.
    """

    left_out: dict[str, int]
    sample_variance: bool
    notes: list[str]
    settings: dict[str, Any]


class NzSummary(NzDetails):
    """The `nz` of a run's summary."""

    z: Numbers
    whole: CorrectedBinSummary
    bins: list[CorrectedBinSummary]


def describe(
    binning: Binning,
    sums: BinSums,
    calibrators: Calibrators,
    estimate: Estimate,
    details: NzDetails,
) -> NzSummary:
    """Set the best N(z) of each bin beside its stacked N(z) and its weighted labeled redshifts."""
    z = binning.z
    is_first = calibrators.draw == 0  # so that each labeled galaxy counts once
    labeled = calibrators[is_first]
    samples: list[CorrectedBinSummary] = []
    for sample, bounds in enumerate(sample_bounds(binning.edges)):
        weights = estimate.weights[sample, is_first]
        (spectra,) = SpectraSums.of(labeled.redshift, labeled.z_mean, z, weights=weights).samples
        stacked = estimate.stacked[sample]
        size = sums.effective_size[sample]
        uncorrected = redshift_bin(z, bounds, stacked, sums.count[sample], size, spectra)
        best = _describe_best(z, estimate.best[sample], estimate.realizations[:, sample])
        shares = estimate.variances[:, sample] / estimate.variances[:, sample].sum()
        described = describe_bin(uncorrected)
        samples.append(
            {
                **described,
                # The stacked mean plus `offset` is the best mean, and so has its error.
                "stacked": {**described["stacked"], "error": best["error"]},
                "offset": float(np.float64(best["mean"]) - uncorrected.stacked.mean),
                "best": best,
                "error_shares": dict(zip(SOURCES, shares, strict=True)),
            }
        )
    if isinstance(binning, GivenBinning):
        for described_bin, label in zip(samples[1:], binning.labels.tolist(), strict=True):
            described_bin["label"] = label
    return {"z": z, "whole": samples[0], "bins": samples[1:], **details}


def notes(
    binning: Binning,
    sums: BinSums,
    estimate: Estimate,
    settings: NzSettings,
    obstacles: Sequence[str],
    depths_differ: bool,
    probes: Probes | None,
) -> Iterator[str]:
    """Yield the warnings. `obstacles` are the flaws of the training set that stay uncorrected."""
    if obstacles:
        yield f"Do not rely on this N(z), or on its errors: {'; '.join(obstacles)}."
    n_galaxies = sums.unweighted[0]
    mean, mean_square = sums.unweighted[1:] / max(n_galaxies, 1)
    spread = np.sqrt(max(mean_square - mean**2, 0))
    if probes and probes.are_unlike(n_galaxies, mean, spread):
        yield (
            f"Do not rely on the errors of this N(z). Its galaxies have a z_mean of {mean:.2f} ± "
            f"{spread:.2f}, but it is corrected for those of the fit, which have "
            f"{probes.z_mean.mean():.2f} ± {probes.z_mean.std():.2f}. Give the whole catalogue and "
            "bin it here, or fit for this one."
        )
    if n_invalid := sums.left_out[REASONS.index("invalid_weight")]:
        yield (
            f"{n_invalid:,} galaxies have a negative or missing '{settings.galaxy_weight}', "
            "and are in no bin. Give them a weight of 0 or more to keep them."
        )
    if isinstance(binning, GivenBinning):
        spans = [f"{settings.bin_column} = {label}" for label in binning.labels]
        if_empty, if_small = "Check that column.", "Join it with another."
        if n_unbinned := sums.left_out[REASONS.index("outside_edges")]:
            yield (
                f"{n_unbinned:,} galaxies are in no bin, since their '{settings.bin_column}' is "
                "negative, missing, or that of no labeled galaxy."
            )
        if depths_differ:
            yield (
                "The two catalogues differ in depth. Unless the labeled galaxies' "
                f"'{settings.bin_column}' was made from photometry as noisy as the survey's, "
                "N(z) is biased, and its errors do not show it."
            )
    else:
        spans = [f"{low:g} to {high:g}" for low, high in pairwise(binning.edges)]
        if_empty, if_small = "Choose other --z-bins.", "Widen it with --z-bins."
    for number, span in enumerate(spans):
        name = f"Bin {number} ({span})"
        size = estimate.effective_sizes[1 + number]
        if not sums.weight[1 + number]:
            yield f"{name} is empty, or has no weight, so its N(z) is NaN. {if_empty}"
        elif size < _FEW_LABELED:
            yield (
                f"{name} rests on the equivalent of {size:.0f} labeled galaxies, so even its "
                f"error is rough. {if_small}"
            )
    if not sums.has_densities(binning.z):
        yield (
            "The result has no densities, so the curves have its means and widths, but the shape "
            "of the labeled galaxies' densities. run keeps the curves with any --storage."
        )


def _describe_best(z: np.ndarray, best: np.ndarray, realizations: np.ndarray) -> BestSummary:
    curves = np.vstack([best, realizations])
    means = curves @ (trapezoid_weights(z) * z)
    widths = np.sqrt(curves @ (trapezoid_weights(z) * z**2) - means**2)
    return {
        "pdf": best,
        "band": list(np.quantile(realizations, [0.16, 0.84], axis=0)),
        "mean": means[0],
        "error": means[1:].std(ddof=1),
        "width": widths[0],
        "width_error": widths[1:].std(ddof=1),
    }
