"""What N(z) and an assessment need of a result, whether it is in a store or in a dataset."""

import abc
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cdesb_dask.catalogs.tables.values import as_dtype
from cdesb_dask.numerics.executor import row_blocks

Piece = dict[str, np.ndarray]  # some rows of a result's variables, by name

_PIECE_ROWS = 16_384  # densities are read in pieces, whose memory can be used again


@dataclass(frozen=True)
class Result(abc.ABC):
    """The rows of a result, read on demand. It can be pickled and sent to workers.

    name: how a message refers to it.
    dtypes: those of the (n,) variables.
    kept: for each column of --keep, the name of its variable.
    inputs: the model and the catalogue that it was predicted from, as far as it knows them.
    identity: a fingerprint, by which an interrupted job recognises it.
    """

    name: str
    z: np.ndarray
    n_rows: int
    shard_rows: int
    dtypes: dict[str, np.dtype]
    has_pdf: bool
    kept: dict[str, str]
    inputs: dict[str, Any]
    identity: str

    @property
    def paths(self) -> list[Path]:
        """What a job's output must not disturb."""
        return []

    @property
    def shards(self) -> list[slice]:
        return row_blocks(self.n_rows, self.shard_rows)

    def column(self, name: str, rows: slice = slice(None), absent: float = np.nan) -> np.ndarray:
        """Return (n,) values, which are all `absent` if there is no such variable."""
        if name not in self.dtypes:
            return np.full(len(range(self.n_rows)[rows]), absent)
        return as_dtype(self._stored_column(name, rows), self.dtypes[name], name)

    def ids(self, rows: slice) -> np.ndarray:
        return self.column("id", rows) if "id" in self.dtypes else np.arange(rows.start, rows.stop)

    def pieces(self, rows: slice, names: Iterable[str]) -> Iterator[Piece]:
        """Yield these (n,) variables and any `pdf`, a few thousand of the `rows` at a time."""
        columns = {
            name: self.ids(rows) if name == "id" else self.column(name, rows) for name in names
        }
        for block in row_blocks(rows.stop - rows.start, _PIECE_ROWS):
            piece = {name: values[block] for name, values in columns.items()}
            if self.has_pdf:
                piece["pdf"] = self.pdf(slice(rows.start + block.start, rows.start + block.stop))
            yield piece

    def check_whole(self) -> None:  # noqa: B027
        """Raise `InputError` if rows that were read may have been those of a lost file."""

    @abc.abstractmethod
    def pdf(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the (n, m) densities of a slice, or of some row numbers, as a new array."""

    @abc.abstractmethod
    def _stored_column(self, name: str, rows: slice) -> np.ndarray: ...
