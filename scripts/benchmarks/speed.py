"""Speed, memory and storage at scale, beside FlexZBoost, GPz and the first release.

    speed.py WORK_DIR [PART ...]

The parts are peer, stages, storage, growth, release, corrected_run and fit, and each prints a
Markdown table. All take half an hour and 45 GB. The peers are installed from PyPI into
WORK_DIR/peers.
"""

import itertools
import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import (
    Usage,
    cores,
    measure,
    pools,
    print_header,
    print_row,
    score,
    shared_folder,
    stolen_seconds,
)
from scenarios import folder_of, options_of
from threadpoolctl import threadpool_limits

import cdesb_dask
from cdesb_dask import simulator
from cdesb_dask.catalogs.tables import open_table
from cdesb_dask.density.gaussians import MIXTURE, draw_mixtures
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.grid import BLOCK_ROWS, summarize
from cdesb_dask.stores.models import load_model
from cdesb_dask.stores.output import claim
from cdesb_dask.stores.results import result_variables
from cdesb_dask.stores.shards import MAX_SHARD_ROWS, ShardedStore

ROWS = 2_000_000
PEER_PACKAGES = "pz-rail-flexzboost", "pz-rail-gpz-v1", "pyarrow"
FIRST_RELEASE, LAST_RELEASE = "bb70edc", "bc9c6f6"


def sdss() -> Path:
    return shared_folder() / "data" / "sdss"


def write_rows(path: Path, n_rows: int, gapped: float = 0) -> Path:
    """Write the unlabeled sdss galaxies over and over, jittered so that no two are alike."""
    galaxies = pd.read_parquet(pools(sdss())[1]).drop(columns="id")
    random, writer = np.random.default_rng(0), None
    for rows in row_blocks(n_rows, 1_000_000):
        drawn = galaxies.sample(rows.stop - rows.start, replace=True, random_state=random)
        drawn += random.normal(0, 0.02, drawn.shape).astype("f4")
        bands = np.flatnonzero(drawn.columns.str.startswith("mag_"))
        lacking = np.where(random.random(len(drawn)) < gapped, random.choice(bands, len(drawn)), -1)
        drawn = drawn.mask(lacking[:, None] == np.arange(drawn.shape[1]))
        drawn["id"] = np.arange(rows.start, rows.stop)
        table = pa.Table.from_pandas(drawn, preserve_index=False)
        writer = writer or pq.ParquetWriter(path, table.schema, use_dictionary=False)
        writer.write_table(table)
    writer.close()
    return path


def predict(work: Path, n_rows: int, *options: str, gapped: float = 0, **where: Any) -> Usage:
    rows = work / f"{n_rows}{'-gapped' * bool(gapped)}.parquet"
    if not rows.exists():
        write_rows(rows, n_rows, gapped)
    model = where["source"] / "model" if "source" in where else work / "model"
    result = work / f"pz-{where.get('first_core', 0)}.zarr"
    shutil.rmtree(result, ignore_errors=True)
    os.sync()  # or this job would wait for the last one's writes
    return measure("predict", model, rows, "--out", result, *options, **where)


def peer_rates(work: Path) -> dict[str, float]:
    python = work / "peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", work / "peers"], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEER_PACKAGES], check=True)
    printed = subprocess.run(
        [
            python,
            "-B",
            shared_folder() / "bench" / "peers.py",
            sdss(),
            "r",
            "1.2",
            "flexzboost",
            "gpz",
        ],
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        preexec_fn=lambda: os.sched_setaffinity(0, cores(1)),
        capture_output=True,
        check=True,
    )
    lines = [json.loads(line) for line in printed.stdout.splitlines() if line.startswith(b"{")]
    return {f"{line['peer']}, in memory": line["galaxies_per_s"] for line in lines}


def peer(work: Path) -> None:
    """In three rounds, so that a slow spell of the machine falls on all alike."""
    rounds = []
    for _ in range(3):
        start, stolen = time.perf_counter(), stolen_seconds()
        rates = peer_rates(work)
        for storage, gapped in itertools.product(("full", "mixture"), (0, 1 / 3)):
            usage = predict(work, ROWS, "--storage", storage, gapped=gapped, n_cores=1)
            name = f"{storage}, a third lack a band" if gapped else storage
            rates[name] = ROWS / usage.seconds
        print(f"stolen: {(stolen_seconds() - stolen) / (time.perf_counter() - start):.1%}")
        rounds.append(rates)
    table = pd.DataFrame(rounds)
    medians = table.median()
    print_header("one core", "galaxies/s", "× FlexZBoost", "× GPz", "rounds")
    for name, rate in medians.items():
        ratios = (f"{rate / other:.1f}" for other in medians.iloc[:2])
        print_row([name, f"{rate:,.0f}", *ratios, table[name].round().tolist()])


