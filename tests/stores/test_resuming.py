"""Whatever is lost from an unfinished job, the same command ends with the undisturbed bytes."""

import errno
import itertools
import os
import shutil
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cdesb_dask
from cdesb_dask.errors import InputError
from cdesb_dask.jobs import ingest, predict, run, simulate
from cdesb_dask.jobs.job import Job
from cdesb_dask.jobs.nz.stage import nz
from cdesb_dask.options import groups
from cdesb_dask.stores.disk import LostDataError, explaining_full_disk
from cdesb_dask.stores.journal import Journal
from cdesb_dask.stores.models import load_model, load_whole_model
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.shard_writer import ShardWriter
from cdesb_dask.stores.shards import ShardedStore

STAGED = ".cdesb-work/catalog.zarr"


def remove(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def truncate(path):
    path.write_bytes(path.read_bytes()[:-5])


def empty(path):
    path.write_bytes(b"")


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@contextmanager
def interrupted(owner, step):
    """Stop a job just before it takes this step."""

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, interrupt)
        yield


@pytest.fixture(scope="module")
def jobs(small_job, quick):
    """Each verb, run in this process. Catalogues in memory are staged, as Parquet files are not."""
    labeled, unlabeled = map(pd.read_parquet, (small_job.labeled, small_job.unlabeled))
    small, rows = small_job, {"chunk_rows": 300}
    plain, quickly = Job.of(groups.RunOptions, rows), Job.of(groups.RunOptions, rows | quick)

    def report(folder, evidence, executor):
        for name in ("summary.json", "report.html"):
            (folder / name).write_text("a stand-in")

    return {
        "predict": lambda out: predict.predict(plain, load_model(small.model), unlabeled, out),
        "ingest": lambda out: ingest.ingest(plain, small.unlabeled, out),
        "simulate": lambda out: simulate.simulate(plain, 500, 700, out),
        "fit": lambda out: run.fit(quickly, labeled, unlabeled, out),
        "run": lambda out: run.run(quickly, small.labeled, small.unlabeled, out, report),
    }


@pytest.fixture(scope="module")
def undisturbed(jobs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    for verb, job in jobs.items():
        job(folder / verb)
    return folder


def stop_short(jobs, verb, out, monkeypatch):
    """Do all of a job but marking its output complete."""
    finish = Output.finish

    def finish_only_parts(output, *receipt, **details):
        if output.path == out:
            raise KeyboardInterrupt
        finish(output, *receipt, **details)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Output, "finish", finish_only_parts)
        patch.setattr(ingest, "promote", lambda _, output: output.finish())
        jobs[verb](out)


@pytest.mark.parametrize(
    ("verb", "file", "spoil"),
    [
        *(("predict", "pdf/c.1.0", spoil) for spoil in (remove, truncate, zero, flip)),
        ("predict", "id/c.2", remove),
        ("predict", "flag", remove),
        ("predict", "pdf/zarr.json", zero),
        ("predict", "z/c.0", remove),
        ("predict", ".cdesb-work", remove),
        ("predict", ".cdesb-work/journal/300", zero),
        ("predict", ".cdesb-work/journal/0", truncate),
        ("predict", f"{STAGED}/mag_r/c.0", remove),
        ("predict", f"{STAGED}/zarr.json", zero),
        ("ingest", f"{STAGED}/mag_r/c.1", remove),
        ("ingest", f"{STAGED}/id/c.0", flip),
        ("ingest", f"{STAGED}/zarr.json", remove),
        ("simulate", "labeled.zarr/redshift/c.1", remove),
        ("simulate", "truth.zarr/id/zarr.json", truncate),
        ("fit", ".cdesb-work/labeled.zarr/mag_g/c.1", remove),
        ("fit", "arrays.npz", zero),
        ("run", "model/samples.npz", flip),
        ("run", "model/cdesb.json", zero),
        ("run", "labeled.zarr", remove),
        ("run", "nz.zarr/bin_index/c.1", flip),
        ("run", "pz.zarr/pdf/c.2.0", flip),
    ],
)
def test_what_is_lost_before_a_resume_is_redone(
    jobs, undisturbed, tmp_path, monkeypatch, verb, file, spoil
):
    stop_short(jobs, verb, tmp_path, monkeypatch)
    spoil(tmp_path / file)
    jobs[verb](tmp_path)
    assert contents(tmp_path) == contents(undisturbed / verb)


