"""Large files, written while the task goes on computing, and past the page cache if possible.

The copy into the page cache is a large part of what full densities cost to store. It gains
nothing, since a shard counts as finished only once it is on the disk.
"""

import errno
import fcntl
import mmap
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path

import numpy as np

from cdesb_dask.stores.disk import sync, uncache

_BLOCK_BYTES = 4 << 20  # a whole number of pages; otherwise chosen for speed alone
_DIRECT = getattr(os, "O_DIRECT", 0)


@contextmanager
def streaming(path: Path) -> Iterator[Callable[[bytes], None]]:
    """Yield a function that appends to a new file. The file must still be synced afterwards."""
    with path.open("wb", buffering=0) as file, ThreadPoolExecutor(1) as thread:
        stream = _Stream(file, thread)
        yield stream.append
        stream.end()


class _Stream:
    """Fills one block of memory while a thread writes the other."""

    def __init__(self, file: FileIO, thread: ThreadPoolExecutor) -> None:
        self._file, self._thread = file, thread
        self._filling, self._spare = _aligned_block(), _aligned_block()
        self._n_filled = 0
        self._writing: Future[None] | None = None
        with suppress(OSError):  # some file systems cannot
            self._set_direct(True)

    def append(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            count = min(len(rest), _BLOCK_BYTES - self._n_filled)
            self._filling[self._n_filled : self._n_filled + count] = rest[:count]
            self._n_filled += count
            rest = rest[count:]
            if self._n_filled == _BLOCK_BYTES:
                self._wait()
                self._writing = self._thread.submit(self._write_block, self._filling)
                self._filling, self._spare = self._spare, self._filling
                self._n_filled = 0

    def end(self) -> None:
        self._wait()
        self._set_direct(False)  # a direct write must be of whole pages
        self._write(self._filling[: self._n_filled])
        uncache(self._file)

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()

    def _write_block(self, block: memoryview) -> None:
        self._write(block)
        if not self._is_direct:
            # Or the last sync would have all to wait for, and a large job would fill the memory.
            sync([Path(self._file.name)])
            uncache(self._file)

    def _write(self, content: memoryview) -> None:
        while content:
            try:
                content = content[self._file.write(content) :]
            except OSError as error:
                # Some file systems refuse only now, and all do after a full disk cut a write short.
                if not (self._is_direct and error.errno == errno.EINVAL):
                    raise
                self._set_direct(False)

    @property
    def _is_direct(self) -> bool:
        return bool(fcntl.fcntl(self._file, fcntl.F_GETFL) & _DIRECT)

    def _set_direct(self, is_direct: bool) -> None:
        flags = fcntl.fcntl(self._file, fcntl.F_GETFL) & ~_DIRECT
        fcntl.fcntl(self._file, fcntl.F_SETFL, flags | _DIRECT if is_direct else flags)


def _aligned_block() -> memoryview:
    """Return memory that begins at a page, as a direct write needs."""
    memory = np.empty(_BLOCK_BYTES + mmap.PAGESIZE, np.uint8)
    start = -memory.ctypes.data % mmap.PAGESIZE
    return memory[start : start + _BLOCK_BYTES].data
