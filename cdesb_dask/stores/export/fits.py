"""FITS: a binary table of galaxies, then a small one with the grid or the quantile levels."""

import logging
from collections.abc import Collection
from pathlib import Path

import numpy as np
from astropy.io import fits

from cdesb_dask.catalogs.tables.values import TEXT
from cdesb_dask.stores.export.contents import Contents, encoded
from cdesb_dask.stores.export.fits_text import column_names, escaped, is_storable
from cdesb_dask.stores.results import GALAXY_VARIABLES

_FITS_BLOCK = 2880  # bytes; the standard pads every header and table to a multiple of this
log = logging.getLogger("cdesb")


def write_fits(contents: Contents, out: Path) -> None:
    """Write the headers with astropy, and stream the rows, since astropy needs a table whole."""
    columns = contents.columns
    widths, to_escape = _text_widths(contents)
    formats: dict[str, np.dtype] = {
        name: np.dtype(f"S{widths[name]}") if dtype == TEXT else _storable(dtype)
        for name, dtype in columns.items()
    }
    if contents.matrix:
        formats[contents.matrix] = np.dtype((np.float32, (len(contents.axis),)))
    ours = {"id", *GALAXY_VARIABLES, *contents.statistics, contents.matrix}
    names = column_names(sorted(formats, key=lambda name: name not in ours))
    row = np.dtype([(names[name], dtype) for name, dtype in formats.items()])
    header = _header(contents, row)
    for number, name in enumerate(formats, 1):
        _note_changes(header, number, name, contents, name in to_escape)
    with out.open("xb") as file:
        file.write(fits.PrimaryHDU().header.tostring().encode())
        file.write(header.tostring().encode())
        for rows, block in contents.blocks():
            records = np.empty(rows.stop - rows.start, row.newbyteorder(">"))
            for name, values in block.items():
                field = records[names[name]]
                # A boolean is stored as the letter T or F, so its field is filled as bytes.
                field = field.view(np.uint8) if values.dtype == bool else field
                field[:] = _escaped(values) if name in to_escape else _as_stored(values)
            file.write(records.view(np.uint8).data)
        file.write(bytes(-file.tell() % _FITS_BLOCK))
        if contents.matrix:
            axis = fits.Column(contents.axis_name, "D", array=contents.axis)
            table = fits.BinTableHDU.from_columns([axis], name=contents.axis_name)
            file.write(table.header.tostring().encode() + contents.axis.astype(">f8").tobytes())
            file.write(bytes(-file.tell() % _FITS_BLOCK))


def _text_widths(contents: Contents) -> tuple[dict[str, int], Collection[str]]:
    """Return the width of each text column, and the columns whose text must be escaped."""
    widths, to_escape = {}, set()
    for name in (name for name, dtype in contents.columns.items() if dtype == TEXT):
        if all(is_storable(item) for text in contents.text(name) for item in text):
            widths[name] = contents.text_width(name)
        else:
            widths[name] = max(_escaped(text).itemsize for text in contents.text(name))
            to_escape.add(name)
    return widths, to_escape


def _escaped(text: np.ndarray) -> np.ndarray:
    return np.array([escaped(item) for item in text], dtype="S")


def _note_changes(
    header: fits.Header, number: int, name: str, contents: Contents, is_escaped: bool
) -> None:
    """Tell the user, and record in the header, what had to change for a column to fit."""
    written = header[f"TTYPE{number}"]
    if written != name:
        log.warning("FITS cannot take the name %r here, so that column is %s.", name, written)
    original = str(contents.attributes(name).get("column_name", name))
    if written != original:
        header["LONGSTRN"] = "OGIP 1.0", "a long value may continue on further cards"
        header[f"TORIG{number}"] = escaped(original)
    if is_escaped:
        header[f"TENCD{number}"] = "percent", "urllib.parse.unquote restores the text"
        log.warning(
            "FITS holds only printable ASCII without trailing blanks, so the text of %s is "
            "percent-encoded. urllib.parse.unquote restores it, and Parquet keeps it as it is.",
            written,
        )


def _header(contents: Contents, row: np.dtype) -> fits.Header:
    header = fits.BinTableHDU(np.zeros(0, row), name="PZ", uint=True).header
    header["NAXIS2"] = contents.n_rows
    flag = contents.attributes("flag")
    meanings = flag.get("flag_meanings", "").split()
    for mask, meaning in zip(flag.get("flag_masks", ()), meanings, strict=False):
        header[f"FLAG{mask}"] = escaped(meaning), "meaning of this bit of the flag"
    return header


def _storable(dtype: np.dtype) -> np.dtype:
    # astropy takes a signed byte for a boolean.
    return np.dtype(np.int16) if dtype == np.int8 else dtype


def _as_stored(values: np.ndarray) -> np.ndarray:
    if values.dtype == TEXT:
        return encoded(values)
    if values.dtype == bool:
        return np.where(values, ord("T"), ord("F"))
    if values.dtype.kind == "u" and values.itemsize > 1:
        # An unsigned integer is stored less half its range, which flips its highest bit.
        return values ^ values.dtype.type(1 << (8 * values.itemsize - 1))
    return values
