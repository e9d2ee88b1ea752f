import errno
import fcntl
import mmap
import os
from io import FileIO
from pathlib import Path

import numpy as np
import pytest

from cdesb_dask.stores import streaming as module
from cdesb_dask.stores.streaming import streaming

BLOCK = 2 * mmap.PAGESIZE
DIRECT = getattr(os, "O_DIRECT", 0)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_BYTES", BLOCK)


def stream(path, sizes):
    """Append pieces of these sizes, and return what the file should hold."""
    pieces = [np.random.default_rng(index).bytes(size) for index, size in enumerate(sizes)]
    with streaming(path) as append:
        for piece in pieces:
            append(piece)
    return b"".join(pieces)


def open_as(monkeypatch, kind):
    monkeypatch.setattr(Path, "open", lambda path, mode, **_: kind(path, mode))


@pytest.mark.parametrize(
    "sizes",
    [[], [0, 1], [BLOCK], [BLOCK - 1, 2], [1, 5 * BLOCK, 0, BLOCK - 1], [999] * 70],
    ids=["nothing", "a byte", "a block", "across blocks", "a large piece", "small pieces"],
)
def test_the_file_holds_what_was_appended(tmp_path, sizes):
    expected = stream(tmp_path / "file", sizes)
    assert (tmp_path / "file").read_bytes() == expected


def test_a_file_system_may_refuse_direct_writes_from_the_start(tmp_path, monkeypatch):
    usual = fcntl.fcntl

    def refusing(file, command, flags=0):
        if command == fcntl.F_SETFL and flags & DIRECT:
            raise OSError(errno.EINVAL, "Invalid argument")
        return usual(file, command, flags)

    monkeypatch.setattr(fcntl, "fcntl", refusing)
    expected = stream(tmp_path / "file", [3 * BLOCK + 7])
    assert (tmp_path / "file").read_bytes() == expected


def test_a_file_system_may_refuse_direct_writes_later(tmp_path, monkeypatch):
    class Refusing(FileIO):
        def write(self, content):
            if self.tell() and fcntl.fcntl(self, fcntl.F_GETFL) & DIRECT:
                raise OSError(errno.EINVAL, "Invalid argument")
            return super().write(content)

    open_as(monkeypatch, Refusing)
    expected = stream(tmp_path / "file", [3 * BLOCK + 7])
    assert (tmp_path / "file").read_bytes() == expected


def test_short_writes_are_continued(tmp_path, monkeypatch):
    class Short(FileIO):
        def write(self, content):
            return super().write(content[: mmap.PAGESIZE if self.tell() == 0 else 1000])

    open_as(monkeypatch, Short)
    expected = stream(tmp_path / "file", [3 * BLOCK + 2500])
    assert (tmp_path / "file").read_bytes() == expected


@pytest.mark.parametrize("room", [100, BLOCK, 2 * BLOCK + 100, 3 * BLOCK + 100])
def test_a_full_disk_is_reported_wherever_it_strikes(tmp_path, size_limit, room):
    with pytest.raises(OSError, match="too large"), size_limit(room):
        stream(tmp_path / "file", [3 * BLOCK + 200])


def test_a_write_that_fails_only_once_is_reported(tmp_path, monkeypatch):
    failures = [OSError(errno.EIO, "Input/output error")]

    class Faltering(FileIO):
        def write(self, content):
            if self.tell() == BLOCK and failures:
                raise failures.pop()
            return super().write(content)

    open_as(monkeypatch, Faltering)
    with pytest.raises(OSError, match="Input/output"):
        stream(tmp_path / "file", [3 * BLOCK + 7])


def test_whole_blocks_are_written_directly_where_that_is_possible(tmp_path, monkeypatch):
    try:
        with FileIO(os.open(tmp_path / "probe", os.O_CREAT | os.O_WRONLY | os.O_DIRECT), "w") as f:
            f.write(mmap.mmap(-1, BLOCK))
    except (AttributeError, OSError):
        pytest.skip("this file system has no direct writes")
    were_direct = []

    class Watched(FileIO):
        def write(self, content):
            count = super().write(content)
            were_direct.append(bool(fcntl.fcntl(self, fcntl.F_GETFL) & DIRECT))
            return count

    open_as(monkeypatch, Watched)
    stream(tmp_path / "file", [3 * BLOCK + 7])
    assert were_direct == [True, True, True, False]
