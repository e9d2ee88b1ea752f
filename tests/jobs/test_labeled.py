"""What the options make of a labeled catalogue, and what its other columns suggest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask import InputError, PhotoZ
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.labeled import read_labeled
from cdesb_dask.jobs.run import labeled_input
from cdesb_dask.numerics.flags import Split
from cdesb_dask.options.groups import ModelOptions
from tests.toy_survey import catalog

N = 600
ROW = np.arange(N)
TABLE = catalog(N, 1).assign(zflag=ROW % 4, name="a")
Z = TABLE["redshift"].to_numpy()
NOISY = Z + np.random.default_rng(0).normal(0, 0.03, N)


def read(table, survey_cut_names=(), **options):
    job = Job.of(ModelOptions, options)
    source = labeled_input(job.open(table), job.columns, job.fit)
    return read_labeled(Catalog("it", source.table, source.columns, N), job.fit, survey_cut_names)


def test_each_option_marks_its_rows():
    table = TABLE.assign(z_grism=np.where(ROW < 200, Z, -99))
    labels = read(table, secure="zflag > 1", failed="zflag == 0", second_redshift="z_grism").labels
    np.testing.assert_array_equal(labels.exact, ROW % 4 > 1)
    np.testing.assert_array_equal(labels.doubtful, ROW % 4 == 1)
    np.testing.assert_array_equal(labels.failed, (ROW % 4 == 0) & (ROW >= 200))


def test_rows_never_observed_are_not_failures():
    table = TABLE.assign(redshift=np.where(ROW % 4 < 2, np.nan, Z))
    rows = read(table, failed="zflag == 0")
    np.testing.assert_array_equal(rows.labels.rows[rows.labels.failed], ROW[::4])
    assert rows.left_out == {"have no valid redshift": N // 4}


def test_a_cut_on_quality_does_not_hide_undeclared_failures():
    table = TABLE.assign(redshift=np.where(ROW % 4 == 0, -1, Z))
    removed = read(table, where="zflag > 1").removed
    np.testing.assert_array_equal(removed.is_removed, ROW % 4 < 2)


def test_a_cut_on_the_photometry_is_left_to_the_weights():
    assert read(TABLE, where="mag_i < 22").removed is None


def test_rows_that_a_harmless_cut_removes_are_no_failures():
    has_spectrum = TABLE["mag_i"] < 22
    table = TABLE.assign(redshift=np.where(has_spectrum, Z, np.nan), spec=1 * has_spectrum)
    assert read(table, where="mag_i < 22").removed is None
    assert read(table, ["spec"], where="spec == 1").removed is None
    graded = read(table.assign(zflag=table["spec"]), ["zflag"], where="zflag == 1")
    np.testing.assert_array_equal(graded.removed.is_removed, ~has_spectrum)


def test_spectra_beyond_the_grid_stay_to_be_tested():
    rows = read(TABLE, z_max=0.8)
    assert len(rows.labels) == N
    assert list(rows.left_out.values()) == [(Z > 0.8).sum()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"second_redshift": "zflg"}, "--second-redshift.*no column 'zflg'.*zflag"),
        ({"second_redshift": "name"}, "'name'.*not numeric"),
        ({"second_redshift": "redshift"}, "both the spectroscopic"),
        ({"second_redshift": "empty"}, "no usable redshift in 'empty'"),
        ({"redshift": "empty"}, "no usable redshift in 'empty'"),
        ({"secure": "qual > 2"}, "--secure.*qual"),
        ({"failed": "qual == 0"}, "--failed.*qual"),
        ({"secure": "zflag > 9"}, "--secure.*selects none"),
        ({"secure": "zflag < 9"}, "--secure.*selects all"),
        ({"failed": "zflag > 9"}, "--failed.*selects none"),
        ({"failed": "zflag < 9"}, "--failed.*selects all"),
        ({"failed": "zflag == 0", "where": "zflag > 0"}, "selects none.*that pass --where"),
    ],
)
def test_a_missing_column_or_a_pointless_cut_is_an_error(options, message):
    with pytest.raises(InputError, match=message):
        PhotoZ(**options).fit(TABLE.assign(empty=np.nan))


def test_a_second_redshift_column_suggests_its_option():
    table = TABLE.assign(redshift=np.where(ROW < 400, Z, np.nan), z_grism=NOISY)
    (sign,) = read(table).signs
    assert "200 rows" in sign.found
    assert "--second-redshift z_grism" in sign.found
    assert not read(table, second_redshift="z_grism").signs


def test_inexact_labels_beside_spectra_are_an_obstacle():
    table = TABLE.assign(redshift=NOISY, z_spec=np.where(ROW < 400, Z, np.nan))
    (sign,) = read(table, redshift="redshift").signs
    assert "--redshift z_spec --second-redshift redshift" in sign.found
    assert sign.obstacle


def test_another_codes_estimate_casts_no_doubt_on_spectra():
    table = TABLE.assign(redshift_bpz=np.where(ROW < 590, NOISY, np.nan))
    assert not read(table, redshift="redshift").signs


def test_a_flag_of_the_z_band_is_no_quality_of_spectra():
    table = TABLE.assign(flags_i=ROW % 2, flags_z=ROW % 2, z_psf_flag=0, r_psf_flag=0)
    assert list(read(table).flags) == ["zflag"]


def test_stars_are_named_with_the_cut_that_removes_them():
    table = TABLE.assign(redshift=np.where(ROW < 150, 2e-4 * (-1) ** ROW, Z))
    rows = read(table)
    (sign,) = rows.signs
    assert "150 labeled rows look like stars" in sign.found
    assert "75 of them are trained on" in sign.found
    assert rows.removed is None
    cleaned = read(table, where=sign.found.split("'")[1])
    assert (len(cleaned.labels), cleaned.signs) == (N - 150, [])


def test_the_advice_on_stars_keeps_failures_and_second_redshifts():
    redshift = np.select([ROW < 50, ROW < 100, ROW < 150, ROW < 200], [3e-4, 0, -1, np.nan], Z)
    table = TABLE.assign(**{"z-spec": redshift, "z_grism": np.where(ROW >= 175, NOISY, np.nan)})
    options = {"redshift": "z-spec", "second_redshift": "z_grism"}
    advice = read(table, **options).signs[0].found.split("'")[1]
    labels = read(table.assign(row=ROW), where=advice, failed="50 <= row < 175", **options).labels
    np.testing.assert_array_equal(labels.rows, ROW[50:])


def test_where_does_not_judge_a_failure_by_its_redshift(caplog):
    has_failed, is_star = ROW % 4 == 0, ROW % 4 == 1
    table = TABLE.assign(redshift=np.select([has_failed, is_star], [0, 3e-4], Z), row=ROW)
    labels = read(table, where="redshift > 0.002", failed="zflag == 0").labels
    np.testing.assert_array_equal(labels.rows, ROW[~is_star])
    assert "--where removes" not in caplog.text
    labels = read(table, where="redshift > 0.002 and row >= 100", failed="zflag == 0").labels
    np.testing.assert_array_equal(labels.rows, ROW[~is_star & (ROW >= 100)])
    assert "--where removes 25 of the 150 failed spectra" in caplog.text


def test_a_null_flag_is_no_failure_unless_the_cut_says_so(caplog):
    table = TABLE.assign(zwarn=pd.array(np.where(ROW % 4 == 1, None, 4 * (ROW % 4 == 0)), "Int16"))
    labels = read(table, failed="zwarn & 4 != 0", secure="zwarn & 7 == 0").labels
    np.testing.assert_array_equal(labels.failed, ROW % 4 == 0)
    np.testing.assert_array_equal(labels.doubtful, ROW % 4 == 1)
    assert "150 rows have a null" in caplog.text
    labels = read(table, failed="zwarn != 0 or isnan(zwarn)").labels
    np.testing.assert_array_equal(labels.failed, ROW % 4 < 2)


def test_a_galaxys_best_spectrum_wins_and_takes_its_second_redshift():
    once = TABLE.assign(id=ROW, z_grism=np.nan)
    failures = once.assign(zflag=0, redshift=0.0)
    seconds = once[:450].assign(zflag=-1, redshift=np.nan, z_grism=NOISY[:450])
    wrong = once[:300].assign(zflag=1, redshift=Z[:300] + 0.3)
    table = pd.concat([failures, seconds, wrong, once[:150].assign(zflag=4)], ignore_index=True)
    rows = read(table, secure="zflag > 1", failed="zflag == 0", second_redshift="z_grism")
    labels = rows.labels[np.argsort(table["id"].to_numpy()[rows.labels.rows])]
    np.testing.assert_array_equal(labels.exact, ROW < 150)
    np.testing.assert_array_equal(labels.doubtful, ROW // 150 == 1)
    np.testing.assert_array_equal(labels.failed, ROW >= 450)
    np.testing.assert_array_equal(labels.second[:450], NOISY[:450])


def test_a_success_overrides_an_undeclared_failure_and_a_row_that_is_cut():
    table = pd.concat([TABLE.assign(redshift=-1.0), TABLE.assign(zflag=-1), TABLE])
    rows = read(table, where="zflag >= 0")
    np.testing.assert_array_equal(rows.labels.rows, 2 * N + ROW)
    assert rows.removed is None


def test_a_row_without_weight_does_not_stand_for_its_galaxy():
    table = pd.concat([TABLE[:200].assign(w=0.0), TABLE.assign(w=1.0)])
    np.testing.assert_array_equal(read(table, weight_column="w").labels.rows, 200 + ROW)


def test_repeats_stay_in_the_result_and_are_not_held_out(quick, tmp_path):
    table = pd.concat([TABLE, TABLE[:200].round(3)]).drop(columns=["zflag", "name"])
    cdesb_dask.run(table, TABLE.drop(columns="name"), tmp_path, **quick)
    result = xr.open_zarr(tmp_path / "labeled.zarr").load()
    np.testing.assert_array_equal(result["redshift"], table["redshift"])
    assert result["held_out"][:200].any()
    assert not result["held_out"][N:].any()
    assert (result["split"][N:] == Split.UNUSED).all()


def test_named_positions_find_fields_and_pairs_and_are_remembered(quick, tmp_path):
    ra, dec = 40 + 100 * (ROW % 2) + ROW / 1000, ROW / 1000
    labeled = TABLE.drop(columns="name").assign(lon=ra / 15, lat=dec)
    survey = TABLE.drop(columns="name").assign(l=np.radians(ra), b=np.radians(dec))
    options = {"positions": "lon,lat,hours", "unlabeled_positions": "l,b,rad"}
    model = PhotoZ.load(cdesb_dask.fit(labeled, survey, tmp_path / "m", **options, **quick))
    plots = [finding.get("plot") or {} for finding in model.record_["labels"]["findings"]]
    assert [plot["pairs"] for plot in plots if "pairs" in plot] == [N]
    assert "lie in 2 patches" in str(model.record_["labels"])
    assert model.positions == ("lon", "lat", "hour")
    assert model.predict(TABLE).sizes["galaxy"] == N


def test_redshifts_beyond_ten_are_learnt(quick):
    table = TABLE.drop(columns="zflag").assign(redshift=6 + 4.5 * Z)
    model = PhotoZ(**quick | {"z_max": 15}).fit(table, table)
    assert model.record_["inputs"]["labeled"]["left_out"] == {}
    residuals = model.predict(table)["z_median"].values - table["redshift"]
    assert np.median(np.abs(residuals[table["redshift"] > 10])) < 0.7
