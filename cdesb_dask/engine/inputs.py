"""A user's catalogue, opened and understood, but not yet read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from cdesb_dask.engine.census import Catalog
from cdesb_dask.engine.ingest import staged
from cdesb_dask.errors import InputError
from cdesb_dask.executor import Executor
from cdesb_dask.io.catalogs import is_catalog_store, remembered_columns
from cdesb_dask.io.columns import ColumnOptions, Columns, choose_columns, match_columns
from cdesb_dask.io.columns.bands import band_labels
from cdesb_dask.io.manifest import fingerprint
from cdesb_dask.io.tables import Table
from cdesb_dask.io.tables.table import hint
from cdesb_dask.io.where import Where
from cdesb_dask.settings import FitSettings

log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Input:
    """`others` names the columns that are needed beyond `columns`."""

    table: Table
    columns: Columns
    others: tuple[str, ...] = ()

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.table.fingerprint, self.columns.to_json())

    def announced(self) -> "Input":
        log.info("%s: %s rows", self.table.name, f"{self.table.n_rows:,}")
        for line in self.columns.describe():
            log.info("  %s", line)
        return self

    def stage(self, path: Path, chunk_rows: int | None, executor: Executor) -> Catalog:
        names = list(dict.fromkeys([*self.columns.names, *self.others]))
        table = staged(self.table, names, path, chunk_rows, executor)
        return Catalog(self.table.name, table, self.columns, chunk_rows)


def labeled_input(table: Table, options: ColumnOptions, settings: FitSettings) -> Input:
    # Columns to keep are meant for the result, so the labeled catalogue need not have them.
    options = replace(options, keep=tuple(name for name in options.keep if name in table.columns))
    with _mentioning_ingest(table):
        if stored := remembered_columns(table):
            options = _inherited(options, stored, table)
        columns = choose_columns(table, options, labeled=True)
        others = list(Where(settings.where, table.columns).names) if settings.where else []
        if name := settings.weight_column:
            if name not in table.columns:
                raise InputError(
                    f"{table.name} has no column '{name}'. {hint(name, table.columns)}"
                )
            if table.columns[name].kind not in "fiu":
                raise InputError(f"'{name}' in {table.name} is not numeric. Check --weight-column.")
            others.append(name)
    return Input(table, columns, tuple(others)).announced()


def unlabeled_input(table: Table, options: ColumnOptions, likes: list[Columns]) -> Input:
    """Match the table to the first of `likes`, helped by what is known of its columns already."""
    like, stored = likes[0], remembered_columns(table)
    seen = [known for known in likes[1:] if set(known.values) <= set(table.columns)]
    if stored:
        options = replace(options, keep=options.keep or stored.keep)
    if earlier := stored or next(iter(seen), None):
        if set(like.bands) < set(earlier.bands) and not (options.bands or options.features):
            earlier = earlier.select([earlier.bands.index(band) for band in like.bands])
        is_other_set = set(like.bands) != set(earlier.bands) and set(like.bands) & set(
            earlier.bands
        )
        if options.bands or options.features or not is_other_set:
            options = _inherited(options, earlier, table)
    with _mentioning_ingest(table):
        columns = match_columns(table, like, replace(options, redshift=None, reference_band=None))
    for band, column, label in zip(
        like.bands, columns.values, band_labels(columns.values), strict=True
    ):
        if like.kind != "feature" and label != band and label in like.bands:
            log.warning("%s looks like the band %s, but is taken as %s.", column, label, band)
    return Input(table, columns).announced()


def _inherited(options: ColumnOptions, earlier: Columns, table: Table) -> ColumnOptions:
    """Fill the options that were not given from an earlier choice among the same columns."""
    known = replace(earlier.as_options(), keep=())
    asked = options.bands or options.features
    if asked and options.bands and known.bands and set(asked) <= set(earlier.values):
        errors = [earlier.errors[earlier.values.index(b)] for b in asked if earlier.errors]
        known = replace(known, errors=tuple(errors), reference_band=None)
    elif asked:
        markers = {name: getattr(known, name) for name in ("not_detected", "not_observed")}
        known = ColumnOptions(redshift=known.redshift, id=known.id, **markers)
    if known.id not in table.columns:
        known = replace(known, id=None)
    if not set(known.errors or ()) <= set(table.columns):
        known = replace(known, errors=None)
    if table.units.get(earlier.values[0]) and not is_catalog_store(table):
        known = replace(known, kind=None, zero_point=None)  # another file, with a unit of its own
    given = {name: value for name, value in asdict(options).items() if value not in (None, ())}
    return replace(known, **given)


@contextmanager
def _mentioning_ingest(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not remembered_columns(table):
            raise
        remedy = "A store has only the columns chosen at ingest; --keep there adds others."
        raise InputError(f"{error} {remedy}") from None
