"""The census of a catalogue: how many measurements are missing, and whether its ids are sound.

`Census.of_rows` counts one block of rows, and the censuses of blocks add up with `+`. Two checks
look at a sample. Its rows are drawn by their row number or their id, so the sample does not
depend on how the catalogue was cut into blocks.
"""

import zlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cdesb_dask.catalogs.columns import Columns, id_warnings
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.photometry.features import incomplete_rows, usable_rows
from cdesb_dask.record import CatalogRecord

# Both sample sizes are judgements that bound the memory. They decide warnings, and no result.
_COMPARED_IDS = 1_000_000  # ids among which repeats are sought across blocks
_INSPECTED_ROWS = 50_000  # rows in which undeclared markers of missing values are sought


class NamedCatalog(Protocol):
    """A table, the meaning of its columns, and the name by which the user knows it."""

    @property
    def name(self) -> str: ...
    @property
    def table(self) -> Table: ...
    @property
    def columns(self) -> Columns: ...


@dataclass(frozen=True)
class Census:
    """Counts and samples of some or all of a catalogue's rows.

    Attributes
    ----------
    n_rows, n_usable
        The number of rows, and of those that have enough measurements to be predicted.
    not_detected, not_observed
        (bands,) numbers of rows that lack a measurement for this reason.
    id_keys
        (compared ids,) uint64 keys, which are equal wherever the ids are.
    id_warnings
        What is wrong with the ids of the first block that has a fault.
    further_missing
        (extra features,) numbers of rows that lack a value.
    sample
        The stored photometry columns of the inspected rows, by name.
    """

    n_rows: int
    n_usable: int
    not_detected: np.ndarray
    not_observed: np.ndarray
    id_keys: np.ndarray
    id_warnings: tuple[str, ...]
    further_missing: np.ndarray
    sample: dict[str, np.ndarray]

    @staticmethod
    def of_rows(catalog: NamedCatalog, rows: slice) -> "Census":
        """Read a block of a catalogue's rows, and count it."""
        table = catalog.table
        columns = catalog.columns
        id_column = [columns.id] if columns.id else []
        # The kept columns too, so that damage in them shows before any output is replaced.
        names = *columns.photometry_names, *id_column, *columns.keep
        batch = table.read(names, rows.start, rows.stop)
        photometry = columns.photometry(batch)
        # Only the rows with a gap can be unusable, and they are usually few.
        incomplete = photometry[incomplete_rows(photometry)]
        n_unusable = int((~usable_rows(incomplete)).sum())

        draws = row_uniform(0, "blanks", np.arange(rows.start, rows.stop))
        inspected = np.flatnonzero(draws < _INSPECTED_ROWS / table.n_rows)

        ids = batch[columns.id] if columns.id else np.empty(0, int)
        keys = _integer_keys(ids)
        # The draw is keyed on the id itself, so either all of its repeats are compared or none.
        is_compared = row_uniform(0, "ids", keys) < _COMPARED_IDS / table.n_rows

        return Census(
            n_rows=len(photometry),
            n_usable=len(photometry) - n_unusable,
            not_detected=incomplete.not_detected.sum(axis=0),
            not_observed=incomplete.not_observed.sum(axis=0),
            id_keys=keys[is_compared],
            id_warnings=tuple(id_warnings(ids)) if len(ids) else (),
            further_missing=photometry.further_missing.sum(axis=0),
            sample={name: batch[name][inspected] for name in columns.photometry_names},
        )

    def __add__(self, other: "Census") -> "Census":
        return Census(
            n_rows=self.n_rows + other.n_rows,
            n_usable=self.n_usable + other.n_usable,
            not_detected=self.not_detected + other.not_detected,
            not_observed=self.not_observed + other.not_observed,
            id_keys=np.concatenate([self.id_keys, other.id_keys]),
            id_warnings=self.id_warnings or other.id_warnings,
            further_missing=self.further_missing + other.further_missing,
            sample={
                name: np.concatenate([values, other.sample[name]])
                for name, values in self.sample.items()
            },
        )

    @property
    def n_unusable(self) -> int:
        return self.n_rows - self.n_usable

    @property
    def absent(self) -> np.ndarray:
        """(bands,) whether a band has no measurement in any row."""
        return self.not_detected + self.not_observed == self.n_rows

    @property
    def has_repeated_ids(self) -> bool:
        keys = np.sort(self.id_keys)
        return bool((keys[1:] == keys[:-1]).any())

    def record(self, catalog: NamedCatalog) -> CatalogRecord:
        """Return what the record of a fit says of the catalogue that was counted."""
        bands = catalog.columns.bands
        return {
            "name": catalog.name,
            "fingerprint": catalog.table.fingerprint,
            "rows": self.n_rows,
            "unusable": self.n_unusable,
            "not_detected": dict(zip(bands, self.not_detected.tolist(), strict=True)),
            "not_observed": dict(zip(bands, self.not_observed.tolist(), strict=True)),
        }


def _integer_keys(ids: np.ndarray) -> np.ndarray:
    """Return a uint64 for each id: a number's own bits, or a hash of a text."""
    if ids.dtype.kind in "iub":
        return ids.astype(np.uint64)
    if ids.dtype.kind == "f":
        return ids.astype(np.float64).view(np.uint64)
    return np.array([_hash(text.encode()) for text in ids], np.uint64)


def _hash(text: bytes) -> int:
    """Join the checksums of the text forwards and backwards, since 32 bits would collide."""
    return zlib.crc32(text) << 32 | zlib.crc32(text[::-1])
