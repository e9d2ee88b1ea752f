"""A job's input catalogue: choosing its columns, and checking its rows before any other work."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.catalogs.census import Census
from cdesb_dask.catalogs.columns import Columns, blank_warnings, choose_columns, match_columns
from cdesb_dask.catalogs.columns.positions import Positions
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.where import Where
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import READING_SECONDS, Executor, block_seconds, row_blocks
from cdesb_dask.options.columns import NONE, ColumnSettings
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.record import SettingsRecord
from cdesb_dask.stores.catalogs import is_catalog_store, remembered_columns
from cdesb_dask.stores.manifest import fingerprint
from cdesb_dask.stores.shards import MAX_SHARD_ROWS

log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Catalog:
    """A table, and the meaning of its columns.

    Attributes
    ----------
    name
        The name by which the user knows the catalogue.
    table
        The user's files at first. `ingest.stage` may put a copy that is quicker in their place.
    columns
        The photometry, the redshift, the id and the columns to keep.
    chunk_rows
        The number of rows that one task reads, or None for the default.
    cut
        The cut of --unlabeled-where, which selects the rows that a fit is for.
    other_columns
        Columns that are needed beyond `columns`, such as those that a cut names.
    """

    name: str
    table: Table
    columns: Columns
    chunk_rows: int | None = None
    cut: Where | None = None
    other_columns: tuple[str, ...] = ()

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.table.fingerprint, self.columns.to_json())

    @property
    def chunks(self) -> list[slice]:
        return row_blocks(self.table.n_rows, self.chunk_rows or MAX_SHARD_ROWS)

    @property
    def chunk_seconds(self) -> float:
        """Roughly how long it takes to read a chunk."""
        return block_seconds(self.chunks, READING_SECONDS)

    def find_positions(self) -> Positions | None:
        return Positions.find(self.table, self.columns.positions)

    def read(self, names: Iterable[str], rows: slice) -> dict[str, np.ndarray]:
        return self.table.read(names, rows.start, rows.stop)

    def photometry(self, rows: slice) -> Photometry:
        return self.columns.photometry(self.read(self.columns.photometry_names, rows))

    def passes_cut(self, rows: slice) -> np.ndarray:
        """Return (rows,) booleans, which are all true if there is no cut."""
        if self.cut is None:
            return np.ones(rows.stop - rows.start, bool)
        return self.cut.mask(self.read(self.cut.names, rows))

    def with_cut(self, expression: str | None) -> "Catalog":
        if not expression:
            return self
        cut = Where.on(self.table, expression, "--unlabeled-where")
        return replace(self, cut=cut, other_columns=(*self.other_columns, *cut.names))

    def with_fitted_cut(self, settings: SettingsRecord) -> "Catalog":
        """Apply the cut of a model's fit, or warn if this catalogue lacks the columns for it."""
        expression = settings.get("unlabeled_where")
        try:
            return self.with_cut(expression)
        except InputError:
            log.warning(
                "The model is for galaxies with %s, which cannot be checked in %s. Make that cut "
                "yourself: the flags do not speak for other galaxies.",
                expression,
                self.name,
            )
            return self

    def keeping(self, column: str) -> "Catalog":
        """Return the catalogue with one more column to copy into its result."""
        keep = tuple(dict.fromkeys([*self.columns.keep, column]))
        return replace(self, columns=replace(self.columns, keep=keep))


def columns_of(table: Table, options: ColumnSettings, *, labeled: bool | None) -> Columns:
    """Choose a table's columns by the options, by what its store remembers, and by their names."""
    with mentioning_ingest(table):
        if remembered := remembered_columns(table):
            options = _inherited(options, remembered, table)
        return choose_columns(table, options, labeled=labeled, earlier=remembered)


def unlabeled_input(table: Table, options: ColumnSettings, fitted: Sequence[Columns]) -> Catalog:
    """Find in a table the columns that correspond to those of a labeled catalogue.

    `fitted` holds the labeled catalogue's columns and, for a finished model, the unlabeled
    catalogue's too. An option that was not given is taken from what the table's store remembers,
    or else from the fit's unlabeled catalogue, if this table has the same columns.
    """
    labeled, *unlabeled = fitted
    remembered = remembered_columns(table)
    familiar = [columns for columns in unlabeled if _has_all(table, columns.values)]
    if remembered:
        options = options.but(keep=options.keep or remembered.keep)

    # Under names that are new to a model, a catalogue is corrected for extinction as the model's
    # unlabeled catalogue was.
    has_new_names = not (familiar or labeled.extinction or _has_all(table, labeled.values))
    precedents = [remembered, *(unlabeled if has_new_names else familiar)]
    corrected = next((columns for columns in precedents if columns and columns.extinction), None)
    if familiar and not (corrected or options.extinction or options.extinction_coefficients):
        options = options.but(extinction=NONE)  # as such a catalogue was read in the fit

    names_extra_features = bool(options.extra_features)
    if earlier := remembered or next(iter(familiar), None):
        options = _inherited_for_bands(options, earlier, labeled.bands, table)
    if not names_extra_features:
        extra_features = _known_extra_features(table, [*familiar, remembered], len(labeled.further))
        options = options.but(extra_features=extra_features)

    with mentioning_ingest(table):
        options = options.but(redshift=None, reference_band=None)
        matched = match_columns(table, labeled, options, corrected)
    is_as_in_fit = any(
        columns.values == matched.values and columns.extinction == matched.extinction
        for columns in familiar
    )
    if is_as_in_fit:
        matched = replace(matched, warnings=())  # the fit has given them already
    catalog = Catalog(table.name, table, matched)
    announce_columns(catalog)
    return catalog


