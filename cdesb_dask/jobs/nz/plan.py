"""What N(z) needs of a model and of the options, checked before any work is done."""

import functools
import logging
import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdesb_dask.catalogs.tables.table import hint
from cdesb_dask.density.gap import GapDensity
from cdesb_dask.errors import InputError
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.stores.models import WholeModel, run_folder
from cdesb_dask.stores.nz import bin_arrays
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.shards import Whole
from cdesb_dask.tomography import given_bins
from cdesb_dask.tomography.bins import REASONS, Binning, BinSums
from cdesb_dask.tomography.calibrators import QUANTILE_LEVELS, Calibrators
from cdesb_dask.tomography.estimate import estimate
from cdesb_dask.tomography.given_bins import GivenBinning
from cdesb_dask.tomography.probes import Probes
from cdesb_dask.tomography.summary import NzDetails, NzSummary, describe, notes

Gathered = tuple[np.ndarray, BinSums]  # the (n,) bin of each row, and the sums over the rows

log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Stacker:
    """Bins and sums the rows of a result. It is all that a worker needs of a plan.

    weights: the variables of the result whose product weights its galaxies.
    """

    binning: Binning
    weights: tuple[str, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """What is read of a result, beside `pdf` if it has that."""
        return (*self.binning.variables, *self.weights)

    def of_piece(self, piece: Mapping[str, np.ndarray]) -> Gathered:
        """Bin and sum some rows of a result, given as arrays by name."""
        if self.binning.by_probability and "pdf" not in piece:
            raise InputError(
                "The result holds no densities, which --bin-by probability needs. Bin by the "
                "mean, or give the option to a new run."
            )
        weight = np.ones(len(piece["flag"]))
        for name in self.weights:
            weight = weight * piece[name]
        if "pdf" in piece and np.isnan(piece["z_mean"]).any():  # rows that the user has masked
            piece = {**piece, "pdf": np.nan_to_num(piece["pdf"])}
        return self.binning.sums(piece, weight)


def joined(pieces: Iterable[Gathered]) -> Gathered:
    """Join what was gathered of consecutive rows."""
    indices, sums = zip(*pieces, strict=True)
    return np.concatenate(indices), functools.reduce(operator.add, sums)


@dataclass(frozen=True)
class EstimatedNz:
    """The arrays of an N(z) that do not run along `galaxy`, and what is said about them."""

    arrays: dict[str, Whole]
    details: NzDetails
    summary: NzSummary

    def announce(self) -> None:
        for note in self.details["notes"]:
            log.warning("%s", note)
        if not self.details["sample_variance"]:
            log.info(
                "The errors of N(z) leave out sample variance: the labels have no sky positions."
            )


@dataclass(frozen=True)
class NzPlan:
    """All that N(z) needs beside a result.

    seed: that of the fit, which also draws the realisations.
    obstacles: the flaws of the training set that the fit saw, and did not correct.
    depths_differ: whether the two catalogues were measured to different depths.
    gap: the model's part beyond the reach of the spectra, if it has one.
    probes: None for a model of format 1 or 2.
    """

    settings: NzSettings
    stacker: Stacker
    calibrators: Calibrators
    seed: int
    obstacles: list[str]
    depths_differ: bool
    gap: GapDensity | None
    probes: Probes | None

    @staticmethod
    def of(model: WholeModel, settings: NzSettings, kept: Mapping[str, str]) -> "NzPlan":
        """`kept` has the name in the result of each column that was carried over."""
        density = model.model.density
        calibrators = Calibrators.from_samples(model.samples)
        if calibrators is None:
            calibrators = _from_labeled_result(model.folder)
        binning: Binning
        if column := settings.bin_column:
            labels = _labeled_bins(model, column, kept)
            binning = GivenBinning.of_labels(
                calibrators, density.z, kept.get(column, column), labels
            )
        else:
            by_probability = settings.bin_by == "probability"
            binning = Binning.of(calibrators, density.z, settings.z_bins, by_probability)
        weights = tuple(kept.get(name, name) for name in _factors(settings.galaxy_weight, kept))
        findings = model.record.get("labels", {}).get("findings", ())
        return NzPlan(
            settings=settings,
            stacker=Stacker(binning, weights),
            calibrators=calibrators,
            seed=model.record["settings"]["seed"],
            obstacles=[finding["obstacle"] for finding in findings if finding["obstacle"]],
            depths_differ=any(
                finding["topic"] == "depth" and finding["plot"] for finding in findings
            ),
            gap=density.gap,
            probes=Probes.from_samples(model.samples),
        )

    def estimate(self, sums: BinSums) -> EstimatedNz:
        """Estimate N(z) from the sums over a whole result."""
        binning, settings = self.stacker.binning, self.settings
        estimated = estimate(
            binning, sums, self.calibrators, settings.realizations, self.seed, self.gap, self.probes
        )
        details: NzDetails = {
            "left_out": dict(zip(REASONS, sums.left_out.tolist(), strict=True)),
            "sample_variance": self.calibrators.has_positions,
            "notes": list(
                notes(
                    binning,
                    sums,
                    estimated,
                    settings,
                    self.obstacles,
                    self.depths_differ,
                    self.probes,
                )
            ),
            "settings": vars(settings),
        }
        # The arrays hold the bins alone, and not the whole sample that precedes them.
        values = {
            "nz": estimated.best[1:],
            "realizations": estimated.realizations[:, 1:],
            "count": sums.count[1:].astype(np.int64),
            "total_weight": sums.weight[1:],
            "z_low": binning.edges[:-1],
            "z_high": binning.edges[1:],
        }
        if isinstance(binning, GivenBinning):
            values["bin_label"] = binning.labels
        summary = describe(binning, sums, self.calibrators, estimated, details)
        return EstimatedNz(bin_arrays(binning.z, **values), details, summary)


def needed_columns(
    settings: NzSettings, dtypes: Mapping[str, np.dtype], place: str, is_result: bool = False
) -> list[str]:
    """Return the columns that weight and bin the galaxies. Refuse any that `place` lacks."""
    options = dict.fromkeys(_factors(settings.galaxy_weight, dtypes), "--galaxy-weight")
    if settings.bin_column:
        options[settings.bin_column] = "--bin-column"
    for name, option in options.items():
        if name not in dtypes:
            advice = f"Predict with --keep {name}." if is_result else hint(name, dtypes)
            raise InputError(f"{option}: {place} has no column '{name}'. {advice}")
        if dtypes[name].kind not in "fiub":
            raise InputError(f"'{name}' in {place} is not numeric. Check {option}.")
    return list(options)


def _factors(weight: str | None, columns: Iterable[str]) -> list[str]:
    """Return the columns of a product such as 'weight * response'."""
    if not weight:
        return []
    if weight in columns:  # a column's own name may have a * in it
        return [weight]
    return [name.strip() for name in re.split(r"[*,]", weight)]


def _labeled_bins(model: WholeModel, column: str, kept: Mapping[str, str]) -> np.ndarray:
    """Return the labeled catalogue's values of a column, named as there or as in the result."""
    remembered = given_bins.from_samples(model.samples)
    for name, labels in remembered.items():
        if column in (name, kept.get(name)):
            return labels
    raise InputError(
        f"--bin-column: the model does not know its labeled galaxies' '{column}', by which N(z) "
        f"is corrected. Give the labeled catalogue that column, with up to {given_bins.MOST_BINS} "
        f"whole numbers, and fit again with --keep {column}."
    )


def _from_labeled_result(model: Path | None) -> Calibrators:
    """Read the calibrators of a model of format 1 from the `labeled.zarr` of its run."""
    run = model and run_folder(model)
    if not run:
        raise InputError(
            f"{model or 'The model'} is of format 1, which does not keep the held-out galaxies "
            "that N(z) needs. Give the whole folder of its run, or fit again."
        )
    labeled = ResultReader.open(run / "labeled.zarr")
    covered = labeled.column("flag") & Flag.NOT_COVERED.value == 0
    rows = np.flatnonzero((labeled.column("held_out") == 1) & covered)
    names = "redshift", "z_mean", "z_std", "magnitude", "weight"
    columns = {name: labeled.column(name)[rows] for name in names}
    columns["magnitude"] = np.nan_to_num(columns["magnitude"], nan=np.inf)
    return Calibrators(
        galaxy=rows,
        draw=np.zeros(len(rows), int),
        quantiles=grid.quantiles(labeled.pdf(rows), labeled.z, QUANTILE_LEVELS),
        halves=np.column_stack([columns["weight"], columns["weight"]]),
        field=np.full(len(rows), -1),
        **columns,
    )
