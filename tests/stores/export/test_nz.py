"""N(z) as each cosmology code reads it. The curves are Gaussians that the grid cuts off."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import qp
import sacc
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from typer.testing import CliRunner

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.cli.commands import app

WEIGHTS = np.array([1.0, 6.0, 3.0])


def made_up(start=0.0, n_realizations=12):
    z = start + 0.02 * np.arange(60)
    shifts = np.random.default_rng(0).normal(0, 0.01, (1 + n_realizations, 3))
    curves = norm.pdf(z, (start + np.array([0.03, 0.4, 0.7]) + shifts)[..., None], 0.08)
    curves /= np.trapezoid(curves, z)[..., None]
    variables = {
        "nz": (("bin", "z"), curves[0]),
        "realizations": (("realization", "bin", "z"), curves[1:]),
        "count": ("bin", [2, 3, 4]),
        "total_weight": ("bin", WEIGHTS.copy()),
        "z_low": ("bin", np.full(3, np.nan)),  # as for bins that were made elsewhere
        "z_high": ("bin", np.full(3, np.nan)),
        "bin_index": ("galaxy", np.repeat([-1, 0, 1, 2], [1, 2, 3, 4])),
        "id": ("galaxy", np.arange(10)),
    }
    return xr.Dataset(variables, {"z": z})


def mean(curves, z):
    curves, z = np.asarray(curves), np.asarray(z)
    return np.trapezoid(curves * z, z) / np.trapezoid(curves, z)


def bins_of(table):
    return np.array([table[name] for name in table.names if name.startswith("BIN")])


@pytest.fixture
def export(tmp_path):
    def written(nz, to, **options):
        return str(cdesb_dask.export(nz, tmp_path / to, to=to, overwrite=True, **options))

    return written


@pytest.mark.parametrize("start", [0, 0.005, 0.015, 0.02, 0.3, 0.315])
def test_cosmosis_gets_the_means_of_a_grid_that_starts_anywhere(export, start):
    nz = made_up(start)
    table = fits.getdata(export(nz, "cosmosis"), "NZ_SOURCE")
    z, curves = table["Z_MID"], bins_of(table)
    assert_allclose(np.diff(z), 0.02)
    assert table["Z_LOW"][0] <= 0 <= z[0]
    if z[0] > 1e-8:  # as load_nz_fits does
        z, curves = np.r_[0, z], np.c_[np.zeros(3), curves]
    assert_allclose(np.trapezoid(curves, z), 1)
    assert_allclose(mean(curves, z), mean(nz["nz"], nz["z"]))


def test_cosmosis_finds_the_realisations_in_order_after_the_best_estimate(export):
    nz = made_up(0.3)
    with fits.open(export(nz, "cosmosis", content="realizations", sample="lens")) as hdus:
        names = [hdu.header["EXTNAME"] for hdu in hdus[1:]]
        means = [mean(bins_of(hdu.data), hdu.data["Z_MID"]) for hdu in hdus[2:]]
    assert names == ["NZ_LENS", *(f"nz_lens_realisation_{number}" for number in range(12))]
    assert_allclose(means, mean(nz["realizations"], nz["z"]))


def test_the_reader_of_cosmosis_data_files_finds_the_kernel(export):
    twopoint = pytest.importorskip("twopoint")
    file = twopoint.TwoPointFile.from_fits(export(made_up(), "cosmosis"), covmat_name=None)
    assert_array_equal(file.get_kernel("NZ_SOURCE").nzs, made_up()["nz"])


@pytest.mark.parametrize(
    ("options", "first", "quantity"),
    [
        ({}, "source_0", "galaxy_shear"),
        ({"sample": "lens"}, "lens_0", "galaxy_density"),
        ({"tracer": "src"}, "src0", "galaxy_shear"),
        ({"tracer": "lens"}, "lens0", "galaxy_density"),
        ({"tracer": "r" * 20, "sample": "lens"}, "r" * 20 + "0", "galaxy_density"),
    ],
)
def test_sacc_tracers_have_their_names_and_quantity(export, options, first, quantity):
    data = sacc.Sacc.load_fits(export(made_up(), "sacc", **options))
    (shifts,) = data.tracer_uncertainties.values()
    assert shifts.tracer_names == list(data.tracers) == [first[:-1] + digit for digit in "012"]
    assert {tracer.quantity for tracer in data.tracers.values()} == {quantity}


@pytest.mark.parametrize("case", ["regular", "few realisations", "a bin without error", "one bin"])
def test_saccs_factor_is_triangular_whatever_the_covariance(export, case, caplog):
    nz = made_up(n_realizations=2 if case == "few realisations" else 12)
    if case == "a bin without error":
        nz["realizations"][:, 1] = nz["nz"][1]
    if case == "one bin":
        nz = nz.isel(bin=[2])
    (shifts,) = sacc.Sacc.load_fits(export(nz, "sacc")).tracer_uncertainties.values()
    factor = shifts.linear_transformation
    covariance = np.atleast_2d(np.cov(mean(nz["realizations"], nz["z"]).T))
    assert not np.triu(factor, 1).any()
    assert_allclose(factor @ factor.T, covariance, atol=1e-15)
    is_regular = case in ("regular", "one bin")
    assert ("singular" in caplog.text) != is_regular
    if is_regular:
        assert_allclose(factor, np.linalg.cholesky(covariance))


def test_sacc_is_not_written_under_a_name_that_its_reader_mistakes(tmp_path):
    with pytest.raises(InputError, match="for HDF5"):
        cdesb_dask.export(made_up(), tmp_path / "nz.hdf5", to="sacc")


def test_the_command_passes_its_options_on(tmp_path):
    out = tmp_path / "nz.sacc"
    stored = Path(__file__).parents[2] / "released/version_2/nz.zarr"
    options = ["--to", "sacc", "--tracer", "red", "--sample", "lens", "--combine-bins", "--out"]
    assert CliRunner().invoke(app, ["export", str(stored), *options, str(out)]).exit_code == 0
    tracers = sacc.Sacc.load_fits(str(out)).tracers
    assert {name: tracers[name].quantity for name in tracers} == {"red0": "galaxy_density"}


def test_txpipe_finds_a_group_whose_last_row_is_of_all_bins(export):
    nz = made_up()
    with h5py.File(export(nz, "txpipe")) as file:
        tables = {name: {key: group[key][:] for key in group} for name, group in file["qp"].items()}
        assert_array_equal(file["meta/xvals"][0], nz["z"])
    curves = qp.from_tables(tables).pdf(nz["z"].values)
    expected = np.vstack([nz["nz"], np.average(nz["nz"], axis=0, weights=WEIGHTS)])
    assert_allclose(curves / np.trapezoid(curves, nz["z"])[:, None], expected, atol=1e-9)


def test_combined_bins_count_by_their_weight_and_an_empty_one_not_at_all(export):
    nz = made_up()
    nz["total_weight"][0], nz["nz"][0], nz["realizations"][:, 0] = 0, np.nan, np.nan
    with pytest.raises(InputError, match="Bin 0 is empty"):
        export(nz, "sacc")
    for content in "nz", "realizations":
        with h5py.File(export(nz, "qp", content=content, combine_bins=True)) as file:
            expected = (2 * nz[content].isel(bin=1) + nz[content].isel(bin=2)) / 3
            assert_allclose(file["data/yvals"], np.atleast_2d(expected))
            assert set(file["ancil/n_objects"]) == {9}


def test_selected_galaxies_have_bins_but_no_curves(export):
    some = made_up().isel(galaxy=[9, 1])
    with h5py.File(export(some, "qp", content="bins")) as table:
        assert_array_equal([table["object_id"], table["tomo_bin_index"]], [[9, 1], [2, 0]])
    with pytest.raises(InputError, match="still those of them all"):
        export(some, "qp")


@pytest.mark.parametrize(
    ("to", "options", "message"),
    [
        ("sacc", {"tracer": "Boötes"}, "--tracer is a letter"),
        ("sacc", {"sample": "shear"}, "--sample is one of source, lens"),
        ("qp", {"tracer": "src"}, "no names of tracers"),
        ("qp", {"content": "bins", "combine_bins": True}, "cannot go with"),
        ("qp", {"add": "odds"}, "this is an N(z)"),
        ("txpipe", {"content": "realizations"}, "--content is one of nz."),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(export, to, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        export(made_up(), to, **options)
