"""Zarr stores with one row per galaxy, which workers write a whole shard at a time.

A *shard* is a range of rows, with one file for each array. Within the file of a two-dimensional
array, *chunks* of `CHUNK_ROWS` rows are compressed separately. The driver lays the store out and
finishes it (`ShardedStore`); the workers write its shards (`ShardWriter`).
"""

import json
import logging
import math
import re
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from cdesb_dask.numerics.executor import Executor, Task, block_seconds, row_blocks
from cdesb_dask.stores.disk import (
    FILE_SECONDS,
    LostDataError,
    read_receipt,
    remove_partials,
    sync,
    whole_file,
)
from cdesb_dask.stores.journal import Journal, Written
from cdesb_dask.stores.manifest import stored_bytes
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.shard_writer import CHUNK_ROWS, ArrayLayout, ShardWriter

MAX_SHARD_ROWS = 131_072
_MIN_SHARDS = 16  # so that even a small catalogue is shared among workers
_SHARD_BYTES = 160e6  # before compression; bounds a reader's memory on a fine grid
_VERIFYING_SECONDS = 5e-7  # for each row, roughly
_LISTING_SECONDS, _REMOVING_SECONDS = 1e-5, 1e-4  # for each file, roughly
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Variable:
    """An array along `galaxy` and, if `across` gives its name and length, a second dimension."""

    dtype: Any
    attributes: Mapping[str, Any] = field(default_factory=dict)
    fill: Any = None
    across: Mapping[str, int] = field(default_factory=dict)

    @property
    def dimensions(self) -> list[str]:
        return ["galaxy", *self.across]

    def empty(self, n_rows: int) -> np.ndarray:
        return np.empty((n_rows, *self.across.values()), self.dtype)

    def layout(self, shard_rows: int) -> ArrayLayout:
        has_chunks = bool(self.across) and shard_rows > CHUNK_ROWS
        return ArrayLayout(np.dtype(self.dtype), len(self.dimensions), has_chunks)

    def create(self, group: zarr.Group, name: str, n_rows: int, shard_rows: int) -> None:
        dtype, across = np.dtype(self.dtype), tuple(self.across.values())
        nested = self.layout(shard_rows).has_chunks
        group.create_array(
            name,
            shape=(n_rows, *across),
            dtype=str if dtype.kind in "OUT" else dtype,
            chunks=(CHUNK_ROWS if nested else shard_rows, *across),
            shards=(shard_rows, *across) if nested else None,
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
            fill_value=np.nan if dtype.kind == "f" else self.fill,
            dimension_names=self.dimensions,
            attributes=dict(self.attributes),
            chunk_key_encoding={"name": "default", "separator": "."},
        )


@dataclass(frozen=True)
class Whole:
    """A small array that does not run along `galaxy`, and is written in one piece."""

    values: np.ndarray
    dimensions: tuple[str, ...]
    long_name: str

    def create(self, group: zarr.Group, name: str) -> None:
        group.create_array(
            name,
            data=np.ascontiguousarray(self.values),
            chunks=self.values.shape,
            dimension_names=self.dimensions,
            attributes={"long_name": self.long_name},
            chunk_key_encoding={"name": "default", "separator": "."},
        )


def grid_array(z: np.ndarray) -> dict[str, Whole]:
    return {"z": Whole(z, ("z",), "redshift")}


