"""A first pass over a catalogue: what is missing or may be a blank, and whether ids are sound."""

import logging
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdesb_dask.catalogs.columns import Columns, blank_warnings, id_warnings
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.where import Where
from cdesb_dask.numerics.executor import SERIAL, Executor, row_blocks
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.photometry.features import usable_rows
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.stores.shards import MAX_SHARD_ROWS

_COMPARED_IDS = 1_000_000  # across chunks; beyond this, a sample of the id values is compared
_INSPECTED_ROWS = 50_000
_FEWEST_TASKS, _MOST_CHUNKS = 16, 8  # a task of one chunk costs the scheduler as much as its worker
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Catalog:
    """A stored table, the meaning of its columns, and the name by which the user knows it."""

    name: str
    table: Table
    columns: Columns
    chunk_rows: int | None = None
    cut: Where | None = None  # the rows that a fit is for

    @property
    def chunks(self) -> list[slice]:
        return row_blocks(self.table.n_rows, self.chunk_rows or MAX_SHARD_ROWS)

    def read(self, names: Any, rows: slice) -> dict[str, np.ndarray]:
        return self.table.read(names, rows.start, rows.stop)

    def photometry(self, rows: slice) -> Photometry:
        return self.columns.photometry(self.read(self.columns.photometry_names, rows))

    def passes_cut(self, rows: slice) -> np.ndarray:
        if self.cut is None:
            return np.ones(rows.stop - rows.start, bool)
        return self.cut.mask(self.read(self.cut.names, rows))


@dataclass(frozen=True)
class Census:
    """Counts of rows; those of missing values are (bands,). `id_keys` stand for compared ids.

    further_missing: (further features,) counts.
    sample: seeded rows of the stored columns, in which to look for blanks.
    """

    n_rows: int
    n_usable: int
    not_detected: np.ndarray
    not_observed: np.ndarray
    id_keys: np.ndarray
    id_warnings: tuple[str, ...]
    further_missing: np.ndarray
    sample: dict[str, np.ndarray]

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_rows + other.n_rows,
            self.n_usable + other.n_usable,
            self.not_detected + other.not_detected,
            self.not_observed + other.not_observed,
            np.r_[self.id_keys, other.id_keys],
            self.id_warnings or other.id_warnings,
            self.further_missing + other.further_missing,
            {name: np.r_[values, other.sample[name]] for name, values in self.sample.items()},
        )

    @property
    def absent(self) -> np.ndarray:
        """Which bands have not one measurement."""
        return self.not_detected + self.not_observed == self.n_rows

    def record(self, catalog: Catalog) -> dict[str, Any]:
        bands = catalog.columns.bands
        return {
            "name": catalog.name,
            "fingerprint": catalog.table.fingerprint,
            "rows": self.n_rows,
            "unusable": self.n_rows - self.n_usable,
            "not_detected": dict(zip(bands, self.not_detected.tolist(), strict=True)),
            "not_observed": dict(zip(bands, self.not_observed.tolist(), strict=True)),
        }


def take_census(catalog: Catalog, executor: Executor) -> Census:
    chunks = catalog.chunks
    size = int(np.clip(len(chunks) // _FEWEST_TASKS, 1, _MOST_CHUNKS))
    runs = [chunks[some] for some in row_blocks(len(chunks), size)]
    return executor.sum(_count_all, catalog, runs, "Checking the rows")


def announce(census: Census, catalog: Catalog) -> None:
    bands, name = catalog.columns.bands, catalog.name
    for state, counts in (("detected", census.not_detected), ("observed", census.not_observed)):
        listed = [f"{band} {count:,}" for band, count in zip(bands, counts, strict=True) if count]
        if listed:
            log.info("%s: not %s in %s", name, state, ", ".join(listed))
    for feature, count in zip(catalog.columns.further, census.further_missing, strict=True):
        if count:
            log.info("%s: %s is missing in %s rows", name, feature, f"{count:,}")
    if catalog.columns.kind != "feature":
        for warning in blank_warnings(catalog.columns, census.sample):
            log.warning("%s: %s", name, warning)
    for band in np.array(bands)[census.absent]:
        log.warning("%s: the band %s is absent throughout.", name, band)
    if n_unusable := census.n_rows - census.n_usable:
        log.warning("%s: %s rows have too few measurements to use.", name, f"{n_unusable:,}")
    for warning in census.id_warnings:
        log.warning("%s: %s", name, warning)
    keys = np.sort(census.id_keys)
    if not census.id_warnings and (keys[1:] == keys[:-1]).any():
        log.warning("%s: some ids are repeated. Join results by row position instead.", name)


def _count_all(catalog: Catalog, chunks: list[slice]) -> Census:
    return SERIAL.sum(_count, catalog, chunks)


def _count(catalog: Catalog, rows: slice) -> Census:
    columns, id_column = catalog.columns, catalog.columns.id
    batch = catalog.read(columns.photometry_names, rows)
    photometry = columns.photometry(batch)
    draws = row_uniform(0, "blanks", np.arange(rows.start, rows.stop))
    drawn = np.flatnonzero(draws < _INSPECTED_ROWS / catalog.table.n_rows)
    ids = np.empty(0, int) if id_column is None else catalog.read([id_column], rows)[id_column]
    keys = _as_integers(ids)
    flawed = photometry[np.flatnonzero(~np.isfinite(photometry.values.sum(axis=1)))]
    return Census(
        len(photometry),
        len(photometry) - int((~usable_rows(flawed)).sum()),
        flawed.not_detected.sum(axis=0),
        flawed.not_observed.sum(axis=0),
        keys[row_uniform(0, "ids", keys) < _COMPARED_IDS / catalog.table.n_rows],
        tuple(id_warnings(ids)) if len(ids) else (),
        photometry.further_missing.sum(axis=0),
        {name: values[drawn] for name, values in batch.items()},
    )


def _as_integers(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind in "iub":
        return ids.astype(np.uint64)
    if ids.dtype.kind == "f":
        return ids.astype(np.float64).view(np.uint64)
    texts = (text.encode() for text in ids)
    return np.array([zlib.crc32(t) << 32 | zlib.crc32(t[::-1]) for t in texts], np.uint64)
