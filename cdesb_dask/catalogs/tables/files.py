"""What every reader needs of a file: its bytes, format and fingerprint, and errors that name it."""

import bz2
import contextlib
import functools
import gzip
import hashlib
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from cdesb_dask.errors import InputError

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_HASHED_BYTES = 1 << 16


def is_compressed(path: Path) -> bool:
    return _opener(path) is not open


def open_bytes(path: Path) -> BinaryIO:
    """Open a file for reading, and decompress it on the way if need be."""
    return _opener(path)(path, "rb")


@contextlib.contextmanager
def reading(name: str | Path) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a file into one `InputError`.

    Only a failure to read or decompress bytes shows damage. Any other may be a limit of ours.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        if isinstance(error, OSError) and (error.errno or isinstance(error, FileNotFoundError)):
            raise InputError(
                f"Cannot open {name}: {error.strerror or cause}. Check that it exists and is "
                "readable, on the workers too."
            ) from error
        if isinstance(error, OSError | EOFError | zlib.error | lzma.LZMAError):
            raise InputError(
                f"{name} is truncated or damaged: {cause}. Copy, download or write it again."
            ) from error
        raise InputError(
            f"{name} cannot be read: {cause}. If the program that wrote it can read it, save it "
            "as a plain table in Parquet, FITS or CSV. If not, copy or write it again."
        ) from error


def real_paths(paths: Iterable[Path]) -> Iterator[str]:
    """Resolve the links in each path. Thousands of files may share a folder, which is done once."""
    real_folder = functools.cache(os.path.realpath)
    for path in paths:
        if path.is_symlink() or path.name in ("", ".."):
            yield os.path.realpath(path)
        else:
            folder, name = os.path.split(path)
            yield real_folder(folder).rstrip(os.sep) + os.sep + name


def digest(*items: object) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()[:32]


def file_fingerprint(path: Path) -> str:
    """Return a digest that changes with the file, at a cost that does not grow with it."""
    status = path.stat()
    with path.open("rb") as stream:
        head = stream.read(_HASHED_BYTES)
        stream.seek(max(status.st_size - _HASHED_BYTES, 0))
        return digest(status.st_size, status.st_mtime_ns, head, stream.read())


def _opener(path: Path) -> Callable[..., Any]:
    with path.open("rb") as stream:
        head = stream.read(8)
    return next((use for magic, use in _DECOMPRESSORS.items() if head.startswith(magic)), open)


# ---- Telling a file's format from its first bytes ----

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# Each names a module with `open_part(path, wanted)`, imported on demand as some are slow to load.
_FORMAT_BY_MAGIC = {b"PAR1": "parquet", b"SIMPLE  =": "fits", _HDF5_MAGIC: "hdf5"}
_NAMED_LIKE_MAGIC = re.compile(rb"(PAR|FEA|ARROW)1[\t -~]+[\r\n]")  # a header of text
_FOREIGN_BY_PATTERN = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"\x1f\x9d": "compressed with Unix compress",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"ARROW1|FEA1|\xff{4}": "an Arrow file",
    rb"(?s)PARE.*\0": "an encrypted Parquet file",
    rb"SQLite format": "an SQLite database",
    rb"CDF[\x01\x02\x05]": "a NetCDF 3 file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"%PDF": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer",
}


def binary_format(path: Path) -> str | None:
    """Return the name of the module that reads a file, or None if it may be text."""
    with open_bytes(path) as stream:
        head = stream.read(512)
    if not head:
        raise InputError(f"{path} is empty. Copy, download or write it again.")
    if _NAMED_LIKE_MAGIC.match(head + b"\n"):
        return None
    module = next(
        (name for magic, name in _FORMAT_BY_MAGIC.items() if head.startswith(magic)), None
    )
    if module in ("parquet", "hdf5") and is_compressed(path):
        raise InputError(
            f"{path} is compressed as a whole, and its format must be read in any order. "
            "Decompress it with gunzip, bunzip2 or unxz."
        )
    for pattern, what in _FOREIGN_BY_PATTERN.items():
        if re.match(pattern, head):
            raise InputError(f"{path} is {what}. Give the table as Parquet, FITS, HDF5 or CSV.")
    return module or ("hdf5" if _has_hdf5_after_user_block(path) else None)


def _has_hdf5_after_user_block(path: Path) -> bool:
    """HDF5 may begin at any power of two from 512."""
    with path.open("rb") as stream:
        for power in range(9, path.stat().st_size.bit_length()):
            stream.seek(1 << power)
            if stream.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC:
                return True
    return False
