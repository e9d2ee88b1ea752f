"""From a result to `nz.zarr`."""

from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.nz.gathering import Gatherer
from cdesb_dask.jobs.nz.plan import NzPlan, needed_columns
from cdesb_dask.numerics.executor import READING_SECONDS, Executor, block_seconds
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.stores.journal import Written
from cdesb_dask.stores.manifest import fingerprint
from cdesb_dask.stores.models import WholeModel
from cdesb_dask.stores.nz import galaxy_variables
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.stores.shard_writer import ShardWriter
from cdesb_dask.stores.shards import ShardedStore
from cdesb_dask.tomography.bins import BinSums
from cdesb_dask.tomography.summary import NzSummary
from cdesb_dask.version import __version__


def nz(job: Job, model: WholeModel, result: Result, out: Path) -> None:
    """Write the N(z) of a result, which `model` predicted, to `out`."""
    plan = plan_for_result(model, result, job.nz)
    identity = fingerprint(result.identity, vars(job.nz), __version__)
    with job.claim(out, "nz", identity, [*model.paths, *result.paths]) as (output, job):
        write_nz(plan, Gatherer(plan.stacker, output.work, identity), result, output, job.executor)


def plan_for_result(model: WholeModel, result: Result, settings: NzSettings) -> NzPlan:
    """Check that a result is this model's, and that it has the columns that the settings name."""
    if result.inputs.get("model", {}).get("fingerprint") != model.fingerprint:
        raise InputError(
            f"{result.name} was not predicted by {model.name}, whose held-out galaxies would "
            "correct it wrongly. Give the model that predicted it, or predict again."
        )
    # A kept column may be named as it was in the catalogue, or as it is in the result.
    dtypes = {}
    for column, variable in result.kept.items():
        dtypes[column] = dtypes[variable] = result.dtypes[variable]
    needed_columns(settings, dtypes, result.name, is_result=True)
    plan = NzPlan.of(model, settings, result.kept)
    lacking = [name for name in plan.stacker.variables if name not in result.dtypes]
    if lacking or not np.array_equal(result.z, model.model.z):
        raise InputError(
            f"N(z) needs {', '.join(lacking) or 'the whole grid z'}, which {result.name} lacks. "
            "Select only among its galaxies."
        )
    return plan


def write_nz(
    plan: NzPlan, gatherer: Gatherer, result: Result, output: Output, executor: Executor
) -> NzSummary:
    """Sum over the result, estimate N(z), write the store, and return what a report says of it."""
    seconds = block_seconds(result.shards, READING_SECONDS)
    sums = executor.sum(_sums, (gatherer, result), result.shards, "Stacking N(z)", seconds)
    estimated = plan.estimate(sums)
    estimated.announce()

    variables, details = galaxy_variables(result.ids(slice(0, 0)).dtype), estimated.details
    store = ShardedStore(
        output, variables, result.n_rows, result.shard_rows, estimated.arrays, **details
    )
    store.write(executor, _write, (gatherer, result), store.pending(executor), "", seconds)
    result.check_whole()
    store.finish(executor, version=__version__, inputs=result.inputs, **details)
    return estimated.summary


def _sums(shared: tuple[Gatherer, Result], shard: slice) -> BinSums:
    gatherer, result = shared
    _, sums = gatherer.of_shard(result, shard)
    return sums


def _write(shared: tuple[ShardWriter, tuple[Gatherer, Result]], shard: slice) -> Written:
    writer, (gatherer, result) = shared
    bin_index, _ = gatherer.of_shard(result, shard)
    return writer.write(shard, [{"bin_index": bin_index, "id": result.ids(shard)}])
