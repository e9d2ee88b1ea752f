"""Claiming an output: one writer at a time, and nothing of the user's replaced by mistake.

A job writes a store through `claim`, and can resume it. An export goes through `replacing` or
`replacing_folder`, and appears only once it is whole.
"""

import fcntl
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cdesb_dask.catalogs.tables.files import real_paths
from cdesb_dask.errors import InputError
from cdesb_dask.stores.disk import (
    NO_SPACE,
    LostDataError,
    Receipt,
    explaining_full_disk,
    read_receipt,
    remove_partials,
    sync,
    whole_file,
)
from cdesb_dask.stores.manifest import (
    MANIFEST_FILE,
    WORK_FOLDER,
    Manifest,
    check_entries,
    find_manifest,
    stored_bytes,
    stored_files,
)

_LOCK_FILE = ".cdesb-lock"
log = logging.getLogger("cdesb")


@dataclass
class Output:
    """A claimed folder. What was there stays untouched until `begin`.

    resumed: whether `manifest` is that of an earlier, unfinished attempt at this job.
    """

    path: Path
    manifest: Manifest
    resumed: bool
    begun: bool = False

    @property
    def work(self) -> Path:
        """Scratch space that every worker can reach, removed when the job ends well."""
        return self.path / WORK_FOLDER

    def begin(self, entries: Iterable[str], **details: Any) -> None:
        """Remove what we wrote here before, and mark the folder as an unfinished job."""
        if not (self.resumed or self.begun):
            _remove_ours(self.path)
            self.manifest = replace(self.manifest, entries=dict.fromkeys(entries), details=details)
            self.manifest.write(self.path)
        self.begun = True

    def stage(self, name: str, kind: str, job: str) -> AbstractContextManager["Output"]:
        """Claim a store inside this folder. Files that the user has put there stay."""
        return reclaim(self.path / name, kind, job)

    def finish(
        self,
        receipt: Receipt | None = None,
        sizes: Mapping[str, int | None] | None = None,
        **details: Any,
    ) -> None:
        """Mark the folder complete, noting sizes and a checksum by which to detect damage.

        `receipt` is that of all its files, if they are on the disk and have been read already.
        `sizes` are the bytes of each entry, if those have just been measured.
        """
        if receipt is None:
            names = stored_files(self.path, self.manifest.entries)
            sync(self.path / name for name in names)
            receipt = read_receipt(self.path, names)
        for name in [*self.manifest.entries, self.manifest.file_name]:
            remove_partials(self.path, name)
        sync([self.path, self.path.parent])
        finished = replace(
            self.manifest,
            entries=dict(sizes or {name: self._size(name) for name in self.manifest.entries}),
            details=self.manifest.details | details,
            complete=True,
            checksum=f"{receipt.checksum:x}",
        )
        if not sizes:
            with resumable_if_damaged():
                check_entries(self.path, finished)
        finished.write(self.path)
        self.manifest = finished

    def _size(self, name: str) -> int | None:
        entry = self.path / name
        is_array = self.manifest.file_name != MANIFEST_FILE
        return stored_bytes(entry) if is_array or entry.is_file() else None


@contextmanager
def resumable_if_damaged(damage: type[InputError] = InputError) -> Iterator[None]:
    """Report damage to this job's own files as lost data, which repeating the command mends."""
    try:
        yield
    except damage as error:
        cause, _, _remedy = str(error).rpartition(". ")
        raise LostDataError(cause) from None


@contextmanager
def claim(
    path: Path,
    kind: str,
    job: str,
    overwrite: bool,
    inputs: Sequence[Path] = (),
    beside_others: Sequence[str] | None = None,
) -> Iterator[Output]:
    """Lock a folder for a job that may write there, or refuse.

    job: a fingerprint of the inputs and settings. An unfinished store with the same one resumes.
    inputs: paths that the output must not disturb.
    beside_others: the names that the job writes, if the folder may hold other files too.
    """
    path = path.absolute()
    with explaining_full_disk(path), locked(path):
        output = _admit(path, Manifest(kind, job, {}), overwrite, inputs, beside_others)
        refused = False
        try:
            output.work.mkdir(exist_ok=True)
            yield output
        except InputError:
            refused = True
            raise
        finally:
            if output.manifest.complete or (refused and not (output.resumed or output.begun)):
                shutil.rmtree(output.work, ignore_errors=True)


def reclaim(path: Path, kind: str, job: str) -> AbstractContextManager[Output]:
    """Claim a store that is a part of a claimed folder, in whatever state an attempt left it."""
    try:
        find_manifest(path)
    except InputError:
        (path / Manifest(kind, job, {}).file_name).unlink()
    return claim(path, kind, job, overwrite=True, beside_others=())


def check_replaceable(file: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse to write a single file over something, or into an input."""
    if any(file.resolve().is_relative_to(source.resolve()) for source in inputs):
        raise InputError(f"{file} is, or lies in, an input. Choose another --out.")
    if file.is_dir() or (file.exists() and not overwrite):
        remedy = "" if file.is_dir() else ", or pass --overwrite"
        raise InputError(f"{file} exists already. Choose another --out{remedy}.")


@contextmanager
def replacing(file: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `file` only once it is whole."""
    with explaining_full_disk(file):
        with _refusing_unwritable(file.parent):
            file.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=file.parent).close()
        with whole_file(file) as partial:
            yield partial


