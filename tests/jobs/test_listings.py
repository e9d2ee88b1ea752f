"""A result may have 100,000 files, so the driver must leave their listing to the workers."""

import os
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from distributed import get_worker

import cdesb_dask
from cdesb_dask.api import verbs

N_SHARDS = 3
ROWS = {"chunk_rows": 900 // N_SHARDS}


def caller():
    try:
        get_worker()
    except ValueError:
        return "driver"
    return "worker"


@pytest.fixture
def calls(client, monkeypatch):
    """Count the listings of `pz.zarr/pdf` and the stats of its files, by who makes them."""
    counts = Counter()
    scandir, stat = os.scandir, os.stat

    def count(call, folder):
        if Path(os.fsdecode(folder)).parts[-2:] == ("pz.zarr", "pdf"):
            counts[caller(), call] += 1

    def counted_stat(path, **options):
        if isinstance(path, str | Path) and Path(path).name.startswith("c."):
            count("stat", Path(path).parent)
        return stat(path, **options)

    def counted_entry(entry):
        return SimpleNamespace(name=entry.name, stat=lambda: counted_stat(entry.path))

    @contextmanager
    def counted_listing(folder):
        count("list", folder)
        with scandir(folder) as entries:
            yield map(counted_entry, entries)

    def counted_scandir(folder="."):
        is_counted = str(folder).endswith("pz.zarr/pdf")
        return counted_listing(folder) if is_counted else scandir(folder)

    monkeypatch.setattr(os, "scandir", counted_scandir)
    monkeypatch.setattr(os, "stat", counted_stat)
    return counts


def test_a_run_adds_to_a_prediction_only_one_check_on_the_workers(
    small_job, quick, tmp_path, calls
):
    verbs.write_densities(small_job.model, small_job.unlabeled, tmp_path / "pz.zarr", **ROWS)
    of_predict = calls.copy()
    assert {who for who, _ in of_predict} == {"worker"}
    calls.clear()
    verbs.write_run(small_job.labeled, small_job.unlabeled, tmp_path / "run", **quick, **ROWS)
    assert calls == of_predict + Counter({("worker", "list"): 1, ("worker", "stat"): N_SHARDS})

    calls.clear()
    cdesb_dask.open_result(tmp_path / "run" / "pz.zarr")
    assert calls == {("driver", "list"): 1, ("driver", "stat"): N_SHARDS}
