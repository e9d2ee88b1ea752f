"""Filter curves, against published wavelengths and files whose curve is known."""

import numpy as np
import pytest

from cdesb_dask.catalogs.columns.bands import wavelength
from cdesb_dask.errors import InputError
from cdesb_dask.templates.filters import Filter, choose_filters, instruments
from cdesb_dask.templates.filters.curves import shipped_files

# A triangle from 4000 to 5600 Å, which peaks at 0.5.
GRID = np.linspace(4000, 5600, 17)
TRIANGLE = 0.5 * (1 - np.abs(GRID - 4800) / 800)


def choose(bands, given=None):
    labels = bands.split()
    return choose_filters(labels, [wavelength(label) for label in labels], given)


def names(bands, given=None):
    return [curve and curve.name for curve in choose(bands, given)]


def nanometres(curves):
    return [curve.mean_wavelength / 10 for curve in curves]


def width(curve):
    return np.trapezoid(curve.transmission, curve.wavelength) / curve.transmission.max()


def rows(pattern="{} {}\n", grid=GRID, transmission=TRIANGLE):
    return "".join(pattern.format(*row) for row in zip(grid, transmission, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "curve.txt"
        path.write_bytes(text.encode(encoding))
        return str(path)

    return save


def test_mean_wavelength_of_a_flat_curve_is_the_geometric_mean_of_its_edges():
    flat = Filter("flat", np.linspace(4000, 9000, 50), np.ones(50))
    assert flat.mean_wavelength == pytest.approx(6000)


# Effective wavelengths in nm, as the instruments' papers and handbooks give them.
@pytest.mark.parametrize(
    ("given", "bands", "published"),
    [
        (None, "u g r i z y", [367, 480, 622, 754, 869, 971]),
        (None, "y Y J H K", [971, 1020, 1252, 1645, 2147]),
        (None, "FUV NUV B V VIS", [153, 227, 438, 545, 710]),
        (None, "W1 W2 CH1 CH2 CH4", [3370, 4620, 3550, 4490, 7870]),
        (None, "F606W F814W F160W F150W F444W", [590, 805, 1537, 1501, 4400]),
        (None, "IA427 IB827 Y106 F184", [426, 824, 1060, 1842]),
        (["SDSS"], "u g r i z", [355, 469, 617, 748, 893]),
        (["decam"], "g r i z y", [477, 641, 782, 917, 989]),
        (["hsc"], "g r i z y", [475, 618, 770, 889, 976]),
        (["panstarrs"], "g r i z y", [481, 617, 752, 866, 962]),
        (["euclid"], "y J H", [1081, 1367, 1771]),
        (["roman"], "y J H K", [1060, 1293, 1577, 2125]),
        (["2mass"], "J H K", [1235, 1662, 2159]),
        (["ukirt"], "J H K", [1248, 1631, 2201]),
        (["cfht"], "J H K", [1253, 1631, 2146]),
    ],
)
def test_curves_lie_at_their_published_wavelengths(given, bands, published):
    assert nanometres(choose(bands, given)) == pytest.approx(published, rel=0.02)


def test_every_shipped_curve_is_usable():
    for name in shipped_files():
        (curve,) = choose("unknown", [name])
        assert np.all(np.diff(curve.wavelength) > 0), name
        assert curve.transmission.min() >= 0, name
        assert 1e3 < curve.mean_wavelength < 1e7, name


def test_every_instrument_has_filters():
    for instrument in (*instruments.INSTRUMENTS, *instruments.SYNONYMS.values()):
        assert instruments.filters_of(instrument), instrument


def test_a_band_of_unknown_wavelength_has_no_nominal_curve():
    assert names("g G band_3") == ["lsst2023-g", None, None]


@pytest.mark.parametrize(
    ("bands", "centre", "real_width"),
    [
        ("NB515 g r", 515, 13),  # PAUS
        ("J0410 J0378 J0395 J0430 J0515 J0660 J0861", 410, 20),  # J-PLUS
        ("F427W F365W F396W F458W F489W", 427, 31),  # ALHAMBRA
        ("F702W g r", 702, 138),  # WFPC2
        ("F350LP g r", 610, 480),  # WFC3
    ],
)
def test_a_top_hat_resembles_the_real_filter(bands, centre, real_width):
    curve = choose(bands)[0]
    assert curve.mean_wavelength / 10 == pytest.approx(centre, rel=0.03)
    assert width(curve) / 10 == pytest.approx(real_width, rel=0.4)


@pytest.mark.parametrize("given", [["hsc", "VISTA"], ["hsc,vista"], "hsc, vista"])
def test_the_first_instrument_that_has_a_band_wins(given):
    expected = ["lsst2023-u", "hsc2017-z", "hsc2017-y", "vista_vircam_Y", "vista_vircam_Ks"]
    assert names("u z y Y K", given) == expected


def test_an_infrared_instrument_leaves_the_optical_y_alone():
    assert names("y Y", ["euclid"]) == ["lsst2023-y", "Euclid-Y"]


def test_an_entry_for_each_band():
    given = ["SDSS_U0", "none", "decam2014-r", "hsc"]
    assert names("u g r i", given) == ["sdss_u0", None, "decam2014-r", "hsc2017-i"]
    assert names("g r i", ["sdss", "hsc", "hsc"]) == ["sdss2010-g", "hsc2017-r", "hsc2017-i"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["lsts"], "Did you mean lsst.*euclid"),
        (["sdss_g", "sdss_r"], "sdss_g0.*filters of sdss are .*sdss2010-z"),
        (["no/such.dat", "none"], "'no/such.dat' is not .* a file"),
        (["sdss_g0"], "names 1, but there are 2 bands: g, r"),
        ([], "names 0"),
        (["2mass"], "has none of the bands g, r.*twomass-J"),
        (["2mass", "none"], "for band g, which it does not have"),
        (["sdss_r0", "sdss_g0"], "order of the bands"),
    ],
)
def test_a_bad_option_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        choose("g r", given)