def _has_all(table: Table, names: Iterable[str]) -> bool:
    return set(names) <= set(table.columns)


def _known_extra_features(
    table: Table, earlier_choices: Sequence[Columns | None], count: int
) -> tuple[str, ...] | None:
    """Return the first earlier choice of `count` extra features that this table has."""
    for columns in earlier_choices:
        if columns and len(columns.further) == count and _has_all(table, columns.further):
            return columns.further
    return None


def _inherited_for_bands(
    options: ColumnSettings, earlier: Columns, bands: Sequence[str], table: Table
) -> ColumnSettings:
    """Inherit from an earlier choice, as far as that suits the `bands` that are wanted now."""
    if options.bands or options.features:
        return _inherited(options, earlier, table)
    if set(bands) < set(earlier.bands):
        earlier = earlier.select([earlier.bands.index(band) for band in bands])
    # Labels that have nothing in common may be other names for the same bands.
    if set(bands) == set(earlier.bands) or set(bands).isdisjoint(earlier.bands):
        return _inherited(options, earlier, table)
    return options


def _inherited(options: ColumnSettings, earlier: Columns, table: Table) -> ColumnSettings:
    """Fill the options that were not given from an earlier choice among the same columns."""
    inherited = earlier.as_options().but(keep=(), extinction=None, extinction_coefficients=None)
    if options.bands and inherited.bands and set(options.bands) <= set(earlier.values):
        # The user has picked some of the earlier bands, and each keeps its error column.
        errors = inherited.errors
        if errors:
            errors = tuple(errors[earlier.values.index(band)] for band in options.bands)
        inherited = inherited.but(errors=errors, reference_band=None)
    elif options.bands or options.features:
        # The user has named other photometry, so only what does not depend on it carries over.
        inherited = ColumnSettings(
            redshift=inherited.redshift,
            id=inherited.id,
            positions=inherited.positions,
            not_detected=inherited.not_detected,
            not_observed=inherited.not_observed,
            extra_features=earlier.further if options.bands else None,
        )
    if inherited.id not in table.columns:
        inherited = inherited.but(id=None)
    if not _has_all(table, (inherited.positions or ())[:2]):
        inherited = inherited.but(positions=None)
    if not _has_all(table, inherited.errors or ()):
        inherited = inherited.but(errors=None)
    if table.units.get(earlier.values[0]) and not is_catalog_store(table):
        inherited = inherited.but(kind=None, zero_point=None)  # this file states its own unit
    given = {name: value for name, value in vars(options).items() if value not in (None, ())}
    return inherited.but(**given)


@contextmanager
def mentioning_ingest(table: Table) -> Iterator[None]:
    """If the table is an ingested store, add to an error that `ingest` drops columns."""
    try:
        yield
    except InputError as error:
        if not remembered_columns(table):
            raise
        remedy = "A store has only the columns chosen at ingest; --keep there adds others."
        raise InputError(f"{error} {remedy}") from None


def announce_columns(catalog: Catalog) -> None:
    """Log which columns were chosen, and any doubt about the choice."""
    log.info("%s: %s rows", catalog.name, f"{catalog.table.n_rows:,}")
    for line in catalog.columns.describe():
        log.info("  %s", line)
    for warning in catalog.columns.warnings:
        log.warning("%s: %s", catalog.name, warning)


def take_census(catalog: Catalog, executor: Executor) -> Census:
    """Read the whole catalogue once, and count what is missing from it."""
    return executor.sum(
        Census.of_rows, catalog, catalog.chunks, "Checking the rows", catalog.chunk_seconds
    )


def announce(census: Census, catalog: Catalog) -> None:
    """Log the census's counts of missing values, and warn of what could spoil a result."""
    name = catalog.name
    bands = catalog.columns.bands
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
    if census.n_unusable:
        log.warning("%s: %s rows have too few measurements to use.", name, f"{census.n_unusable:,}")
    for warning in census.id_warnings:
        log.warning("%s: %s", name, warning)
    if not census.id_warnings and census.has_repeated_ids:
        log.warning("%s: some ids are repeated. Join results by row position instead.", name)
