import json
import subprocess
import sys

import pytest
import xarray as xr
from typer.testing import CliRunner

from cdesb_dask.cli.commands import app

PLUGIN = """
import numpy as np
import cdesb_dask

class Flat(cdesb_dask.DensityEstimator):
    name = "flat"

    def fit(self, x, redshift, weight):
        self.top_ = redshift.max()
        return self

    def predict(self, x):
        return np.tile(self.z_ <= self.top_, (len(x), 1))
"""


def invoke(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cdesb_dask", "run", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--z-max" in shown.stdout
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "dask", "numba", "zarr"}


def test_the_demo_writes_a_whole_run(cdesb, tmp_path):
    output = cdesb("demo", "--out", tmp_path, "--estimators", "nn").finish()
    for name in ("model", "pz.zarr", "labeled.zarr", "summary.json", "report.html"):
        assert (tmp_path / name).exists()
        assert f"Wrote {tmp_path / name}" in output
    assert "n_neighbors=" in output
    assert xr.open_zarr(tmp_path / "pz.zarr")["pdf"].shape == (40_000, 301)


def test_flags_override_a_config_file_and_a_plugin_reaches_the_workers(cdesb, small_job, tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    config = tmp_path / "job.toml"
    config.write_text(
        'z-max = 2\nz_points = 21\nestimators = ["flat"]\nno-shift = true\nworkers = 1'
    )
    options = "--config", config, "--plugin", tmp_path / "mine.py", "--out"
    model = tmp_path / "model"
    cdesb("fit", small_job.labeled, small_job.unlabeled, "--z-max", 3, *options, model).finish()
    cdesb("predict", model, small_job.unlabeled, *options, tmp_path / "pz").finish()
    z = xr.open_zarr(tmp_path / "pz")["z"]
    assert (len(z), z[-1]) == (21, 3)
    assert "--plugin" in cdesb(
        "predict", model, small_job.unlabeled, "--out", tmp_path / "x"
    ).finish(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "nowhere.fits"], "nowhere.fits"),
        (["export", "nowhere", "--to", "qp", "--out", "x"], "does not exist"),
        (["demo", "--workers", "0"], "--workers"),
        (["demo", "--config", "nowhere.toml"], "nowhere.toml"),
        (["run", "[red]a.csv", "b.csv", "--out", "x", "--workers", "1"], "[red]a.csv"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(cdesb, tmp_path, arguments, message):
    assert message in cdesb(*arguments, cwd=tmp_path).finish(2)
    assert not list(tmp_path.iterdir())


def test_info_describes_a_file_a_model_and_a_result(small_job):
    assert "Bands: mag_u" in invoke("info", small_job.labeled).output
    assert "bandwidth=" in invoke("info", small_job.model).output
    described = json.loads(invoke("info", small_job.result, "--json").output)
    assert (described["kind"], described["n_rows"]) == ("result", 900)
    assert described["settings"]["seed"] == 0


def test_export_does_not_overwrite_unless_asked(small_job, tmp_path):
    arguments = "export", small_job.result, "--to", "netcdf", "--out", tmp_path / "pz.nc"
    codes = [invoke(*arguments, *extra).exit_code for extra in ([], [], ["--overwrite"])]
    assert codes == [0, 2, 0]
    with xr.open_dataset(tmp_path / "pz.nc") as exported:
        xr.testing.assert_equal(exported["pdf"], xr.open_zarr(small_job.result)["pdf"])
