"""A user's catalogue, opened and understood, but not yet read."""

import logging
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from cdesb_dask.engine.census import Catalog
from cdesb_dask.engine.ingest import staged
from cdesb_dask.errors import InputError
from cdesb_dask.executor import Executor
from cdesb_dask.io.catalogs import remembered_columns
from cdesb_dask.io.columns import ColumnOptions, Columns, choose_columns, match_columns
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
    columns = choose_columns(table, _with_remembered(options, table), labeled=True)
    others = list(Where(settings.where, table.columns).names) if settings.where else []
    if name := settings.weight_column:
        if name not in table.columns:
            raise InputError(f"{table.name} has no column '{name}'. {hint(name, table.columns)}")
        if table.columns[name].kind not in "fiu":
            raise InputError(f"'{name}' in {table.name} is not numeric. Check --weight-column.")
        others.append(name)
    return Input(table, columns, tuple(others)).announced()


def unlabeled_input(table: Table, options: ColumnOptions, likes: list[Columns]) -> Input:
    """Match the table to the first of `likes`, helped by names that it shares with the others."""
    like, stored = likes[0], remembered_columns(table)
    known = [*([stored] if stored else []), *likes[1:]]
    same = [c for c in known if c.bands == like.bands and set(c.names) <= set(table.columns)]
    unnamed = stored is not None and len(stored.bands) == len(like.bands)
    if same and not (options.bands or options.features):
        options = _filled(options, replace(same[0].as_options(), keep=()))
    elif stored and unnamed and not set(stored.bands) & set(like.bands):
        options = _with_remembered(options, table)
    if stored:
        options = _filled(options, ColumnOptions(id=stored.id, keep=stored.keep))
    return Input(table, match_columns(table, like, replace(options, redshift=None))).announced()


def _with_remembered(options: ColumnOptions, table: Table) -> ColumnOptions:
    """Fill the options that were not given with the choices made when a store was ingested."""
    stored = remembered_columns(table)
    if stored is None:
        return options
    if options.bands or options.features:
        return _filled(options, ColumnOptions(id=stored.id, redshift=stored.redshift))
    return _filled(options, stored.as_options())


def _filled(options: ColumnOptions, defaults: ColumnOptions) -> ColumnOptions:
    given = {name: value for name, value in asdict(options).items() if value not in (None, ())}
    return replace(defaults, **given)
