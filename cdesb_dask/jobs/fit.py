"""The fit stage: read both catalogues, have the procedure run on the workers, and record it.

The model comes from `fit_model`, in `training/procedure.py`, and is then judged by `verdict/`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cdesb_dask.catalogs.census import Census
from cdesb_dask.catalogs.columns.bands import wavelength
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.inputs import Catalog, announce, take_census
from cdesb_dask.jobs.labeled import read_labeled
from cdesb_dask.jobs.pairs import plan_searches, read_pairs
from cdesb_dask.jobs.samples import sample_and_search, stream_unsampled, warn_of_markers
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Split
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.record import FitRecord, LabelsRecord
from cdesb_dask.templates.filters import Filter, choose_filters
from cdesb_dask.training.left_out import selection_distortion
from cdesb_dask.training.procedure import (
    SurveySample,
    TrainedModel,
    TrainingSet,
    fit_model,
    recipe_for,
)
from cdesb_dask.verdict.findings.review import review_training_set
from cdesb_dask.verdict.grounds import flagging, grounds_of_fit
from cdesb_dask.version import __version__

_FINAL_MODEL = -1  # in place of a fold's number
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Fit:
    """A finished fit: what the procedure returned, and the whole record for `fit.json`."""

    trained: TrainedModel
    record: FitRecord

    @property
    def model(self) -> Model:
        return self.trained.model

    @property
    def samples(self) -> dict[str, np.ndarray]:
        return self.trained.samples


def fit_catalogs(
    catalogs: list[Catalog], settings: FitSettings, executor: Executor, notes: Sequence[str] = ()
) -> tuple[Fit, list[Catalog]]:
    """Fit to the labeled and the unlabeled catalogue, which are given in that order.

    Return the fit, and the two catalogues narrowed to the columns that it uses. `notes` are the
    caller's own warnings, which are logged and recorded after those of the fit.
    """
    filters = band_filters(catalogs[0].columns.bands, settings)
    censuses = [take_census(catalog, executor) for catalog in catalogs]
    for census, catalog in zip(censuses, catalogs, strict=True):
        announce(census, catalog)
    labeled, unlabeled = _with_shared_columns(catalogs, censuses)
    n_usable = censuses[1].n_usable
    if unlabeled.columns.bands != catalogs[1].columns.bands:
        n_usable = take_census(unlabeled, executor).n_usable
    require_usable(unlabeled, n_usable)

    labeled_rows = read_labeled(labeled, settings, unlabeled.cut.names if unlabeled.cut else ())
    survey = _read_survey(labeled, unlabeled, labeled_rows.repeats, n_usable, settings, executor)
    if labeled.columns.kind == "feature":
        warn_of_markers(labeled, labeled_rows.photometry)
        warn_of_markers(unlabeled, survey.photometry)
    training_set = TrainingSet(
        labels=labeled_rows.labels,
        photometry=labeled_rows.photometry,
        weight=labeled_rows.weight,
        field=labeled_rows.field,
        z=labeled_rows.z,
        kind=labeled.columns.kind,
        bands=list(labeled.columns.bands),
        reference=labeled.columns.reference,
        filters=[filters.get(band) for band in labeled.columns.bands],
    )

    trained = fit_model(training_set, survey, settings, executor)

    z = trained.model.z
    if z[-1] > training_set.z[-1]:
        log.info("Templates widened the redshift grid to %g, with %d nodes.", z[-1], len(z))

    signs = list(labeled_rows.signs)
    if removed := labeled_rows.removed:
        distortion = selection_distortion(
            removed.galaxies, removed.is_removed, trained.model, settings.seed, executor
        )
        signs.append(removed.finding(distortion))
    has_survey = labeled.table is not unlabeled.table
    labels_record = review_training_set(
        trained.imputed,
        trained.model,
        labeled=trained.labeled,
        tested=trained.held_out,
        pit=trained.pit,
        flags=labeled_rows.flags,
        field=labeled_rows.field,
        signs=signs,
        reach=trained.reach,
        seed=settings.seed,
        has_survey=has_survey,
    )
    grounds = grounds_of_fit(trained, labels_record, has_survey)
    trained = trained.with_domain(flagging(trained.model.domain, grounds))
    record: FitRecord = {
        **trained.record,
        "notes": [*trained.record["notes"], *notes],
        "labels": labels_record,
        "grounds": grounds,
        "version": __version__,
        "settings": vars(settings.but(z_max=float(z[-1]), z_points=len(z))),
        "inputs": {
            "labeled": {**censuses[0].record(catalogs[0]), "left_out": labeled_rows.left_out},
            "unlabeled": censuses[1].record(catalogs[1]),
        },
    }
    _log_findings(labels_record)
    for note in record["notes"]:
        log.warning("%s", note)
    return Fit(trained, record), [labeled, unlabeled]


def require_usable(catalog: Catalog, n_usable: int) -> None:
    if not n_usable:
        raise InputError(
            f"No row of {catalog.name} has enough measurements in "
            f"{', '.join(catalog.columns.values)}. Check the columns and their missing values."
        )


def band_filters(bands: Sequence[str], settings: FitSettings) -> dict[str, Filter | None]:
    """Return each band's curve, if templates are to be used."""
    if settings.no_templates or not recipe_for(settings).USES_TEMPLATES:
        return {}
    curves = choose_filters(bands, [wavelength(band) for band in bands], settings.filters)
    return dict(zip(bands, curves, strict=True))


