"""A curve from a text file of the user's, whose layout and units have to be recognised."""

import codecs
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.templates.filters.curves import (
    ANGSTROMS_PER_UNIT,
    Filter,
    tidy_filter,
)


def read_filter(path: str, rough: int | None) -> Filter:
    """Read a two-column file, for a band near `rough` nm."""
    wavelength, transmission = _read_table(path).T
    peak = transmission.max()
    if wavelength.min() <= 0 or np.ptp(wavelength) == 0:
        raise _bad_file(path, "its first column does not hold distinct, positive wavelengths")
    # Noise takes a measured curve slightly below zero; more than that is another quantity.
    if peak <= 0 or transmission.min() < -0.1 * peak:
        raise _bad_file(path, "its transmission is zero everywhere, or far below zero")
    is_percent = peak > 2  # a curve scaled to its peak may pass 1 a little
    as_written = tidy_filter(path, wavelength, transmission / 100 if is_percent else transmission)
    scale = _angstroms_per_unit(as_written, rough)
    return Filter(path, as_written.wavelength * scale, as_written.transmission)


def _angstroms_per_unit(as_written: Filter, rough: int | None) -> float:
    """Tell whether a curve's wavelengths are in Å, nm or µm."""
    mean = as_written.mean_wavelength
    if rough is not None:
        scales = ANGSTROMS_PER_UNIT.values()
        return min(scales, key=lambda scale: abs(math.log(mean * scale / (10 * rough))))
    # Surveys' bands lie between 1300 Å and 30 µm, and only those beyond 3000 Å are common.
    if mean < 30:
        return ANGSTROMS_PER_UNIT["micron"]
    if mean < 1300:
        return ANGSTROMS_PER_UNIT["nm"]
    if mean > 3000:
        return ANGSTROMS_PER_UNIT["Angstrom"]
    raise InputError(
        f"The filter file {as_written.name} is centred on {mean:.0f}, which could be ultraviolet "
        "in Å or infrared in nm, and the band's name does not tell. Give its wavelengths in µm."
    )


def _read_table(path: str) -> np.ndarray:
    """Return a file's (w, 2) numbers, without its comments and the text above them."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise _bad_file(path, f"it cannot be read ({error.strerror})") from error
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")

    rows: list[list[float]] = []
    for line_number, line in enumerate(text.splitlines(), start=1):
        numbers = _numbers_in(line)
        is_heading = not rows and (numbers is None or len(numbers) == 1)
        # A first row with a bad wavelength must not pass for a heading.
        ends_like_row = re.fullmatch(r"[^,;\t]*[,;\t]\s*[-+]?\.?\d[\d.eE+-]*\s*", line)
        if numbers == [] or (is_heading and not ends_like_row):
            continue
        if numbers is None or len(numbers) != 2 or not all(map(math.isfinite, numbers)):
            raise _bad_file(path, f"line {line_number}, {line.strip()[:60]!r}, is not two numbers")
        rows.append(numbers)
    if len(rows) < 2:
        raise _bad_file(path, "it has fewer than two rows that hold two numbers and nothing else")
    return np.array(rows)


def _numbers_in(line: str) -> list[float] | None:
    """Return the numbers on a line, or None if it has other text outside a comment."""
    line = re.split(r"[#!]|^\s*%", unicodedata.normalize("NFKC", line))[0]
    line = re.sub(r"[\"'%]", "", line).replace("−", "-")
    fields = line.replace(";", " ").split()
    # Between digits, a comma is a decimal mark if something else parts the columns.
    if len(fields) > 1 and not re.search(r"(?<!\d),|,(?!\d)", line):
        fields = [field.replace(",", ".") for field in fields]
    else:
        fields = " ".join(fields).replace(",", " ").split()
    try:
        return [float(field) for field in fields]
    except ValueError:
        return None


def _bad_file(path: str, cause: str) -> InputError:
    return InputError(
        f"The filter file {path} cannot be used: {cause}. Give a text file with two columns, the "
        "wavelength (in Å, nm or µm) and then the transmission."
    )
