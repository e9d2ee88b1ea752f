"""Delimited text. One scan counts the rows and settles the types; then any piece can be read."""

import bisect
import collections
import fnmatch
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cdesb_dask.catalogs.tables.files import reading
from cdesb_dask.catalogs.tables.part import Batch, Part
from cdesb_dask.catalogs.tables.text import numbers
from cdesb_dask.catalogs.tables.text.cells import OPEN_QUOTE, BadLine, Rows
from cdesb_dask.catalogs.tables.text.header import Layout, find_layout
from cdesb_dask.catalogs.tables.text.lines import TextFile, with_whole_rows
from cdesb_dask.catalogs.tables.text.numbers import Seen
from cdesb_dask.catalogs.tables.values import TEXT
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import SERIAL, Executor

# Text formats that describe themselves, by astropy's names for them.
_SELF_DESCRIBED = {
    "ecsv": re.compile(r"\A\s*# %ECSV"),
    "votable": re.compile(r"\A\s*<(?s:.*)VOTABLE"),
    "ipac": re.compile(r"\A(\s*\\.*\n)*+\s*\|.*\|\s*\n(\|[ -]*[cdfilr][a-z]*[ -]*)+\|", re.I),
    "cds": re.compile(r"^Byte-by-byte Description", re.MULTILINE | re.I),
}
_DESCRIBED_FILES = re.compile(r"^ *Byte-by-byte Description of file: (.+)", re.MULTILINE | re.I)
# What a scan counts, by the attribute of `Rows` that has the places.
_REMARKS = {
    "skipped": "Comments and rows without any value are skipped",
    "joined": "Rows with a line break in a quoted value are read as one row each",
}


def open_part(path: Path, wanted: str | None) -> Part:
    file = TextFile.detect(path)
    head = next(file.blocks(), "")
    if "\0" in head[:4096]:
        line = head.count("\n", 0, head.index("\0")) + 1
        raise InputError(
            f"{path} is neither text nor a known binary format: line {line} holds zero bytes. "
            "Give the table as Parquet, FITS, HDF5 or CSV, or copy it again if it is one of these."
        )
    for format_name, pattern in _SELF_DESCRIBED.items():
        if pattern.search(head[: 1 << 18]):
            from cdesb_dask.catalogs.tables.whole import WholePart

            return WholePart(path, format_name, wanted)
    if re.match(r"\s*(<!doctype|<html|<\?xml|\[?\s*\{\s*\")", head, re.IGNORECASE):
        raise InputError(
            f"{path} holds HTML, XML or JSON, perhaps the error page of a failed download. "
            "Give the table as Parquet, FITS, HDF5 or CSV."
        )
    if readme := _cds_readme(path):
        from cdesb_dask.catalogs.tables.whole import WholePart

        return WholePart(path, "cds", readme=str(readme))
    return TextPart(file, find_layout(str(path), head))


def _cds_readme(path: Path) -> Path | None:
    """Return the ReadMe beside a file, if it describes the file's columns as those of CDS do."""
    readme = path.with_name("ReadMe")
    text = readme.read_text(errors="replace") if readme.is_file() else ""
    patterns = " ".join(_DESCRIBED_FILES.findall(text)).replace(",", " ").split()
    name = path.name.removesuffix(".gz")
    return readme if any(fnmatch.fnmatch(name, pattern) for pattern in patterns) else None


@dataclass
class _Scan:
    """What one piece of a file holds. Lines are counted from the start of the piece.

    seen: the kinds of cell in each column.
    n_remarked, first_remarked: the number and the first of the lines of each kind in `_REMARKS`.
    first_words: by column position, the line and the text of the first cell that is no number.
    bad_line: the line that stopped the scan, and the cause.
    """

    seen: list[Seen]
    n_rows: int = 0
    n_lines: int = 0
    n_remarked: collections.Counter[str] = field(default_factory=collections.Counter)
    first_remarked: dict[str, int] = field(default_factory=dict)
    first_words: dict[int, tuple[int, str]] = field(default_factory=dict)
    bad_line: tuple[int, str] | None = None


