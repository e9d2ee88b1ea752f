"""Flawed training sets: accuracy, verdicts and N(z) against the truth. Prints Markdown tables.

    flaws.py WORK_DIR [--seeds 0,1,2] [--uncorrected] [SCENARIO ...]

The plain scenarios, the real surveys, and those of $CDESB_DATA/bench/hard.py and subtle.py are each
run with their own options. A seed takes about 15 minutes on two cores. Those of more_flaws.py are
run if they are named. With --uncorrected, the corrections are turned off. Runs are kept in
WORK_DIR, and not repeated.
"""

import argparse
import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from measuring import CDESB, Z_MAX, bench_module, pools, print_header, print_row
from scenarios import HARD, REAL, SUBTLE, folder_of, options_of
from scipy.integrate import cumulative_trapezoid

from cdesb_dask import trusted

LSST_BINS = "0,0.32,0.47,0.61,0.78,2.5"
QUANTILES = 0.16, 0.5, 0.84  # of N(z)
CORRECTIONS = "--second-redshift", "--secure", "--failed"
TOLERATED_DISTANCE, LEAST_COVERAGE, SMALL_DISTANCE = 0.05, 0.9, 0.02


@dataclass(frozen=True)
class Run:
    work: Path
    name: str
    seed: int
    corrected: bool = True

    @property
    def data(self) -> Path:
        return folder_of(self.name, self.seed, self.work)

    @property
    def out(self) -> Path:
        return self.work / f"{self.name}-{self.seed}{'' if self.corrected else '-off'}"

    @property
    def options(self) -> list[str]:
        given = options_of(self.data)
        given |= {"--z-bins": LSST_BINS} if self.name.startswith("lsst") else {}
        words = []
        for flag, value in given.items():
            if self.corrected or flag not in CORRECTIONS:
                words += [flag, value]
        if not self.corrected:
            words += ["--no-match-depth", "--no-match-zero-points"]
        return words

    def make(self) -> None:
        if not (self.out / "report.html").exists():
            command = [*CDESB, "run", *pools(self.data), *self.options, "--out", self.out]
            command += ["--seed", str(self.seed), "--workers", "1"]
            with self.out.with_suffix(".log").open("w") as log:
                subprocess.run(command, check=True, stdout=log, stderr=log)


Runs = dict[str, list[Run]]  # by scenario


