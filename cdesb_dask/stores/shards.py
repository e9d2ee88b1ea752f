"""Zarr stores with one row per galaxy, which workers write a whole shard at a time.

A *shard* is a range of rows, with one file for each array. Within the file of a two-dimensional
array, *chunks* of `CHUNK_ROWS` rows are compressed separately. The driver lays the store out and
records finished shards in a journal (`ShardedStore`); the workers call `write_shard`.
"""

import json
import logging
import math
import re
import shutil
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8
from zarr.codecs import BloscCodec

from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.stores.disk import (
    LostDataError,
    Receipt,
    partial_file,
    read_receipt,
    remove_partials,
    sync,
    uncache,
    whole_file,
)
from cdesb_dask.stores.manifest import WORK_FOLDER, is_complete, stored_bytes, write_text
from cdesb_dask.stores.output import Output

CHUNK_ROWS = 2048  # the most that a reader of one density must decompress
COMPRESSOR = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_ABSENT = 2**64 - 1  # Zarr's mark for a chunk that a shard does not hold
MAX_SHARD_ROWS = 131_072
_MIN_SHARDS = 16  # so that even a small catalogue is shared among workers
_SHARD_BYTES = 160e6  # before compression; bounds a reader's memory on a fine grid
_JOURNAL = "shards.jsonl"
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

    def create(self, group: zarr.Group, name: str, n_rows: int, shard_rows: int) -> None:
        dtype, across = np.dtype(self.dtype), tuple(self.across.values())
        nested = bool(across) and shard_rows > CHUNK_ROWS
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


@dataclass(frozen=True)
class Written:
    """A shard that is on the disk, with any small JSON value that its task adds."""

    receipt: Receipt
    counts: Any = None


class ShardedStore:
    """The driver's side of a store: it lays the arrays out, and keeps a journal of shards.

    Write each shard that `pending` returns, `record` it, and then call `finish`. Zarr reads a
    missing chunk as fill values, so the arrays cannot say what is done. A shard counts as done if
    it is in the journal and its files still have the checksum recorded there.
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
        self._journal = output.work / _JOURNAL
        self._names = [*variables, *(whole or {})]
        if not output.resumed:
            self._journal.unlink(missing_ok=True)
        output.begin(self._names, n_rows=n_rows, shard_rows=shard_rows, **details)
        self._shard_rows = output.manifest.details["shard_rows"]
        self.shards = row_blocks(n_rows, self._shard_rows)
        self.done = read_journal(output.path)
        self._layout = self._lay_out(n_rows, whole or {}, attributes or {})
        self._layout_receipt = read_receipt(output.path, self._layout)

    def pending(self, executor: Executor) -> list[slice]:
        """Return the shards to write: those never recorded, and those lost or damaged since."""
        path, recorded = self._output.path, list(self.done)
        files = [self._files(start) for start in recorded]
        receipts = executor.map(read_receipt, path, files, f"Checking {path.name}") if files else []
        for start, names, receipt in zip(recorded, files, receipts, strict=True):
            if receipt != self.done[start].receipt:
                del self.done[start]
                for name in names:
                    (path / name).unlink(missing_ok=True)
        if lost := len(recorded) - len(self.done):
            log.warning("Finished shards of %s that are lost or damaged: %d. Redoing.", path, lost)
        # Written afresh, since a line cut short would spoil the next one.
        write_text(self._journal, "".join(_line(*entry) for entry in self.done.items()))
        return [shard for shard in self.shards if shard.start not in self.done]

    def record(self, shard: slice, written: Written) -> None:
        self.done[shard.start] = written
        with self._journal.open("a") as journal:
            journal.write(_line(shard.start, written))

    def finish(self, **details: Any) -> None:
        """Check that all that was written is still there, and mark the store complete."""
        path = self._output.path
        for name in self._names:
            remove_partials(path / name)
        shards = sum((self.done[shard.start].receipt for shard in self.shards), Receipt())
        n_bytes = sum(stored_bytes(path / name) for name in self._variables)
        if n_bytes != shards.size or read_receipt(path, self._layout) != self._layout_receipt:
            raise LostDataError(f"{path} no longer holds all that was written to it")
        self._output.finish(shards + self._layout_receipt, **details)

    def _files(self, start: int) -> list[str]:
        return [
            _chunk_file(name, start // self._shard_rows, len(variable.dimensions))
            for name, variable in self._variables.items()
        ]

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
                variable.create(group, name, n_rows, self._shard_rows)
            for name, array in whole.items():
                array.create(group, name)
            zarr.consolidate_metadata(files)
        for name in self._names:
            if not self.done and (path / name).exists():
                shutil.rmtree(path / name)
            (path / name).mkdir(exist_ok=True)
        for name, content in files.items():
            with whole_file(path / name) as partial:
                partial.write_bytes(content.to_bytes())
        return [name for name in files if name != "zarr.json"]


def read_journal(store: Path) -> dict[int, Written]:
    """Return what an unfinished store has recorded, by the first row of each shard."""
    journal = store / WORK_FOLDER / _JOURNAL
    done = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else []:
        with suppress(ValueError, TypeError):  # a crash spoilt the line, so its shard is redone
            start, size, checksum, counts = json.loads(line)
            done[start] = Written(Receipt(size, checksum), counts)
    return done


def _line(start: int, written: Written) -> str:
    receipt = written.receipt
    return json.dumps([start, receipt.size, receipt.checksum, written.counts]) + "\n"


def _chunk_file(array: str, shard: int, n_dimensions: int) -> str:
    return f"{array}/c.{shard}" + ".0" * (n_dimensions - 1)


def write_shard(store: Path, rows: slice, pieces: Iterable[Mapping[str, np.ndarray]]) -> Receipt:
    """Write one whole shard of each array. Writing part of one would race with other workers.

    `pieces` hold the rows in order, all but the last a multiple of `CHUNK_ROWS` of them. Arrays
    with several chunks to a shard are streamed to the disk, and the others are written at the end.

    Dask may run a task twice, even at once. So the files take their places only when all are whole,
    and never those of a finished shard: another processor may round differently, and the store has
    recorded the checksum of the first.
    """
    layouts: dict[str, _ShardFile] = {}
    partials: dict[str, Path] = {}
    streams = {}
    buffered: dict[str, list[np.ndarray]] = defaultdict(list)
    with ExitStack() as leftovers:
        with ExitStack() as open_files:
            for piece in pieces:
                for name, values in piece.items():
                    if name not in layouts:
                        layout = layouts[name] = _ShardFile.of(store, name, rows.start, values.ndim)
                        partials[name] = leftovers.enter_context(partial_file(store / layout.path))
                        if layout.has_chunks:
                            stream = streaming_shard(partials[name], layout.n_rows)
                            streams[name] = open_files.enter_context(stream)
                    if name in streams:
                        streams[name](values)
                    else:
                        buffered[name].append(values)
        for name, parts in buffered.items():
            partials[name].write_bytes(layouts[name].encoded(np.concatenate(parts)))
        _put_in_place(store, rows, {store / layouts[name].path: partials[name] for name in layouts})
    receipt = read_receipt(store, [layout.path for layout in layouts.values()])
    # A large job would otherwise fill memory with cached files, which makes new pages slow to get.
    for name in streams:
        with (store / layouts[name].path).open("rb") as written:
            uncache(written)
    return receipt


def _put_in_place(store: Path, rows: slice, partials: Mapping[Path, Path]) -> None:
    """Give each of a shard's files the content of its partial one, unless the shard is finished."""
    sync(partials.values())
    is_repeat = any(file.exists() for file in partials)
    # In this order, since a store is marked complete before its journal is removed.
    if is_repeat and (rows.start in read_journal(store) or is_complete(store)):
        return
    for file, partial in partials.items():
        partial.replace(file)
    sync(file.parent for file in partials)


