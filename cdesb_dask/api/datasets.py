"""The verbs as Python callers see them: paths or tables in, lazy datasets out.

A catalogue is a path, a glob, a list of paths, a data frame, an astropy table or an xarray
dataset. Keyword options are those of the command line, with underscores: `z_max=1.2`.
Work goes to the current Dask client if there is one, and to threads in this process if not.
"""

from pathlib import Path
from typing import Any

import xarray as xr

from cdesb_dask.api import jobs
from cdesb_dask.io import results
from cdesb_dask.io.manifest import require_manifest
from cdesb_dask.io.tables import Source
from cdesb_dask.report.summary import load_summary


def run(labeled: Source, unlabeled: Source, out: str | Path, **options: Any) -> xr.Dataset:
    """Fit, predict and report into the folder `out`; return the unlabeled galaxies' result."""
    jobs.run(labeled, unlabeled, Path(out), **options)
    return open_result(Path(out, "pz.zarr"))


def ingest(catalog: Source, out: str | Path, **options: Any) -> xr.Dataset:
    """Copy the columns that matter into a Zarr store, and return it."""
    jobs.ingest(catalog, Path(out), **options)
    return xr.open_zarr(Path(out).absolute())


def fit(labeled: Source, unlabeled: Source, out: str | Path, **options: Any) -> Path:
    """Fit a model for galaxies like the unlabeled ones, and return the path it is saved at."""
    jobs.fit(labeled, unlabeled, Path(out), **options)
    return Path(out)


def predict(model: str | Path, catalog: Source, out: str | Path, **options: Any) -> xr.Dataset:
    """Write the densities of a catalogue, row for row, and return them."""
    jobs.predict(Path(model), catalog, Path(out), **options)
    return open_result(out)


def assess(result: str | Path, truth: Source, out: str | Path, **options: Any) -> dict[str, Any]:
    """Score a result against known redshifts, write a report in `out`, and return its summary."""
    jobs.assess(Path(result), truth, Path(out), **options)
    return load_summary(Path(out))


def simulate(labeled: int, unlabeled: int, out: str | Path, **options: Any) -> tuple[Path, Path]:
    """Draw two catalogues of these sizes, and return their paths. `truth.zarr` lies beside them."""
    jobs.simulate(labeled, unlabeled, Path(out), **options)
    return Path(out, "labeled.zarr"), Path(out, "unlabeled.zarr")


def open_result(path: str | Path) -> xr.Dataset:
    """Open a result lazily. Unlike `xarray.open_zarr`, refuse an unfinished or damaged one."""
    shard_rows = require_manifest(Path(path), "result").details["shard_rows"]
    return results.open_result(path, {"galaxy": shard_rows})
