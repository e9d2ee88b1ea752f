"""Read the labeled catalogue of a fit, and check the options that describe its labels.

The rules for which rows are used are in `labels/redshifts.py` and `labels/repeats.py`, and those
for the signs of undeclared flaws in `verdict/findings/undeclared.py`.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdesb_dask.catalogs.columns import Columns, label_hints
from cdesb_dask.catalogs.columns.positions import Positions
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.table import hint
from cdesb_dask.catalogs.where import Where
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.labels.redshifts import (
    USUAL_MAX_REDSHIFT,
    Labels,
    redshift_grid_end,
    row_requirements,
    select_rows,
    valid_redshifts,
)
from cdesb_dask.labels.repeats import best_rows, find_galaxies, with_shared_seconds
from cdesb_dask.options.parsing import flag
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.photometry.features import usable_rows
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.tomography.fields import find_fields
from cdesb_dask.training.left_out import LabeledGalaxies
from cdesb_dask.training.pools import MIN_ROWS
from cdesb_dask.verdict.findings import Finding, undeclared

Batch = Mapping[str, np.ndarray]  # columns by name, or the masks of cuts by option

_CUT_OPTIONS = ("where", "secure", "failed")
_NUMERIC_COLUMN_OPTIONS = ("weight_column", "second_redshift")
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class LabeledRows:
    """The n rows of a labeled catalogue that a fit reads.

    Attributes
    ----------
    labels, photometry, weight
        Of those rows. Besides the rows to train on, they include spectra beyond the grid.
    z : (m,) array
        The redshift grid.
    left_out : dict
        The number of rows that are not trained on, by cause.
    repeats : int array
        The catalogue's rows whose galaxy another row stands for.
    flags : dict of (catalogue rows,) arrays
        Columns that may grade the spectra.
    signs : list of Finding
        What the catalogue suggests of stars, and of other columns of redshifts.
    field : (catalogue rows,) array
        Each row's patch of sky, or -1.
    removed : Removed or None
        The rows that are left out and may hide a selection in redshift, if they are enough to.
    """

    labels: Labels
    photometry: Photometry
    weight: np.ndarray
    z: np.ndarray
    left_out: dict[str, int]
    repeats: np.ndarray
    flags: dict[str, np.ndarray]
    signs: list[Finding]
    field: np.ndarray
    removed: undeclared.Removed | None


def label_columns(table: Table, columns: Columns, settings: FitSettings) -> tuple[str, ...]:
    """Return the columns that a fit reads besides photometry and redshift, after checking them."""
    names = [name for cut in _cuts(table, settings).values() for name in cut.names]
    for option in _NUMERIC_COLUMN_OPTIONS:
        if name := getattr(settings, option):
            if name not in table.columns:
                advice = hint(name, table.columns)
                raise InputError(f"{flag(option)}: {table.name} has no column '{name}'. {advice}")
            if table.columns[name].kind not in "fiu":
                raise InputError(f"'{name}' in {table.name} is not numeric. Check {flag(option)}.")
            names.append(name)
    if settings.second_redshift == columns.redshift:
        raise InputError(
            f"'{columns.redshift}' is both the spectroscopic redshift and --second-redshift. "
            "Name the spectroscopic one with --redshift, or an empty column if there are none."
        )
    names += _hint_columns(table, columns)
    if positions := Positions.find(table, columns.positions):
        names += positions.names
    return tuple(dict.fromkeys(names))


def read_labeled(
    catalog: Catalog, settings: FitSettings, survey_cut_names: Sequence[str] = ()
) -> LabeledRows:
    """Read the whole labeled catalogue, and keep the rows that a fit needs.

    `survey_cut_names` are the columns of --unlabeled-where.
    """
    columns = catalog.columns
    table = catalog.table
    further_names = label_columns(table, columns, settings)
    batch = table.read([*columns.names, *further_names])
    photometry = columns.photometry(batch)
    weight = np.ones(table.n_rows)
    if settings.weight_column:
        weight = batch[settings.weight_column].astype(float)
    cuts = _cuts(table, settings)
    masks = _apply_cuts(catalog, cuts, batch)
    passes_where = masks.get("where", np.ones(table.n_rows, bool))
    declared_failed = masks.get("failed", np.zeros(table.n_rows, bool))

    labels = _read_labels(catalog, batch, masks, passes_where, settings)
    requirements = row_requirements(
        labels, photometry, weight, passes_where=passes_where, declared_failed=declared_failed
    )
    is_eligible = np.logical_and.reduce(list(requirements.values()))
    positions = catalog.find_positions()
    degrees = positions.degrees(batch) if positions else None
    ids = batch[columns.id] if columns.id else None
    galaxy = find_galaxies(labels, photometry, columns.kind, ids, degrees)
    best_row = best_rows(galaxy, labels, is_eligible, weight)
    is_repeat = best_row != labels.rows
    labels = with_shared_seconds(labels, best_row, is_eligible)

    z = _redshift_grid(labels[passes_where & ~is_repeat], settings)
    is_used, left_out = select_rows(labels, requirements, is_repeat, z)
    is_trained_on = is_used & ~(labels.exact & labels.are_outside(z))
    causes = "; ".join(f"{count:,} {cause}" for cause, count in left_out.items())
    _require_enough(catalog, int((is_trained_on & ~labels.failed).sum()), causes)
    if not weight[is_trained_on].any():
        raise InputError(f"Every weight in '{settings.weight_column}' is 0. Check --weight-column.")
    if left_out:
        log.warning("%s: labeled rows left out of training: %s.", catalog.name, causes)

    raw_redshift = columns.redshifts(batch)
    signs = undeclared.star_findings(str(columns.redshift), raw_redshift, is_trained_on)
    if not settings.second_redshift:
        signs += _other_redshift_findings(catalog, batch, labels, is_trained_on, settings)

    # The weights make up for a cut on the photometry, and one that the survey shares is right.
    cut_names = set(cuts["where"].names if "where" in cuts else ())
    of_spectra = {columns.redshift, *filter(label_hints.is_quality_flag, cut_names)} & cut_names
    cut_names -= {*columns.photometry_names, *survey_cut_names}
    is_on_spectra = bool(cut_names & of_spectra)
    is_suspect = ~passes_where & bool(cut_names)
    # A cut on the spectra may remove failures, even if it also tells the survey's rows from these.
    is_suspect |= labels.failed & (passes_where | bool(of_spectra))
    if settings.failed:
        is_suspect &= declared_failed | ~labels.failed  # the others were never observed
    is_suspect &= ~is_used & ~is_repeat & usable_rows(photometry)
    galaxies = LabeledGalaxies(labels, photometry)
    return LabeledRows(
        labels=labels[is_used],
        photometry=photometry[is_used],
        weight=weight[is_used],
        z=z,
        left_out=left_out,
        repeats=np.flatnonzero(is_repeat),
        flags=_read_quality_flags(catalog, batch),
        signs=signs,
        field=find_fields(*degrees) if degrees else np.full(table.n_rows, -1, np.int32),
        removed=undeclared.Removed.find(
            galaxies, is_used, is_suspect, raw_redshift, settings.where, is_on_spectra
        ),
    )


def _cuts(table: Table, settings: FitSettings) -> dict[str, Where]:
    """Return the cuts that were given, by option."""
    return {
        option: Where.on(table, expression, flag(option))
        for option in _CUT_OPTIONS
        if (expression := getattr(settings, option))
    }


def _apply_cuts(catalog: Catalog, cuts: dict[str, Where], batch: Batch) -> dict[str, np.ndarray]:
    """Return (n,) which rows each option selects, and say what the cuts do to failed spectra."""
    masks = {option: cut.mask(batch) for option, cut in cuts.items()}
    if "failed" not in cuts:
        return masks
    redshift = str(catalog.columns.redshift)
    # After a left join, a row without a flag was never observed, or is another survey's.
    failed = cuts["failed"].surely_passes(batch, apart_from=redshift)
    if n_unflagged := (masks["failed"] & ~failed).sum():
        log.warning(
            "%s: %s rows have a null in a column of --failed, and are not taken as failed. If "
            "they are, add isnan of that column to the cut.",
            catalog.name,
            f"{n_unflagged:,}",
        )
    masks["failed"] = failed
    if "where" not in cuts:
        return masks

    # What a failure has in place of a redshift means nothing, so no cut may judge it by that.
    passes = cuts["where"].could_pass(batch, redshift, is_unknown=failed)
    if n_spared := (passes & ~masks["where"]).sum():
        log.info(
            "%s: %s failed spectra are kept, since --where cannot test their redshifts.",
            catalog.name,
            f"{n_spared:,}",
        )
    if n_removed := (failed & ~passes).sum():
        log.warning(
            "%s: --where removes %s of the %s failed spectra. If it does so because they failed, "
            "their correction is too small: add 'or' and the cut of --failed to it.",
            catalog.name,
            f"{n_removed:,}",
            f"{failed.sum():,}",
        )
    return masks | {"where": passes}


def _hint_columns(table: Table, columns: Columns) -> list[str]:
    used = {*columns.photometry_names, columns.redshift}
    return label_hints.find_label_hints(table.columns, used)


def _read_labels(
    catalog: Catalog, batch: Batch, masks: Batch, passes_where: np.ndarray, settings: FitSettings
) -> Labels:
    """Return the labels of all the catalogue's rows."""

    def read_redshifts(name: str, option: str, may_be_empty: bool = False) -> np.ndarray:
        redshift = valid_redshifts(batch[name], settings.z_max)
        if np.isnan(redshift).all() and not may_be_empty:
            raise InputError(
                f"{catalog.name} has no usable redshift in '{name}': none is between 0 and "
                f"{max(settings.z_max or 0, USUAL_MAX_REDSHIFT):g}. Name the right column with "
                f"{option}, or raise --z-max."
            )
        return redshift

    def select(option: str, among: np.ndarray, noun: str) -> np.ndarray:
        """Apply a cut to some rows. One that selects all or none of them must be a mistake."""
        is_selected = masks[option] & among
        if among.any() and is_selected.sum() in (0, among.sum()):
            quantity = "all" if is_selected.any() else "none"
            condition = " that pass --where" if "where" in masks else ""
            raise InputError(
                f"{flag(option)} {getattr(settings, option)!r} selects {quantity} of the "
                f"{among.sum():,} {noun} of {catalog.name}{condition}. Correct the cut, or leave "
                "the option out."
            )
        return is_selected

    spectrum = read_redshifts(
        str(catalog.columns.redshift), "--redshift", may_be_empty=bool(settings.second_redshift)
    )
    second = np.full(len(spectrum), np.nan)
    if settings.second_redshift:
        second = read_redshifts(settings.second_redshift, "--second-redshift")
    if "failed" in masks:
        spectrum[select("failed", passes_where, "rows")] = np.nan
    doubtful = np.zeros(len(spectrum), bool)
    if "secure" in masks:
        has_spectrum = np.isfinite(spectrum)
        doubtful = has_spectrum & ~select("secure", passes_where & has_spectrum, "spectra")
    return Labels(np.arange(len(spectrum)), spectrum, second, doubtful)


