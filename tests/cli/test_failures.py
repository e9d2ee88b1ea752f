"""Real failures, each compared with an undisturbed run."""

import errno
import resource
import shutil
import signal
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.stores.journal import Journal

SHARD_ROWS = 6  # so many shards that a job can be caught halfway


def predicting(job, out, chunk_rows=SHARD_ROWS):
    return (
        "predict",
        job.model,
        job.catalog,
        "--out",
        out,
        "--chunk-rows",
        chunk_rows,
        "--workers",
        2,
    )


@pytest.fixture(scope="module")
def job(small_job, tmp_path_factory):
    catalog = tmp_path_factory.mktemp("failures") / "catalog.zarr"
    cdesb_dask.ingest(small_job.unlabeled, catalog)
    return SimpleNamespace(**vars(small_job), catalog=catalog)


def assert_undisturbed(out, job):
    result, expected = cdesb_dask.open_result(out).load(), xr.open_zarr(job.result).load()
    xr.testing.assert_allclose(result, expected, atol=1e-5)
    xr.testing.assert_equal(result["id"], expected["id"])
    assert not list(out.rglob("*.partial")) + list(out.glob(".*"))


def test_a_worker_killed_during_predict(cdesb, job, tmp_path):
    command = cdesb(*predicting(job, tmp_path))
    command.wait_until(lambda: len(Journal(tmp_path).starts()) >= 3)
    sockets = [
        s for p in [psutil.Process(command.pid), *command.family()] for s in p.net_connections()
    ]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
    for worker in command.workers():
        worker.kill()
    assert len(Journal(tmp_path).starts()) < 900 / SHARD_ROWS
    command.finish()
    assert_undisturbed(tmp_path, job)


def test_a_worker_killed_during_fit(cdesb, job, tmp_path, quick):
    options = [f"--{n.replace('_', '-')}={v}".removesuffix("=True") for n, v in quick.items()]
    command = cdesb("fit", job.labeled, job.unlabeled, "--out", tmp_path, "--workers", 2, *options)
    command.wait_until(lambda: command.stdout.readline().startswith("Tuning nearest"))
    command.workers()[0].kill()
    command.finish()
    assert cdesb_dask.info(tmp_path)["estimators"] == cdesb_dask.info(job.model)["estimators"]


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_driver_resumes_and_redoes_no_finished_shard(cdesb, job, tmp_path, sent, code):
    command = cdesb(*predicting(job, tmp_path))
    command.wait_until(lambda: len(Journal(tmp_path).starts()) >= 3)
    family = command.family()
    command.send_signal(sent)
    command.finish(code)
    _, alive = psutil.wait_procs(family, timeout=1)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)

    assert cdesb_dask.info(tmp_path)["status"] == "unfinished"
    with pytest.raises(cdesb_dask.InputError, match="unfinished"):
        cdesb_dask.open_result(tmp_path)
    plain = xr.open_zarr(tmp_path).isel(galaxy=-1)
    assert np.isnan(plain["pdf"]).all()
    assert plain["flag"] == Flag.UNFINISHED
    for catalog, options in ((job.labeled, {}), (job.catalog, {"storage": "compact"})):
        with pytest.raises(cdesb_dask.InputError, match="cannot be resumed"):
            cdesb_dask.predict(job.model, catalog, tmp_path, **options)

    done = [tmp_path / "pdf" / f"c.{start // SHARD_ROWS}.0" for start in Journal(tmp_path).starts()]
    written = [file.stat().st_mtime_ns for file in done]
    again = ["--overwrite"] if sent == signal.SIGINT else []
    assert "Resuming" in cdesb(*predicting(job, tmp_path, chunk_rows=500), *again).finish()
    assert [file.stat().st_mtime_ns for file in done] == written
    assert_undisturbed(tmp_path, job)


def test_writes_that_the_system_refuses_can_be_resumed(cdesb, job, tmp_path):
    """A limit on file size stands in for a full disk, which only root could arrange."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    def write(**options):
        return cdesb(
            "predict", job.model, job.catalog, "--out", tmp_path, "--chunk-rows", 890, **options
        )

    assert "Repeat the command" in write(preexec_fn=limit).finish(1)
    write().finish()
    assert_undisturbed(tmp_path, job)


def test_too_little_space_is_noticed_before_the_work(job, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=60_000))
    with pytest.raises(OSError, match="--storage summaries") as refusal:
        cdesb_dask.predict(job.model, job.catalog, tmp_path / "pz")
    assert refusal.value.errno == errno.ENOSPC
    assert not (tmp_path / "pz" / "pdf").exists()
    assert "pdf" not in cdesb_dask.predict(
        job.model, job.catalog, tmp_path / "pz", storage="summaries"
    )


def test_an_interrupted_run_keeps_its_fit(cdesb, job, tmp_path, quick):
    options = [f"--{n.replace('_', '-')}={v}".removesuffix("=True") for n, v in quick.items()]
    arguments = "run", job.labeled, job.unlabeled, "--out", tmp_path, "--chunk-rows", 60, *options
    command = cdesb(*arguments)
    command.wait_until(lambda: len(Journal(tmp_path / "pz.zarr").starts()) >= 2)
    command.kill()
    command.finish(-9)
    output = cdesb(*arguments).finish()
    assert "The fit was finished already" in output
    assert "Tuning" not in output
    assert_undisturbed(tmp_path / "pz.zarr", job)
    assert "exists already" in cdesb(*arguments).finish(2)
