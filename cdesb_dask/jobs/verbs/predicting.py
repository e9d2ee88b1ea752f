"""The verb that predicts. It loads nothing that only a fit needs."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from cdesb_dask.catalogs.tables import Source
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.census import Catalog, announce, take_census
from cdesb_dask.jobs.inputs import unlabeled_input
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.predict import ModelPredictor, ResultPlan, write_result
from cdesb_dask.stores.manifest import fingerprint
from cdesb_dask.stores.models import StoredModel, load_model, model_folder
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.results import Storage
from cdesb_dask.version import __version__

if TYPE_CHECKING:
    from cdesb_dask.jobs.nz.gathering import Gatherer

log = logging.getLogger("cdesb")


def predict(job: Job, model: Path, source: Source, out: Path) -> None:
    model = model_folder(model)
    stored = load_model(model)
    check_storage(job, stored.model.student is not None)
    given = unlabeled_input(job.open(source), job.columns, stored.columns)
    given = given.with_fitted_cut(stored.settings)
    identity = fingerprint(stored.fingerprint, given.fingerprint, job.output.storage)
    with job.claim(out, "result", identity, [model, *given.table.paths]) as (output, job):
        catalog = given.stage(output.work / "catalog.zarr", job.output.chunk_rows, job.executor)
        announce(take_census(catalog, job.executor), catalog)
        write_prediction(job, stored, plan_result(job, stored, catalog), output)


def check_storage(job: Job, is_distilled: bool) -> None:
    if job.output.storage == "mixture" and not is_distilled:
        raise InputError(
            "--storage mixture needs a distilled model, and this one is not. Use --storage "
            "compact. A fit distils without --preset paper and --no-distill, unless its notes "
            "say that the small network fell short or could not be checked."
        )


def storage_of(job: Job, stored: StoredModel) -> Storage:
    """A run learns only after its fit that the student fell short."""
    is_lacking = job.output.storage == "mixture" and not stored.model.student
    return "compact" if is_lacking else job.output.storage


def plan_result(
    job: Job, stored: StoredModel, catalog: Catalog, gatherer: "Gatherer | None" = None
) -> ResultPlan:
    if (storage := storage_of(job, stored)) != job.output.storage:
        log.warning("The model has no Gaussians, so the densities are stored as compact.")
    predictor = ModelPredictor(stored.model, bool(gatherer) or storage in ("full", "compact"))
    return ResultPlan(predictor, stored.model.z, catalog, storage, {}, gatherer)


def write_prediction(job: Job, stored: StoredModel, plan: ResultPlan, output: Output) -> None:
    catalog = plan.catalog
    inputs = {
        "model": {"fingerprint": stored.fingerprint},
        "catalog": {"name": catalog.name, "fingerprint": catalog.table.fingerprint},
    }
    write_result(job, plan, output, version=__version__, settings=stored.settings, inputs=inputs)
