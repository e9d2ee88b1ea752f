import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import ceci
import h5py
import numpy as np
import pandas as pd
import pytest
import qp
import tables_io
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from rail.core.data import ModelHandle, TableHandle
from rail.core.stage import RailPipeline
from rail.estimation.algos.naive_stack import NaiveStackSummarizer
from rail.estimation.algos.point_est_hist import PointEstHistSummarizer
from rail.evaluation.dist_to_point_evaluator import DistToPointEvaluator
from rail.evaluation.point_to_point_evaluator import PointToPointEvaluator

from cdesb_dask import InputError, trusted
from cdesb_dask.rail import CDESBEstimator


def stage(survey, **options):
    return CDESBEstimator.make_stage(**survey.shared | {"model": survey.model} | options)


def estimate(survey, data=None, **options):
    data = TableHandle("test", path=survey.test) if data is None else data
    return stage(survey, **options).estimate(data).data


def assert_is_the_result(ensemble, result):
    assert_allclose(ensemble.pdf(result["z"].values), result["pdf"], rtol=1e-4, atol=1e-5)
    assert_allclose(ensemble.ancil["zmode"], result["z_mode"])
    assert_array_equal(ensemble.ancil["flag"], result["flag"])


@pytest.mark.parametrize("mode", ["default", "return"])
def test_chunks_of_a_file_down_to_one_row(survey, mode):
    ensemble = estimate(survey, chunk_size=200, output_mode=mode, output="pz.hdf5")
    assert Path("pz.hdf5").exists() == (mode == "default")
    assert_is_the_result(ensemble, survey.result)
    assert ensemble.ancil["id"].tolist() == survey.unlabeled["object_id"].tolist()
    assert_array_equal(ensemble.ancil["redshift"], survey.unlabeled["redshift"])
    assert_array_equal(trusted(ensemble.ancil), trusted(survey.result))


@pytest.mark.parametrize("container", [dict, pd.DataFrame, Table])
def test_a_table_in_memory_without_a_group(survey, container):
    ensemble = estimate(survey, container(survey.unlabeled), hdf5_groupname="")
    assert_is_the_result(ensemble, survey.result)


@pytest.mark.parametrize("stored", ["model.pkl", "saved"])
@pytest.mark.parametrize("form", ["path", "handle", "connection", "set_data"])
def test_every_form_of_a_model(survey, stored, form):
    ModelHandle("model", data=survey.model, path="model.pkl").write()
    survey.model.save("saved")
    handle = ModelHandle("model", path=stored)
    options = {
        "path": {"model": stored},
        "handle": {"model": handle},
        "connection": {"connections": {"model": handle}},
    }.get(form, {})
    estimator = CDESBEstimator.make_and_connect(**survey.shared, **options)
    if form == "set_data":
        estimator.set_data("model", handle)
    assert_is_the_result(estimator.estimate({"photometry": survey.unlabeled}).data, survey.result)


@pytest.mark.parametrize(
    ("column", "ids", "options"),
    [
        (None, list(range(401)), {}),
        ("id", list(range(900, 499, -1)), {}),
        ("name", [f"galaxy {row}" for row in range(401)], {"id_col": "name"}),
    ],
)
def test_ids_run_across_chunks(survey, column, ids, options):
    table = pd.DataFrame(survey.unlabeled).drop(columns=["object_id", "redshift"])
    table.assign(**{column: ids} if column else {}).to_parquet("survey.pq")
    handle = TableHandle("test", path="survey.pq")
    ensemble = estimate(survey, handle, hdf5_groupname="", chunk_size=100, **options)
    assert ensemble.ancil["id"].tolist() == ids
    assert_is_the_result(ensemble, survey.result)


# The longest comes last, and has more bytes than letters.
TEXT_IDS = [*map(str, range(400)), "Ω Centauri"]