def stages(work: Path) -> None:
    """Time each step of one shard in this process, best of five."""
    n_rows = MAX_SHARD_ROWS
    predict(work, n_rows)
    stored, table = load_model(work / "model"), open_table(work / f"{n_rows}.parquet")
    model, columns = stored.model, stored.columns[1]
    photometry = columns.photometry(table.read(columns.names))
    x, result = model.features.transform(photometry), model.predict(photometry)
    blocks, n_features = row_blocks(n_rows, BLOCK_ROWS), model.features.n_features
    gaussians = np.array([result.pop(name).T for name in MIXTURE])
    pieces = row_blocks(n_rows, 8 * BLOCK_ROWS)
    steps: dict[str, Callable[[], object]] = {
        "read the rows": lambda: columns.photometry(table.read(columns.names)),
        "features": lambda: model.features.transform(photometry),
        "β̂": lambda: sum(len(model.weights.predict(x[b, :n_features])) for b in blocks),
        "network": lambda: sum(len(model.student.complete.drawable(x[b])) for b in blocks),
        "drawing": lambda: sum(len(draw_mixtures(gaussians[..., b], model.z)) for b in blocks),
        "summaries": lambda: sum(len(summarize(result["pdf"][b], model.z)) for b in blocks),
        "all computing, with flags": lambda: sum(len(model.predict(photometry[p])) for p in pieces),
        "compress and write": lambda: write_once(work / "pz-0.zarr", result),
    }
    with threadpool_limits(1):
        costs = {name: best_seconds(step) / n_rows * 1e6 for name, step in steps.items()}
    floor = costs["read the rows"] + costs["compress and write"]
    print_header("stage", "µs a galaxy", "× only reading and writing")
    for name, cost in costs.items():
        print_row([name, f"{cost:.2f}", f"{cost / floor:.2f}"])


def write_once(path: Path, result: dict[str, np.ndarray]) -> None:
    n_rows, n_nodes = result["pdf"].shape
    with claim(path, "result", uuid.uuid4().hex, overwrite=True) as output:
        store = ShardedStore(output, result_variables(n_nodes, int, "full"), n_rows, n_rows)
        store.writer.write(slice(0, n_rows), [result | {"id": np.arange(n_rows)}])


def storage(work: Path) -> None:
    print_header("--storage", "bytes a galaxy", "seconds")
    for kind in ("full", "compact", "mixture", "summaries"):
        usage = predict(work, ROWS, "--storage", kind)
        size = cdesb_dask.info(work / "pz-0.zarr")["bytes"] / ROWS
        print_row([kind, f"{size:.0f}", f"{usage.seconds:.1f}"])


def growth(work: Path) -> None:
    """Two separate jobs, each on its own core, show what the machine itself allows."""
    print_header(
        "rows", "storage", "workers", "seconds", "peak memory, GB", "largest, GB", "stolen, s"
    )
    cases = [(ROWS, "mixture", 1), *itertools.product([10 * ROWS], ("mixture", "full"), (1, 2))]
    for n_rows, storage, n_cores in cases:
        usage = predict(work, n_rows, "--storage", storage, n_cores=n_cores)
        memory = f"{usage.memory:.2f}", f"{usage.process_memory:.2f}"
        print_row(
            [
                f"{n_rows:,}",
                storage,
                n_cores,
                f"{usage.seconds:.1f}",
                *memory,
                f"{usage.stolen:.1f}",
            ]
        )
    for storage in ("mixture", "full"):
        shutil.rmtree(work / "pz-0.zarr")
        job = partial(predict, work, 10 * ROWS, "--storage", storage, n_cores=1)
        with ThreadPoolExecutor(2) as threads:
            started = [threads.submit(job, first_core=core) for core in range(2)]
        seconds = np.mean([future.result().seconds for future in started])
        print_row([f"{10 * ROWS:,} each", storage, "two jobs of 1", f"{seconds:.1f}", "", "", ""])
    shutil.rmtree(work / "pz-1.zarr")


