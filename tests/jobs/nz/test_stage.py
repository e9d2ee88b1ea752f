import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.jobs.nz.plan import NzPlan
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.stores.models import load_whole_model
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.tomography.calibrators import Calibrators

pytestmark = pytest.mark.usefixtures("messages")


def test_bins_and_weighted_means_match_the_truth(survey):
    nz, pz = (xr.open_zarr(survey.run / name).load() for name in ("nz.zarr", "pz.zarr"))
    assert nz["realizations"].dims == ("realization", "bin", "z")
    assert nz["realizations"].shape == (40, 3, 61)
    expected = np.digitize(pz["z_mean"], survey.options["z_bins"]) - 1
    np.testing.assert_array_equal(nz["bin_index"], np.where(pz["flag"] & 9, -1, expected))
    np.testing.assert_array_equal(nz["id"], survey.galaxies["id"])
    np.testing.assert_allclose(nz["nz"].integrate("z"), 1)
    errors = survey.moment(nz["realizations"], nz["z"]).std(axis=0)
    for number, error in enumerate(errors):
        members = survey.galaxies[nz["bin_index"].values == number]
        assert nz["count"][number] == len(members)
        true = np.average(members["redshift"], weights=members["weight"])
        assert abs(survey.moment(nz["nz"][number], nz["z"]) - true) < 3 * error < 0.06


def test_the_summary_and_the_report_agree_with_the_store(survey):
    nz = xr.open_zarr(survey.run / "nz.zarr")
    summary = json.loads((survey.run / "summary.json").read_text())["nz"]
    means, drawn = (survey.moment(nz[name], nz["z"]) for name in ("nz", "realizations"))
    for nz_bin, count, mean, realized in zip(
        summary["bins"], nz["count"], means, drawn.T, strict=True
    ):
        assert nz_bin["count"] == count
        assert nz_bin["stacked"]["mean"] + nz_bin["offset"] == pytest.approx(mean)
        assert nz_bin["stacked"]["error"] == pytest.approx(realized.std(ddof=1))
        assert sum(nz_bin["error_shares"].values()) == pytest.approx(1)
    assert sum(summary["left_out"].values()) == (nz["bin_index"] == -1).sum()
    assert "Sample variance is left out" in (survey.run / "report.html").read_text()


def test_the_verb_gives_the_same_with_other_chunks(survey, tmp_path):
    cdesb_dask.predict(survey.run, survey.pools[1], tmp_path / "pz", keep="weight", chunk_rows=700)
    again = cdesb_dask.nz(survey.run, tmp_path / "pz", tmp_path / "nz", **survey.options)
    xr.testing.assert_allclose(again, xr.open_zarr(survey.run / "nz.zarr"), rtol=1e-3, atol=1e-3)


def test_a_run_reads_no_density_again_and_keeps_its_curves(survey, quick, tmp_path, monkeypatch):
    read, pdf = [], ResultReader.pdf
    monkeypatch.setattr(
        ResultReader, "pdf", lambda self, rows: read.append(self.path.name) or pdf(self, rows)
    )
    for storage in ("summaries", "full"):
        cdesb_dask.run(
            *survey.pools, tmp_path / storage, storage=storage, **quick, **survey.options
        )
        stores = [xr.open_zarr(run / "nz.zarr") for run in (tmp_path / storage, survey.run)]
        xr.testing.assert_allclose(*stores, rtol=1e-3, atol=1e-3)
    assert set(read) == {"labeled.zarr"}


def test_a_result_without_densities_keeps_its_means_and_widths(survey, tmp_path, caplog):
    pz = tmp_path / "pz"
    cdesb_dask.predict(survey.run, survey.pools[1], pz, keep="weight", storage="summaries")
    rough = cdesb_dask.nz(survey.run, pz, tmp_path / "nz", **survey.options)
    assert "has no densities" in caplog.text
    full = xr.open_zarr(survey.run / "nz.zarr")
    for power in (1, 2):
        moments = [survey.moment(store["nz"], store["z"], power) for store in (rough, full)]
        np.testing.assert_allclose(*moments, atol=1e-3)
    with pytest.raises(InputError, match="holds no densities"):
        cdesb_dask.nz(survey.run, pz, tmp_path / "other", bin_by="probability")


