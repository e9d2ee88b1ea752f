"""The verbs that fit: `fit` saves a model, and `run` goes on to predict, to N(z) and to a report.

Each output records a fingerprint of the inputs and settings that made it, called its identity
here. A repeated command keeps the finished stages whose identity is unchanged.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from cdesb_dask.catalogs.columns import LackingBandsError
from cdesb_dask.catalogs.columns.bands import main_bands
from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.columns.units import stated_zero_point
from cdesb_dask.catalogs.tables import Source, Table
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.assessment.run import summarize_fit, summarize_run
from cdesb_dask.jobs.fit import Fit, HeldOutPredictor, band_filters, fit_catalogs
from cdesb_dask.jobs.ingest import stage
from cdesb_dask.jobs.inputs import (
    Catalog,
    announce_columns,
    columns_of,
    mentioning_ingest,
    unlabeled_input,
)
from cdesb_dask.jobs.job import Job, open_source
from cdesb_dask.jobs.labeled import label_columns
from cdesb_dask.jobs.nz.bin_columns import bin_samples, check_labeled_bins, possible_bin_columns
from cdesb_dask.jobs.nz.gathering import Gatherer
from cdesb_dask.jobs.nz.plan import NzPlan, needed_columns
from cdesb_dask.jobs.nz.stage import write_nz
from cdesb_dask.jobs.pairs import with_positions
from cdesb_dask.jobs.predict import (
    ResultPlan,
    check_storage,
    kept_names,
    storage_of,
    write_prediction,
    write_result,
)
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.options.columns import ColumnSettings
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.stores.catalogs import check_rows, remembered_columns
from cdesb_dask.stores.manifest import DamagedStoreError, check_entries, fingerprint, is_intact
from cdesb_dask.stores.models import WholeModel, load_whole_model, save_model
from cdesb_dask.stores.output import Output, resumable_if_damaged
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.results import LABELED_VARIABLES
from cdesb_dask.tomography.summary import NzSummary
from cdesb_dask.training.procedure import check_estimators, distills
from cdesb_dask.verdict.statement import with_verdict
from cdesb_dask.verdict.summary import RunEvidence, RunSummary
from cdesb_dask.version import __version__

RUN_ENTRIES = ("model", "labeled.zarr", "pz.zarr", "nz.zarr", "summary.json", "report.html")
log = logging.getLogger("cdesb")


def run(
    job: Job,
    labeled_source: Source,
    unlabeled_source: Source,
    out: Path,
    report: Callable[[Path, RunEvidence, Executor], None],
) -> None:
    """Write all of `RUN_ENTRIES` in the folder `out`.

    `report` writes the last two. It is passed in because `report/` lies above this layer.
    """
    labeled, unlabeled = open_pair(job, labeled_source, unlabeled_source)
    check_storage(job, distills(job.fit))
    for column in needed_columns(job.nz, unlabeled.table.columns, unlabeled.name):
        unlabeled = unlabeled.keeping(column)
    if job.nz.bin_column:
        check_labeled_bins(labeled, job.nz.bin_column)
    identity = _fit_identity(job, labeled, unlabeled)
    inputs = [*labeled.table.paths, *unlabeled.table.paths]

    with job.claim(out, "run", identity, inputs, RUN_ENTRIES) as (output, job):
        is_fitted = output.resumed and all(
            is_intact(output.path / name, identity, job.executor)
            for name in ("model", "labeled.zarr")
        )
        if is_fitted:
            log.info("The fit was finished already.")
        else:
            fitted, catalogs = _stage_and_fit(job, labeled, unlabeled, output)
            output.begin(RUN_ENTRIES)
            # This comes before the model, because the cross-fitted models behind it are not saved.
            with output.stage("labeled.zarr", "result", identity) as labeled_output:
                _predict_held_out(job, fitted, catalogs[0], labeled_output)
            with output.stage("model", "model", identity) as model_output:
                save_model(model_output, _whole_model(fitted, catalogs))
        output.begin(RUN_ENTRIES)
        stored = load_whole_model(output.path / "model")
        with resumable_if_damaged(DamagedStoreError):
            result, nz_summary = _predict_and_estimate_nz(job, stored, unlabeled, output, identity)
            held_out = ResultReader.open(output.path / "labeled.zarr")
            evidence = summarize_run(stored, held_out, result, nz_summary, job.executor)
            report(output.path, evidence, job.executor)
        _finish_run(output, job.executor)


def fit(job: Job, labeled_source: Source, unlabeled_source: Source, out: Path) -> None:
    """Write a model at `out`, with its verdict."""
    labeled, unlabeled = open_pair(job, labeled_source, unlabeled_source)
    identity = _fit_identity(job, labeled, unlabeled)
    inputs = [*labeled.table.paths, *unlabeled.table.paths]
    with job.claim(out, "model", identity, inputs) as (output, job):
        fitted, catalogs = _stage_and_fit(job, labeled, unlabeled, output)
        judged = judged_model(fitted, catalogs, job.executor)
        for catalog in catalogs:
            check_rows(catalog.table)
        save_model(output, judged)


def fit_pair(
    labeled: Catalog,
    unlabeled: Catalog,
    job: Job,
    scratch: Path | None = None,
    notes: Sequence[str] = (),
) -> tuple[Fit, list[Catalog]]:
    """Return the fit, and the two catalogues narrowed to the columns that it uses.

    With a `scratch` folder, a catalogue that is slow to read is first staged there.
    """
    bin_columns = possible_bin_columns(labeled, unlabeled)
    labeled = replace(labeled, other_columns=(*labeled.other_columns, *bin_columns))
    if scratch:
        labeled = stage(job, labeled, scratch / "labeled.zarr")
        unlabeled = stage(job, unlabeled, scratch / "unlabeled.zarr")
    fitted, catalogs = fit_catalogs([labeled, unlabeled], job.fit, job.executor, notes)
    fitted.samples.update(bin_samples(catalogs[0], bin_columns))
    return fitted, catalogs


def judged_model(fitted: Fit, catalogs: list[Catalog], executor: Executor) -> WholeModel:
    """Return the model of a fit, with the verdict that a run would reach on it."""
    whole = _whole_model(fitted, catalogs)
    labeled, unlabeled = catalogs
    evidence = summarize_fit(whole, _held_out_plan(fitted, labeled), unlabeled, executor)
    return replace(whole, summary=cast(RunSummary, with_verdict(evidence)))


def _fit_identity(job: Job, labeled: Catalog, unlabeled: Catalog) -> str:
    # The settings hold only the name of a filter's file, whose contents may change.
    curves = [
        curve and (curve.wavelength.tolist(), curve.transmission.tolist())
        for curve in band_filters(labeled.columns.bands, job.fit).values()
    ]
    inputs = labeled.fingerprint, unlabeled.fingerprint, curves
    return fingerprint(*inputs, vars(job.fit), job.output.storage, __version__)


def _stage_and_fit(
    job: Job, labeled: Catalog, unlabeled: Catalog, output: Output
) -> tuple[Fit, list[Catalog]]:
    """Return the fit, and the staged catalogues narrowed to the columns that it uses."""
    fitted, catalogs = fit_pair(labeled, unlabeled, job, output.work)
    for catalog in catalogs:
        check_rows(catalog.table)  # a shard that was lost meanwhile would have been read as empty
    return fitted, catalogs


def _whole_model(fitted: Fit, catalogs: list[Catalog]) -> WholeModel:
    columns = [catalog.columns for catalog in catalogs]
    return WholeModel.of_fit(fitted.model, columns, fitted.record, fitted.samples)


def _held_out_plan(fitted: Fit, labeled: Catalog) -> ResultPlan:
    """Plan the labeled galaxies' densities, from models that did not train on them if possible."""
    predictor = HeldOutPredictor.of(fitted, labeled)
    return ResultPlan(predictor, fitted.model.z, labeled, "full", LABELED_VARIABLES)