def test_every_process_lays_out_text_ids_at_one_fixed_width(survey, monkeypatch):
    table = survey.unlabeled | {"object_id": np.strings.encode(TEXT_IDS)}
    tables_io.write({"photometry": table}, "survey.hdf5")
    # Without MPI each process writes a file of its own, and fills only its own rows.
    create = qp.Ensemble.initializeHdf5Write
    monkeypatch.setattr(
        qp.Ensemble, "initializeHdf5Write", lambda *arguments: create(*arguments[:3])
    )
    written = []
    for rank in range(2):
        comm = SimpleNamespace(Get_size=lambda: 2, Get_rank=lambda rank=rank: rank)
        estimator = stage(
            survey, input="survey.hdf5", comm=comm, chunk_size=110, output=f"{rank}.hdf5"
        )
        estimator.run()
        with h5py.File(estimator.get_handle("output").path) as output:
            written.append(output["ancil/id"][:])
    assert [ids.dtype for ids in written] == ["S11", "S11"]
    assert [max(pair).decode() for pair in zip(*written, strict=True)] == TEXT_IDS


@pytest.mark.parametrize("mode", ["default", "return"])
def test_text_ids_survive_being_written_again(survey, mode):
    table = survey.unlabeled | {"object_id": np.strings.encode(TEXT_IDS)}
    tables_io.write({"photometry": table}, "survey.hdf5")
    handle = TableHandle("test", path="survey.hdf5")
    estimate(survey, handle, chunk_size=300, output_mode=mode).write_to("again.hdf5")
    assert qp.read("again.hdf5").ancil["id"].tolist() == TEXT_IDS


def test_each_process_takes_its_own_chunks(survey):
    ids = []
    for rank in range(2):
        comm = SimpleNamespace(Get_size=lambda: 2, Get_rank=lambda rank=rank: rank)
        estimator = stage(
            survey, input=survey.test, comm=comm, chunk_size=110, output_mode="return"
        )
        estimator.run()
        ensemble = estimator.get_handle("output").data
        rows = np.searchsorted(survey.unlabeled["object_id"], ensemble.ancil["id"])
        assert_is_the_result(ensemble, survey.result.isel(galaxy=rows))
        ids += ensemble.ancil["id"].tolist()
    assert sorted(ids) == survey.unlabeled["object_id"].tolist()


@pytest.mark.parametrize("marker", [np.nan, 99.0, -1.0])
def test_a_non_detection_is_at_its_mag_limit(survey, marker):
    table, undetected = survey.unlabeled, survey.unlabeled["mag_u"] == 99
    marked = table | {"mag_u": np.where(undetected, marker, table["mag_u"])}
    options = {"nondetect_val": marker, "mag_limits": {"mag_u": 22.0}}
    ensemble = estimate(survey, {"photometry": marked}, **options)
    limited = table | {"mag_err_u": np.where(undetected, 22.0, table["mag_err_u"])}
    assert_is_the_result(ensemble, survey.model.predict(limited))
    assert_array_equal(ensemble.ancil["flag"] & 6, 2 * undetected)
    moved = np.abs(ensemble.ancil["zmean"] - survey.result["z_mean"].values) > 1e-5
    assert moved[undetected].mean() > 0.8
    assert not moved[~undetected].any()


@pytest.mark.parametrize("nzbins", [26, 241])
def test_the_grid_has_the_estimators_nodes_and_the_models_range(survey, nzbins, caplog):
    caplog.set_level("WARNING", "cdesb")  # whatever level an earlier command left
    ensemble = estimate(survey, nzbins=nzbins, zmax=3.0)
    assert not caplog.records
    assert_allclose(ensemble.metadata["xvals"].ravel(), np.linspace(0, 1.2, nzbins))
    assert_allclose(ensemble.ancil["zmean"], survey.result["z_mean"], atol=0.01)
    estimate(survey, zmax=2.0)
    assert "Give zmin and zmax to the informer" in caplog.text


def test_point_estimates_under_flexzboosts_names_and_rails(survey):
    asked = ["mode", "mean", "median", "zmean", "zbest"]
    few = {name: values[:20] for name, values in survey.unlabeled.items()}
    options = {"calculated_point_estimates": asked, "calc_summary_stats": True}
    ensemble = estimate(survey, {"photometry": few}, **options)
    assert_allclose(ensemble.ancil["mode"], ensemble.mode(survey.model.z_), atol=1e-6)
    assert_allclose(ensemble.ancil["mean"], ensemble.mean(), atol=2e-3)
    assert_allclose(ensemble.ancil["median"], ensemble.median(), atol=2e-3)
    assert {"zbest", "z_q16"} < set(ensemble.ancil)