class TextPart(Part):
    """A delimited text file. It has no rows or columns until `scan_text` has been through it."""

    needs_scan = True

    def __init__(self, file: TextFile, layout: Layout) -> None:
        super().__init__(file.path)
        self.file = file
        self.layout = layout
        self.pieces = file.pieces()
        self.notes += layout.notes
        self._edges = [0]
        self._positions: dict[str, int] = {}

    def stored_batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        positions = [self._positions[name] for name in names]
        first = bisect.bisect_right(self._edges, start) - 1
        row = self._edges[first]
        for piece in self.pieces[first:]:
            for rows in _rows_in(self.file, self.layout, piece):
                wanted = slice(max(start - row, 0), min(stop - row, len(rows)))
                if wanted.start < wanted.stop:
                    columns = rows.cells(
                        self.layout.delimiter, self.layout.width, positions, wanted
                    )
                    yield {
                        name: numbers.convert(cells, self.columns[name])
                        for name, cells in zip(names, columns, strict=True)
                    }
                row += len(rows)
                if row >= stop:
                    return

    def settle(self, scans: Sequence[_Scan]) -> None:
        """Declare the rows and columns, from the scans of all the pieces."""
        seen = [Seen.NOTHING] * self.layout.width
        words: dict[int, str] = {}
        first_remarked: dict[str, int] = {}
        line = 1
        for scan in scans:
            if scan.bad_line:
                raise InputError(
                    f"{self.name}, line {line + scan.bad_line[0]:,}: {scan.bad_line[1]}. Mend or "
                    "remove that line, or copy the file again if it was cut short."
                )
            seen = [before | now for before, now in zip(seen, scan.seen, strict=True)]
            for position, (index, word) in scan.first_words.items():
                words.setdefault(position, f"{self.name}, line {line + index:,}, has {word!r}")
            for kind, index in scan.first_remarked.items():
                first_remarked.setdefault(kind, line + index)
            line += scan.n_lines
        for kind, first in first_remarked.items():
            count = sum(scan.n_remarked[kind] for scan in scans)
            self.notes.append(f"{_REMARKS[kind]}: {count:,} of them, from line {first:,}.")
        self._edges = [0, *itertools.accumulate(scan.n_rows for scan in scans)]
        self.n_rows = self._edges[-1]
        self.piece_starts = sorted(set(self._edges) - {self.n_rows})
        self._declare_columns(seen, words)

    def _declare_columns(self, seen: list[Seen], words: dict[int, str]) -> None:
        names = self.layout.names
        for position, kinds in enumerate(seen):
            is_named = position < len(names) and names[position]
            if not is_named and kinds in (Seen.NULL, Seen.NOTHING):
                continue  # left by a trailing separator
            if position >= len(names):
                raise InputError(
                    f"{self.name}: the header has {len(names)} names for {len(seen)} columns. "
                    "Give it one name for each column."
                )
            name = names[position] or f"col{position + 1}"
            dtype = numbers.settle_dtype(kinds)
            if dtype != TEXT and numbers.has_doubtful_mark(kinds, seen, self.layout.delimiter):
                dtype = TEXT
                words[position] = f"{self.name} mixes decimal marks, or separates thousands"
            self.declare(name, dtype, unit=self.layout.units.get(name))
            self._positions[name] = position
            if dtype == TEXT and position in words:
                self.why_text[name] = words[position]


def scan_text(parts: Sequence[TextPart], executor: Executor) -> None:
    """Scan every piece of every text file in one round of tasks, and settle the parts."""
    items = [(part.file, part.layout, piece) for part in parts for piece in part.pieces]
    scanner = executor if len(items) > 1 else SERIAL
    scans = iter(scanner.map(_scan, None, items, "Scanning text"))
    for part in parts:
        part_scans = list(itertools.islice(scans, len(part.pieces)))
        cause = next((scan.bad_line[1] for scan in part_scans if scan.bad_line), None)
        if cause == OPEN_QUOTE and len(part_scans) > 1:
            # A piece may have ended within a quoted value, so this file cannot be cut.
            part.pieces = [None]
            part_scans = executor.map(
                _scan, None, [(part.file, part.layout, None)], "Scanning text"
            )
        part.settle(part_scans)


def _scan(_: None, item: tuple[TextFile, Layout, range | None]) -> _Scan:
    file, layout, piece = item
    scan = _Scan([Seen.NOTHING] * layout.width)
    with reading(file.path):
        try:
            for rows in _rows_in(file, layout, piece):
                _add_rows(scan, rows, layout)
        except BadLine as bad:
            # Only the caller knows how many lines come before this piece.
            scan.bad_line = scan.n_lines + bad.index, bad.cause
    return scan


def _add_rows(scan: _Scan, rows: Rows, layout: Layout) -> None:
    columns = rows.cells(layout.delimiter, layout.width, range(layout.width)) if len(rows) else []
    if columns and columns[0][-1].as_py().lower().rstrip("s:") in ("total", "sum"):
        raise BadLine(int(rows.indices[-1]), "it is a row of totals, not a galaxy")
    for position, cells in enumerate(columns):
        if Seen.WORD in scan.seen[position]:
            continue
        seen, first = numbers.survey(cells)
        scan.seen[position] |= seen
        if first is not None:
            place = scan.n_lines + int(rows.indices[first]), cells[first].as_py()[:40]
            scan.first_words.setdefault(position, place)
    for kind in _REMARKS:
        if len(places := getattr(rows, kind)):
            scan.first_remarked.setdefault(kind, scan.n_lines + int(places[0]))
            scan.n_remarked[kind] += len(places)
    scan.n_rows += len(rows)
    scan.n_lines += rows.n_lines


def _rows_in(file: TextFile, layout: Layout, piece: range | None) -> Iterator[Rows]:
    header_lines = layout.header_lines if piece is None or piece.start == 0 else 0
    for block in with_whole_rows(file.blocks(piece), layout.delimiter):
        rows = Rows.find(block, layout.delimiter, header_lines)
        header_lines = max(header_lines - rows.n_lines, 0)
        yield rows
