"""Writes that survive a crash, checksums of what was written, and the errors of a failing disk."""

import errno
import functools
import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import google_crc32c

FILE_SECONDS = 1e-3  # roughly what it takes to open, and to read or sync, a small file
NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NUMPY_SHORT_WRITE = re.compile(r"\d+ requested and \d+ written|Not enough free space")


class DiskFullError(OSError):
    """A disk, a quota or a limit on file size is exhausted. `strerror` has cause and remedy."""

    def __str__(self) -> str:
        return f"Out of disk space. {self.strerror}"


class LostDataError(RuntimeError):
    """Something that a running job had written is gone, as after a purge of scratch space."""

    def __str__(self) -> str:
        return f"Data was lost while the job ran: {self.args[0]}. Repeat the command to redo it."


@contextmanager
def explaining_full_disk(target: Path | None = None) -> Iterator[None]:
    """Turn the ways in which libraries report a full disk into a `DiskFullError`."""
    try:
        yield
    except DiskFullError:
        raise
    except OSError as error:
        # NumPy's own writes lose the error number.
        number = errno.ENOSPC if _NUMPY_SHORT_WRITE.match(str(error)) else error.errno
        if number not in NO_SPACE:
            raise
        where = error.filename or target or "a file"
        raise DiskFullError(
            number,
            f"Cannot write {where}: {os.strerror(number)}. Free some space. "
            "Repeat the command to resume.",
        ) from error


def sync(paths: Iterable[Path]) -> None:
    """Wait until files, or the names in folders, are on the disk."""
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except PermissionError:  # a folder that we may write in, but not list
            continue
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                raise
        finally:
            os.close(descriptor)


def uncache(file: BinaryIO) -> None:
    """Ask the system to write a file out, and to drop it from the page cache.

    The writing starts at once, so that a later `sync` has less to wait for.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def partial_file(file: Path) -> Iterator[Path]:
    """Yield a path beside `file` that no other writer has, and remove what is left there."""
    partial = file.with_name(f".{file.name[:50]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def whole_file(file: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `file` only once it is whole and on the disk."""
    with partial_file(file) as partial:
        yield partial
        sync([partial])
        partial.replace(file)
        sync([file.parent])


def remove_partials(folder: Path, name: str = "") -> None:
    """Remove what killed writers left of the files whose names begin with `name`."""
    for leftover in folder.glob("*.partial"):
        if leftover.name.lstrip(".").startswith(name):
            leftover.unlink(missing_ok=True)


# ---- Checksums ----

_BLOCK_BYTES = 1 << 18


@dataclass(frozen=True)
class Receipt:
    """The total bytes and the checksum of some files.

    Receipts add up, so that workers can each check a share of a store's files, in any order.
    """

    size: int = 0
    checksum: int = 0

    @staticmethod
    def of(name: str, size: int, crc: int) -> "Receipt":
        """Return the receipt of one file, given its path within the store and its CRC-32C."""
        # The name is hashed too, so that two files cannot change places unnoticed.
        return Receipt(size, int.from_bytes(hashlib.sha256(f"{name} {crc}".encode()).digest()[:6]))

    def __add__(self, other: "Receipt") -> "Receipt":
        return Receipt(self.size + other.size, (self.checksum + other.checksum) % 2**48)


def read_receipt(folder: Path, names: Iterable[str]) -> Receipt:
    """Read the files at these paths within `folder`. One that is missing adds nothing."""
    return sum((_of_file(folder, name) for name in names), Receipt())


def _of_file(folder: Path, name: str) -> Receipt:
    try:
        with (folder / name).open("rb", buffering=0) as file:
            blocks = iter(functools.partial(file.read, _BLOCK_BYTES), b"")
            crc = functools.reduce(google_crc32c.extend, blocks, 0)
            size = file.tell()
    except FileNotFoundError:
        return Receipt()
    return Receipt.of(name, size, crc)