@pytest.mark.parametrize("band", ["g", "unknown"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# λ in Å\n\n" + rows("  {}   {} # measured\n"), "utf-8"),
        ("wavelength,T\r\n" + rows("{},{}\r\n"), "utf-8-sig"),
        (rows("{}, {}\n"), "utf-8-sig"),
        (rows("{}\t{}\r\n"), "utf-16"),
        ("Å;T\n" + rows("{};{}\n").replace(".", ","), "cp1252"),
        (rows(grid=GRID[::-1]), "utf-8"),
        (rows(grid=GRID / 10, transmission=100 * TRIANGLE), "utf-8"),
        (rows(grid=GRID / 1e4), "utf-8"),
        (rows(transmission=np.where(TRIANGLE > 0, TRIANGLE, -0.002)), "utf-8"),
    ],
    ids=["notes", "csv", "bom", "utf16", "semicolon", "reversed", "nm-percent", "um", "negative"],
)
def test_files_as_astronomers_have_them(saved, band, text, encoding):
    (curve,) = choose(band, [saved(text, encoding)])
    np.testing.assert_allclose(curve.wavelength, GRID)
    np.testing.assert_allclose(curve.transmission, TRIANGLE)


def test_a_repeated_wavelength_is_a_sharp_edge(saved):
    (curve,) = choose("g", [saved("5500 0\n5500 1\n4000 1\n4000 0\n3000 0\n")])
    assert np.all(np.diff(curve.wavelength) > 0)
    assert width(curve) == pytest.approx(1500)


def test_the_band_settles_an_ambiguous_unit(saved):
    path = saved("2000 0\n2200 1\n2400 0\n")
    assert nanometres(choose("NUV K", [path, path])) == pytest.approx([220, 2200])
    with pytest.raises(InputError, match="ultraviolet in Å or infrared in nm"):
        choose("unknown", [path])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two rows"),
        ("4000 0\n4500 n/a\n5000 0\n", "line 2, '4500 n/a'"),
        ("4000 0\n4500 nan\n5000 0\n", "line 2"),
        ("wave,T\nn/a,0.1\n4500,1\n5000,0\n", "line 2"),
        (rows("1 {} {}\n"), "line 1.*not two numbers"),
        (rows("{1} {0}\n"), "first column"),
        (rows(transmission=0 * TRIANGLE), "zero everywhere"),
        (rows(transmission=TRIANGLE - 0.3), "far below zero"),
        (rows(grid=2 * GRID), "the band near 480 nm"),
    ],
    ids=["empty", "text", "nan", "first", "three", "swapped", "zero", "negative", "far"],
)
def test_a_bad_file_is_explained(saved, text, message):
    with pytest.raises(InputError, match=message):
        choose("g", [saved(text)])


def test_real_files_agree_with_the_shipped_megacam(shared):
    folder = shared / "data" / "real-vvds" / "filters"
    from_files = choose("u g r i z", [str(folder / f"megacam_{band}.res") for band in "ugriz"])
    shipped = choose("u g r i z", ["megacam"])
    assert nanometres(from_files) == pytest.approx(nanometres(shipped), rel=0.015)