def _with_shared_columns(catalogs: list[Catalog], censuses: list[Census]) -> list[Catalog]:
    """Drop the bands, and the errors, that either catalogue lacks throughout."""
    absent = censuses[0].absent | censuses[1].absent
    if absent.all():
        raise InputError(
            "No band has measurements in both catalogues. Check the columns and their missing "
            "values, and name others with --bands."
        )
    labeled, unlabeled = (catalog.columns for catalog in catalogs)
    if absent.any():
        log.warning("The fit leaves out %s.", ", ".join(np.array(labeled.bands)[absent]))
        present = np.flatnonzero(~absent).tolist()
        labeled = labeled.select(present)
        unlabeled = unlabeled.select(present)
    if labeled.errors and not unlabeled.errors:
        log.info("The fit leaves out the errors, which %s lacks.", catalogs[1].name)
        labeled = labeled.without_errors()
    return [replace(catalogs[0], columns=labeled), replace(catalogs[1], columns=unlabeled)]


def _read_survey(
    labeled: Catalog,
    unlabeled: Catalog,
    repeats: np.ndarray,
    n_usable: int,
    settings: FitSettings,
    executor: Executor,
) -> SurveySample:
    n_wanted = recipe_for(settings).UNLABELED_ROWS
    if isinstance(settings.tune_rows, int):
        n_wanted = settings.tune_rows
    searches = plan_searches(labeled, unlabeled, settings.where, repeats)
    rows, photometry, found = sample_and_search(
        unlabeled, n_usable, n_wanted, settings.seed, executor, searches
    )
    pairs = read_pairs(labeled, searches, found)
    if settings.tune_rows != "all":
        return SurveySample(rows, photometry, pairs=pairs)
    stream_rest = partial(stream_unsampled, unlabeled, rows, seed=settings.seed, executor=executor)
    return SurveySample(rows, photometry, stream_rest, pairs)


def _log_findings(record: LabelsRecord) -> None:
    for finding in record["findings"]:
        if finding["obstacle"] or finding["needs_action"]:
            log.warning("%s", finding["found"])
        elif finding["found"]:
            log.info("%s", finding["found"])


@dataclass(frozen=True)
class HeldOutPredictor:
    """Predicts each labeled galaxy with a model that did not train on it, where there is one.

    models: by fold. The final model serves the rows that the fit left out.
    fold: (catalogue rows,) keys of `models`.
    known: (catalogue rows,) arrays that go into the result as they are.
    matched: if the depth was matched, the increasing row numbers of the galaxies that the fit saw
        at the survey's depth, and their photometry as it saw it.
    """

    models: dict[int, Model]
    fold: np.ndarray
    known: dict[str, np.ndarray]
    matched: tuple[np.ndarray, Photometry] | None

    @staticmethod
    def of(fit: Fit, catalog: Catalog) -> "HeldOutPredictor":
        """Return the predictor for the labeled `catalog` of a fit."""
        sample = fit.trained.labeled

        def by_catalog_row(values: np.ndarray, elsewhere: float, dtype: type) -> np.ndarray:
            column: np.ndarray = np.full(catalog.table.n_rows, elsewhere, dtype)
            column[sample.rows] = values
            return column

        split = by_catalog_row(sample.split, Split.UNUSED, np.int8)
        held_out_splits = [Split.VALIDATION, Split.TEST]
        if fit.record["cross_fitted"]:
            held_out_splits.append(Split.TRAIN)
        redshift_column = catalog.table.read([str(catalog.columns.redshift)])
        known = {
            "redshift": catalog.columns.redshifts(redshift_column),
            "label": by_catalog_row(sample.redshift, np.nan, np.float64),
            "split": split,
            "held_out": np.isin(split, held_out_splits).astype(np.uint8),
            "weight": by_catalog_row(sample.weight, np.nan, np.float32),
        }
        imputed = fit.trained.imputed
        return HeldOutPredictor(
            models=fit.trained.by_fold | {_FINAL_MODEL: fit.model},
            fold=by_catalog_row(sample.fold, _FINAL_MODEL, np.int8),
            known=known,
            matched=(imputed.labels.rows, imputed.matched) if imputed.matched else None,
        )

    @property
    def row_seconds(self) -> float:
        return self.models[0].row_seconds

    def __call__(self, photometry: Photometry, rows: slice) -> dict[str, np.ndarray]:
        """Return the variables of a result for these `rows` of the catalogue."""
        photometry = self._as_fitted(photometry, rows)
        result: dict[str, np.ndarray] = {}
        for fold in np.unique(self.fold[rows]):
            in_fold = self.fold[rows] == fold
            for name, values in self.models[fold].predict(photometry[in_fold]).items():
                if name not in result:
                    result[name] = np.empty((len(in_fold), *values.shape[1:]), values.dtype)
                result[name][in_fold] = values
        known = {name: values[rows] for name, values in self.known.items()}
        known["weight"] = np.where(np.isnan(known["weight"]), result["weight"], known["weight"])
        return result | known

    def _as_fitted(self, photometry: Photometry, rows: slice) -> Photometry:
        """Put the depth-matched photometry in place of the catalogue's, where there is any."""
        if not self.matched:
            return photometry
        matched_rows, matched_photometry = self.matched
        within = slice(*np.searchsorted(matched_rows, [rows.start, rows.stop]))
        both = Photometry.concatenate([photometry, matched_photometry[within]])
        source = np.arange(len(photometry))  # for each row, its position in `both`
        source[matched_rows[within] - rows.start] = np.arange(len(photometry), len(both))
        return both[source]