def _predict_held_out(job: Job, fitted: Fit, labeled: Catalog, output: Output) -> None:
    record = fitted.record
    write_result(
        job,
        _held_out_plan(fitted, labeled),
        output,
        version=record["version"],
        settings=record["settings"],
        inputs=record["inputs"],
    )


def _predict_and_estimate_nz(
    job: Job, stored: WholeModel, unlabeled: Catalog, output: Output, fit_identity: str
) -> tuple[ResultReader, NzSummary]:
    """Write `pz.zarr` and `nz.zarr` from the saved model. Return one, and the other's summary.

    The sums that N(z) needs are gathered while predicting, so the densities are not read again.
    """
    _, unlabeled_columns = stored.columns
    # A fit that was redone may differ by rounding, and must not share a result with the first.
    identity = fingerprint(fit_identity, stored.fingerprint)
    nz_plan = NzPlan.of(stored, job.nz, kept_names(unlabeled_columns, storage_of(job, stored)))
    gatherer = Gatherer(nz_plan.stacker, output.work, fingerprint(identity, vars(job.nz)))
    if job.output.storage == "summaries":
        # The densities then survive only in those sums, so other bins need a new prediction.
        identity = fingerprint(identity, vars(job.nz))

    if is_intact(output.path / "pz.zarr", identity, job.executor):
        result = ResultReader.open(output.path / "pz.zarr")
    else:
        catalog = stage(job, unlabeled, output.work / "unlabeled.zarr")
        catalog = replace(catalog, columns=unlabeled_columns)
        with output.stage("pz.zarr", "result", identity) as result_output:
            write_prediction(job, stored, catalog, result_output, gatherer)
        result = ResultReader.open(result_output.path, result_output.manifest)

    with output.stage("nz.zarr", "nz", fingerprint(result.identity, vars(job.nz))) as nz_output:
        return result, write_nz(nz_plan, gatherer, result, nz_output, job.executor)


