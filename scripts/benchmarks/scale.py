"""Very large jobs: the driver's share of a billion rows, and 200 million rows to the end.

    scale.py WORK_DIR [share | heartbeats | whole]

`share` runs the true command and the true scheduler over a billion rows in 2,000 Parquet files,
with 1,000 threads on 50 workers. Only the workers' computing is left out: they write one byte to
each of a shard's files, and their CPU time is taken from a real job. Two cores cannot run 1,000
separate workers at any speed, so `heartbeats` measures what that many cost while they idle.
`whole` predicts 200 million rows, is killed and resumed once, and needs 25 GB.
"""

import asyncio
import functools
import logging
import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
from distributed import Client, Scheduler, Worker
from measuring import CDESB, print_header, print_row
from speed import main, predict, write_rows

import cdesb_dask
from cdesb_dask.catalogs.census import Census
from cdesb_dask.cluster.clients import DASK_SETTINGS
from cdesb_dask.jobs import predict as predict_job
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.stores.disk import Receipt
from cdesb_dask.stores.journal import Journal, Written
from cdesb_dask.stores.results import open_result
from cdesb_dask.stores.shard_writer import ShardWriter

FILE_ROWS = 500_000
N_THREADS = 1000
IDLE_SECONDS = 20
CHECKED_ROWS = 2000
# The command, told that the disk has room for a result that will never be written.
ON_A_LARGE_DISK = (
    *(sys.executable, "-c"),
    "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=10**15); "
    "from cdesb_dask.cli import main; main()",
)


def linked_files(work: Path, n_files: int, n_distinct: int) -> Path:
    """Make a folder of Parquet files, which are hard links to a few distinct ones."""
    folder = work / f"{n_files}-files"
    if not folder.exists():
        whole = pd.read_parquet(write_rows(work / "distinct.parquet", n_distinct * FILE_ROWS))
        folder.mkdir()
        for number in range(n_files):
            file = folder / f"part-{number}.parquet"
            if number < n_distinct:
                whole[number * FILE_ROWS :][:FILE_ROWS].to_parquet(file, use_dictionary=False)
            else:
                file.hardlink_to(folder / f"part-{number % n_distinct}.parquet")
    return folder


# ---- A billion rows, without the computing ----


def serve_scheduler(address_file: Path) -> None:
    async def serve() -> None:
        local = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
        async with Scheduler(**local, dashboard=False, scheduler_file=address_file) as scheduler:
            await scheduler.finished()

    with dask.config.set(DASK_SETTINGS):
        asyncio.run(serve())


