"""Find a text table's delimiter and column names from its first lines."""

import collections
import csv
import functools
import itertools
import re
import statistics
import warnings
from dataclasses import dataclass, field

from cdesb_dask.catalogs.tables.part import check_column_count
from cdesb_dask.catalogs.tables.text.lines import (
    QUOTED_BREAK,
    WHITESPACE,
    is_comment,
    with_whole_rows,
)
from cdesb_dask.catalogs.tables.text.numbers import NUMBER
from cdesb_dask.catalogs.tables.values import NULLS
from cdesb_dask.errors import InputError

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_SAMPLE_ROWS = 60
_NUMBERED = re.compile(r"#\s*(\d+)\s+(\S+)(?:.*\[(.*)\]\s*$)?")
_RULE = re.compile(r"[\s|;,+]*[-=]{3}[-=\s|;,+]*")
_NO_UNIT = re.compile(r"[\[(]?[-–—]*[\])]?")
# The commonest units as people spell them, which astropy may not know, and anything in brackets.
_UNIT = re.compile(
    r"\[.+\]|\(?((ab|vega)? ?mag(nitudes?|s)?|ab|vega|deg(rees?)?|arc(sec|min)|km/s|pix(els?)?"
    r"|(nano|micro|[nuµμm])?(jy|janskys?|mgy|magg(y|ies))|counts)( ?\((ab|vega)\))?\)?",
    re.I,
)
# ANNZ puts one of ROOT's types before each name, as in F:MAG_G.
_TYPED_NAME = re.compile(r"(?:[BCFD]|U?[SIL]):(.+)")
_LIKE_A_NAME = re.compile(
    r"\w*[_\d]\S*|\w\w?|\w-\w|dec|redshift|\w*(mag|flux|err|id|spec)\w*", re.I
)


@dataclass
class Layout:
    """How to read a text table.

    names: of the columns, with "" where the header has none.
    width: cells in a row, which is one more than the names after a trailing separator.
    header_lines: lines before the first row.
    """

    delimiter: str
    names: list[str]
    width: int
    header_lines: int
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Line:
    index: int
    text: str
    delimiter: str

    @property
    def is_comment(self) -> bool:
        return is_comment(self.text)

    @property
    def is_rule(self) -> bool:
        return bool(_RULE.fullmatch(self.text))

    @property
    def is_units(self) -> bool:
        return any(self.units) and all(map(_UNIT.fullmatch, filter(None, self.units)))

    @property
    def has_number(self) -> bool:
        return any(map(_is_number, self.cells))

    @functools.cached_property
    def units(self) -> list[str]:
        """The cells as units, with "" for those that stand for none."""
        return [
            "" if _NO_UNIT.fullmatch(cell) or cell.lower() in NULLS else cell for cell in self.cells
        ]

    @functools.cached_property
    def cells(self) -> list[str]:
        text = self.text.lstrip().lstrip("#") if self.is_comment else self.text
        if self.delimiter == WHITESPACE:
            text = " ".join(text.split())
        if '"' not in text:
            return [cell.strip() for cell in text.split(self.delimiter)]
        reader = csv.reader([text], delimiter=self.delimiter, skipinitialspace=True)
        return [cell.strip().replace(QUOTED_BREAK, "\n") for cell in next(reader)]

    @functools.cached_property
    def n_values(self) -> int:
        """The number of cells that are numbers, or that stand for a missing one."""
        filled = (cell for cell in self.cells if cell)
        return sum(cell.lower() in NULLS or _is_number(cell) for cell in filled)

    @functools.cached_property
    def names(self) -> list[str]:
        names = self.cells[:-1] if len(self.cells) > 1 and not self.cells[-1] else self.cells
        typed = [match[1] for name in names if (match := _TYPED_NAME.fullmatch(name))]
        return typed if len(typed) == len(names) else names


