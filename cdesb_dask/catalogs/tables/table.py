"""One catalogue, however many files hold it."""

import bisect
import difflib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cdesb_dask.catalogs.tables.files import digest, reading
from cdesb_dask.catalogs.tables.part import Batch, Part, listed
from cdesb_dask.catalogs.tables.values import as_dtype, common_dtype
from cdesb_dask.errors import InputError


class Table:
    """Rows in a fixed order, read on demand. It can be pickled and sent to workers.

    columns: native-endian dtypes of the (n,) columns. Text is an object array of `str`.
    piece_starts: the rows at which reading can start cheaply, or None if that is any row.
    is_addressable: whether a task can read any range of rows about as fast as from a copy.
    why_text: for a column that is read as text, the place of its first value that is no number.
    notes: what the user should be told about how the files were read.
    """

    def __init__(self, name: str, parts: Sequence[Part], notes: Iterable[str] = ()) -> None:
        self.name = name
        self._parts = [part for part in parts if part.n_rows] or list(parts[:1])
        self._edges = [0, *itertools.accumulate(part.n_rows for part in self._parts)]
        self.n_rows: int = self._edges[-1]
        self.paths: tuple[Path, ...] = tuple(part.path for part in parts if part.path)
        fingerprints = [part.fingerprint for part in parts]
        self.fingerprint: str = fingerprints[0] if len(parts) == 1 else digest(*fingerprints)
        self.columns: dict[str, np.dtype] = {
            column: common_dtype(part.columns[column] for part in self._parts)
            for column in self._parts[0].columns
        }
        self.units: dict[str, str] = {
            column: unit for part in self._parts[::-1] for column, unit in part.units.items()
        }
        self.why_text: dict[str, str] = {
            column: cause for part in self._parts[::-1] for column, cause in part.why_text.items()
        }
        self.notes: tuple[str, ...] = (*notes, *self._notes_of_parts())
        self.piece_starts: Sequence[int] | None = self._piece_starts()
        self.is_addressable: bool = all(part.is_addressable for part in self._parts)
        self._share_descriptions()

    def __repr__(self) -> str:
        return f"<Table {self.name}: {self.n_rows:,} rows, {len(self.columns):,} columns>"

    def batches(
        self, columns: Iterable[str], start: int = 0, stop: int | None = None
    ) -> Iterator[Batch]:
        """Yield rows start..stop of `columns` in order, a bounded number at a time."""
        names = list(dict.fromkeys(columns))
        for name in names:
            if name not in self.columns:
                raise InputError(f"{self.name} has no column {name!r}. {hint(name, self.columns)}")
        stop = self.n_rows if stop is None else min(stop, self.n_rows)
        if start >= stop or not names:
            return
        first = bisect.bisect_right(self._edges, start) - 1
        for index in range(first, bisect.bisect_left(self._edges, stop)):
            part, offset = self._parts[index], self._edges[index]
            rows = max(start - offset, 0), min(stop - offset, part.n_rows)
            yield from self._part_batches(part, names, *rows)

    def read(self, columns: Iterable[str], start: int = 0, stop: int | None = None) -> Batch:
        """Return rows start..stop of `columns`, as (n,) arrays."""
        names = list(columns)
        batches = list(self.batches(names, start, stop))
        if not batches:
            return {name: np.empty(0, self.columns[name]) for name in names}
        if len(batches) == 1:
            return batches[0]
        return {name: np.concatenate([batch[name] for batch in batches]) for name in names}

    def _part_batches(self, part: Part, names: list[str], start: int, stop: int) -> Iterator[Batch]:
        places = {name: part.vector_elements.get(name, (name, None)) for name in names}
        stored_names = list(dict.fromkeys(stored for stored, _ in places.values()))
        with reading(part.name):
            for stored_batch in part.batches(stored_names, start, stop):
                batch = {}
                for name, (stored, position) in places.items():
                    values = stored_batch[stored]
                    if position is not None:
                        values = values.reshape(len(values), -1)[:, position]
                    batch[name] = as_dtype(values, self.columns[name], f"{name} in {part.name}")
                start += len(batch[names[0]])
                yield batch
        if start != stop:
            raise InputError(
                f"{part.name} changed while it was being read, near row {start + 1:,}. "
                "Run again when nothing is writing to it."
            )

    def _piece_starts(self) -> list[int] | None:
        if all(part.piece_starts is None for part in self._parts):
            return None
        return [
            offset + start
            for part, offset in zip(self._parts, self._edges, strict=False)
            for start in part.piece_starts or [0]
        ]

    def _notes_of_parts(self) -> list[str]:
        """Return each distinct note once, since a thousand files may all have the same one."""
        files_by_note: dict[str, list[str]] = {}
        for part in self._parts:
            for note in self._notes_of(part):
                files_by_note.setdefault(note, []).append(Path(part.name).name)
        return [f"{listed(files, 2)}: {note}" for note, files in files_by_note.items()]

    def _notes_of(self, part: Part) -> Iterator[str]:
        yield from part.notes
        if part.unreadable:
            yield f"Nested or ragged columns are left out: {listed(part.unreadable, 5)}."
        unlike = [
            f"{column} ({unit}, not {self.units[column]})"
            for column, unit in part.units.items()
            if unit != self.units[column]
        ]
        if unlike:
            yield f"Units differ from an earlier file's and are not converted: {listed(unlike, 5)}."

    def _share_descriptions(self) -> None:
        """Let parts share what they have in common, which a pickle then holds only once."""
        first = vars(self._parts[0])
        for part in self._parts[1:]:
            for name, value in vars(part).items():
                if self._parts[0].path and isinstance(value, dict) and value == first.get(name):
                    setattr(part, name, first[name])


def hint(name: str, columns: Iterable[str]) -> str:
    """Return a sentence that helps to correct an unknown column name."""
    by_lower = {column.lower(): column for column in columns}
    close = difflib.get_close_matches(name.lower(), by_lower, n=4)
    if close:
        return f"Did you mean {' or '.join(by_lower[match] for match in close)}?"
    return f"Its columns are {listed(by_lower.values(), 30)}."
