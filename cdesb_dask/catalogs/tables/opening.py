"""Open a catalogue: tell each file's format from its content, and check that the files agree."""

import collections
import importlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union, cast

from cdesb_dask.catalogs.tables.files import binary_format, digest, reading
from cdesb_dask.catalogs.tables.part import Part, listed
from cdesb_dask.catalogs.tables.partitioned import add_partition_columns, check_complete
from cdesb_dask.catalogs.tables.sources import find_files
from cdesb_dask.catalogs.tables.table import Table
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import SERIAL, Executor

if TYPE_CHECKING:
    import astropy.table
    import pandas
    import pyarrow
    import xarray

    from cdesb_dask.catalogs.tables.text import TextPart

Source: TypeAlias = Union[
    str,
    os.PathLike[str],
    Sequence[str | os.PathLike[str]],
    Mapping[str, Any],
    "pandas.DataFrame",
    "astropy.table.Table",
    "pyarrow.Table",
    "xarray.Dataset",
    Table,
]

_OPENING_SECONDS = 0.01  # for each file, roughly, on a shared file system
# pandas stores an index without a name only in those files where it is no plain range.
_UNNAMED_INDEX = "__index_level_0__"


def open_table(
    source: Source,
    *,
    executor: Executor = SERIAL,
    part: str | None = None,
    may_be_empty: bool = False,
) -> Table:
    """Open paths, globs, folders or a table in memory as one `Table`.

    `part` picks a FITS extension or an HDF5 group. `executor` reads headers and scans text.
    """
    table = source if isinstance(source, Table) else _open(source, executor, part)
    if not (table.n_rows or may_be_empty):
        raise InputError(f"{table.name} has no rows. Check the query or the program that wrote it.")
    return table


def _open(source: Source, executor: Executor, table_name: str | None) -> Table:
    sources = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(sources, Sequence) or not all(
        isinstance(item, str | os.PathLike) for item in sources
    ):
        from cdesb_dask.catalogs.tables.memory import MemoryPart

        in_memory = MemoryPart.of(source)
        return Table(in_memory.name, [in_memory])
    if not sources:
        raise InputError("No catalogue was given. Give at least one file.")
    name = listed(map(str, sources), 2)
    with reading(name):
        listing = find_files(sources)
    opener = executor if len(listing.files) > 1 else SERIAL
    parts = opener.map(_open_part, table_name, listing.files, "Opening files", _OPENING_SECONDS)
    notes = listing.notes
    if unscanned := [part for part in parts if part.needs_scan]:
        from cdesb_dask.catalogs.tables.text import scan_text

        scan_text(cast("list[TextPart]", unscanned), executor)
    if table_name is not None and not any(part.is_chosen for part in parts):
        notes.append(f"{name} holds a single table, so --table {table_name} does not apply to it.")
    for catalogue in listing.hats:
        check_complete(catalogue, parts)
    if not all(_UNNAMED_INDEX in part.columns for part in parts):
        for part in parts:
            part.forget(_UNNAMED_INDEX)
    parts = _catalogue_parts(parts, notes)
    # HATS folders name a place on the sky. Its own libraries do not make columns of them either.
    if not listing.hats and all(part.may_be_partition for part in parts):
        add_partition_columns(parts, listing.root)
    return Table(name, parts, notes)


def _open_part(wanted: str | None, path: Path) -> Part:
    with reading(path):
        # Each format's libraries are imported only if a file needs them.
        module = "zarr_group" if path.is_dir() else binary_format(path) or "text"
        part = importlib.import_module(f"{__package__}.{module}").open_part(path, wanted)
    if part.is_chosen:
        part.fingerprint = digest(part.fingerprint, wanted)
    return part


def _catalogue_parts(parts: list[Part], notes: list[str]) -> list[Part]:
    """Return the parts that share the catalogue's columns, and add a note on any index file."""
    by_columns: dict[frozenset[str], list[Part]] = collections.defaultdict(list)
    for part in parts:
        by_columns[frozenset(part.columns)].append(part)
    columns = max(by_columns, key=lambda names: sum(part.n_rows for part in by_columns[names]))
    catalogue = by_columns.pop(columns)
    for names, others in by_columns.items():
        odd = others[0]
        # An index has other columns altogether, and at most a row for each file.
        if len(others) < len(catalogue) and odd.n_rows <= len(parts) and not names & columns:
            notes += [
                f"Skipped {part.name}: it has none of the other files' columns." for part in others
            ]
            continue
        lacks, adds = listed(sorted(columns - names), 6), listed(sorted(names - columns), 6)
        difference = []
        if lacks:
            difference.append(f"lacks {lacks}")
        if adds:
            difference.append(f"adds {adds}")
        raise InputError(
            f"{odd.name} has other columns than {catalogue[0].name}: it {' and '.join(difference)}"
            ". Give only the files of one catalogue, with a pattern such as 'folder/part*.fits'."
        )
    return catalogue