def test_bins_by_probability_match_brute_force(survey, tmp_path):
    edges, pz = survey.options["z_bins"], xr.open_zarr(survey.run / "pz.zarr").load()
    nz = cdesb_dask.nz(
        survey.run, survey.run / "pz.zarr", tmp_path, z_bins=edges, bin_by="probability"
    )
    fine = pz["pdf"].interp(z=(np.arange(1200) + 0.5) / 1000).groupby_bins("z", list(edges)).sum()
    likeliest = fine.transpose("galaxy", ...).values.argmax(axis=1)
    assert (nz["bin_index"] == np.where(pz["flag"] & 9, -1, likeliest)).mean() > 0.999


@pytest.mark.parametrize("edges", [(0, 0.5, 1.19, 1.2), (5, 6)])
def test_an_empty_bin_is_warned_of_and_not_exported(survey, tmp_path, caplog, edges):
    nz = cdesb_dask.nz(survey.run, survey.run / "pz.zarr", tmp_path / "nz", z_bins=edges)
    assert "is empty" in caplog.text
    assert nz["count"][-1] == 0 and nz["nz"][-1].isnull().all()
    with pytest.raises(InputError, match="is empty"):
        cdesb_dask.export(tmp_path / "nz", tmp_path / "nz.fits", to="cosmosis")


def test_negative_and_missing_weights_are_warned_of(survey, tmp_path, caplog):
    table = survey.pools[1].assign(w=np.resize([1, -1, np.nan, 0], 5000))
    cdesb_dask.predict(survey.run, table, tmp_path / "pz", keep="w")
    nz = cdesb_dask.nz(survey.run, tmp_path / "pz", tmp_path / "nz", galaxy_weight="w")
    assert "negative or missing 'w'" in caplog.text
    assert (nz["bin_index"].values[~(table["w"] >= 0)] == -1).all()
    assert np.isfinite(nz["realizations"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z_bins": (0.5, 0.2)}, "increasing order"),
        ({"galaxy_weight": "shear"}, "Predict with --keep shear"),
        ({"galaxy_weight": "z_std"}, "has no column"),
        ({"realizations": 1}, "from 2"),
    ],
)
def test_bad_options_are_refused(survey, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        cdesb_dask.nz(survey.run, survey.run / "pz.zarr", tmp_path / "nz", **options)
    assert not (tmp_path / "nz").exists()


def test_a_result_of_another_model_is_refused(survey, small_job, tmp_path):
    with pytest.raises(InputError, match="not predicted by the model"):
        cdesb_dask.nz(survey.run, small_job.result, tmp_path / "nz")


def test_a_model_of_format_1_needs_its_run(survey, tmp_path):
    stores = Path(__file__).parents[2] / "released" / "version_1"
    with pytest.raises(InputError, match="whole folder of its run"):
        cdesb_dask.nz(stores / "default-model", stores / "default-pz.zarr", tmp_path / "nz")

    run = shutil.copytree(survey.run, tmp_path / "run")
    samples = run / "model" / "samples.npz"
    with np.load(samples) as arrays:  # the same size, without calibrators
        renamed = {name.replace("calibrator_", "forgotten__"): arrays[name] for name in arrays}
    np.savez(samples, **renamed)
    old = cdesb_dask.nz(run, run / "pz.zarr", tmp_path / "nz", **survey.options)
    moments = [
        survey.moment(store["nz"], store["z"]) for store in (old, xr.open_zarr(run / "nz.zarr"))
    ]
    np.testing.assert_allclose(*moments, atol=1e-3)

    shutil.copytree(stores / "default-model", run / "other")
    with pytest.raises(InputError, match="whole folder of its run"):
        cdesb_dask.nz(run / "other", stores / "default-pz.zarr", tmp_path / "mixed")


def test_format_1_calibrators_may_lack_a_magnitude(survey, monkeypatch):
    column = ResultReader.column

    def undetected(self, name, *rows):
        values = column(self, name, *rows)
        return np.r_[np.full(50, np.nan), values[50:]] if name == "magnitude" else values

    monkeypatch.setattr(ResultReader, "column", undetected)
    monkeypatch.setattr(Calibrators, "from_samples", lambda samples: None)
    model = survey.run / "model"
    plan = NzPlan.of(load_whole_model(model), NzSettings(), {})
    assert (np.diff(plan.stacker.binning.magnitudes) > 0).all()