def serve_workers(address_file: Path, n_workers: int) -> None:
    """Run all the workers in this one process, each with threads and a port of its own."""
    real_census, first = Census.of_rows, {}
    in_turn = threading.Lock()  # a thousand threads that fight for the interpreter all but stop

    def of_rows(catalog: Catalog, rows: slice) -> Census:
        """Return the counts of the first chunk, and another sample of the usual size."""
        with in_turn:
            if not first:
                first["census"] = real_census(catalog, rows)
                first["rows"] = catalog.read(catalog.columns.photometry_names, rows)
            census, random = first["census"], np.random.default_rng(rows.start)
            drawn = random.choice(census.n_rows, len(next(iter(census.sample.values()))))
            sample = {name: values[drawn] for name, values in first["rows"].items()}
            return replace(census, sample=sample)

    @functools.wraps(predict_job._predict_shard)
    def predict_shard(shared: tuple[ShardWriter, object], rows: slice) -> Written:
        writer, _ = shared
        files = writer.files(rows).values()
        written = Written(Receipt(len(files), 0), {"clean": rows.stop - rows.start})
        with in_turn:
            for file in files:
                (writer.path / file).write_bytes(b"0")
            Journal(writer.path).add(rows.start, written)
        return written

    async def serve() -> None:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        size = {"nthreads": N_THREADS // n_workers, "memory_limit": 0}
        for _ in range(n_workers):
            worker = await Worker(scheduler_file=address_file, **size, **local)
        await worker.finished()

    Census.of_rows = staticmethod(of_rows)
    predict_job._predict_shard = predict_shard
    quiet = {
        "distributed.worker.http.routes": [],
        "distributed.admin.tick.interval": "1h",
        "distributed.admin.system-monitor.interval": "1h",
        "distributed.worker.memory.monitor-interval": "1h",
    }
    with dask.config.set(DASK_SETTINGS | quiet):
        asyncio.run(serve())


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


@contextmanager
def cluster(work: Path, n_workers: int) -> Iterator[tuple[Path, psutil.Process]]:
    """Yield the scheduler's file and its process, once all the workers have joined."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    address_file = work / "scheduler.json"
    address_file.unlink(missing_ok=True)
    processes = [
        multiprocessing.Process(target=serve_scheduler, args=(address_file,)),
        multiprocessing.Process(target=serve_workers, args=(address_file, n_workers)),
    ]
    for process in processes:
        process.start()
    try:
        with Client(scheduler_file=address_file, timeout=60) as client:
            while len(client.nthreads()) < n_workers:
                time.sleep(2)
        yield address_file, psutil.Process(processes[0].pid)
    finally:
        for process in processes:
            process.kill()


def share(work: Path) -> None:
    files, out = linked_files(work, 2000, 1), work / "billion.zarr"
    sizes = 1_000_000, 9_000_000  # the difference leaves out the start
    small, large = (predict(work, n, "--storage", "mixture", n_cores=1) for n in sizes)
    row_seconds = (large.driver_seconds - small.driver_seconds) / (sizes[1] - sizes[0])
    of_workers = row_seconds * 2000 * FILE_ROWS

    shutil.rmtree(out, ignore_errors=True)
    command = [*ON_A_LARGE_DISK, "predict", work / "model", files, "--out", out]
    with cluster(work, 50) as (address_file, scheduler):
        start, before = time.perf_counter(), cpu_seconds(scheduler)
        driver = subprocess.Popen([*command, "--storage", "mixture", "--scheduler", address_file])
        _, status, usage = os.wait4(driver.pid, 0)
        seconds, of_scheduler = time.perf_counter() - start, cpu_seconds(scheduler) - before
    if status:
        raise SystemExit("The job failed.")
    of_driver = usage.ru_utime + usage.ru_stime
    print_header("a billion rows in 2,000 files, 1,000 threads", "seconds")
    print_row(["workers' CPU, from a real job", f"{of_workers:.0f}"])
    print_row(["driver's CPU, with its start", f"{of_driver:.2f}"])
    print_row(["scheduler's CPU", f"{of_scheduler:.2f}"])
    print_row(["wall time, with all the workers on one core", f"{seconds:.0f}"])
    print_row(["workers' over the other two", f"{of_workers / (of_driver + of_scheduler):.0f}"])
    shutil.rmtree(out)


def heartbeats(work: Path) -> None:
    with cluster(work, N_THREADS) as (_, scheduler):
        before = cpu_seconds(scheduler)
        time.sleep(IDLE_SECONDS)
        used = (cpu_seconds(scheduler) - before) / IDLE_SECONDS
    print_header("1,000 idle workers", "share of a core")
    print_row(["scheduler", f"{used:.0%}"])


# ---- 200 million rows, for real ----


def whole(work: Path) -> None:
    n_files, n_distinct = 400, 7
    files, out = linked_files(work, n_files, n_distinct), work / "whole.zarr"
    shutil.rmtree(out, ignore_errors=True)
    command = [*CDESB, "predict", work / "model", files, "--out", out, "--storage", "mixture"]
    print_header("attempt", "shards before", "seconds", "largest process by quarters, GB")
    for kill_at in (600, None):
        n_before, start, largest = len(Journal(out).starts()), time.perf_counter(), []
        driver = psutil.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            with suppress(psutil.Error):
                processes = driver, *driver.children(recursive=True)
                largest.append(max(process.memory_info().rss for process in processes) / 1e9)
            if kill_at and len(Journal(out).starts()) >= kill_at:
                os.killpg(driver.pid, signal.SIGKILL)
            time.sleep(1)
        peaks = ", ".join(f"{quarter.max():.2f}" for quarter in np.array_split(largest, 4))
        name = "killed" if kill_at else "resumed"
        print_row([name, n_before, f"{time.perf_counter() - start:.0f}", peaks])

    check_rows(work, files, n_distinct, out)
    shutil.rmtree(out)


def check_rows(work: Path, files: Path, n_distinct: int, out: Path) -> None:
    # Without Dask, which would evaluate a whole shard for each row that is wanted.
    result = open_result(out)[["id", "flag", "z_mean", "pdf"]]
    rows = np.sort(np.random.default_rng(0).choice(result.sizes["galaxy"], CHECKED_ROWS, False))
    distinct = pd.concat(pd.read_parquet(files / f"part-{n}.parquet") for n in range(n_distinct))
    expected = cdesb_dask.PhotoZ.load(work / "model").predict(distinct.iloc[rows % len(distinct)])
    found = result.isel(galaxy=rows).load()
    peak = expected["pdf"].max("z")
    print_header(f"{CHECKED_ROWS} of {result.sizes['galaxy']:,} rows, against PhotoZ.predict", "")
    for name in ("id", "flag"):
        print_row([f"other {name}s", int((found[name] != expected[name]).sum())])
    print_row(["z_mean, at most", f"{abs(found['z_mean'] - expected['z_mean']).max().item():.1e}"])
    worst = (abs(found["pdf"] - expected["pdf"]) / peak).max().item()
    print_row(["pdf over its peak, at most, with the rounding of a mixture", f"{worst:.1e}"])


if __name__ == "__main__":
    main((share, heartbeats, whole), __doc__)
