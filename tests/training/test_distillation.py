"""One distilled model: against the true redshifts, and through `--storage mixture`."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import qp
import xarray as xr
from scipy import stats

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.diagnostics import evaluate, score_galaxies
from cdesb_dask.numerics.executor import SERIAL
from cdesb_dask.stores.models import load_model
from cdesb_dask.training.distillation import student, teacher
from cdesb_dask.training.pools import Pool
from cdesb_dask.training.trainer import Trainer

pytestmark = pytest.mark.usefixtures("client")


@pytest.fixture(scope="module")
def job(client, tmp_path_factory, simulated):
    folder, survey = tmp_path_factory.mktemp("distilled"), simulated(9000, False)
    survey.loc[:2999, "mag_g"] = np.nan
    survey.loc[0, survey.columns.str.startswith("mag_")] = np.nan
    table, options = survey.drop(columns="redshift"), {"estimators": "mdn", "weights": "classifier"}
    mixture = cdesb_dask.run(
        simulated(4000, True),
        table,
        folder / "run",
        storage="mixture",
        z_max=1.2,
        chunk_rows=4096,
        **options,
    )
    stored = load_model(folder / "run" / "model")
    return SimpleNamespace(
        run=folder / "run",
        mixture=mixture,
        full=cdesb_dask.predict(folder / "run", table, folder / "full").load(),
        survey=survey,
        model=stored.model,
        photometry=stored.columns[1].photometry({n: survey[n].to_numpy() for n in survey}),
    )


@pytest.mark.parametrize("rows", [slice(1, 3000), slice(3000, None)], ids=["gaps", "complete"])
def test_the_student_scores_as_its_teacher_does_on_true_redshifts(job, rows):
    assert job.model.student
    full = replace(job.model, student=None).predict(job.photometry[rows])["pdf"]
    of_student, of_teacher = (
        evaluate(score_galaxies(pdf, job.model.z, job.survey["redshift"][rows]))
        for pdf in (job.full["pdf"][rows], full)
    )
    assert of_student.accuracy.cde_loss < 0.99 * of_teacher.accuracy.cde_loss < 0
    assert of_student.uniformity.ks.statistic < of_teacher.uniformity.ks.statistic + 0.01


def test_the_student_learns_what_a_gap_says_about_the_redshift(simulated, tmp_path):
    def with_distant_gaps(n_rows, seed):
        galaxies = simulated(n_rows, False, seed)
        is_distant = galaxies["redshift"] > galaxies["redshift"].quantile(0.85)
        galaxies.loc[is_distant & (galaxies.index % 5 < 3), "mag_g"] = np.nan
        return galaxies

    survey = with_distant_gaps(8000, seed=2).drop(columns="redshift")
    options = {"estimators": "mdn", "weights": "classifier", "no_templates": True, "z_max": 1.2}
    cdesb_dask.fit(with_distant_gaps(4000, seed=1), survey, tmp_path / "model", **options)
    stored = load_model(tmp_path / "model")
    assert stored.model.student

    fresh = with_distant_gaps(12_000, seed=3).query("mag_g.isna()")
    photometry = stored.columns[1].photometry({name: fresh[name].to_numpy() for name in fresh})
    of_student, of_teacher = (
        np.mean(model.predict(photometry)["z_mean"] - fresh["redshift"])
        for model in (stored.model, replace(stored.model, student=None))
    )
    # A student that takes these gaps for random ones is lower by about 0.02.
    assert of_student == pytest.approx(of_teacher, abs=0.008)


@pytest.fixture
def distill_briefly(job, monkeypatch):
    """Distil anew, given each attempt's steps. A steadier teacher has one further network."""
    full, rows = replace(job.model, student=None), job.photometry[3000:]
    redshift = job.survey["redshift"].to_numpy()[3000:]
    labeled = Pool.of(np.arange(len(rows)), full.features.transform(rows), redshift)
    trainer = Trainer(labeled, full.features.n_features, full.z, SERIAL)
    monkeypatch.setattr(teacher, "_N_NETWORKS", 5)
    monkeypatch.setattr(student, "_BATCHES", 1)

    def distill(**steps):
        for name, n_steps in steps.items():
            monkeypatch.setattr(student, name, student._SMALL.unfitted(n_steps=n_steps))
        return student.distill(full, rows, rows, trainer, seed=0)

    return distill


def test_a_student_that_falls_short_is_not_used(distill_briefly):
    distilled = distill_briefly(_SMALL=40, _LONGER=40, _LARGE=40)
    assert distilled.model.student is None and not distilled.record["used"]
    assert "fell short of it for unlabeled" in distilled.notes[0]


def test_a_second_student_learns_from_a_teacher_with_more_networks(
    job, distill_briefly, monkeypatch
):
    verdicts, checked = iter([False, True]), []

    def check(model, *_):
        checked.append(model)
        return {"unlabeled": {"passes": next(verdicts)}}

    monkeypatch.setattr(student, "check_student", check)
    distilled = distill_briefly(_SMALL=40, _LONGER=41)
    assert distilled.model is checked[1] and distilled.model.student.complete.n_steps == 41
    (before,), (after,) = job.model.density.members, distilled.model.density.members
    assert len({layers[0].tobytes() for layers in after.networks_}) == after.n_networks == 5
    for old, kept in zip(before.networks_, after.networks_, strict=False):
        np.testing.assert_array_equal(old[0], kept[0])