# ---- The bytes of a shard's file ----


@dataclass(frozen=True)
class _ShardFile:
    """One array's file for one shard. `path` is within the store, and `data_type` is Zarr's."""

    path: str
    n_rows: int
    data_type: str
    has_chunks: bool

    @staticmethod
    def of(store: Path, array: str, first_row: int, n_dimensions: int) -> "_ShardFile":
        metadata = json.loads((store / array / "zarr.json").read_text())
        n_rows = metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
        return _ShardFile(
            path=_chunk_file(array, first_row // n_rows, n_dimensions),
            n_rows=n_rows,
            data_type=metadata["data_type"],
            has_chunks=metadata["codecs"][0]["name"] == "sharding_indexed",
        )

    def encoded(self, values: np.ndarray) -> bytes:
        """Return the file's bytes, if it is a single chunk. Zarr would take far longer."""
        if self.data_type != "string":
            return encoded_chunk(values.astype(self.data_type, copy=False), self.n_rows)
        text = np.full(self.n_rows, "", object)
        text[: len(values)] = values
        return COMPRESSOR.encode(VLenUTF8().encode(text))


def encoded_chunk(values: np.ndarray, n_rows: int) -> bytes:
    """Compress numbers as Zarr stores a chunk, padded with zeros to `n_rows` rows."""
    chunk = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    if short := n_rows - len(chunk):
        chunk = np.concatenate([chunk, np.zeros((short, *chunk.shape[1:]), chunk.dtype)])
    return COMPRESSOR.encode(chunk)


@contextmanager
def streaming_shard(path: Path, shard_rows: int) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends (n, m) floats to the file at `path`.

    Zarr itself would hold the shard in memory several times over, and take three times as long. The
    layout is that of Zarr's `sharding_indexed` codec: the compressed chunks, a table of their
    offsets and lengths, and that table's checksum.
    """
    index = np.full((shard_rows // CHUNK_ROWS, 2), _ABSENT, "<u8")
    entries = iter(index)

    def append(values: np.ndarray) -> None:
        start = file.tell()
        for rows in row_blocks(len(values), CHUNK_ROWS):
            chunk = encoded_chunk(values[rows], CHUNK_ROWS)
            entry = next(entries)
            entry[:] = file.tell(), len(chunk)
            file.write(chunk)
        uncache(file, start)

    with path.open("wb") as file:
        yield append
        table = index.tobytes()
        file.write(table + google_crc32c.value(table).to_bytes(4, "little"))