def test_only_the_lost_shard_is_redone(jobs, tmp_path, monkeypatch, caplog):
    stop_short(jobs, "predict", tmp_path, monkeypatch)
    remove(tmp_path / "z_mean/c.1")
    redone, write = [], ShardWriter.write
    monkeypatch.setattr(
        ShardWriter, "write", lambda *arguments: redone.append(arguments[1]) or write(*arguments)
    )
    jobs["predict"](tmp_path)
    assert redone == [slice(300, 600)]
    assert "lost or damaged: 1" in caplog.text


def test_an_unfinished_staged_catalogue_is_verified_too(jobs, undisturbed, tmp_path):
    with interrupted(ShardedStore, "finish"):
        jobs["ingest"](tmp_path)
    remove(tmp_path / STAGED / "mag_i/c.1")
    jobs["ingest"](tmp_path)
    assert contents(tmp_path) == contents(undisturbed / "ingest")


def test_an_ingest_that_stopped_while_moving_its_store_resumes(jobs, undisturbed, tmp_path):
    with interrupted(ingest, "sync"):
        jobs["ingest"](tmp_path)
    assert cdesb_dask.info(tmp_path)["status"] == "unfinished"
    jobs["ingest"](tmp_path)
    assert contents(tmp_path) == contents(undisturbed / "ingest")


@pytest.mark.parametrize(
    ("verb", "once_written", "file"),
    [
        ("predict", "pdf/c.0.0", "pdf/c.0.0"),
        ("predict", "pdf/c.0.0", "z/c.0"),
        ("predict", "pdf/c.0.0", f"{STAGED}/mag_r/c.2"),
        ("fit", ".cdesb-work/unlabeled.zarr/id/c.0", ".cdesb-work/labeled.zarr/mag_u/c.1"),
        ("simulate", "truth.zarr/id/c.0", "labeled.zarr/id/c.0"),
        ("run", "pz.zarr/pdf/c.0.0", "model/fit.json"),
        ("run", "nz.zarr/id/c.0", "pz.zarr/id/c.2"),
        ("run", "nz.zarr/id/c.0", "pz.zarr/flag/c.1"),
    ],
)
def test_a_loss_during_a_job_stops_it_short_of_complete(
    jobs, undisturbed, tmp_path, monkeypatch, verb, once_written, file
):
    record = Journal.add

    def record_and_lose(*arguments):
        record(*arguments)
        if (tmp_path / once_written).exists():
            (tmp_path / file).unlink(missing_ok=True)

    with monkeypatch.context() as patch, pytest.raises(LostDataError, match="Repeat the command"):
        patch.setattr(Journal, "add", record_and_lose)
        jobs[verb](tmp_path)
    assert cdesb_dask.info(tmp_path)["status"] == "unfinished"
    jobs[verb](tmp_path)
    assert contents(tmp_path) == contents(undisturbed / verb)


@pytest.mark.parametrize(
    ("file", "spoil"),
    [
        *itertools.product(["z_mean/c.1", "pdf/c.1.0", "id/c.1"], [remove, empty, truncate]),
        ("z_mean/zarr.json", remove),
    ],
)
def test_nz_keeps_nothing_from_a_shard_that_was_lost_for_a_while(
    small_job, undisturbed, tmp_path, file, spoil
):
    result = shutil.copytree(undisturbed / "predict", tmp_path / "pz.zarr")
    model = load_whole_model(small_job.model)
    job = partial(nz, Job.of(groups.RunOptions, {}), model, ResultReader.open(result))
    job(tmp_path / "undisturbed")

    content = (result / file).read_bytes()
    spoil(result / file)
    with pytest.raises(InputError, match=f"damaged: '{Path(file).parent}"):
        job(tmp_path / "nz")
    (result / file).write_bytes(content)
    job(tmp_path / "nz")
    assert contents(tmp_path / "nz") == contents(tmp_path / "undisturbed")


