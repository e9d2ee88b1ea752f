"""What marks a folder as one that we wrote: its kind, format version, job and state.

A Zarr store holds this in its root attributes, as plain values that survive a trip through
NetCDF. Other folders hold it in a file of its own.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import SERIAL, Executor
from cdesb_dask.stores.disk import FILE_SECONDS, read_receipt, whole_file

FORMAT_VERSION = 3
MANIFEST_FILE = "cdesb.json"
WORK_FOLDER = ".cdesb-work"
_ZARR_FILE = "zarr.json"
_ZARR_KINDS = ("catalog", "result", "nz")
_BYTES_PER_SECOND = 1e9  # roughly, for reading and checking a file


@dataclass(frozen=True)
class Manifest:
    """The description that a store keeps of itself.

    kind: what the store is, such as "catalog", "model", "result" or "nz".
    job: a fingerprint of the inputs and settings, which a resumed job must share.
    entries: the files and folders that are ours, with their bytes once complete. A store inside
        this one has None, and a manifest of its own.
    details: JSON values that depend on the kind.
    checksum: of the `stored_files`, once complete. Early stores have none.
    """

    kind: str
    job: str
    entries: dict[str, int | None]
    details: dict[str, Any] = field(default_factory=dict)
    complete: bool = False
    checksum: str = ""
    version: int = FORMAT_VERSION

    @property
    def file_name(self) -> str:
        return _ZARR_FILE if self.kind in _ZARR_KINDS else MANIFEST_FILE

    def write(self, folder: Path) -> None:
        attributes = {
            "cdesb_kind": self.kind,
            "format_version": FORMAT_VERSION,
            "status": "complete" if self.complete else "unfinished",
            "job": self.job,
            "entries": json.dumps(self.entries),
            "details": json.dumps(self.details),
            "checksum": self.checksum,
        }
        path = folder / self.file_name
        if self.kind not in _ZARR_KINDS:
            write_text(path, json.dumps(attributes, indent=1))
            return
        group: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": {}}
        if path.exists():
            group = json.loads(path.read_text())
        group["attributes"] |= attributes
        write_text(path, json.dumps(group, indent=1))


def find_manifest(folder: Path) -> Manifest | None:
    """Return the folder's manifest, or None if the folder is not one of ours."""
    path = next(
        (file for file in (folder / MANIFEST_FILE, folder / _ZARR_FILE) if file.is_file()), None
    )
    if path is None:
        return None
    try:
        stored = json.loads(path.read_text())
        stored = stored.get("attributes", stored)
        if "cdesb_kind" not in stored:
            return None
        version = int(stored["format_version"])
        if version <= FORMAT_VERSION:
            return Manifest(
                kind=stored["cdesb_kind"],
                job=stored["job"],
                entries=json.loads(stored["entries"]),
                details=json.loads(stored["details"]),
                complete=stored["status"] == "complete",
                checksum=stored.get("checksum", ""),
                version=version,
            )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(folder, f"{path.name} cannot be read ({error})") from error
    raise InputError(
        f"{folder} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade cdesb-dask."
    )


def require_manifest(folder: Path, kind: str, executor: Executor = SERIAL) -> Manifest:
    """Return the manifest of a complete, undamaged store of this kind."""
    manifest = find_manifest(folder)
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Check the path of the {kind}.")
    if is_unfinished(folder, manifest):
        raise InputError(f"{folder} is unfinished. Repeat the command that wrote it, to resume.")
    if manifest is None or manifest.kind != kind:
        actual = "not a cdesb store" if manifest is None else f"a {manifest.kind}"
        raise InputError(f"{folder} is {actual}, where a {kind} is needed. Check the path.")
    check_entries(folder, manifest, executor)
    return manifest


def check_entries(folder: Path, manifest: Manifest, executor: Executor = SERIAL) -> None:
    """Refuse a store, or one inside it, that has lost a file or a part of one. No data is read."""
    sized = [name for name, size in manifest.entries.items() if size is not None]
    actual = dict(zip(sized, executor.map(_entry_bytes, folder, sized), strict=True))
    for name, size in manifest.entries.items():
        entry = folder / name
        if size is not None:
            if actual[name] != size:
                cause = f"'{name}' has {actual[name]:,} bytes and should have {size:,}"
                raise damaged(folder, cause)
        elif inner := find_manifest(entry):
            require_manifest(entry, inner.kind, executor)
        elif not entry.is_file():
            raise damaged(folder, f"'{name}' is missing")


def _entry_bytes(folder: Path, name: str) -> int:
    return stored_bytes(folder / name)


def is_intact(folder: Path, job: str, executor: Executor) -> bool:
    """Tell whether a store is the complete output of this job, by reading all of its files."""
    try:
        manifest = find_manifest(folder)
    except InputError:
        return False
    if manifest is None or not manifest.complete or manifest.job != job:
        return False
    names = stored_files(folder, manifest.entries)
    if not names:
        return False
    n_bytes = sum(size or 0 for size in manifest.entries.values())
    seconds = FILE_SECONDS + n_bytes / len(names) / _BYTES_PER_SECOND
    files = [[name] for name in names]
    receipt = executor.sum(read_receipt, folder, files, f"Checking {folder.name}", seconds)
    return f"{receipt.checksum:x}" == manifest.checksum


def is_complete(folder: Path) -> bool:
    manifest = find_manifest(folder)
    return manifest is not None and manifest.complete


def is_unfinished(folder: Path, manifest: Manifest | None) -> bool:
    """Tell whether a job has begun here and not ended, even if it wrote no manifest yet."""
    return (folder / WORK_FOLDER).is_dir() if manifest is None else not manifest.complete


class DamagedStoreError(InputError):
    """A finished store has lost a file, or a part of one."""


def damaged(folder: Path, cause: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"{folder} is damaged: {cause}. Restore it from a copy, or remove it and write it again."
    )


def stored_bytes(entry: Path) -> int:
    """Return the size of a file, or of the chunks of a Zarr array; 0 if it has no metadata."""
    if entry.is_file():
        return entry.stat().st_size
    if not (entry / _ZARR_FILE).is_file():
        return 0
    return sum(chunk.stat().st_size for chunk in _chunks(entry))


def stored_files(folder: Path, entries: Iterable[str]) -> list[str]:
    """Name the files among the entries, and those of the Zarr arrays among them."""
    files = []
    for entry in entries:
        if (folder / entry).is_file():
            files.append(entry)
        elif chunks := _chunks(folder / entry):
            files += [f"{entry}/{name}" for name in (_ZARR_FILE, *(chunk.name for chunk in chunks))]
    return files


def _chunks(array: Path) -> list[os.DirEntry[str]]:
    """List an array's chunks. There may be thousands, for which `Path` objects would be slow."""
    if not array.is_dir():
        return []
    with os.scandir(array) as entries:
        return [
            entry
            for entry in entries
            if entry.name.startswith("c.") and entry.name.rpartition(".")[2].isdigit()
        ]


def fingerprint(*parts: Any) -> str:
    """Return a hash of JSON values, by which a job recognises the same inputs and settings."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def write_text(path: Path, text: str) -> None:
    """Replace a file in one step, so that nobody ever reads half of it."""
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")
