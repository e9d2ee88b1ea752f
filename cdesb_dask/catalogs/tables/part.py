"""The table in one file. Each format subclasses `Part`; a `Table` chains parts together."""

import abc
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from cdesb_dask.catalogs.tables.files import file_fingerprint
from cdesb_dask.catalogs.tables.values import dtype_for, plain_dtype
from cdesb_dask.errors import InputError

Batch = dict[str, np.ndarray]
Implied = range | int | str | None

BATCH_ROWS = 1 << 17
MAX_COLUMNS = 20_000
MAX_VECTOR_LENGTH = 1_024

# Source Extractor and KiDS keep their catalogue under these names, beside tables of settings.
_CATALOGUE_NAMES = ("LDAC_OBJECTS", "OBJECTS")


class Part(abc.ABC):
    """A description of a table, small enough to send to workers, that can read its rows.

    columns: the plain columns, in which a stored vector MAG appears as MAG[0], MAG[1], ...
    vector_elements: for each element of a vector, the stored column and the position in it.
    piece_starts: the rows at which reading can start cheaply, or None if that is any row.
    why_text: for a column that is read as text, the place of its first value that is no number.
    masks: for a stored column, the stored column that is true where it is missing.
    implied: columns that are not stored: a range, or one value for all rows (None if missing).
    unreadable: the columns that are left out, such as nested or ragged ones.
    is_addressable: whether a task can read any range of a few columns about as fast as from a copy.
    is_chosen: whether --table picked this table in its file.
    may_be_partition: whether the format keeps columns in the names of folders.
    needs_scan: whether its rows and columns are known only after `text.scan_text`.
    """

    is_addressable = False
    is_chosen = False
    may_be_partition = False
    needs_scan = False

    def __init__(self, path: Path | None, name: str = "") -> None:
        self.path = path
        self.name = name or str(path)
        self.fingerprint = file_fingerprint(path) if path and path.is_file() else ""
        self.n_rows = 0
        self.piece_starts: Sequence[int] | None = None
        self.columns: dict[str, np.dtype] = {}
        self.vector_elements: dict[str, tuple[str, int]] = {}
        self.units: dict[str, str] = {}
        self.why_text: dict[str, str] = {}
        self.masks: dict[str, str] = {}
        self.implied: dict[str, Implied] = {}
        self.unreadable: list[str] = []
        self.notes: list[str] = []

    @abc.abstractmethod
    def stored_batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        """Yield rows start..stop of stored columns, as (n,) or (n, k) arrays, masked or not."""

    def batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        """Yield rows start..stop of stored columns under their masks, and of implied columns."""
        stored = [name for name in names if name not in self.implied]
        masks = {name: self.masks[name] for name in stored if name in self.masks}
        if stored:
            batches = self.stored_batches([*stored, *masks.values()], start, stop)
        else:
            # Only implied columns are wanted, so a placeholder gives each batch its length.
            batches = ({"": np.empty(rows.stop - rows.start)} for rows in batch_slices(start, stop))
        for batch in batches:
            rows = slice(start, start + len(next(iter(batch.values()))))
            for name, mask in masks.items():
                batch[name] = np.ma.array(batch[name], mask=batch[mask])
            for name in self.implied.keys() & names:
                batch[name] = _implied_values(self.implied[name], rows)
            start = rows.stop
            yield batch

    def declare(
        self, name: str, dtype: np.dtype | None, shape: Sequence[int] = (), unit: object = None
    ) -> None:
        """Add a stored column, each of whose rows has `shape`. Without a dtype it is left out."""
        plain = None if dtype is None else plain_dtype(dtype)
        length = math.prod(shape)
        if plain is None or not 0 < length <= MAX_VECTOR_LENGTH:
            self.unreadable.append(name)
            return
        for position in range(length):
            column = name if length == 1 else f"{name}[{position}]"
            if column in self.columns:
                raise InputError(f"{self.name} has two columns named {column!r}. Rename one.")
            self.columns[column] = plain
            if shape:
                self.vector_elements[column] = (name, position)
        check_column_count(self.name, len(self.columns))
        self.set_unit(name, unit)

    def imply(self, name: str, dtype: np.dtype, values: Implied) -> None:
        """Add a column that is not stored, such as a partition's key or a pandas range index."""
        self.declare(name, dtype)
        self.implied[name] = values

    def set_unit(self, name: str, unit: object) -> None:
        if unit is not None and (text := str(unit).strip()):
            self.units |= dict.fromkeys(self._plain_columns(name), text)

    def forget(self, name: str) -> None:
        for column in self._plain_columns(name):
            for description in (self.columns, self.vector_elements, self.units):
                description.pop(column, None)

    def apply_masks(self, masks: Mapping[str, str]) -> None:
        """Hide boolean columns and use them as masks. `masks` maps a column to its mask."""
        for name, mask in masks.items():
            kinds = [self.columns[column].kind for column in self._plain_columns(mask)]
            if kinds and kinds == ["b"] * len(self._plain_columns(name)):
                self.masks[name] = mask
                self.forget(mask)
        self.settle_nulls(self.masks)

    def settle_nulls(self, names: Iterable[str]) -> None:
        """Widen the dtype of those of these integer or boolean columns that have missing values.

        Many columns declare a null that they never use, so the rows must be read to tell.
        """
        samples: dict[str, list[np.ndarray]] = {
            name: []
            for name in names
            if any(self.columns[column].kind in "iub" for column in self._plain_columns(name))
        }
        if not (samples and self.n_rows):
            return
        for batch in self.batches(list(samples), 0, self.n_rows):
            for name, sample in samples.items():
                # The two extremes and one null, if there is any, stand for the batch.
                values = batch[name].ravel()
                first_null = np.ma.getmaskarray(values).argmax()
                sample.append(values[[values.argmin(), values.argmax(), first_null]])
        for name, sample in samples.items():
            columns = self._plain_columns(name)
            self.columns |= dict.fromkeys(columns, dtype_for(self.columns[columns[0]], sample))

    def choose_table(self, rows_by_name: Mapping[str, int], wanted: str | None) -> str:
        """Pick one of the tables in a file: the `wanted` one, or else the only plausible one.

        A file with one table ignores a `wanted` that it lacks: it may be for the other catalogue.
        """
        if not rows_by_name:
            raise InputError(f"{self.name} holds no table. Give a catalogue file.")
        listing = listed(f"{name} ({rows:,} rows)" for name, rows in rows_by_name.items())
        for name in sorted(rows_by_name, key=lambda name: name != wanted):
            if wanted is not None and name.strip("/").lower() == wanted.strip("/").lower():
                self.is_chosen = True
                return name
        if len(rows_by_name) == 1:
            return next(iter(rows_by_name))
        if wanted is not None:
            raise InputError(
                f"{self.name} has no table {wanted!r}. Set --table to one of: {listing}."
            )
        plausible = [name for name in rows_by_name if name in _CATALOGUE_NAMES] or [
            name for name, rows in rows_by_name.items() if rows > 1
        ]
        if len(plausible) != 1:
            raise InputError(
                f"{self.name} holds several tables: {listing}. Choose one with --table."
            )
        self.notes.append(f"Of several tables, {plausible[0]} is read; --table picks another.")
        return plausible[0]

    def _plain_columns(self, name: str) -> list[str]:
        """Return the columns that a stored one appears as."""
        if name in self.columns:
            return [name]
        elements = (f"{name}[{position}]" for position in itertools.count())
        return list(itertools.takewhile(self.vector_elements.__contains__, elements))


def _implied_values(values: Implied, rows: slice) -> np.ndarray:
    if isinstance(values, range):
        return values.start + values.step * np.arange(rows.start, rows.stop)
    constant = np.full(rows.stop - rows.start, 0 if values is None else values)
    return np.ma.array(constant, mask=values is None)


def check_column_count(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has more than {MAX_COLUMNS:,} columns, which is the limit. "
            "Save the columns that you need, one galaxy a row."
        )


def batch_slices(start: int, stop: int, rows: int = BATCH_ROWS) -> Iterator[slice]:
    """Cut start..stop at multiples of `rows`, where a store's chunks are likely to end too."""
    for edge in range(start - start % rows, stop, rows):
        yield slice(max(edge, start), min(edge + rows, stop))


def listed(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, and cut a long list short."""
    every = list(names)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest
