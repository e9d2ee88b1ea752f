"""The columns of --add, against SciPy's triangular distribution, which a grid holds exactly."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from typer.testing import CliRunner

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.cli.commands import app
from cdesb_dask.stores.export import contents

N_ROWS = 4000
Z = np.array([0, 0.2, 0.5, 0.6, 1.4, 2.0])  # so coarse that an approximation would show
MODES = np.resize([0.5, 0.6], N_ROWS)
TRUTH = stats.triang((MODES - 0.2) / 1.2, 0.2, 1.2)
RESULT = xr.Dataset({"pdf": (("z", "galaxy"), TRUTH.pdf(Z[:, None]))}, {"z": Z})
ALL = ["z_draw", "z_lo95", "z_hi95", "odds"]


@pytest.fixture
def added(tmp_path):
    def export(result, add, **options):
        options |= {"to": "parquet", "content": "summaries", "overwrite": True}
        return pd.read_parquet(cdesb_dask.export(result, tmp_path / "out", add=add, **options))

    return export


def test_limits_are_those_of_the_central_interval(added):
    table = added(RESULT, "z_lo95, z_hi95,z_hi50")
    for name, level in ("z_lo95", 0.025), ("z_hi95", 0.975), ("z_hi50", 0.75):
        assert_allclose(table[name], TRUTH.ppf(level), atol=1e-6)


@pytest.mark.parametrize(
    ("word", "width"), [("odds", 0.098), ("odds=0.03", 0.03), ("odds=.9", 0.9)]
)
def test_odds_are_the_probability_around_the_mode(added, word, width):
    reach = width * (1 + MODES)
    expected = TRUTH.cdf(MODES + reach) - TRUTH.cdf(MODES - reach)
    assert_allclose(added(RESULT, word)["odds"], expected, atol=1e-6)


def test_draws_invert_each_cdf_at_a_uniform_number(added):
    flat = RESULT.assign(pdf=xr.ones_like(RESULT["pdf"]))
    uniform = added(flat, "z_draw")["z_draw"] / 2
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert_allclose(TRUTH.cdf(added(RESULT, "z_draw")["z_draw"]), uniform, atol=1e-6)


def test_draws_depend_on_the_seed_and_the_row_alone(added, monkeypatch):
    draws = added(RESULT, "z_draw", seed=3)["z_draw"]
    assert abs(np.corrcoef(draws, added(RESULT, "z_draw", seed=4)["z_draw"])[0, 1]) < 0.1
    monkeypatch.setattr(contents, "_BLOCK_VALUES", 10_000)
    broken = RESULT.copy(deep=True)
    broken["pdf"][:, :2] = [np.nan, 0]
    table = added(broken.chunk(galaxy=700), ALL, seed=3)
    assert table[:2].isna().all(axis=None)
    assert_array_equal(table["z_draw"][2:], draws[2:])


def test_every_format_has_the_same_columns(added, tmp_path):
    expected = added(RESULT, ALL)
    for to in ("qp", "fits", "netcdf"):
        cdesb_dask.export(RESULT, tmp_path / to, to=to, content="quantiles", add=ALL)
    with h5py.File(tmp_path / "qp") as file:
        netcdf = xr.load_dataset(tmp_path / "netcdf", engine="h5netcdf")
        for table in file["ancil"], Table.read(tmp_path / "fits", hdu="PZ"), netcdf:
            assert_array_equal(np.transpose([table[name] for name in ALL]), expected)


def test_hats_keeps_each_draw_with_its_galaxy(added, tmp_path):
    pytest.importorskip("hats")
    ra = np.linspace(359, 1, N_ROWS)
    result = RESULT.assign(ra=("galaxy", ra), dec=("galaxy", ra / 10))
    cdesb_dask.export(result, tmp_path / "sky", to="hats", add=ALL)
    table = pd.concat(map(pd.read_parquet, tmp_path.rglob("Npix=*.parquet")))
    assert_array_equal(table.sort_values("ra", ascending=False)[ALL], added(RESULT, ALL))


def test_the_command_gives_for_a_mixture_what_its_densities_give(added, tmp_path):
    stored, out = Path(__file__).parents[2] / "released/version_2/pz.zarr", tmp_path / "qp"
    options = [
        "--to",
        "qp",
        "--content",
        "mixture",
        "--add",
        "z_draw,odds",
        "--add",
        "z_lo95,z_hi95",
        "--seed",
        "5",
    ]
    assert (
        CliRunner().invoke(app, ["export", str(stored), *options, "--out", str(out)]).exit_code == 0
    )
    densities = cdesb_dask.open_result(stored)[["pdf", "z_mode"]]
    with h5py.File(out) as file:
        actual = np.transpose([file["ancil"][name] for name in ALL])
    assert np.isfinite(actual).all()
    assert_allclose(actual, added(densities, ALL, seed=5)[ALL], atol=1e-6)


def test_a_kept_column_of_the_same_name_stays(added, caplog):
    table = added(RESULT.assign(odds=("galaxy", MODES)), "odds")
    assert_array_equal(table["input_odds"], MODES)
    assert_array_equal(table["odds"], added(RESULT, "odds")["odds"])
    assert "written as input_odds" in caplog.text


@pytest.mark.parametrize("add", ["z_lo100", "z_hi0", "odds=0", "odds=-1", "odds,odds=0.1", "x", 3])
def test_unknown_statistics_are_refused(added, add):
    with pytest.raises(InputError, match="--add"):
        added(RESULT, add)


def test_statistics_need_densities_and_a_seed(added):
    with pytest.raises(InputError, match="needs densities"):
        added(xr.Dataset({"z_mean": ("galaxy", MODES)}), "z_draw")
    with pytest.raises(InputError, match="seed"):
        added(RESULT, "z_draw", seed=-1)