def checked_out(work: Path, commit: str) -> Path:
    if not (folder := work / commit).exists():
        subprocess.run(["git", "clone", "--quiet", Path(__file__).parents[2], folder], check=True)
        subprocess.run(["git", "-C", folder, "checkout", "--quiet", commit], check=True)
    return folder


def release(work: Path) -> None:
    first = checked_out(work, FIRST_RELEASE)
    fitting = "fit", *pools(sdss()), "--z-max", 1.2, "--out"
    jobs = {
        "fit sdss": [
            partial(measure, *fitting, first / "model", source=first),
            partial(measure, *fitting, work / "refitted"),
        ],
        "predict 1,000 rows": [
            partial(predict, work, 1000, source=first),
            partial(predict, work, 1000),
        ],
    }
    print_header("two cores", f"{FIRST_RELEASE}, s", "now, s", "ratio")
    for name, pair in jobs.items():
        then, now = np.median([[job().seconds for job in pair] for _ in range(3)], axis=0)
        print_row([name, f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"])


def corrected_run(work: Path) -> None:
    """`run` with every correction, beside the last release, which made fewer."""
    checkout = checked_out(work, LAST_RELEASE)
    scenario = folder_of("lsst-all", 0, work)
    options = itertools.chain(*options_of(scenario).items())
    job = partial(measure, "run", *pools(scenario), *options, "--out")
    for _ in range(2):  # the first round compiles the kernels
        then, now = job(checkout / "out", source=checkout).seconds, job(work / "run").seconds
    print_header("two cores", f"{LAST_RELEASE}, s", "now, s", "ratio")
    print_row(["run lsst-all", f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}"])


def fit(work: Path) -> None:
    print_header("fit, two cores", "seconds", "peak memory, GB", "CDE loss", "PIT KS", "distilled")
    for name, n_labeled, n_bands in (
        ("plain", 20_000, 5),
        ("million", 10**6, 5),
        ("bands", 20_000, 40),
    ):
        folder, model = simulated(work / name, n_labeled, n_bands), work / name / "model"
        usage = measure("fit", *pools(folder), "--z-max", 1.2, "--out", model)
        measure("predict", model, pools(folder)[1], "--out", folder / "pz.zarr")
        scores = score(folder / "pz.zarr", folder)
        print_row(
            [
                f"{n_labeled:,} labeled, {n_bands} bands",
                f"{usage.seconds:.0f}",
                f"{usage.memory:.2f}",
                f"{scores['cde_loss']:.2f}",
                f"{scores['pit_ks']:.3f}",
                cdesb_dask.info(model)["student"]["used"],
            ]
        )


def simulated(folder: Path, n_labeled: int, n_bands: int) -> Path:
    """Further bands are interpolated and noisy, so they add nothing: the loss should not change."""
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    for name, n_rows in (("labeled", n_labeled), ("unlabeled", 100_000)):
        table = pd.DataFrame(simulator.draw(np.arange(n_rows), labeled=name == "labeled", seed=0))
        broad = table[[f"mag_{band}" for band in simulator.BANDS]].to_numpy()
        for at in np.linspace(0.1, 3.9, n_bands - 5):
            error = np.full(n_rows, 0.05)
            between = broad @ np.maximum(1 - np.abs(np.arange(5) - at), 0)
            band = f"NB{round(360 + 130 * at):04d}"
            table[f"mag_{band}"], table[f"mag_err_{band}"] = random.normal(between, error), error
        table.to_parquet(folder / f"{name}.parquet")
    table[["id", "redshift"]].to_parquet(folder / "truth.parquet")
    table.drop(columns="redshift").to_parquet(folder / "unlabeled.parquet")
    return folder


def best_seconds(step: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return min(times)


def main(parts: Sequence[Callable[[Path], None]], usage: str | None) -> None:
    """Run the parts that the command line names, or else all, with a model of sdss."""
    by_name = {part.__name__: part for part in parts}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(by_name):
        raise SystemExit(usage)
    folder = Path(sys.argv[1]).resolve()
    if not (folder / "model").exists():
        measure("fit", *pools(sdss()), "--z-max", 1.2, "--out", folder / "model")
    for name in sys.argv[2:] or by_name:
        by_name[name](folder)


if __name__ == "__main__":
    main((peer, stages, storage, growth, release, corrected_run, fit), __doc__)
