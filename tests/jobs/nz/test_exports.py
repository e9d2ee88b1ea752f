import sys

import h5py
import numpy as np
import pytest
import qp
import sacc
import xarray as xr
from astropy.io import fits

import cdesb_dask
from cdesb_dask import InputError


@pytest.fixture
def exported(survey, tmp_path):
    def export(name, **options):
        path = cdesb_dask.export(survey.run / "nz.zarr", tmp_path / name, **options)
        return str(path), xr.open_zarr(survey.run / "nz.zarr").load()

    return export


def test_qp_reads_the_best_estimates(exported):
    path, nz = exported("nz.hdf5", to="qp")
    ensemble = qp.read(path)
    np.testing.assert_allclose(ensemble.pdf(nz["z"].values), nz["nz"], rtol=5e-3, atol=1e-6)
    np.testing.assert_array_equal(ensemble.ancil["n_objects"], nz["count"])


def test_qp_reads_the_realisations(exported):
    path, nz = exported("nz.hdf5", to="qp", content="realizations")
    ensemble = qp.read(path)
    expected = nz["realizations"].values[ensemble.ancil["i_realization"], ensemble.ancil["bin_idx"]]
    assert ensemble.npdf == 120 == len(np.unique(expected, axis=0))
    np.testing.assert_allclose(ensemble.pdf(nz["z"].values), expected, rtol=5e-3, atol=1e-6)


def test_the_table_of_bins_has_every_row(exported):
    path, nz = exported("bins.hdf5", to="qp", content="bins")
    with h5py.File(path) as table:
        np.testing.assert_array_equal(table["object_id"], nz["id"])
        np.testing.assert_array_equal(table["tomo_bin_index"], nz["bin_index"])


def test_sacc_reads_tracers_and_shifts(exported, survey):
    path, nz = exported("nz.sacc", to="sacc")
    data = sacc.Sacc.load_fits(path)
    (shifts,) = data.tracer_uncertainties.values()
    np.testing.assert_allclose([data.tracers[name].nz for name in shifts.tracer_names], nz["nz"])
    root, means = shifts.linear_transformation, survey.moment(nz["realizations"], nz["z"])
    np.testing.assert_allclose(root @ root.T, np.cov(means.T), atol=1e-10)


def test_cosmosis_finds_its_columns(exported):
    path, nz = exported("nz.fits", to="cosmosis")
    table, header = fits.getdata(path, "nz_source", header=True)
    assert header["NZDATA"] is True
    assert table.names == ["Z_LOW", "Z_MID", "Z_HIGH", "BIN1", "BIN2", "BIN3"]
    np.testing.assert_allclose(table["Z_LOW"][1:], table["Z_HIGH"][:-1])
    np.testing.assert_allclose([table["Z_MID"], table["BIN3"]], [nz["z"], nz["nz"][2]])


def test_wrong_formats_and_a_missing_library_get_their_remedy(exported, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="one of qp, sacc, cosmosis"):
        exported("nz.parquet", to="parquet")
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(InputError, match="pip install"):
        exported("nz.sacc", to="sacc")
    assert not list(tmp_path.iterdir())


def test_a_lazy_nz_is_exported_and_described_as_its_store_is(exported, survey, tmp_path):
    path, _ = exported("stored.fits", to="cosmosis")
    lazy = xr.open_zarr(survey.run / "nz.zarr")
    again = cdesb_dask.export(lazy, tmp_path / "lazy.fits", to="cosmosis")
    assert fits.FITSDiff(path, str(again)).identical
    assert cdesb_dask.info(lazy) == cdesb_dask.info(survey.run / "nz.zarr")
