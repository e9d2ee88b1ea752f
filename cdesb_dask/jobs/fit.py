"""The fit stage: check both catalogues, draw the samples, and run the procedure on the workers."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.jobs.census import Catalog, Census, announce, take_census
from cdesb_dask.jobs.labeled import read_labeled
from cdesb_dask.jobs.samples import (
    sample_unlabeled,
    stream_unsampled,
    warn_of_markers,
)
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Split
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.training.correcting import Corrector
from cdesb_dask.training.distilling.procedure import distil
from cdesb_dask.training.findings import Review
from cdesb_dask.training.importance import input_importance
from cdesb_dask.training.pools import Pool, Unlabeled
from cdesb_dask.training.procedure import Fit, distils, fit_model, recipe_for
from cdesb_dask.version import __version__

_TAUGHT_ROWS = 50_000
log = logging.getLogger("cdesb")


def fit_catalogs(
    catalogs: list[Catalog], settings: FitSettings, executor: Executor
) -> tuple[Fit, list[Catalog]]:
    """Return the fit, and the two catalogues narrowed to the columns that it uses."""
    censuses = [take_census(catalog, executor) for catalog in catalogs]
    for census, catalog in zip(censuses, catalogs, strict=True):
        announce(census, catalog)
    inputs = [census.record(catalog) for census, catalog in zip(censuses, catalogs, strict=True)]
    labeled, unlabeled = _shared_columns(catalogs, censuses)
    n_usable = censuses[1].n_usable
    if unlabeled.columns.bands != catalogs[1].columns.bands:
        n_usable = take_census(unlabeled, executor).n_usable
    require_usable(unlabeled, n_usable)

    known = read_labeled(labeled, settings)
    recipe = recipe_for(settings)
    wanted = settings.tune_rows if isinstance(settings.tune_rows, int) else recipe.UNLABELED_ROWS
    rows, photometry = sample_unlabeled(unlabeled, n_usable, wanted, settings.seed, executor)
    columns = labeled.columns
    if columns.kind == "feature":
        warn_of_markers(labeled, known.photometry)
        warn_of_markers(unlabeled, photometry)

    def features_of(labeled: Photometry, unlabeled: Photometry) -> FeatureMap:
        return FeatureMap.fit(
            labeled,
            unlabeled,
            columns.kind,
            list(columns.bands),
            columns.reference,
            recipe.GROUPS_BANDS,
        )

    corrector = Corrector(partial(features_of, known.photometry), known.z, settings.seed, executor)
    match_depth = recipe.MATCHES_DEPTH and not settings.no_match_depth
    corrected = corrector.correct(
        known.labels, known.photometry, photometry, match_depth, bool(settings.failed)
    )
    # Errors smaller than any that it has seen would only mislead a network.
    is_shallower = corrected.depth and corrected.depth.shallower.any()
    features = features_of(
        corrected.draws[0].photometry,
        replace(photometry, errors=None) if is_shallower else photometry,
    )
    draws = [
        Pool.of(
            known.labels.rows[draw.members],
            features.transform(draw.photometry),
            draw.redshift,
            known.weight[draw.members],
            number,
        )
        for number, draw in enumerate(corrected.draws)
    ]
    sample = Pool.of(rows, features.transform(photometry))
    streams = {}
    if settings.tune_rows == "all":
        streams = stream_unsampled(unlabeled, rows, features, settings.seed, executor)
    split = Unlabeled(recipe.split(sample, settings.seed), streams)

    fit = fit_model(features, draws, split, known.z, known.field, settings, executor)
    if distils(settings):
        first = corrected.draws[0]
        order = np.argsort(row_uniform(settings.seed, "distil", first.members))[:_TAUGHT_ROWS]
        pools, is_plain = (photometry, first.photometry[order]), len(draws) == 1
        taught = distil(fit.model, pools, is_plain, settings.seed, executor)
        fit.record.update(student=taught.record, notes=fit.record["notes"] + taught.notes)
        fit = replace(fit, model=taught.model)
    fit.record["input_importance"] = input_importance(fit.model, photometry, executor)
    review = Review(corrected, features, fit.labeled, sample, fit.tested, fit.pit)
    fit.record["labels"] = review.record(known.flags, known.signs)
    for finding in fit.record["labels"]["findings"]:
        if finding["obstacle"] or finding["needs_action"]:
            log.warning("%s", finding["found"])
        elif finding["found"]:
            log.info("%s", finding["found"])
    for note in fit.record["notes"]:
        log.warning("%s", note)
    fit.record.update(
        version=__version__,
        settings=vars(settings.but(z_max=float(known.z[-1]))),
        inputs={"labeled": inputs[0] | {"left_out": known.left_out}, "unlabeled": inputs[1]},
    )
    return replace(fit, corrected=corrected), [labeled, unlabeled]


def require_usable(catalog: Catalog, n_usable: int) -> None:
    if not n_usable:
        raise InputError(
            f"No row of {catalog.name} has enough measurements in "
            f"{', '.join(catalog.columns.values)}. Check the columns and their missing values."
        )


def _shared_columns(catalogs: list[Catalog], censuses: list[Census]) -> list[Catalog]:
    """Drop the bands, and the errors, that either catalogue lacks throughout."""
    absent = censuses[0].absent | censuses[1].absent
    columns = [catalog.columns for catalog in catalogs]
    if absent.all():
        raise InputError(
            "No band has measurements in both catalogues. Check the columns and their missing "
            "values, and name others with --bands."
        )
    if absent.any():
        log.warning("The fit leaves out %s.", ", ".join(np.array(columns[0].bands)[absent]))
        columns = [own.select(np.flatnonzero(~absent).tolist()) for own in columns]
    if columns[0].errors and not columns[1].errors:
        log.info("The fit leaves out the errors, which %s lacks.", catalogs[1].name)
        columns[0] = columns[0].without_errors()
    return [replace(catalog, columns=own) for catalog, own in zip(catalogs, columns, strict=True)]


@dataclass(frozen=True)
class HeldOutPredictor:
    """Predicts each labeled galaxy with a model that did not train on it, where there is one.

    known: (catalogue rows,) arrays that go into the result as they are.
    fold: (catalogue rows,) keys of `models`; -1 is the final model, for rows that no fit used.
    matched: the rows that the fit saw at the survey's depth, and how it saw them.
    """

    models: dict[int, Model]
    fold: np.ndarray
    known: dict[str, np.ndarray]
    matched: tuple[np.ndarray, Photometry] | None

    @staticmethod
    def of(fit: Fit, labeled: Catalog) -> "HeldOutPredictor":
        n_rows, used = labeled.table.n_rows, fit.labeled
        fold, split = np.full((2, n_rows), Split.UNUSED, np.int8)
        weight = np.full(n_rows, np.nan, np.float32)
        fold[used.rows], split[used.rows], weight[used.rows] = used.fold, used.split, used.weight
        label = np.full(n_rows, np.nan)
        label[used.rows] = used.redshift
        known = {
            "redshift": labeled.columns.redshifts(
                labeled.table.read([str(labeled.columns.redshift)])
            ),
            "label": label,
            "split": split,
            "held_out": (
                split >= (Split.TRAIN if fit.record["cross_fitted"] else Split.VALIDATION)
            ).astype(np.uint8),
            "weight": weight,
        }
        matched = None
        if fit.corrected and fit.corrected.matched:
            matched = fit.corrected.labels.rows, fit.corrected.matched
        return HeldOutPredictor(fit.by_fold | {-1: fit.model}, fold, known, matched)

    def __call__(self, photometry: Photometry, rows: slice) -> dict[str, np.ndarray]:
        result: dict[str, np.ndarray] = {}
        if self.matched:
            numbers, matched = self.matched
            within = slice(*np.searchsorted(numbers, [rows.start, rows.stop]))
            order = np.arange(len(photometry))
            order[numbers[within] - rows.start] = len(order) + np.arange(len(numbers[within]))
            photometry = Photometry.concatenate([photometry, matched[within]])[order]
        for fold in np.unique(self.fold[rows]):
            own = self.fold[rows] == fold
            for name, values in self.models[fold].predict(photometry[own]).items():
                if name not in result:
                    result[name] = np.empty((len(own), *values.shape[1:]), values.dtype)
                result[name][own] = values
        known = {name: values[rows] for name, values in self.known.items()}
        known["weight"] = np.where(np.isnan(known["weight"]), result["weight"], known["weight"])
        return result | known