@contextmanager
def _refusing_unwritable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_SPACE:
            raise
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(
            f"Cannot write the folder {folder}: {cause}. Choose another --out."
        ) from None


@contextmanager
def locked(folder: Path, keep: bool = True) -> Iterator[None]:
    """Make and lock a folder. If it ends empty it is removed, unless it existed and `keep`."""
    stays = keep and folder.exists()
    with _refusing_unwritable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        lock = _lock(folder)
    try:
        yield
    finally:
        (folder / _LOCK_FILE).unlink(missing_ok=True)
        os.close(lock)
        if not stays:
            with suppress(OSError):
                folder.rmdir()


def _admit(
    path: Path,
    requested: Manifest,
    overwrite: bool,
    inputs: Sequence[Path],
    beside_others: Sequence[str] | None,
) -> Output:
    """Decide whether a job may write in a folder, and whether it resumes there."""
    existing = find_manifest(path)
    our_entries = [*existing.entries, existing.file_name] if existing else []
    foreign = {entry.name for entry in path.iterdir() if not entry.name.startswith(".")} - set(
        our_entries
    )
    if beside_others is not None:
        foreign &= {*beside_others, MANIFEST_FILE}
    elif existing:
        foreign = set()
    # As text, since a catalogue may have thousands of files.
    ours = tuple(f"{(path / name).resolve()}{os.sep}" for name in [*our_entries, WORK_FOLDER])
    resolved = f"{path.resolve()}{os.sep}"
    for source in real_paths(inputs):
        is_inside = f"{source}{os.sep}".startswith(ours)
        if is_inside or (resolved.startswith(source + os.sep) and find_manifest(Path(source))):
            raise InputError(f"The output {path} would disturb the input {source}. Change --out.")
    if foreign:
        raise InputError(
            f"{path} exists and holds '{min(foreign)}', which cdesb did not write there and "
            "will not replace. Choose another --out."
        )
    # The same job resumes even under --overwrite, or a requeued batch script would start afresh.
    if (
        existing
        and existing.job
        and not existing.complete
        and (existing.kind, existing.job) == (requested.kind, requested.job)
    ):
        log.info("Resuming %s", path)
        return Output(path, existing, resumed=True)
    if existing is None or overwrite:
        return Output(path, requested, resumed=False)
    if existing.complete:
        raise InputError(f"{path} exists already. Choose another --out, or pass --overwrite.")
    raise InputError(
        f"{path} holds an unfinished job whose inputs, model or settings differ from these, "
        "so it cannot be resumed. Repeat the first command, or pass --overwrite."
    )


def _lock(folder: Path) -> int:
    """Take a lock that the system releases when this process ends, however it ends."""
    path = folder / _LOCK_FILE
    while True:
        lock = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise InputError(
                f"Another cdesb is writing {folder}. Wait for it, or choose another --out."
            ) from None
        except OSError:
            log.warning("This file system has no locks: do not start a second job on %s.", folder)
        with suppress(FileNotFoundError):
            # The last holder may have removed the file between our opening and locking it.
            if os.path.samestat(os.fstat(lock), path.stat()):
                return lock
        os.close(lock)


def _remove_ours(folder: Path) -> None:
    """Remove what a folder's manifest lists, and leave everything else."""
    manifest = find_manifest(folder)
    if manifest is None:
        return
    # Should we be killed halfway, what is left must pass neither as complete nor as resumable.
    replace(manifest, complete=False, job="").write(folder)
    for entry in (child for child in folder.iterdir() if child.name in manifest.entries):
        if entry.is_symlink() or entry.is_file():
            entry.unlink()
        elif manifest.file_name != MANIFEST_FILE:
            shutil.rmtree(entry)  # a Zarr array
        else:
            _remove_ours(entry)
            shutil.rmtree(entry / WORK_FOLDER, ignore_errors=True)
            with suppress(OSError):
                entry.rmdir()
    (folder / manifest.file_name).unlink()


@contextmanager
def replacing_folder(folder: Path, check: Callable[[], None]) -> Iterator[Path]:
    """Yield an empty folder to fill, which then takes the place of `folder`.

    `check` raises if what is there may not be replaced. It is asked again just before that.
    """
    check()
    folder = folder.resolve()
    work = folder.with_name(f".{folder.name[:50]}.writing")
    new = work / "new" / folder.name
    old = work / "old"

    def clear() -> None:
        for part in (new.parent, old):
            shutil.rmtree(part, ignore_errors=True)

    with explaining_full_disk(folder), locked(work, keep=False):
        clear()  # what a killed writer left
        try:
            new.mkdir(parents=True)
            yield new
            sync([*new.rglob("*"), new])
            check()
            if folder.exists():
                folder.rename(old)
            new.rename(folder)
            sync([folder.parent])
        finally:
            if old.exists() and not folder.exists():
                old.rename(folder)
            clear()