def coverage(z: np.ndarray, pdf: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of the true redshifts that lie within their central 95% intervals."""
    cdf = cumulative_trapezoid(pdf, z, initial=0)
    pit = [np.interp(true, z, row / row[-1]) for true, row in zip(truth, cdf, strict=True)]
    return float(np.mean(np.abs(np.subtract(pit, 0.5)) < 0.475))


@cache
def scores_of(run: Run) -> dict[str, Any]:
    """Return the true scores of all galaxies, those of the trusted ones, and the summary."""
    result = xr.open_zarr(run.out / "pz.zarr")
    truth = pd.read_parquet(run.data / "truth.parquet")["redshift"].to_numpy()
    z, pdf, kept = result["z"].values, result["pdf"].values, trusted(result)
    score = bench_module("score").score
    return score(z, pdf, truth) | {
        "summary": json.loads((run.out / "summary.json").read_text()),
        "on_templates": result["template_share"].values.mean(),
        "trusted": kept.mean(),
        "trusted_ks": score(z, pdf[kept], truth[kept])["pit_ks"] if kept.any() else np.nan,
        "trusted_coverage": coverage(z, pdf[kept], truth[kept]) if kept.any() else np.nan,
    }


@cache
def bin_errors(run: Run) -> pd.DataFrame:
    """Return, for each bin, the misses of its mean and its width, and their stated errors."""
    nz = xr.open_zarr(run.out / "nz.zarr").load()
    truth = pd.read_parquet(run.data / "truth.parquet")["redshift"]
    by_bin, bins = truth.groupby(nz["bin_index"].values), range(nz.sizes["bin"])
    true = by_bin.agg(["mean", "std"]).reindex(bins)

    def moments(curves: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        mean, square = ((curves * nz["z"] ** power).integrate("z").values for power in (1, 2))
        return mean, np.sqrt(square - mean**2)

    def quantiles(curves: xr.DataArray, level: float) -> np.ndarray:
        cdf = curves.cumulative_integrate("z").values
        return np.apply_along_axis(lambda row: np.interp(level, row, nz["z"].values), -1, cdf)

    (mean, width), (means, widths) = moments(nz["nz"]), moments(nz["realizations"])
    plain = json.loads((run.out / "summary.json").read_text())["nz"]["bins"]
    errors = {
        "miss": mean - true["mean"],
        "error": means.std(axis=0, ddof=1),
        "width_miss": width - true["std"],
        "width_error": widths.std(axis=0, ddof=1),
        "one_plus_z": 1 + true["mean"],
        "stacked": np.array([entry["stacked"]["mean"] for entry in plain], float) - true["mean"],
    }
    for level in QUANTILES:
        miss = quantiles(nz["nz"], level) - by_bin.quantile(level).reindex(bins)
        errors[f"pull at {level}"] = miss / quantiles(nz["realizations"], level).std(axis=0, ddof=1)
    return pd.DataFrame(errors).dropna()


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def print_accuracy(runs: Runs) -> None:
    formats = {"cde_loss": ".3f", "pit_ks": ".3f", "worst_bin_bias": ".4f", "nmad": ".4f"}
    formats |= {"outliers": ".1%", "on_templates": ".1%"}
    names = "CDE loss", "PIT KS", "worst bin bias", "NMAD", "outliers", "on templates", "distilled"
    print_header("scenario", *names)
    for name, by_seed in runs.items():
        table = pd.DataFrame(map(scores_of, by_seed))
        cells = [format(table[key].mean(), form) for key, form in formats.items()]
        n_distilled = sum(summary["student"]["used"] for summary in table["summary"])
        print_row([name, *cells, f"{n_distilled} of {len(by_seed)}"])


def print_verdicts(runs: Runs) -> None:
    print_header("scenario", "verdicts", "tested", "trusted", "their true KS", "their coverage")
    tables = []
    for name, by_seed in runs.items():
        table = pd.DataFrame(map(scores_of, by_seed))
        table["level"] = [summary["verdict"]["level"] for summary in table["summary"]]
        tested = [summary["verdict"]["evidence"]["tested"] for summary in table["summary"]]
        distances = ", ".join(f"{ks:.3f}".replace("nan", "–") for ks in table["trusted_ks"])
        lowest = f"{table['trusted_coverage'].min():.1%}".replace("nan%", "–")
        shares = f"{np.mean(tested):.0%}", f"{table['trusted'].mean():.0%}"
        print_row([name, ", ".join(table["level"]), *shares, distances, lowest])
        tables.append(table)

    table = pd.concat(tables)
    holds = table["level"] == "holds"
    is_wrong = table["trusted_ks"] > TOLERATED_DISTANCE
    is_wrong |= table["trusted_coverage"] < LEAST_COVERAGE
    is_good = table["pit_ks"] < SMALL_DISTANCE
    print(f"\nOf {len(table)} runs, {holds.sum()} hold, and {(holds & is_wrong).sum()} wrongly so.")
    print(f"Of {is_good.sum()} with a true KS under {SMALL_DISTANCE}, {holds[is_good].sum()} hold.")


def print_pulls(runs: Runs) -> None:
    tables = {name: pd.concat(map(bin_errors, by_seed)) for name, by_seed in runs.items()}
    of_means = (
        "RMS pull",
        "largest pull",
        "largest error / (1 + z)",
        "RMS miss",
        "stacked: RMS miss",
    )
    print_header("scenario", *of_means, "width: RMS pull", "width: RMS miss")
    for name, table in (tables | {"all": pd.concat(tables.values())}).items():
        pulls = table["miss"] / table["error"]
        print_row(
            [
                name,
                f"{rms(pulls):.2f}",
                f"{pulls.abs().max():.1f}",
                f"{(table['error'] / table['one_plus_z']).max():.4f}",
                *(f"{rms(table[kind]):.4f}" for kind in ("miss", "stacked")),
                f"{rms(table['width_miss'] / table['width_error']):.2f}",
                f"{rms(table['width_miss']):.4f}",
            ]
        )
    for level in QUANTILES:
        print(
            f"The {level:.0%} quantiles have an RMS pull of {rms(table[f'pull at {level}']):.2f}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*", default=[*Z_MAX, *REAL, *HARD, *SUBTLE])
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--uncorrected", action="store_true")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    arguments = parser.parse_intermixed_args()
    work, seeds = arguments.work.resolve(), list(map(int, arguments.seeds.split(",")))
    work.mkdir(exist_ok=True)
    runs = {
        name: [Run(work, name, seed, not arguments.uncorrected) for seed in seeds]
        for name in arguments.names
    }
    seed_by_seed = [run for of_seed in zip(*runs.values(), strict=True) for run in of_seed]
    with ThreadPoolExecutor(arguments.jobs) as threads:
        list(threads.map(Run.make, seed_by_seed))
    for table in (print_accuracy, print_verdicts, print_pulls):
        table(runs)


if __name__ == "__main__":
    main()
