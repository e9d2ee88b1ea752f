"""Parquet files. A row group can be read only from its start, so a reading is kept open.

A task's shards follow each other, and the next one then goes on where the last has stopped.
"""

import bisect
import itertools
import os
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cdesb_dask.catalogs.tables import arrow
from cdesb_dask.catalogs.tables.arrow import apply_schema
from cdesb_dask.catalogs.tables.part import BATCH_ROWS, Batch, Part, check_column_count
from cdesb_dask.errors import InputError

_SAMPLE_ROWS = 1024
_READ_ROWS = BATCH_ROWS // 2
# To reach its rows, a task decodes half a row group on average. Up to this size that costs less
# than a staged copy. Arrow writes groups of half as many rows.
_MAX_ADDRESSABLE_GROUP = 2**21
_MAX_OPEN_READINGS = 4  # in each thread; a stage may read several sets of columns in turn

_threads = threading.local()


def open_part(path: Path, wanted: str | None) -> Part:
    with path.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        if stream.read() != b"PAR1":
            raise EOFError("it lacks the footer that ends every Parquet file")
    return ParquetPart(path)


class _Reading:
    """Some columns of an open file. `row` is the first that has not been taken or passed over."""

    def __init__(self, batches: Iterator[pa.RecordBatch], row: int) -> None:
        self._batches = batches
        self._rest: pa.RecordBatch | None = None
        self.row = row

    def take(self, start: int, stop: int) -> Iterator[pa.RecordBatch]:
        while self.row < stop:
            batch = self._rest or next(self._batches, None)
            if batch is None:
                return
            wanted = batch[max(start - self.row, 0) : stop - self.row]
            self._rest = batch[stop - self.row :]
            self.row += len(batch) - len(self._rest)
            if len(wanted):
                yield wanted


def _state(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class ParquetPart(Part):
    may_be_partition = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._state = _state(path)
        self._list_lengths: dict[str, int] = {}
        with self._open() as file:
            check_column_count(self.name, len(file.schema_arrow))
            groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
            self._edges = [0, *itertools.accumulate(group.num_rows for group in groups)]
            self.n_rows = self._edges[-1]
            self.piece_starts = sorted(set(self._edges) - {self.n_rows})
            self.is_addressable = all(group.num_rows <= _MAX_ADDRESSABLE_GROUP for group in groups)
            schema = file.schema_arrow
            for field in schema:
                self.declare(field.name, *self._layout(file, field))
            leaves = {file.schema.column(leaf).path: leaf for leaf in range(len(file.schema))}
            self.settle_nulls(
                field.name for field in schema if _may_have_nulls(field, groups, leaves)
            )
        apply_schema(self, schema)

    def stored_batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        group = bisect.bisect_right(self._edges, start) - 1
        readings: dict[object, _Reading] = vars(_threads).setdefault("readings", {})
        key = self.name, self.fingerprint, tuple(names)
        reading = readings.pop(key, None)
        if not (reading and self._edges[group] <= reading.row <= start):
            groups = range(group, len(self._edges) - 1)
            batches = self._open().iter_batches(_READ_ROWS, groups, names, use_threads=False)
            reading = _Reading(batches, self._edges[group])
        for batch in reading.take(start, stop):
            yield {name: self._to_numpy(batch[name], name) for name in names}
        if _state(Path(self.name)) != self._state:
            raise InputError(
                f"{self.name} changed while it was being read. Run again when nothing is writing "
                "to it."
            )
        if stop < self.n_rows:
            readings[key] = reading
            if len(readings) > _MAX_OPEN_READINGS:
                del readings[next(iter(readings))]

    def _open(self) -> pq.ParquetFile:
        # With a buffer, a row group larger than memory is streamed.
        return pq.ParquetFile(
            self.path, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )

    def _layout(self, file: pq.ParquetFile, field: pa.Field) -> tuple[np.dtype | None, list[int]]:
        """Return a column's dtype and the shape of one row. Lists must be of one length."""
        kind = arrow.stored_type(field.type)
        if not arrow.is_list(kind):
            return arrow.numpy_dtype(kind), []
        dtype = arrow.numpy_dtype(kind.value_type)
        if dtype is None or not self.n_rows:
            return dtype, [getattr(kind, "list_size", 0)]
        sample = next(file.iter_batches(_SAMPLE_ROWS, columns=[field.name]))
        self._list_lengths[field.name] = arrow.list_length(sample[field.name]) or 0
        return dtype, [self._list_lengths[field.name]]

    def _to_numpy(self, column: pa.Array, name: str) -> np.ndarray:
        length = self._list_lengths.get(name, 0)
        if length and column.null_count < len(column) and arrow.list_length(column) != length:
            raise InputError(
                f"{self.name}: the lists in column {name} do not all have {length} values, as "
                "those of the first rows do. Pad them with nulls, or save one column a band."
            )
        return arrow.to_numpy(column, length)


def _may_have_nulls(
    field: pa.Field, groups: Sequence[pq.RowGroupMetaData], leaves: dict[str, int]
) -> bool:
    """Tell whether a column must be searched for nulls.

    Floats need not be, since they have NaN. Nor need a column whose statistics count no nulls.
    """
    if pa.types.is_floating(field.type):
        return False
    leaf = leaves.get(field.name, leaves.get(f"{field.name}.list.element"))
    if leaf is None:
        return True
    statistics = (group.column(leaf).statistics for group in groups)
    return not all(of_group and of_group.null_count == 0 for of_group in statistics)
