"""A worker's side of a sharded store: the bytes of a shard's files, and putting them in place.

The files are encoded here, since Zarr would hold a shard in memory several times over, and take
three times as long.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8

from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.stores.disk import Receipt, partial_file, read_receipt, sync, uncache
from cdesb_dask.stores.journal import Journal, Written
from cdesb_dask.stores.manifest import find_manifest
from cdesb_dask.stores.streaming import streaming

CHUNK_ROWS = 2048  # the most that a reader of one density must decompress
COMPRESSOR = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_ABSENT = 2**64 - 1  # Zarr's mark for a chunk that a shard does not hold


@dataclass(frozen=True)
class ArrayLayout:
    """How one array is stored. With `has_chunks`, a shard's file holds several chunks."""

    dtype: np.dtype
    n_dimensions: int
    has_chunks: bool


@dataclass(frozen=True)
class ShardWriter:
    """Writes whole shards of the store at `path`, for the job whose fingerprint is `job`."""

    path: Path
    job: str
    shard_rows: int
    arrays: Mapping[str, ArrayLayout]

    def files(self, rows: slice) -> dict[str, str]:
        """Return each array's file for a shard, as a path within the store."""
        shard = rows.start // self.shard_rows
        return {
            name: f"{name}/c.{shard}" + ".0" * (layout.n_dimensions - 1)
            for name, layout in self.arrays.items()
        }

    def write(
        self,
        rows: slice,
        pieces: Iterable[Mapping[str, np.ndarray]],
        counts: Mapping[str, int] | None = None,
    ) -> Written:
        """Write one whole shard of each array. Writing part of one would race with other workers.

        `pieces` hold the rows in order, all but the last a multiple of `CHUNK_ROWS` of them. They
        may fill `counts` as they come, which is recorded with the shard.

        Dask may run a task twice, even at once. So the files take their places only when all are
        whole, and never those of a finished shard: another processor may round differently, and
        the journal has the checksum of the first.
        """
        journal = Journal(self.path)
        if finished := journal.read(rows.start):
            return finished
        files = self.files(rows)
        with ExitStack() as leftovers:
            partials = {
                name: leftovers.enter_context(partial_file(self.path / file))
                for name, file in files.items()
            }
            checksums = self._fill(partials, pieces)
            receipts = (Receipt.of(files[name], *checksums[name]) for name in files)
            written = Written(sum(receipts, Receipt()), dict(counts or {}))
            # In this order, since a store is marked complete before its journal is removed.
            if finished := journal.read(rows.start):
                return finished
            self._require_unfinished()
            for name, partial in partials.items():
                partial.replace(self.path / files[name])
        journal.add(rows.start, written)
        return written

    def verified(self, rows: slice) -> Written | None:
        """Return a shard's entry in the journal if its files still match it, or else forget it."""
        journal, files = Journal(self.path), self.files(rows).values()
        written = journal.read(rows.start)
        if written and written.receipt == read_receipt(self.path, files):
            return written
        journal.remove(rows.start)
        return None

    def _fill(
        self, partials: Mapping[str, Path], pieces: Iterable[Mapping[str, np.ndarray]]
    ) -> dict[str, tuple[int, int]]:
        """Write each array's file to the disk, and return its size and checksum.

        Arrays with several chunks to a shard are streamed, and the others are written at the end.
        """
        checksums = {}
        buffered: dict[str, list[np.ndarray]] = defaultdict(list)
        with ExitStack() as open_files:
            streams = {
                name: _ChunkStream(open_files.enter_context(streaming(partials[name])), self)
                for name, layout in self.arrays.items()
                if layout.has_chunks
            }
            for piece in pieces:
                for name, layout in self.arrays.items():
                    if layout.has_chunks:
                        streams[name].append(piece[name].astype(layout.dtype, copy=False))
                    else:
                        buffered[name].append(piece[name])
            for name, stream in streams.items():
                checksums[name] = stream.end()
        for name, parts in buffered.items():
            content = _encoded(np.concatenate(parts), self.arrays[name].dtype, self.shard_rows)
            with partials[name].open("wb") as file:
                file.write(content)
                file.flush()
                uncache(file)  # so that the disk takes all these files in one go
            checksums[name] = len(content), google_crc32c.value(content)
        sync(partials.values())
        # A large job would otherwise fill memory with cached files, so that new pages come slowly.
        for name in streams:
            with partials[name].open("rb") as written:
                uncache(written)
        return checksums

    def _require_unfinished(self) -> None:
        """A task can outlive its driver, and by then the store may be done, or another job's."""
        manifest = find_manifest(self.path)
        if manifest is None or manifest.job != self.job or manifest.complete:
            raise RuntimeError(f"{self.path} was removed or taken over while it was being written")


class _ChunkStream:
    """A shard's file in the layout of Zarr's `sharding_indexed` codec.

    That is the compressed chunks, a table of their offsets and lengths, and that table's checksum.
    """

    def __init__(self, write: Callable[[bytes], None], writer: ShardWriter) -> None:
        self._write_to_file = write
        self._index = np.full((writer.shard_rows // CHUNK_ROWS, 2), _ABSENT, "<u8")
        self._entries = iter(self._index)
        self._size = self._checksum = 0

    def append(self, values: np.ndarray) -> None:
        """Add (n, m) values."""
        for rows in row_blocks(len(values), CHUNK_ROWS):
            chunk = _encoded(values[rows], values.dtype, CHUNK_ROWS)
            next(self._entries)[:] = self._size, len(chunk)
            self._write(chunk)

    def end(self) -> tuple[int, int]:
        """Add the table, and return the file's size and checksum."""
        table = self._index.tobytes()
        self._write(table + google_crc32c.value(table).to_bytes(4, "little"))
        return self._size, self._checksum

    def _write(self, content: bytes) -> None:
        self._write_to_file(content)
        self._size += len(content)
        self._checksum = google_crc32c.extend(self._checksum, content)


def _encoded(values: np.ndarray, dtype: np.dtype, n_rows: int) -> bytes:
    """Compress values as Zarr stores a chunk, padded with zeros or blanks to `n_rows` rows."""
    if dtype.kind in "OUT":
        text = np.full(n_rows, "", object)
        text[: len(values)] = values
        return COMPRESSOR.encode(VLenUTF8().encode(text))
    chunk = np.ascontiguousarray(values, dtype.newbyteorder("<"))
    if short := n_rows - len(chunk):
        chunk = np.concatenate([chunk, np.zeros((short, *chunk.shape[1:]), chunk.dtype)])
    return COMPRESSOR.encode(chunk)