@pytest.mark.parametrize("spoil", [empty, truncate])
@pytest.mark.parametrize("file", ["pdf/c.0.0", "id/c.0"])
def test_a_file_cut_short_after_opening_is_refused_even_where_zarr_would_read_it(
    small_job, tmp_path, file, spoil
):
    """This shard has several chunks, and random ids, which Blosc stores without compressing."""
    galaxies = pd.read_parquet(small_job.unlabeled).sample(4096, replace=True, random_state=0)
    galaxies["id"] = np.random.default_rng(0).integers(-(2**63), 2**63, len(galaxies))
    job = Job.of(groups.RunOptions, {"chunk_rows": len(galaxies)})
    predict.predict(job, load_model(small_job.model), galaxies, tmp_path / "pz.zarr")
    result, rows = ResultReader.open(tmp_path / "pz.zarr"), slice(0, len(galaxies))
    spoil(result.path / file)
    with pytest.raises(InputError, match=f"damaged: '{Path(file).parent}"):
        result.pdf(rows), result.ids(rows)


def test_nz_is_not_resumed_from_a_prediction_that_was_made_again(jobs, tmp_path, monkeypatch):
    """Another processor may round differently. Here the difference is made large."""
    finish, fill = ShardedStore.finish, ShardWriter._fill

    def finish_all_but_nz(store, *arguments, **details):
        if store.writer.path.name == "nz.zarr":
            raise KeyboardInterrupt
        finish(store, *arguments, **details)

    def with_other_ids(writer, partials, parts):
        if writer.path.name == "pz.zarr":
            parts = (part | {"id": part["id"] + 1} for part in parts)
        return fill(writer, partials, parts)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ShardedStore, "finish", finish_all_but_nz)
        patch.setattr(ShardWriter, "_fill", with_other_ids)
        jobs["run"](tmp_path)
    remove(tmp_path / "pz.zarr")
    jobs["run"](tmp_path)
    assert contents(tmp_path / "nz.zarr" / "id") == contents(tmp_path / "pz.zarr" / "id")


@pytest.mark.parametrize(
    ("verb", "file", "spoil"),
    [
        ("run", "pz.zarr/pdf/c.0.0", remove),
        ("run", "model", remove),
        ("run", "report.html", truncate),
        ("simulate", "truth.zarr/id/c.0", remove),
    ],
)
def test_a_folder_is_complete_only_if_its_parts_are(undisturbed, tmp_path, verb, file, spoil):
    copy = shutil.copytree(undisturbed / verb, tmp_path / "copy")
    assert cdesb_dask.info(copy)["status"] == "complete"
    spoil(copy / file)
    with pytest.raises(InputError, match="damaged"):
        cdesb_dask.info(copy)


@pytest.mark.parametrize("verb", ["predict", "ingest", "simulate", "fit", "run"])
def test_every_file_of_a_store_is_synced(jobs, tmp_path, monkeypatch, verb):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    finish = Output.finish

    def finish_if_synced(output, *arguments, **details):
        chunks = output.path.glob("*/c.*")
        assert {path.stat().st_ino for file in chunks for path in (file, file.parent)} <= synced
        finish(output, *arguments, **details)

    monkeypatch.setattr(Output, "finish", finish_if_synced)
    jobs[verb](tmp_path)
    assert {path.stat().st_ino for path in tmp_path.rglob("*")} <= synced


@pytest.mark.parametrize("verb", ["predict", "ingest", "simulate", "fit", "run"])
def test_a_full_disk_is_named_and_the_job_resumes(jobs, undisturbed, tmp_path, size_limit, verb):
    with pytest.raises(OSError, match=r"^Out of disk space.*Repeat") as failure, size_limit(1500):
        jobs[verb](tmp_path)
    assert failure.value.errno == errno.EFBIG
    jobs[verb](tmp_path)
    assert contents(tmp_path) == contents(undisturbed / verb)


def test_numpys_report_of_a_full_disk_is_understood(tmp_path, size_limit):
    with pytest.raises(OSError, match=r"^Out of disk"), explaining_full_disk(), size_limit(1000):
        np.save(tmp_path / "array", np.ones(10_000))
    with pytest.raises(FileNotFoundError), explaining_full_disk():
        Path(tmp_path, "absent").read_bytes()
