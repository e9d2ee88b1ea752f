"""One shard of densities, written as its rows are computed.

Zarr itself would hold the shard in memory several times over, and take three times as long. The
layout is that of Zarr's `sharding_indexed` codec: the compressed chunks, a table of their offsets
and lengths, and that table's checksum.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import google_crc32c
import numpy as np
from numcodecs import Blosc

from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.stores.disk import uncache, whole_file

CHUNK_ROWS = 2048  # the most that a reader of one density must decompress
COMPRESSOR = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_ABSENT = 2**64 - 1


def encoded_chunk(values: np.ndarray, n_rows: int) -> bytes:
    """Return numbers as Zarr stores a chunk of `n_rows`, which the last one must also fill."""
    chunk = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    if short := n_rows - len(chunk):
        chunk = np.concatenate([chunk, np.zeros((short, *chunk.shape[1:]), chunk.dtype)])
    return COMPRESSOR.encode(chunk)


@contextmanager
def streaming_shard(path: Path, shard_rows: int) -> Iterator[Callable[[np.ndarray], None]]:
    """Yield a function that appends (n, m) floats. The file appears only once it is whole."""
    index = np.full((shard_rows // CHUNK_ROWS, 2), _ABSENT, "<u8")
    entries = iter(index)

    def append(values: np.ndarray) -> None:
        start = file.tell()
        for rows in row_blocks(len(values), CHUNK_ROWS):
            chunk = encoded_chunk(values[rows], CHUNK_ROWS)
            next(entries)[:] = file.tell(), file.write(chunk)
        uncache(file, start)

    with whole_file(path) as partial, partial.open("wb") as file:
        yield append
        table = index.tobytes()
        file.write(table + google_crc32c.value(table).to_bytes(4, "little"))
