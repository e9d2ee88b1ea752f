"""Catalogue stores: a table's columns as they were read, one Zarr array each."""

import itertools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.errors import InputError
from cdesb_dask.stores.disk import LostDataError
from cdesb_dask.stores.journal import Written
from cdesb_dask.stores.manifest import find_manifest, is_unfinished, require_manifest
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.shard_writer import ShardWriter
from cdesb_dask.stores.shards import ShardedStore, Variable, array_names


def create_catalog(
    output: Output,
    dtypes: Mapping[str, np.dtype],
    n_rows: int,
    shard_rows: int,
    units: Mapping[str, str] | None = None,
    **details: Any,
) -> ShardedStore:
    """Lay out a catalogue store with an array for each column. `details` go in its manifest."""
    variables = {}
    for column, name in array_names(dtypes).items():
        unit = {"units": units[column]} if units and column in units else {}
        variables[name] = Variable(dtypes[column], {"column_name": column} | unit)
    table = {"fingerprint": output.manifest.job, "column_order": list(dtypes)}
    return ShardedStore(
        output, variables, n_rows, shard_rows, attributes={"cdesb": table}, **details
    )


def write_catalog_shard(
    writer: ShardWriter, rows: slice, batch: Mapping[str, np.ndarray]
) -> Written:
    """Write one shard of every column; `batch` has them in the catalogue's order."""
    arrays = {name: batch[column] for column, name in array_names(batch).items()}
    return writer.write(rows, [arrays])


def check_rows(table: Table, rows: slice = slice(None)) -> None:
    """Raise `LostDataError` if a catalogue store has lost a file that holds these rows.

    Call it after reading them, since Zarr reads a missing chunk as fill values without an error.
    """
    if table.is_addressable:  # the user's own files, whose reader notices any loss
        return
    store = table.paths[0]
    manifest = find_manifest(store)
    if manifest is None:
        raise LostDataError(f"{store} is gone")
    start, stop, _ = rows.indices(table.n_rows)
    shard_rows = manifest.details["shard_rows"]
    shards = range(start // shard_rows, math.ceil(stop / shard_rows))
    for name, shard in itertools.product(manifest.entries, shards):
        file = store / name / f"c.{shard}"
        if not file.exists():
            raise LostDataError(f"{file} is gone")


def check_store(path: Path) -> None:
    """If a table's path is a store of ours, refuse it unless it is complete and undamaged."""
    manifest = find_manifest(path)
    if manifest is not None or is_unfinished(path, None):
        require_manifest(path, "result" if manifest and manifest.kind == "result" else "catalog")


def is_catalog_store(table: Table) -> bool:
    manifest = find_manifest(table.paths[0]) if len(table.paths) == 1 else None
    return manifest is not None and manifest.kind == "catalog"


def remembered_columns(table: Table) -> Columns | None:
    """Return the columns that were chosen when a table's catalogue stores were ingested."""
    manifests = filter(None, map(find_manifest, table.paths))
    stored_choices = (manifest.details.get("columns") for manifest in manifests)
    choices = {Columns.from_json(stored) for stored in stored_choices if stored}
    if len({json.dumps(choice.to_json() | {"notes": []}) for choice in choices}) > 1:
        raise InputError(
            f"The stores of {table.name} were ingested with different columns or markers. "
            "Ingest them alike, or use them one at a time."
        )
    return choices.pop() if choices else None