def find_layout(name: str, head: str) -> Layout:
    """Return the layout under the first delimiter by which a header fits the rows."""
    readings = [_Reading(head, delimiter) for delimiter in _DELIMITERS]
    if not readings[-1].content:
        raise InputError(f"{name} has no rows. Check the query or the program that wrote it.")
    readings = [reading for reading in readings if reading.width > 1] or readings[-1:]
    # Columns aligned by runs of tabs are separated by whitespace.
    if readings[0].delimiter == "\t" and readings[0].is_ragged and not readings[-1].is_ragged:
        readings.pop(0)
    likeliest = max(readings, key=lambda reading: reading.typical_values)
    check_column_count(name, likeliest.width)
    for reading in readings:
        plausible = 2 * reading.typical_values >= likeliest.typical_values
        if plausible and (layout := reading.numbered_layout() or reading.named_layout()):
            return layout
    return likeliest.layout_by_other_delimiter() or likeliest.layout_without_header(name)


class _Reading:
    """The first lines of a file, split by one delimiter.

    content: the lines that are neither blank nor comments.
    typical_values: the median number of numeric cells in a line that has any.
    width: the commonest number of cells in a row.
    rows: the lines of that width that look like rows of data.
    above: the lines before the first row, comments included. Any header is among them.
    """

    def __init__(self, head: str, delimiter: str) -> None:
        self.delimiter = delimiter
        sample: list[_Line] = []
        self.content: list[_Line] = []
        for index, text in enumerate("".join(with_whole_rows([head], delimiter)).split("\n")):
            if text.strip(f'{delimiter}" \t\xa0'):
                line = _Line(index, text, delimiter)
                sample.append(line)
                if not line.is_comment:
                    self.content.append(line)
            if len(self.content) == _SAMPLE_ROWS:
                break
        values = [line.n_values for line in self.content if line.n_values]
        self.typical_values = statistics.median_high(values) if values else 0
        rows = [line for line in self.content if self._is_like_a_row(line)]
        widths = collections.Counter(len(line.cells) for line in rows or self.content[::-1])
        # Of two equally common widths the larger is likelier, as rows get cut short.
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.is_ragged = len(widths) > 1
        self.rows = [line for line in rows if len(line.cells) == self.width]
        # With no numbers to go by, the first line of full width is taken for the header.
        full = [line.index + 1 for line in self.content if len(line.cells) == self.width]
        first_row = self.rows[0].index if self.rows else min(full, default=0)
        self.above = [line for line in sample if line.index < first_row]

    def numbered_layout(self) -> Layout | None:
        """Read Source Extractor's header, in which a gap in the numbers marks a vector."""
        numbered = [
            (line, match) for line in self.above if (match := _NUMBERED.match(line.text.strip()))
        ]
        starts = [int(match[1]) for _, match in numbered]
        if len(starts) < 2 or starts[0] != 1 or starts != sorted(set(starts)):
            return None
        # The numbers may stop short of the last columns only if the last name could be a vector's,
        # like MAG_APER. Any other such header has lost some lines.
        last_line, last_match = numbered[-1]
        may_end_in_vector = last_match[2].isupper() and "_" in last_match[2]
        if starts[-1] > self.width or (starts[-1] < self.width and not may_end_in_vector):
            return None
        if any(not line.is_comment and self._could_name(line) for line in self.above):
            return None
        layout = self._layout([], header=last_line)
        ends = [*starts[1:], self.width + 1]
        for (_, match), start, end in zip(numbered, starts, ends, strict=True):
            elements = [f"{match[2]}[{position}]" for position in range(end - start)]
            names = elements if len(elements) > 1 else [match[2]]
            layout.names += names
            layout.units |= dict.fromkeys(names, match[3] or "")
        return layout

    def named_layout(self) -> Layout | None:
        """Read a line of names, commented or not, and any units and rule below it."""
        candidates = [line for line in self.above if self._could_name(line)]
        last_plain = max((line.index for line in candidates if not line.is_comment), default=-1)
        candidates = [line for line in candidates if not line.is_comment or line.index > last_plain]
        if not candidates:
            return None
        header = max(candidates, key=_share_like_names)
        below = self._units_and_rule(header)
        layout = self._layout(header.names, header, last=[header, *below][-1])
        if below and not below[0].is_rule:
            units = (re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", unit) for unit in below[0].units)
            layout.units = dict(zip(header.names, units, strict=False))
            if len(below) == 1 and not below[0].is_comment:
                layout.notes.append(f"Line {below[0].index + 1} is read as the columns' units.")
        if len(candidates) > 1 and header.is_comment:
            layout.notes.append(f"The column names are taken from line {header.index + 1}.")
        return layout

    def layout_by_other_delimiter(self) -> Layout | None:
        """Read a commented line of names that are separated otherwise than the rows' values."""
        if not all(line.is_comment for line in self.above):
            return None
        for line, delimiter in itertools.product(self.above[::-1], _DELIMITERS):
            header = _Line(line.index, line.text, delimiter)
            if self._could_name(header) and _share_like_names(header) > 0.5:
                layout = self._layout(header.names, header)
                layout.notes.append(f"The column names are taken from line {header.index + 1}.")
                return layout
        return None

    def layout_without_header(self, name: str) -> Layout:
        if remarks := [line for line in self.above if any(line.names)]:
            nearest = min(remarks[::-1], key=lambda line: abs(len(line.names) - self.width))
            if len(nearest.names) == self.width and not nearest.is_comment:
                return self._layout(nearest.names, nearest)  # some names are numbers, or blank
            raise InputError(
                f"{name}, line {nearest.index + 1}: the header has {len(nearest.names)} names for "
                f"{self.width} columns, so the columns cannot be told apart. Put a line above the "
                "rows with one name for each column."
            )
        first, rest = self.rows[0], self.rows[1:]
        if rest and first.n_values < min(line.n_values for line in rest) and all(first.names[1:]):
            return self._layout(first.names, first)  # most names are numbers
        names = [f"col{number}" for number in range(1, self.width + 1)]
        note = f"There is no header, so the columns are named col1 to col{self.width}."
        return Layout(self.delimiter, names, self.width, 0, notes=[note])

    def _layout(self, names: list[str], header: _Line, last: _Line | None = None) -> Layout:
        """Return the layout whose rows follow the line `last`, which by default is `header`."""
        end = (last or header).index + 1
        comments = {line.index for line in self.above if line.is_comment and not line.n_values}
        while end in comments:
            end += 1
        titles = [line for line in self.content if line.index < header.index]
        notes = [
            f"Line {title.index + 1} is skipped as a title: {title.text[:40]!r}."
            for title in titles
        ]
        return Layout(self.delimiter, list(names), self.width, end, notes=notes)

    def _units_and_rule(self, header: _Line) -> list[_Line]:
        """Return the lines below a header that are not yet rows, as VizieR writes them."""
        below = [line for line in self.content if line.index > header.index][:2]
        for count, line in enumerate(below, 1):
            if line.is_rule:
                return below[:count]
            if line in self.rows and line.has_number:
                break
        following = [line for line in self.above if line.index > header.index]
        return [line for line in following[:1] + below[:1] if self._gives_units(line)][:1]

    def _gives_units(self, line: _Line) -> bool:
        """Tell whether a line gives units, which must stand above numbers.

        Above text, a word that reads as a unit may be the name of a galaxy.
        """
        is_whole = line.is_units and len(line.cells) == self.width
        if line.has_number or (line.is_comment and not is_whole):
            return False
        numbers = [row.cells for row in self.rows if row.has_number]
        return (line.is_units and not numbers) or any(
            unit and any(_is_number(cells[position]) for cells in numbers) and _is_unit(unit)
            for position, unit in enumerate(line.units[: self.width])
        )

    def _is_like_a_row(self, line: _Line) -> bool:
        return line.n_values > 0 and 2 * line.n_values >= self.typical_values and not line.is_rule

    def _could_name(self, line: _Line) -> bool:
        """Tell whether a line could be the header: words for most columns, and no number."""
        rows_end_empty = not any(row.cells[-1] for row in self.rows)
        if self.width not in (len(line.cells), len(line.names), len(line.names) + rows_end_empty):
            return False
        # A spreadsheet pads a title with empty cells; pandas leaves its index without a name.
        is_filled = 2 * line.names[1:].count("") < len(line.names) - 1 or len(line.names) == 1
        return is_filled and not (line.n_values or line.is_rule or line.is_units)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell))


def _is_unit(cell: str) -> bool:
    if _UNIT.fullmatch(cell):
        return True
    from astropy import units  # slow to load, and seldom needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on how it is spelled
        unit = units.Unit(cell.strip("()"), parse_strict="silent")
    return not isinstance(unit, units.UnrecognizedUnit)


def _share_like_names(line: _Line) -> float:
    return statistics.fmean(bool(_LIKE_A_NAME.fullmatch(name)) for name in line.names)