def array_names(columns: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Give each column a name that is safe as a folder's, also where letter case is ignored."""
    names, used = {}, {name.lower() for name in taken} | {"zarr.json", "galaxy"}
    for column in columns:
        name = re.sub(r"[^\w\[\]+-]", "_", column, flags=re.ASCII)[:100]
        while name.lower() in used or name.startswith("__") or not name:
            name = f"input_{name}"
        used.add(name.lower())
        names[column] = name
    return names


def choose_shard_rows(n_rows: int, asked: int | None, row_bytes: int = 1) -> int:
    """Return the rows of a shard: the number `asked` for, or else one that suits the catalogue.

    A shard of more than one chunk is rounded up to a whole number of chunks.
    """
    even_share = max(math.ceil(n_rows / _MIN_SHARDS), CHUNK_ROWS)
    wanted = asked or min(even_share, MAX_SHARD_ROWS, _SHARD_BYTES / row_bytes)
    rows = int(min(wanted, max(n_rows, 1)))
    return rows if rows <= CHUNK_ROWS else math.ceil(rows / CHUNK_ROWS) * CHUNK_ROWS


class ShardedStore:
    """The driver's side of a store: it lays the arrays out, and has the workers fill them.

    `write` the shards that `pending` returns, and then call `finish`. Zarr reads a missing chunk as
    fill values, so the arrays cannot say what is done. A shard counts as done if it is in the
    journal and its files still have the checksum recorded there.

    written: the sum over the shards that are done.
    """

    def __init__(
        self,
        output: Output,
        variables: Mapping[str, Variable],
        n_rows: int,
        shard_rows: int,
        whole: Mapping[str, Whole] | None = None,
        attributes: Mapping[str, Any] | None = None,
        **details: Any,
    ) -> None:
        self._output = output
        self._variables = variables
        self._journal = Journal(output.path)
        self._names = [*variables, *(whole or {})]
        if not output.resumed:
            shutil.rmtree(self._journal.folder, ignore_errors=True)
        self._journal.folder.mkdir(exist_ok=True)
        output.begin(self._names, n_rows=n_rows, shard_rows=shard_rows, **details)
        shard_rows = output.manifest.details["shard_rows"]
        layouts = {name: variable.layout(shard_rows) for name, variable in variables.items()}
        self.writer = ShardWriter(output.path, output.manifest.job, shard_rows, layouts)
        self.shards = row_blocks(n_rows, shard_rows)
        self.written = Written()
        self._recorded = self._journal.starts()
        self._layout = self._lay_out(n_rows, whole or {}, attributes or {})
        self._layout_receipt = read_receipt(output.path, self._layout)

    def pending(self, executor: Executor) -> list[slice]:
        """Return the shards to write: those never recorded, and those lost or damaged since."""
        path = self._output.path
        recorded = [shard for shard in self.shards if shard.start in self._recorded]
        seconds = block_seconds(recorded, _VERIFYING_SECONDS)
        entries = executor.map(
            ShardWriter.verified, self.writer, recorded, f"Checking {path.name}", seconds
        )
        done = {shard.start: entry for shard, entry in zip(recorded, entries, strict=True) if entry}
        self.written = sum(done.values(), Written())
        if lost := len(recorded) - len(done):
            log.warning("Finished shards of %s that are lost or damaged: %d. Redoing.", path, lost)
        return [shard for shard in self.shards if shard.start not in done]

    def write(
        self,
        executor: Executor,
        task: Task[Written],
        shared: Any,
        items: Sequence[Any],
        label: str,
        seconds: float,
    ) -> None:
        """Run tasks that write shards. Each is given `(writer, shared)`, and one of the `items`."""
        if items:
            seconds += FILE_SECONDS * len(self._variables)
            self.written += executor.sum(task, (self.writer, shared), items, label, seconds)

    def finish(self, executor: Executor, **details: Any) -> None:
        """Check that all that was written is still there, and mark the store complete."""
        path = self._output.path
        seconds = _LISTING_SECONDS * len(self.shards)
        swept = executor.map(_sweep, path, self._names, seconds=seconds)
        sizes = dict(zip(self._names, swept, strict=True))
        n_bytes = sum(sizes[name] for name in self._variables)
        receipt = self.written.receipt
        if n_bytes != receipt.size or read_receipt(path, self._layout) != self._layout_receipt:
            raise LostDataError(f"{path} no longer holds all that was written to it")
        self._output.finish(receipt + self._layout_receipt, sizes, **details)
        starts = [shard.start for shard in self.shards]
        executor.map(Journal.remove, self._journal, starts, seconds=_REMOVING_SECONDS)

    def _lay_out(
        self, n_rows: int, whole: Mapping[str, Whole], attributes: Mapping[str, Any]
    ) -> list[str]:
        """Write the metadata and `whole` arrays, also on resuming. Return the arrays' files."""
        path = self._output.path
        stored = json.loads((path / "zarr.json").read_text())["attributes"]
        # In memory, since on the disk Zarr would remove an array's chunks to create it again.
        files: dict[str, Any] = {}
        group = zarr.create_group(files, attributes=stored | dict(attributes))
        with warnings.catch_warnings():
            # Consolidated metadata is not in the Zarr 3 specification, but xarray looks for it.
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
            for name, variable in self._variables.items():
                variable.create(group, name, n_rows, self.writer.shard_rows)
            for name, array in whole.items():
                array.create(group, name)
            zarr.consolidate_metadata(files)
        for name in self._names:
            if not self._recorded and (path / name).exists():
                shutil.rmtree(path / name)
            (path / name).mkdir(exist_ok=True)
        for name, content in files.items():
            with whole_file(path / name) as partial:
                partial.write_bytes(content.to_bytes())
        return [name for name in files if name != "zarr.json"]


def _sweep(store: Path, array: str) -> int:
    """Remove what killed workers have left among an array's files, and return its bytes."""
    remove_partials(store / array)
    # The files' names need be safe only now, since a resumed job checks every shard.
    if (store / array).is_dir():
        sync([store / array])
    return stored_bytes(store / array)
