"""Fit and predict in this process, by the stages of a job but with no store."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.catalogs.tables import Source
from cdesb_dask.cluster.clients import available_memory
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.census import Catalog, announce, take_census
from cdesb_dask.jobs.fit import fit_catalogs
from cdesb_dask.jobs.ingest import open_source
from cdesb_dask.jobs.inputs import Input, unlabeled_input
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.pools import labeled_input, open_pools
from cdesb_dask.jobs.predict import ModelPredictor, ResultPlan
from cdesb_dask.model import Model
from cdesb_dask.training.procedure import Fit

_CHUNK_ROWS = 1 << 21  # few and large, since some formats can only be read from their start
_SHARE_OF_MEMORY = 0.5


def fit(job: Job, labeled: Source, unlabeled: Source | None) -> tuple[Fit, list[Columns]]:
    """Without an unlabeled catalogue, the labeled one stands for it."""
    if unlabeled is not None:
        inputs = open_pools(job, labeled, unlabeled)
    elif job.fit.weights or job.fit.threshold or job.fit.unlabeled_where:
        raise InputError(
            "--weights, --threshold and --unlabeled-where need an unlabeled catalogue. Give one."
        )
    else:
        job = replace(job, fit=job.fit.but(no_shift=not job.fit.weight_column))
        inputs = 2 * [labeled_input(job.open(labeled), job.columns, job.fit)]
    catalogs = [_unstaged(own) for own in inputs]
    # As on a worker: the matrices are too small to gain from threads, which change the rounding.
    with ThreadpoolController().limit(limits=1):
        fitted, catalogs = fit_catalogs(catalogs, job.fit, job.executor)
    return fitted, [catalog.columns for catalog in catalogs]


def predict(
    job: Job, model: Model, columns: list[Columns], settings: dict[str, Any], source: Source
) -> xr.Dataset:
    table = open_source(source, job.columns.table, job.executor, may_be_empty=True)
    _check_memory(table.name, table.n_rows, len(model.z))
    options = job.columns
    if "keep" not in job.given:
        options = options.but(keep=tuple(own for own in columns[1].keep if own in table.columns))
    catalog = _unstaged(unlabeled_input(table, options, columns).with_fitted_cut(settings))
    if table.n_rows:
        announce(take_census(catalog, job.executor), catalog)
    plan = ResultPlan(ModelPredictor(model), model.z, catalog, "full", {})
    variables = plan.variables
    arrays = {name: variable.empty(table.n_rows) for name, variable in variables.items()}
    for rows in catalog.chunks:
        start = rows.start
        for piece in plan.pieces(rows):
            for name, values in arrays.items():
                values[start : start + len(piece[name])] = piece[name]
            start += len(piece["flag"])
    return xr.Dataset(
        {name: (own.dimensions, arrays[name], own.attributes) for name, own in variables.items()},
        {"z": ("z", np.array(model.z), {"long_name": "redshift"})},
    )


def _unstaged(given: Input) -> Catalog:
    return Catalog(given.table.name, given.table, given.columns, _CHUNK_ROWS, given.cut)


def _check_memory(name: str, n_rows: int, n_nodes: int) -> None:
    needed, available = 4 * n_rows * (n_nodes + 16), available_memory()
    if needed > _SHARE_OF_MEMORY * available:
        raise InputError(
            f"The {n_rows:,} densities of {name} need {needed / 1e9:,.1f} GB, too much of the "
            f"{available / 1e9:,.1f} GB of free memory. Save the model, and let "
            "cdesb_dask.predict(model, catalog, out) write them to disk."
        )