@pytest.mark.parametrize("n_rows", [1, 4])
def test_point_estimates_cover_the_models_range(survey, n_rows):
    # Distant beyond doubt, since RAIL seeks only a local minimum for zbest.
    rows = np.argsort(survey.result["z_lo68"].values)[-n_rows:]
    distant = {"photometry": {name: values[rows] for name, values in survey.unlabeled.items()}}
    options = {
        "calculated_point_estimates": ["zmode", "zbest", "zmean", "zmedian"],
        "recompute_point_estimates": True,
        "calc_summary_stats": True,
    }
    ancil = estimate(survey, distant, zmax=0.1, **options).ancil
    result = survey.result.isel(galaxy=rows)
    for name in ("zmode", "z_mode"):
        assert_allclose(ancil[name].ravel(), result["z_mode"], atol=1e-6)
    assert {ancil[name].shape for name in ("z_mean", "z_std", "z_q16")} == {(n_rows, 1)}
    z = survey.model.z_
    loss = 1 - 1 / (1 + ((z[:, np.newaxis] - z) / (1 + z) / 0.15) ** 2)
    best = z[(result["pdf"].values @ loss.T).argmin(axis=1)]
    assert_allclose(ancil["zbest"].ravel(), best, atol=z[1])


def test_rails_summarizers_and_evaluators_accept_the_output(survey):
    output = stage(survey, chunk_size=150).estimate(TableHandle("test", path=survey.test))
    truth, ensemble = survey.unlabeled["redshift"], qp.read(output.path)
    for summarizer in (NaiveStackSummarizer, PointEstHistSummarizer):
        summarizing = summarizer.make_stage(name=summarizer.name, zmax=1.2, n_samples=2)
        summarizing.summarize(output)
        nz = summarizing.get_handle("single_NZ").data
        assert nz.mean() == pytest.approx(truth.mean(), abs=0.04)

    def evaluate(evaluator, metric):
        evaluating = evaluator.make_stage(name=metric, metrics=[metric], force_exact=True)
        return evaluating.evaluate(ensemble, {"photometry": survey.unlabeled})["summary"].data[
            metric
        ]

    errors = (survey.result["z_mode"].values - truth) / (1 + truth)
    bias = evaluate(PointToPointEvaluator, "point_bias")
    assert bias == pytest.approx(np.median(errors), abs=1e-6)
    z, pdf = survey.model.z_, survey.result["pdf"].values
    at_truth = [
        np.interp(redshift, z, density) for redshift, density in zip(truth, pdf, strict=True)
    ]
    loss = np.mean(np.trapezoid(pdf**2, z) - 2 * np.array(at_truth))
    assert evaluate(DistToPointEvaluator, "cdeloss") == pytest.approx(loss, rel=0.1)


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"model": "None"}, 9, "is missing. Give the output of CDESBInformer"),
        ({"model": {"trees": 8}}, 9, "is a dict"),
        ({"bands": ["u", "mag_r"], "err_bands": []}, 9, "no column 'u', which bands names"),
        ({"nzbins": 1}, 9, "nzbins must be 2 or more"),
        ({}, 0, "has no rows"),
    ],
)
def test_bad_input_is_named(survey, options, rows, message):
    table = {name: values[:rows] for name, values in survey.unlabeled.items()}
    with pytest.raises(InputError, match=message):
        estimate(survey, {"photometry": table}, **options)


def test_rail_is_imported_only_on_demand_and_its_absence_has_a_remedy():
    code = (
        "import sys, cdesb_dask\n"
        "[getattr(cdesb_dask, name) for name in dir(cdesb_dask)]\n"
        "assert not {'rail', 'ceci', 'qp', 'hats'} & set(sys.modules)\n"
        "sys.modules['rail'] = None\n"
        "import cdesb_dask.rail"
    )
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'cdesb-dask[rail]'" in shown.stderr.splitlines()[-1]


def test_a_pipeline_that_rail_builds_and_saves_runs(survey, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    pipeline = RailPipeline()
    pipeline.estimate = CDESBEstimator.build(**survey.shared, chunk_size=150)
    inputs = {"model": str(survey.model.save("saved")), "input": survey.test}
    pipeline.initialize(inputs, {"output_dir": ".", "log_dir": ".", "resume": False}, None)
    pipeline.save("pipeline.yml")
    assert ceci.Pipeline.read("pipeline.yml").run() == 0, Path("estimate.out").read_text()
    assert_is_the_result(qp.read("output_estimate.hdf5"), survey.result)
