"""Each default fit's student beside its teacher, on the true redshifts. Prints a Markdown table.

    students.py WORK_DIR [--seeds 0,1] [SCENARIO ...]

The teacher is the full model as `--no-distill` gives it. Unlabeled galaxies whose photometry is
that of a labeled one are left out of the scores, since a model may remember their redshifts.
Times are of the processor, and that of predicting is relative to the first row's.
"""

import argparse
import logging
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from measuring import bench_module, pools, print_header, print_row
from scenarios import REAL, folder_of, options_of

from cdesb_dask import PhotoZ
from cdesb_dask.training import procedure

TIMED_ROWS = 200_000


def is_also_labeled(unlabeled: pd.DataFrame, labeled: pd.DataFrame) -> np.ndarray:
    bands = [name for name in unlabeled if name.startswith(("mag", "flux")) and name in labeled]
    rows = pd.MultiIndex.from_frame(unlabeled[bands])
    return rows.isin(pd.MultiIndex.from_frame(labeled[bands]))


def fit_and_score(data: Path, seed: int) -> tuple[PhotoZ, pd.DataFrame, list[str]]:
    """Return the model, its unlabeled catalogue, and the cells that describe its distillation."""
    options = {flag[2:].replace("-", "_"): value for flag, value in options_of(data).items()}
    labeled, unlabeled = map(pd.read_parquet, pools(data))
    is_new = ~is_also_labeled(unlabeled, labeled)
    truth = pd.read_parquet(data / "truth.parquet")["redshift"].to_numpy()[is_new]
    distill, seen = procedure.distill, {}

    def watched(teacher: Any, *arguments: Any) -> Any:
        start = time.process_time()
        distilled = distill(teacher, *arguments)
        seen.update(teacher=teacher, seconds=time.process_time() - start)
        return distilled

    with patch.object(procedure, "distill", watched):
        model = PhotoZ(seed=seed, **options).fit(labeled, unlabeled)

    cells = []
    for predicting in (seen["teacher"], model._model):
        with patch.object(model, "_model", predicting):
            pdf = model.predict(unlabeled[is_new])["pdf"].values
        scores = bench_module("score").score(model.z_, pdf, truth)
        cells += [f"{scores['cde_loss']:.3f}", f"{scores['pit_ks']:.3f}"]
    student = model._model.student
    size = f"{student.complete.n_layers} × {student.complete.n_units}" if student else "none"
    return model, unlabeled, [*cells, size, f"{seen['seconds']:.0f}"]


def predicting_seconds(model: PhotoZ, unlabeled: pd.DataFrame) -> float:
    table = unlabeled.iloc[np.arange(TIMED_ROWS) % len(unlabeled)]
    start = time.process_time()
    model.predict(table)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*", default=["des", *REAL, "dc2-edge", "lsst-spectra"])
    parser.add_argument("--seeds", default="0,1")
    arguments = parser.parse_intermixed_args()
    logging.disable(logging.WARNING)
    runs = [(name, int(seed)) for name in arguments.names for seed in arguments.seeds.split(",")]
    fits = [fit_and_score(folder_of(name, seed, arguments.work), seed) for name, seed in runs]
    # The models take turns, so that a busy spell of the machine slows them alike.
    seconds = np.min([[predicting_seconds(*fit[:2]) for fit in fits] for _ in range(5)], axis=0)

    scores = "teacher's loss", "its PIT KS", "student's loss", "its PIT KS"
    print_header("scenario", "seed", *scores, "student", "distilling, s", "time to predict")
    for run, (*_, cells), ratio in zip(runs, fits, seconds / seconds[0], strict=True):
        print_row([*run, *cells, f"{ratio:.2f}"])


if __name__ == "__main__":
    main()
