"""`export` and `info` take what the other calls return."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask import InputError, PhotoZ


def exported(result, folder):
    return pd.read_parquet(cdesb_dask.export(result, folder / "out", to="parquet", overwrite=True))


@pytest.fixture(scope="module")
def model(small_job):
    return PhotoZ.load(small_job.model)


@pytest.mark.parametrize("rows", [slice(None), slice(800, 10, -7), [5, 2, 5], np.arange(900) < 9])
def test_a_selection_exports_just_its_rows(small_job, tmp_path, rows):
    selection = cdesb_dask.open_result(small_job.result).isel(galaxy=rows)
    expected = exported(small_job.result, tmp_path).iloc[rows].reset_index(drop=True)
    pd.testing.assert_frame_equal(exported(selection, tmp_path), expected)
    described = cdesb_dask.info(selection)
    assert (described["kind"], described["n_rows"]) == ("result", len(expected))
    assert described["flags"].get("not_covered", 0) == np.count_nonzero(expected["flag"] & 8)


def test_rows_may_be_selected_with_where(small_job, tmp_path):
    pz = cdesb_dask.open_result(small_job.result)
    is_near = (pz["z_mean"] < 0.3).compute()
    near = pz.where(is_near, drop=True)
    np.testing.assert_array_equal(exported(near, tmp_path)["id"], pz["id"][is_near])
    assert cdesb_dask.info(near)["flags"] == cdesb_dask.info(pz.sel(galaxy=is_near))["flags"]


def test_a_whole_dataset_is_described_as_its_store_is(small_job):
    assert cdesb_dask.info(cdesb_dask.open_result(small_job.result)) == cdesb_dask.info(
        small_job.result
    )


def test_what_photoz_returns_is_exported_and_described(model, small_job, tmp_path):
    pz = model.predict(small_job.unlabeled)
    np.testing.assert_array_equal(np.stack(exported(pz, tmp_path)["pdf"]), pz["pdf"])
    nz = model.nz(pz, realizations=8)
    for to in ("qp", "sacc", "cosmosis", "txpipe"):
        assert cdesb_dask.export(nz, tmp_path / to, to=to).is_file()
    described = json.loads(json.dumps([cdesb_dask.info(value) for value in (pz, nz, model)]))
    assert [entry["kind"] for entry in described] == ["result", "nz", "model"]
    assert described[0]["n_rows"] == described[1]["n_rows"] == 900
    assert described[2]["risk"] == model.risk_


def test_a_table_is_described_but_not_exported(small_job, tmp_path):
    ingested = cdesb_dask.ingest(small_job.unlabeled, tmp_path / "catalog.zarr")
    for table in ingested, pd.read_parquet(small_job.unlabeled):
        assert cdesb_dask.info(table).items() >= {"kind": "catalog", "n_rows": 900}.items()
        with pytest.raises(InputError, match="neither a result nor an N"):
            exported(table, tmp_path)


@pytest.mark.parametrize("value", [None, 3, {"verdict": {}}, xr.Dataset(), PhotoZ()])
def test_anything_else_is_refused(value, tmp_path):
    with pytest.raises(InputError, match="Give the path"):
        exported(value, tmp_path)
    with pytest.raises(InputError):
        cdesb_dask.info(value)


@pytest.mark.parametrize(
    ("selection", "message"),
    [({"galaxy": 0}, "keeps the dimension"), ({"galaxy": []}, "galaxies"), ({"z": [3, 1]}, "grid")],
)
def test_a_selection_that_is_no_result_is_refused(small_job, tmp_path, selection, message):
    with pytest.raises(InputError, match=message):
        exported(cdesb_dask.open_result(small_job.result).isel(selection), tmp_path)


def test_a_lazy_dataset_needs_its_store_as_it_was(small_job, tmp_path):
    store = shutil.copytree(small_job.result, tmp_path / "pz.zarr")
    lazy = cdesb_dask.open_result(store).isel(galaxy=slice(9))
    loaded = lazy.compute()
    with pytest.raises(InputError, match="lies in, an input"):
        exported(lazy, store)
    cdesb_dask.predict(small_job.model, small_job.labeled, store, overwrite=True)
    with pytest.raises(InputError, match="rewritten"):
        exported(lazy, tmp_path)
    shutil.rmtree(store)
    with pytest.raises(InputError, match="does not exist"):
        exported(lazy, tmp_path)
    assert len(exported(loaded, tmp_path)) == 9
