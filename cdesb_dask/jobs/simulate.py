"""The verb `simulate`: catalogues of any size, drawn and written by the workers shard by shard."""

from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.jobs.job import Job
from cdesb_dask.numerics.executor import block_seconds
from cdesb_dask.simulator import draw
from cdesb_dask.stores.catalogs import create_catalog, write_catalog_shard
from cdesb_dask.stores.journal import Written
from cdesb_dask.stores.manifest import fingerprint, is_intact
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.shard_writer import ShardWriter
from cdesb_dask.stores.shards import MAX_SHARD_ROWS, choose_shard_rows
from cdesb_dask.version import __version__

_DRAWING_SECONDS = 1e-5  # for each galaxy, roughly


def simulate(job: Job, n_labeled: int, n_unlabeled: int, out: Path) -> None:
    """Write the two catalogues, and the unlabeled galaxies' true redshifts, in the folder `out`."""
    if min(n_labeled, n_unlabeled) < 1:
        raise InputError("--labeled and --unlabeled must be 1 or more.")
    seed = job.fit.seed
    sizes = {"labeled.zarr": n_labeled, "unlabeled.zarr": n_unlabeled, "truth.zarr": n_unlabeled}
    entries = tuple(sizes)
    identity = fingerprint(n_labeled, n_unlabeled, seed, __version__)
    with job.claim(out, "simulation", identity, (), entries) as (output, job):
        output.begin(entries, settings={"seed": seed})
        for name, n_rows in sizes.items():
            catalog_identity = fingerprint(name, n_rows, seed, __version__)
            if not is_intact(output.path / name, catalog_identity, job.executor):
                with output.stage(name, "catalog", catalog_identity) as catalog_output:
                    _write_catalog(job, catalog_output, n_rows)
        output.finish()


def _write_catalog(job: Job, output: Output, n_rows: int) -> None:
    """Write one of the three catalogues. The name of `output` says which."""
    name = output.path.name
    seed = job.fit.seed
    first_row = _draw_columns(name, slice(0, 1), seed)
    dtypes = {column: values.dtype for column, values in first_row.items()}
    shard_rows = choose_shard_rows(n_rows, job.output.chunk_rows or MAX_SHARD_ROWS)
    store = create_catalog(output, dtypes, n_rows, shard_rows, settings={"seed": seed})
    pending = store.pending(job.executor)
    seconds = block_seconds(pending, _DRAWING_SECONDS)
    store.write(job.executor, _write_shard, seed, pending, f"Drawing {name}", seconds)
    store.finish(job.executor)


def _draw_columns(name: str, rows: slice, seed: int) -> dict[str, np.ndarray]:
    columns = draw(np.arange(rows.start, rows.stop), labeled=name == "labeled.zarr", seed=seed)
    if name == "truth.zarr":
        return {"id": columns["id"], "redshift": columns["redshift"]}
    if name == "unlabeled.zarr":
        del columns["redshift"]
    return columns


def _write_shard(shared: tuple[ShardWriter, int], rows: slice) -> Written:
    writer, seed = shared
    return write_catalog_shard(writer, rows, _draw_columns(writer.path.name, rows, seed))
