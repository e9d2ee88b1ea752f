"""The journal of an unfinished store: one small file for each shard that is on the disk.

A worker adds the file itself, as soon as it has written the shard. So a job resumes shard by shard,
however many shards a task had, and the driver need not hear of each.
"""

import json
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from cdesb_dask.stores.disk import Receipt, partial_file
from cdesb_dask.stores.manifest import WORK_FOLDER


@dataclass(frozen=True)
class Written:
    """Some shards that are on the disk, with what their tasks have counted. These add up."""

    receipt: Receipt = Receipt()  # noqa: RUF009  # it is frozen
    counts: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: "Written") -> "Written":
        counts = Counter(self.counts)
        counts.update(other.counts)
        return Written(self.receipt + other.receipt, dict(counts))


@dataclass(frozen=True)
class Journal:
    """The entries of the store at `store`, by the first row of each shard."""

    store: Path

    @property
    def folder(self) -> Path:
        return self.store / WORK_FOLDER / "journal"

    def starts(self) -> set[int]:
        names = os.listdir(self.folder) if self.folder.is_dir() else []  # noqa: PTH208  # for speed
        return {int(name) for name in names if name.isdigit()}

    def read(self, start: int) -> Written | None:
        """Return an entry, or None if there is none or a crash has spoilt it."""
        try:
            size, checksum, counts = json.loads((self.folder / str(start)).read_bytes())
        except (FileNotFoundError, ValueError, TypeError):
            return None
        return Written(Receipt(size, checksum), counts)

    def add(self, start: int, written: Written) -> None:
        entry = self.folder / str(start)
        # It is not synced, since an entry that is lost costs only its shard.
        with partial_file(entry) as partial:
            receipt = written.receipt
            partial.write_text(json.dumps([receipt.size, receipt.checksum, written.counts]))
            partial.replace(entry)

    def remove(self, start: int) -> None:
        (self.folder / str(start)).unlink(missing_ok=True)
