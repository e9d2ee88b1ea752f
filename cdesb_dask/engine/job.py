"""How a job runs and what it keeps, as opposed to what it computes."""

from dataclasses import dataclass
from typing import get_args

from cdesb_dask.errors import InputError
from cdesb_dask.io.results import Storage


@dataclass(frozen=True)
class JobOptions:
    """Each field is the option of the same name."""

    chunk_rows: int | None = None
    storage: Storage = "full"
    table: str | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.chunk_rows is not None and self.chunk_rows < 1:
            raise InputError("--chunk-rows must be 1 or more.")
        if self.storage not in get_args(Storage):
            raise InputError(f"--storage must be one of {', '.join(get_args(Storage))}.")
