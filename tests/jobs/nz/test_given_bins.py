"""Bins that were made elsewhere, and weights that are products of columns."""

import json

import numpy as np
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask import InputError, PhotoZ

pytestmark = pytest.mark.usefixtures("client")


def with_bins(galaxies, seed):
    """Bins 1, 2 and 5, from a measurement of redshift that the photometry does not have."""
    random = np.random.default_rng(seed)
    measured = galaxies["redshift"] + random.normal(0, 0.03, len(galaxies))
    labels = np.array([1, 2, 5])[np.digitize(measured, [0.3, 0.45])]
    return galaxies.assign(sample=np.where(random.random(len(galaxies)) < 0.05, -1, labels))


@pytest.fixture(scope="module")
def catalogs(simulated):
    return with_bins(simulated(3000, True), 1), with_bins(simulated(4000, False), 2)


@pytest.fixture(scope="module")
def model(catalogs, quick):
    labeled, truth = catalogs
    return PhotoZ(**quick).fit(labeled, truth.drop(columns="redshift"))


def test_a_run_keeps_the_catalogue_s_bins_and_corrects_their_stack(
    catalogs, quick, model, tmp_path
):
    labeled, truth = catalogs
    survey = truth.drop(columns="redshift")
    cdesb_dask.run(labeled, survey, tmp_path, bin_column="sample", chunk_rows=1500, **quick)
    nz = xr.open_zarr(tmp_path / "nz.zarr").load()
    index = nz["bin_index"].values
    assert nz["bin_label"].values.tolist() == [1, 2, 5]
    np.testing.assert_array_equal(nz["bin_label"][index[index >= 0]], truth["sample"][index >= 0])
    assert (index[truth["sample"] < 0] == -1).all() and (index >= 0).mean() > 0.7
    xr.testing.assert_allclose(model.nz(survey, bin_column="sample"), nz, rtol=1e-3, atol=1e-4)

    bins = json.loads((tmp_path / "summary.json").read_text())["nz"]["bins"]
    true_means = [truth["redshift"][index == number].mean() for number in range(3)]
    best, stacked = (
        np.array([each[kind]["mean"] for each in bins]) - true_means for kind in ("best", "stacked")
    )
    errors = np.array([each["best"]["error"] for each in bins])
    assert np.abs(best / errors).max() < 4 < np.abs(stacked / errors).max()
    assert "sample = 5" in (tmp_path / "report.html").read_text()


def test_a_value_that_no_labeled_galaxy_has_is_in_no_bin(catalogs, model, messages, caplog):
    survey = catalogs[1][:500].astype({"sample": float})
    survey.loc[:99, "sample"] = [7, np.nan, 1.5, 0] * 25
    nz = model.nz(survey, bin_column="sample")
    assert (nz["bin_index"][:100] == -1).all()
    assert "that of no labeled galaxy" in caplog.text


def test_bins_that_cannot_be_used_are_refused(catalogs, quick, model, tmp_path):
    labeled, survey = catalogs
    for first, second, message in [
        (labeled.drop(columns="sample"), survey, "both catalogues need it"),
        (labeled, survey.drop(columns="sample"), "has no column 'sample'"),
        (labeled.assign(sample=labeled["mag_r"]), survey, "does not number any bins"),
        (labeled, survey.assign(sample="red"), "is not numeric"),
    ]:
        with pytest.raises(InputError, match=message):
            cdesb_dask.run(first, second, tmp_path, bin_column="sample", **quick)
    with pytest.raises(InputError, match="fit again with --keep late"):
        model.nz(survey.assign(late=1), bin_column="late")
    with pytest.raises(InputError, match="leave out --z-bins"):
        model.nz(survey, bin_column="sample", z_bins=[0, 1])


def test_a_weight_may_be_a_product_of_columns(catalogs, model):
    random = np.random.default_rng(0)
    survey = catalogs[1][:800].assign(weight=random.random(800), response=random.random(800))
    survey["both"] = survey["weight"] * survey["response"]
    product = model.nz(survey, galaxy_weight="weight * response")
    xr.testing.assert_allclose(product, model.nz(survey, galaxy_weight="both"))
    in_first = product["bin_index"].values == 0
    assert product["total_weight"][0] == pytest.approx(survey["both"][in_first].sum())
    with pytest.raises(InputError, match=r"no column 'respons'\. Did you mean response"):
        model.nz(survey, galaxy_weight="weight*respons")
