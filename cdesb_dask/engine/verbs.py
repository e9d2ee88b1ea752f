"""Ingest, fit, predict and simulate: each claims its output, checks its input, then works."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from distributed import Client

from cdesb_dask.engine.census import Catalog, announce, take_census
from cdesb_dask.engine.dask_executor import DaskExecutor
from cdesb_dask.engine.fit import HeldOutPredictor, fit_catalogs
from cdesb_dask.engine.ingest import open_source, promote, write_catalog
from cdesb_dask.engine.inputs import Input, labeled_input, unlabeled_input
from cdesb_dask.engine.job import JobOptions
from cdesb_dask.engine.predict import ModelPredictor, ResultPlan, write_result
from cdesb_dask.engine.simulate import CATALOGS, write_simulated
from cdesb_dask.errors import InputError
from cdesb_dask.executor import Executor
from cdesb_dask.io.columns import ColumnOptions, NoBandsError, choose_columns
from cdesb_dask.io.manifest import fingerprint, is_complete
from cdesb_dask.io.models import StoredModel, load_model, save_model
from cdesb_dask.io.output import Output, claim
from cdesb_dask.io.results import LABELED_VARIABLES
from cdesb_dask.io.tables import Source, Table, open_table
from cdesb_dask.settings import FitSettings
from cdesb_dask.training.procedure import Fit, check_names
from cdesb_dask.version import __version__

RUN_ENTRIES = ("model", "labeled.zarr", "pz.zarr", "summary.json", "report.html")
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class FitRequest:
    labeled: Source
    unlabeled: Source
    labeled_columns: ColumnOptions
    unlabeled_columns: ColumnOptions
    settings: FitSettings


@dataclass(frozen=True)
class Engine:
    client: Client
    options: JobOptions

    def ingest(self, source: Source, out: Path, options: ColumnOptions) -> None:
        table = self.open(source)
        try:
            columns = Input(table, choose_columns(table, options, labeled=None)).announced().columns
        except NoBandsError:
            columns = None
            log.warning("%s has no bands that cdesb knows, so every column is kept.", table.name)
        names = list(table.columns if columns is None else columns.names)
        with self.claim(out, "catalog", "", table.paths) as (output, executor):
            scratch, chunk_rows = output.work / "catalog.zarr", self.options.chunk_rows
            stored = columns.to_json() if columns else None
            write_catalog(table, names, scratch, chunk_rows, executor, columns=stored)
            if columns:
                catalog = Catalog(table.name, open_table(scratch), columns)
                announce(take_census(catalog, executor), catalog)
            promote(scratch, output)

    def fit(self, request: FitRequest, out: Path) -> None:
        inputs, job, paths = self._fit_inputs(request)
        with self.claim(out, "model", job, paths) as (output, executor):
            _save(output, *self._fit(inputs, request.settings, output, executor))

    def predict(self, model: Path, source: Source, out: Path, options: ColumnOptions) -> None:
        model = model / "model" if is_complete(model / "model") else model  # a run's folder
        stored = load_model(model)
        given = unlabeled_input(self.open(source), options, stored.columns)
        job = fingerprint(stored.fingerprint, given.fingerprint, self.options.storage)
        with self.claim(out, "result", job, [model, *given.table.paths]) as (output, executor):
            catalog = given.stage(output.work / "catalog.zarr", self.options.chunk_rows, executor)
            announce(take_census(catalog, executor), catalog)
            self._predict(stored, catalog, output, executor)

    def run(self, request: FitRequest, out: Path, report: Callable[[Path, Executor], None]) -> None:
        """Fit, predict and `report`, skipping the stages that an interrupted attempt finished."""
        inputs, job, paths = self._fit_inputs(request)
        with self.claim(out, "run", job, paths, RUN_ENTRIES) as (output, executor):
            model = output.path / "model"
            if output.resumed and is_complete(model):
                log.info("The fit was finished already.")
            else:
                fit, labeled, unlabeled = self._fit(inputs, request.settings, output, executor)
                output.begin(RUN_ENTRIES)
                # First, since the cross-fitted models behind it are not saved.
                with output.stage("labeled.zarr", "result", job) as stage:
                    predictor = HeldOutPredictor.of(fit, labeled)
                    plan = ResultPlan(predictor, fit.model.z, labeled, "full", LABELED_VARIABLES)
                    details = {name: fit.record[name] for name in ("version", "settings", "inputs")}
                    write_result(plan, stage, self.options, executor, **details)
                with output.stage("model", "model", job) as stage:
                    _save(stage, fit, labeled, unlabeled)
            output.begin(RUN_ENTRIES)
            if not is_complete(output.path / "pz.zarr"):
                catalog = self._stage(inputs, output, executor)[1]
                stored = load_model(model)
                catalog = replace(catalog, columns=stored.columns[1])
                with output.stage("pz.zarr", "result", job) as stage:
                    self._predict(stored, catalog, stage, executor)
            report(output.path, executor)
            output.finish()

    def simulate(self, n_labeled: int, n_unlabeled: int, seed: int, out: Path) -> None:
        if min(n_labeled, n_unlabeled) < 1 or seed < 0:
            raise InputError("--labeled and --unlabeled must be 1 or more, and --seed 0 or more.")
        job = fingerprint(n_labeled, n_unlabeled, seed, __version__)
        with self.claim(out, "simulation", job, (), CATALOGS) as (output, executor):
            output.begin(CATALOGS, settings={"seed": seed})
            for name, n_rows in zip(CATALOGS, (n_labeled, n_unlabeled, n_unlabeled), strict=True):
                if not is_complete(output.path / name):
                    own_job = fingerprint(name, n_rows, seed, __version__)
                    with output.stage(name, "catalog", own_job) as stage:
                        write_simulated(stage, n_rows, seed, self.options.chunk_rows, executor)
            output.finish()

    def open(self, source: Source) -> Table:
        return open_source(source, self.options.table, DaskExecutor(self.client))

    @contextmanager
    def claim(
        self,
        out: Path,
        kind: str,
        job: str,
        inputs: Sequence[Path],
        beside_others: Sequence[str] | None = None,
    ) -> Iterator[tuple[Output, Executor]]:
        """Claim an output, and yield with it an executor whose scratch space lies inside it."""
        with claim(out, kind, job, self.options.overwrite, inputs, beside_others) as output:
            yield output, DaskExecutor(self.client, output.work)

    def _fit_inputs(self, request: FitRequest) -> tuple[list[Input], str, list[Path]]:
        """Return the two inputs, the fingerprint of the job, and the paths that it reads."""
        settings = request.settings
        check_names(settings)
        labeled = labeled_input(self.open(request.labeled), request.labeled_columns, settings)
        table, options = self.open(request.unlabeled), request.unlabeled_columns
        if options.id == labeled.columns.id and options.id not in table.columns:
            options = replace(options, id=None)
        unlabeled = unlabeled_input(table, options, [labeled.columns])
        parts = labeled.fingerprint, unlabeled.fingerprint, asdict(settings), self.options.storage
        paths = [*labeled.table.paths, *unlabeled.table.paths]
        return [labeled, unlabeled], fingerprint(*parts, __version__), paths

    def _stage(self, inputs: list[Input], output: Output, executor: Executor) -> list[Catalog]:
        return [
            given.stage(output.work / name, self.options.chunk_rows, executor)
            for given, name in zip(inputs, CATALOGS, strict=False)
        ]

    def _fit(
        self, inputs: list[Input], settings: FitSettings, output: Output, executor: Executor
    ) -> tuple[Fit, Catalog, Catalog]:
        labeled, unlabeled = self._stage(inputs, output, executor)
        return fit_catalogs(labeled, unlabeled, settings, executor)

    def _predict(
        self, stored: StoredModel, catalog: Catalog, output: Output, executor: Executor
    ) -> None:
        predictor = ModelPredictor(stored.model)
        plan = ResultPlan(predictor, stored.model.z, catalog, self.options.storage, {})
        inputs = {
            "model": {"fingerprint": stored.fingerprint},
            "catalog": {"name": catalog.name, "fingerprint": catalog.table.fingerprint},
        }
        details = {"version": __version__, "settings": stored.settings, "inputs": inputs}
        write_result(plan, output, self.options, executor, **details)


def _save(output: Output, fit: Fit, labeled: Catalog, unlabeled: Catalog) -> None:
    save_model(output, fit.model, [labeled.columns, unlabeled.columns], fit.record, fit.samples)
