"""Copying a catalogue from the user's files into a Zarr store, piece by piece on the workers.

The verb `ingest` keeps the store. Every other verb stages its input in the same way, into its
scratch folder, unless its tasks can read any range of rows quickly where they are.
"""

import bisect
import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cdesb_dask.catalogs.columns import Columns, NoBandsError, choose_columns
from cdesb_dask.catalogs.columns.names import kind_from_name
from cdesb_dask.catalogs.tables import Source, Table, open_table
from cdesb_dask.jobs.inputs import Catalog, announce, announce_columns, take_census
from cdesb_dask.jobs.job import Job
from cdesb_dask.numerics.executor import Executor, block_seconds
from cdesb_dask.stores.catalogs import create_catalog, is_catalog_store, write_catalog_shard
from cdesb_dask.stores.disk import sync
from cdesb_dask.stores.journal import Written
from cdesb_dask.stores.manifest import fingerprint, is_intact, require_manifest
from cdesb_dask.stores.output import Output, reclaim, resumable_if_damaged
from cdesb_dask.stores.shard_writer import ShardWriter
from cdesb_dask.stores.shards import MAX_SHARD_ROWS, choose_shard_rows

_COPYING_SECONDS = 1e-6  # for each row, roughly
log = logging.getLogger("cdesb")


def ingest(job: Job, source: Source, out: Path) -> None:
    """Write a catalogue store, which remembers what its columns mean."""
    table = job.open(source)
    columns: Columns | None
    try:
        columns = choose_columns(table, job.columns, labeled=None)
        announce_columns(Catalog(table.name, table, columns))
    except NoBandsError:
        columns = None
        log.warning("%s has no bands that cdesb knows, so every column is kept.", table.name)

    # If the bands were only guessed, every column is kept, so that a wrong guess can be mended.
    names = list(table.columns)
    if columns and (job.columns.bands or job.columns.features or kind_from_name(columns.values[0])):
        names = list(columns.names)
    remembered = columns.to_json() if columns else None

    identity = fingerprint(table.fingerprint, names, remembered)
    with job.claim(out, "catalog", identity, table.paths) as (output, job):
        scratch = output.work / "catalog.zarr"
        write_catalog(
            table, names, scratch, job.output.chunk_rows, job.executor, columns=remembered
        )
        if columns:
            catalog = Catalog(table.name, open_table(scratch), columns)
            announce(take_census(catalog, job.executor), catalog)
        promote(scratch, output)


def stage(job: Job, catalog: Catalog, path: Path) -> Catalog:
    """Return the catalogue, if need be with its columns copied to a scratch store at `path`."""
    names = list(dict.fromkeys([*catalog.columns.names, *catalog.other_columns]))
    table = staged(catalog.table, names, path, job.output.chunk_rows, job.executor)
    return replace(catalog, table=table, chunk_rows=job.output.chunk_rows)


def staged(
    table: Table, names: Sequence[str], path: Path, chunk_rows: int | None, executor: Executor
) -> Table:
    """Return a scratch store at `path` with these columns, or the table if it is as quick."""
    if table.is_addressable or is_catalog_store(table):
        return table
    write_catalog(table, names, path, chunk_rows, executor)
    return open_table(path)


def write_catalog(
    table: Table,
    names: Sequence[str],
    path: Path,
    chunk_rows: int | None,
    executor: Executor,
    **details: Any,
) -> None:
    """Copy columns to a scratch store, keeping the shards that an interrupted attempt finished."""
    dtypes = {name: table.columns[name] for name in names}
    identity = fingerprint(table.fingerprint, list(dtypes), details)
    if is_intact(path, identity, executor):
        return
    with reclaim(path, "catalog", identity) as output:
        shard_rows = choose_shard_rows(table.n_rows, chunk_rows or MAX_SHARD_ROWS)
        inputs = {"name": table.name, "fingerprint": table.fingerprint}
        store = create_catalog(
            output, dtypes, table.n_rows, shard_rows, table.units, inputs=[inputs], **details
        )
        pending = store.pending(executor)
        groups = _group_by_piece(pending, table.piece_starts)
        seconds = block_seconds(pending, _COPYING_SECONDS) * len(pending) / max(len(groups), 1)
        label = f"Reading {Path(table.name).name}"
        store.write(executor, _copy_shards, (table, list(dtypes)), groups, label, seconds)
        store.finish(executor)


def promote(scratch: Path, output: Output) -> None:
    """Move a finished scratch store to its place in `output`.

    An earlier output is replaced only now, so a job that stops on bad input leaves it as it was.
    """
    with resumable_if_damaged():
        manifest = require_manifest(scratch, "catalog")
    output.resumed = False
    output.begin(manifest.entries)
    # The manifest marks a store as complete, so it moves only once the data are on disk.
    for names in (manifest.entries, [manifest.file_name]):
        for name in names:
            (scratch / name).replace(output.path / name)
        sync([output.path])
    output.manifest = manifest


def _group_by_piece(shards: list[slice], piece_starts: Sequence[int] | None) -> list[list[slice]]:
    """Group the consecutive shards that start in one piece, which is then read only once.

    A piece is a range of a file's rows that can only be read from its start, such as a Parquet
    row group. `piece_starts` is None if reading can start at any row.
    """
    if piece_starts is None:
        return [[shard] for shard in shards]

    def piece_of(shard: slice) -> int:
        return bisect.bisect(piece_starts, shard.start)

    groups: list[list[slice]] = []
    for _, shards_of_piece in itertools.groupby(shards, piece_of):
        groups.append([])
        for shard in shards_of_piece:
            follows_gap = groups[-1] and groups[-1][-1].stop != shard.start
            if follows_gap:  # an earlier attempt wrote the shards in between
                groups.append([])
            groups[-1].append(shard)
    return groups


def _copy_shards(
    shared: tuple[ShardWriter, tuple[Table, list[str]]], shards: list[slice]
) -> Written:
    writer, (table, names) = shared
    batches = _one_batch_per_shard(table.batches(names, shards[0].start, shards[-1].stop), shards)
    written = (
        write_catalog_shard(writer, shard, batch)
        for shard, batch in zip(shards, batches, strict=True)
    )
    return sum(written, Written())


def _one_batch_per_shard(
    batches: Iterator[dict[str, np.ndarray]], shards: list[slice]
) -> Iterator[dict[str, np.ndarray]]:
    """Yield the rows of `batches` again, cut at the shards' boundaries."""
    sizes = [shard.stop - shard.start for shard in reversed(shards)]  # the next is the last
    buffer: list[dict[str, np.ndarray]] = []
    n_buffered = 0
    for batch in batches:
        buffer.append(batch)
        n_buffered += len(next(iter(batch.values())))
        while sizes and n_buffered >= sizes[-1]:
            size = sizes.pop()
            if len(buffer) > 1:
                buffer = [{name: np.concatenate([part[name] for part in buffer]) for name in batch}]
            yield {name: values[:size] for name, values in buffer[0].items()}
            buffer = [{name: values[size:] for name, values in buffer[0].items()}]
            n_buffered -= size
