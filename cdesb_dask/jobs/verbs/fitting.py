"""The verbs that fit."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from cdesb_dask.catalogs.tables import Source
from cdesb_dask.jobs.census import Catalog
from cdesb_dask.jobs.fit import HeldOutPredictor, fit_catalogs
from cdesb_dask.jobs.inputs import Input
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.nz.plan import NzPlan, check_weight
from cdesb_dask.jobs.nz.stage import write_nz
from cdesb_dask.jobs.pools import open_pools
from cdesb_dask.jobs.predict import ResultPlan, kept_names, write_result
from cdesb_dask.jobs.simulate import CATALOGS
from cdesb_dask.jobs.verbs.predicting import (
    check_storage,
    plan_result,
    storage_of,
    write_prediction,
)
from cdesb_dask.stores.catalogs import check_rows
from cdesb_dask.stores.manifest import fingerprint, is_intact
from cdesb_dask.stores.models import load_model, save_model
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.results import LABELED_VARIABLES
from cdesb_dask.training.procedure import Fit, distils
from cdesb_dask.version import __version__

RUN_ENTRIES = ("model", "labeled.zarr", "pz.zarr", "nz.zarr", "summary.json", "report.html")
log = logging.getLogger("cdesb")


def fit(job: Job, labeled: Source, unlabeled: Source, out: Path) -> None:
    inputs = open_pools(job, labeled, unlabeled)
    with job.claim(out, "model", *_identity(job, inputs)) as (output, job):
        _save(output, *_fit(job, inputs, output))


def run(
    job: Job,
    labeled: Source,
    unlabeled: Source,
    out: Path,
    report: Callable[[Job, Path, dict[str, Any]], None],
) -> None:
    """Fit, predict and `report`, skipping the stages that an interrupted attempt finished."""
    inputs = open_pools(job, labeled, unlabeled)
    check_storage(job, distils(job.fit))
    if weight := job.nz.galaxy_weight:
        check_weight(weight, inputs[1].table.columns, inputs[1].table.name)
        inputs[1] = inputs[1].keeping(weight)
    identity, paths = _identity(job, inputs)
    with job.claim(out, "run", identity, paths, RUN_ENTRIES) as (output, job):
        if output.resumed and all(
            is_intact(output.path / name, identity, job.executor)
            for name in ("model", "labeled.zarr")
        ):
            log.info("The fit was finished already.")
        else:
            fitted, catalogs = _fit(job, inputs, output)
            output.begin(RUN_ENTRIES)
            # First, since the cross-fitted models behind it are not saved.
            with output.stage("labeled.zarr", "result", identity) as stage:
                _predict_held_out(job, fitted, catalogs[0], stage)
            with output.stage("model", "model", identity) as stage:
                _save(stage, fitted, catalogs)
        output.begin(RUN_ENTRIES)
        stored = load_model(output.path / "model")
        # A fit that was redone may differ by rounding, and must not share a result with the first.
        identity = fingerprint(identity, stored.fingerprint)
        nz_plan = NzPlan.of(output.path / "model", stored.model.z, job.nz)
        kept = kept_names(stored.columns[1], storage_of(job, stored))
        gatherer = nz_plan.gatherer(kept, output.work, identity)
        if job.output.storage == "summaries":  # only the sums keep the curves, and they are binned
            identity = fingerprint(identity, vars(job.nz))
        if not is_intact(output.path / "pz.zarr", identity, job.executor):
            catalog = replace(_stage(job, inputs, output)[1], columns=stored.columns[1])
            with output.stage("pz.zarr", "result", identity) as stage:
                plan = plan_result(job, stored, catalog, gatherer)
                write_prediction(job, stored, plan, stage)
        result = ResultReader.open(output.path / "pz.zarr")
        with output.stage("nz.zarr", "nz", fingerprint(identity, vars(job.nz))) as stage:
            nz = write_nz(nz_plan, gatherer, result, stage, job.executor)
        report(job, output.path, nz)
        output.finish()


def _identity(job: Job, inputs: list[Input]) -> tuple[str, list[Path]]:
    """Return the fingerprint of a fit, and the paths that it reads."""
    parts = *(given.fingerprint for given in inputs), vars(job.fit), job.output.storage
    return fingerprint(*parts, __version__), [p for given in inputs for p in given.table.paths]


def _stage(job: Job, inputs: list[Input], output: Output) -> list[Catalog]:
    return [
        given.stage(output.work / name, job.output.chunk_rows, job.executor)
        for given, name in zip(inputs, CATALOGS, strict=False)
    ]


def _fit(job: Job, inputs: list[Input], output: Output) -> tuple[Fit, list[Catalog]]:
    fitted, catalogs = fit_catalogs(_stage(job, inputs, output), job.fit, job.executor)
    for catalog in catalogs:
        check_rows(catalog.table)
    return fitted, catalogs


def _save(output: Output, fitted: Fit, catalogs: list[Catalog]) -> None:
    columns = [catalog.columns for catalog in catalogs]
    save_model(output, fitted.model, columns, fitted.record, fitted.samples)


def _predict_held_out(job: Job, fitted: Fit, labeled: Catalog, output: Output) -> None:
    predictor = HeldOutPredictor.of(fitted, labeled)
    plan = ResultPlan(predictor, fitted.model.z, labeled, "full", LABELED_VARIABLES)
    details = {name: fitted.record[name] for name in ("version", "settings", "inputs")}
    write_result(job, plan, output, **details)