def test_the_mixture_is_small_and_within_its_bound_of_the_full_densities(job):
    assert cdesb_dask.info(job.run / "pz.zarr")["bytes"] < 110 * 9000
    difference = abs(job.mixture["pdf"] - job.full["pdf"]).integrate("z")
    assert difference.max() < 0.002
    xr.testing.assert_allclose(job.mixture["z_mode"], job.full["z_mode"], atol=0.005)
    assert job.full["flag"][0] & 1 and job.full["z_std"][0] > 2 * job.full["z_std"].median()


def test_plain_xarray_and_scipy_give_the_same_densities(job):
    stored = xr.open_zarr(job.run / "pz.zarr").isel(galaxy=slice(50)).load()
    share, mean, width = (
        stored[f"mixture_{n}"].values[..., None] for n in ("share", "mean", "width")
    )
    pdf = (share * stats.norm.pdf(stored["z"].values, mean, width.astype(float))).sum(axis=1)
    pdf /= np.trapezoid(pdf, stored["z"])[:, None]
    np.testing.assert_allclose(job.mixture["pdf"][:50], pdf, atol=2e-3)


@pytest.mark.parametrize(
    "key", [5, -1, slice(8, 2, -2), [4100, 3, 3], (slice(0), 7), ([9, 2], [7, 1])]
)
def test_the_lazy_densities_index_as_stored_ones_do(job, key):
    from cdesb_dask.stores.results import open_result

    for lazy in (job.mixture, open_result(job.run / "pz.zarr")):
        np.testing.assert_allclose(lazy["pdf"][key], job.full["pdf"][key], rtol=0.02, atol=0.01)


def test_assess_nz_and_exports_read_a_mixture(job, tmp_path):
    result = job.run / "pz.zarr"
    loss = evaluate(score_galaxies(job.full["pdf"], job.model.z, job.survey["redshift"]))
    summary = cdesb_dask.assess(result, job.survey[["id", "redshift"]], tmp_path / "assessed")
    assert summary["cde_loss"] == pytest.approx(loss.accuracy.cde_loss, rel=1e-3)
    nz = cdesb_dask.nz(job.run, result, tmp_path / "nz")
    np.testing.assert_allclose(nz["nz"], xr.open_zarr(job.run / "nz.zarr")["nz"], atol=0.01)
    table = pd.read_parquet(cdesb_dask.export(result, tmp_path / "pz.parquet", to="parquet"))
    np.testing.assert_array_equal(np.vstack(table["pdf"]), job.mixture["pdf"])

    path = cdesb_dask.export(result, tmp_path / "pz.hdf5", to="qp", content="mixture")
    ensemble = qp.read(str(path))[3000:3200]
    assert ensemble.metadata["pdf_name"][0] == b"mixmod"
    exported = xr.DataArray(
        ensemble.pdf(job.model.z), dims=("galaxy", "z"), coords={"z": job.model.z}
    )
    np.testing.assert_allclose(
        exported / exported.integrate("z"), job.mixture["pdf"][3000:3200], atol=0.01
    )


@pytest.mark.parametrize(
    ("storage", "name"), [("full", "component"), ("mixture", "input_component")]
)
def test_only_a_mixture_renames_a_kept_component(job, tmp_path, storage, name):
    table = job.survey[:5].assign(component=np.arange(5))
    result = cdesb_dask.predict(job.run, table, tmp_path, keep="component", storage=storage)
    np.testing.assert_array_equal(result[name], table["component"])
    assert result["pdf"].shape == (5, len(job.model.z))


def test_a_model_without_gaussians_refuses_to_store_them(small_job, tmp_path):
    with pytest.raises(InputError, match="needs a distilled model"):
        cdesb_dask.predict(small_job.model, small_job.unlabeled, tmp_path / "a", storage="mixture")
    with pytest.raises(InputError, match="needs a distilled model"):
        cdesb_dask.run(
            small_job.labeled,
            small_job.unlabeled,
            tmp_path / "b",
            storage="mixture",
            preset="paper",
        )
    with pytest.raises(InputError, match="--storage mixture"):
        cdesb_dask.export(small_job.result, tmp_path / "c.hdf5", to="qp", content="mixture")


def test_the_input_that_holds_the_redshift_matters_most(tmp_path, quick):
    table = pd.DataFrame(np.random.default_rng(0).random((1500, 3)), columns=["a", "b", "c"])
    table["redshift"] = 0.1 + 0.8 * table["b"] + 0.1 * table["c"]
    model = cdesb_dask.fit(table, table, tmp_path, features="a,b,c", **quick)
    shares = json.loads((model / "fit.json").read_text())["input_importance"]
    assert shares["b"] > 0.4 > shares["c"] > shares["a"]
