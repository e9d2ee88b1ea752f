"""Whatever its names and text, a FITS export is within the standard, and loses nothing."""

from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from cdesb_dask.errors import InputError
from cdesb_dask.stores.export import contents, export_result
from cdesb_dask.stores.export.fits_text import column_names, escaped

TEXT = ["plain", "", "100%41", " lead", "Boötes", "tab\t", "two\nlines", "end ", "nul\0", "\x7f"]
NAMES = ["a" * 80, "a" * 81, "größe", "gr__e", "it's", "PDF", "Flag", "Ra", "ra", "g-r", "mag[0]"]
NAMES += ["a' / b", "b" * 80 + "&"]


def result(n_rows=2, **columns):
    variables = {name: ("galaxy", values) for name, values in columns.items()}
    return xr.Dataset(variables | {"pdf": (("galaxy", "z"), np.ones((n_rows, 2)))}, {"z": [0, 1]})


def with_astropy(path):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        table = hdus["PZ"].data
        return {name: table[name].tolist() for name in table.names}


def with_fitsio(path):
    table = pytest.importorskip("fitsio").read(path, "PZ")
    return {name: table[name].tolist() for name in table.dtype.names}


@pytest.mark.parametrize("read", [with_astropy, with_fitsio])
def test_text_is_escaped_only_in_the_columns_that_need_it(read, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(contents, "_BLOCK_VALUES", 100)  # the first block needs no escapes
    plain = ["50%41 'ok'"] * len(TEXT)
    columns = {"field": TEXT, "plain": plain, "void": [""] * len(TEXT)}
    dataset = result(len(TEXT), **{name: np.array(text, object) for name, text in columns.items()})
    export_result(dataset, tmp_path / "pz.fits", "fits")
    table = read(tmp_path / "pz.fits")
    assert all(32 <= ord(letter) <= 126 for letter in "".join(table["field"]))
    assert [unquote(cell) for cell in table["field"]] == TEXT
    assert (table["plain"], table["void"]) == (plain, columns["void"])
    assert list(fits.getheader(tmp_path / "pz.fits", "PZ")["TENCD*"]) == ["TENCD1"]
    assert "text of field is percent-encoded" in caplog.text


@pytest.mark.parametrize("read", [with_astropy, with_fitsio])
def test_every_column_can_be_found_by_its_original_name(read, tmp_path, caplog):
    columns = {name: [number, number] for number, name in enumerate([*NAMES, "flag"])}
    export_result(result(**columns), tmp_path / "pz.fits", "fits")
    header, table = fits.getheader(tmp_path / "pz.fits", "PZ"), read(tmp_path / "pz.fits")
    originals = [unquote(header.get(f"TORIG{n}", name)) for n, name in enumerate(table, 1)]
    assert dict(zip(originals, table.values(), strict=True)) == columns | {"pdf": [[1, 1]] * 2}
    assert all(table[name] == columns[name] for name in ("flag", "gr__e", "g-r", "mag[0]"))
    assert all(len(card.image) == 80 for card in header["TTYPE*"].cards)
    assert "cannot take the name 'PDF'" in caplog.text


@given(st.lists(st.text("aA_2 'é", max_size=3) | st.text("aA", min_size=67), unique=True))
def test_names_are_short_and_differ_by_more_than_case(names):
    chosen = column_names(names).values()
    assert len({name.upper() for name in chosen}) == len(names)
    assert all(name.isascii() and 0 < len(name) <= 68 for name in chosen)


@given(st.text())
def test_escaping_survives_a_reader_that_strips_blanks(text):
    assert unquote(escaped(text).encode("ascii").rstrip().decode()) == text


def test_999_columns_are_written_and_no_more(tmp_path):
    dataset = result(**{f"c{number}": [1, 2] for number in range(999)})
    with pytest.raises(InputError, match="999 columns, and this export has 1,000"):
        export_result(dataset, tmp_path / "pz.fits", "fits")
    export_result(dataset, tmp_path / "pz.fits", "fits", "summaries")
    assert fits.getval(tmp_path / "pz.fits", "TFIELDS", "PZ") == 999