def _finish_run(output: Output, executor: Executor) -> None:
    """Mark a run complete, if nothing was lost from its stores while they were being read.

    The workers check that, since a result may have 100,000 files.
    """
    with resumable_if_damaged():
        check_entries(output.path, output.manifest, executor)
    entries = [output.path / name for name in RUN_ENTRIES]
    sizes = {entry.name: entry.stat().st_size if entry.is_file() else None for entry in entries}
    output.finish(sizes=sizes)


def open_pair(
    job: Job, labeled_source: Source, unlabeled_source: Source
) -> tuple[Catalog, Catalog]:
    """Open the labeled and the unlabeled catalogue of a fit, and pair their columns."""
    labeled = labeled_input(job.open(labeled_source), job.columns, job.fit)
    options = job.unlabeled_columns
    table = open_source(unlabeled_source, options.table, job.executor)
    if options.id == labeled.columns.id and options.id not in table.columns:
        options = options.but(id=None)  # --id was meant for the labeled catalogue alone
    if "labeled_zero_point" in job.given and options.zero_point is None:
        # Otherwise columns of the same names would inherit the labeled catalogue's zero point.
        options = options.but(zero_point=_stated_zero_point(table, labeled.columns.values))

    try:
        unlabeled = unlabeled_input(table, options, [labeled.columns])
    except LackingBandsError as error:
        # A band may be dropped, unless the user named it or it is one of the main instrument's.
        columns = labeled.columns
        kept = [index for index, band in enumerate(columns.bands) if band not in error.lacking]
        has_main_bands = set(main_bands(columns.values)) <= {columns.values[i] for i in kept}
        if job.columns.bands or not has_main_bands:
            raise
        log.warning("The fit leaves out %s, which %s lacks.", ", ".join(error.lacking), table.name)
        labeled = replace(labeled, columns=columns.select(kept))
        unlabeled = unlabeled_input(table, options, [labeled.columns])

    has_separate_zero_points = job.given & {"labeled_zero_point", "unlabeled_zero_point"}
    if options.zero_point is not None and not has_separate_zero_points:
        _check_shared_zero_point([labeled, unlabeled], options.zero_point)
    return labeled, with_positions(unlabeled, labeled).with_cut(job.fit.unlabeled_where)


def labeled_input(table: Table, options: ColumnSettings, settings: FitSettings) -> Catalog:
    """Choose the columns of a fit's labeled catalogue, and check the fit's options against it."""
    check_estimators(settings)
    # Columns to keep are meant for the result, so the labeled catalogue need not have them.
    options = options.but(keep=tuple(name for name in options.keep if name in table.columns))
    columns = columns_of(table, options, labeled=True)
    if settings.filters and len(settings.filters) in (1, len(columns.bands)):
        # Refuse a wrong name before the survey is opened, which can take long. A list of another
        # length may be meant for the bands that the two catalogues turn out to share.
        band_filters(columns.bands, settings)
    with mentioning_ingest(table):
        other_columns = label_columns(table, columns, settings)
    catalog = Catalog(table.name, table, columns, other_columns=other_columns)
    announce_columns(catalog)
    return catalog


def _stated_zero_point(table: Table, flux_columns: Sequence[str]) -> float | None:
    """Return the zero point that a table's store, units or column names imply, if any."""
    if remembered := remembered_columns(table):
        return remembered.zero_point
    lookup = Lookup(table)
    column = lookup.find(flux_columns[0])
    return None if column is None else stated_zero_point(lookup, column)


def _check_shared_zero_point(catalogs: Sequence[Catalog], given: float) -> None:
    """Refuse one zero point for two catalogues where it seems meant for only one of them."""
    kinds = {catalog.columns.stored_kind or catalog.columns.kind for catalog in catalogs}
    if kinds != {"flux"}:
        return
    stated = [_stated_zero_point(catalog.table, catalog.columns.values) for catalog in catalogs]
    if stated[0] == stated[1]:
        return
    for catalog, zero_point, other in zip(catalogs, stated, ("unlabeled", "labeled"), strict=True):
        if zero_point not in (None, given):
            raise InputError(
                f"--zero-point {given:g} would apply to both catalogues, but that of "
                f"{catalog.name} seems to be {zero_point:g}. Give --{other}-zero-point {given:g} "
                "for the other alone, or --labeled-zero-point and --unlabeled-zero-point for both."
            )
