"""Very large jobs: the driver's share of a billion rows, and 200 million rows to the end.

    scale.py WORK_DIR [share | whole]

`share` runs the true command and the true scheduler over a billion rows in 2,000 Parquet files,
with 1,000 workers that are connected over TCP. Only the workers' computing is left out: they write
one byte to each of a shard's files. Their CPU time is taken from a
real job. `whole` predicts 200 million rows, is killed and resumed once, and needs 25 GB.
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
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
from distributed import Client, Scheduler, Worker
from measuring import CDESB, measure, pools, print_header, print_row
from speed import predict, sdss, write_rows

import cdesb_dask
from cdesb_dask.catalogs.census import Census
from cdesb_dask.cluster.clients import DASK_SETTINGS
from cdesb_dask.jobs import predict as predict_job
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.stores.disk import Receipt
from cdesb_dask.stores.journal import Journal, Written
from cdesb_dask.stores.shard_writer import ShardWriter

FILE_ROWS = 500_000
N_WORKERS = 1000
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


def serve_workers(address_file: Path) -> None:
    """Run all the workers in this one process, each with a thread and a port of its own."""
    real_census, censuses = Census.of_rows, []
    in_turn = threading.Lock()  # a thousand threads that fight for the interpreter all but stop

    def of_rows(catalog: Catalog, rows: slice) -> Census:
        with in_turn:
            if not censuses:  # one real census, whose samples are as large as any other's
                censuses.append(real_census(catalog, rows))
        return censuses[0]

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
        for _ in range(N_WORKERS):
            worker = await Worker(scheduler_file=address_file, nthreads=1, memory_limit=0, **local)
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


def share(work: Path) -> None:
    files, address_file = linked_files(work, 2000, 1), work / "scheduler.json"
    n_rows, out = 2000 * FILE_ROWS, work / "billion.zarr"
    sizes = 1_000_000, 9_000_000  # the difference leaves out the start
    small, large = (predict(work, n, "--storage", "mixture", n_cores=1) for n in sizes)
    row_seconds = (large.driver_seconds - small.driver_seconds) / (sizes[1] - sizes[0])

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    address_file.unlink(missing_ok=True)
    shutil.rmtree(out, ignore_errors=True)
    processes = [
        multiprocessing.Process(target=serve_scheduler, args=(address_file,)),
        multiprocessing.Process(target=serve_workers, args=(address_file,)),
    ]
    for process in processes:
        process.start()
    try:
        with Client(scheduler_file=address_file, timeout=60) as client:
            while len(client.nthreads()) < N_WORKERS:
                time.sleep(2)
        scheduler = psutil.Process(processes[0].pid)
        started = cpu_seconds(scheduler)
        time.sleep(IDLE_SECONDS)
        before = cpu_seconds(scheduler)

        command = [*ON_A_LARGE_DISK, "predict", work / "model", files, "--out", out]
        start = time.perf_counter()
        driver = subprocess.Popen([*command, "--storage", "mixture", "--scheduler", address_file])
        _, status, usage = os.wait4(driver.pid, 0)
        seconds = time.perf_counter() - start
        in_job = cpu_seconds(scheduler) - before
    finally:
        for process in processes:
            process.kill()
    if status:
        raise SystemExit("The job failed.")

    workers, of_driver = row_seconds * n_rows, usage.ru_utime + usage.ru_stime
    heartbeats = (before - started) / IDLE_SECONDS * seconds
    print_header("a billion rows in 2,000 files, 1,000 workers", "seconds")
    print_row(["workers' CPU, from a real job", f"{workers:.0f}"])
    print_row(["driver's CPU, with its start", f"{of_driver:.2f}"])
    print_row(["scheduler's CPU", f"{in_job:.2f}"])
    print_row(["of that, what it would have used idling", f"{heartbeats:.2f}"])
    print_row(["wall time, with all the workers on one core", f"{seconds:.0f}"])
    print_row(["workers' over driver's and scheduler's", f"{workers / (of_driver + in_job):.0f}"])
    print_row(["the same without the idling", f"{workers / (of_driver + in_job - heartbeats):.0f}"])
    shutil.rmtree(out)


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

    result = cdesb_dask.open_result(out)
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
    shutil.rmtree(out)


PARTS = {part.__name__: part for part in (share, whole)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PARTS):
        raise SystemExit(__doc__)
    folder = Path(sys.argv[1]).resolve()
    if not (folder / "model").exists():
        measure("fit", *pools(sdss()), "--z-max", 1.2, "--out", folder / "model")
    for name in sys.argv[2:] or PARTS:
        PARTS[name](folder)