def _redshift_grid(labels: Labels, settings: FitSettings) -> np.ndarray:
    z_max = settings.z_max
    if z_max is None:
        z_max = redshift_grid_end(labels, settings.z_min)
        log.info("Redshift grid: %g to %g (set it with --z-min and --z-max)", settings.z_min, z_max)
    return np.linspace(settings.z_min, z_max, settings.z_points)


def _require_enough(catalog: Catalog, n_labeled: int, causes: str) -> None:
    if n_labeled < MIN_ROWS:
        explanation = f" ({causes})" if causes else ""
        raise InputError(
            f"{catalog.name} has too few labeled rows: {n_labeled} can be used, and a fit needs "
            f"{MIN_ROWS}{explanation}. Give more galaxies with redshifts."
        )


def _other_redshift_findings(
    catalog: Catalog, batch: Batch, labels: Labels, is_trained_on: np.ndarray, settings: FitSettings
) -> list[Finding]:
    def described(name: str, redshift: np.ndarray) -> undeclared.RedshiftColumn:
        return undeclared.RedshiftColumn(
            name, redshift, label_hints.is_spectroscopic(name), label_hints.is_inexact(name)
        )

    label = described(str(catalog.columns.redshift), labels.spectrum)
    findings = []
    for name in _hint_columns(catalog.table, catalog.columns):
        if label_hints.is_redshift(name) and batch[name].dtype.kind == "f":
            other = described(name, valid_redshifts(batch[name], settings.z_max))
            findings += undeclared.other_redshift_findings(label, other, is_trained_on)
    return findings


def _read_quality_flags(catalog: Catalog, batch: Batch) -> dict[str, np.ndarray]:
    """Return the flags in a form that can be sorted."""
    names = filter(label_hints.is_quality_flag, _hint_columns(catalog.table, catalog.columns))
    return {
        name: batch[name].astype(str) if batch[name].dtype == object else batch[name]
        for name in names
    }
