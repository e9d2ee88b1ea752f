"""The public verbs that run a job: paths or tables in, lazy datasets out.

Each parses its options, chooses where the tasks run, and calls its job in `jobs/`. The jobs,
xarray and the report are imported inside the verbs that need them, so that `predict` does not wait
for what only a fit uses.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import cdesb_dask.jobs.ingest as ingest_job
import cdesb_dask.jobs.predict as predict_job
from cdesb_dask.api.arguments import as_model, as_result, as_source, as_whole_model
from cdesb_dask.api.stores import open_result
from cdesb_dask.catalogs.tables import Source
from cdesb_dask.cluster.choice import current_executor
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.job import Job
from cdesb_dask.options import groups
from cdesb_dask.options.docstrings import documents_options
from cdesb_dask.stores.manifest import is_complete
from cdesb_dask.stores.nz import open_nz

if TYPE_CHECKING:
    import xarray as xr

    from cdesb_dask.api.photoz import PhotoZ

_DEMO_LABELED_ROWS = 8_000
_DEMO_UNLABELED_ROWS = 40_000


@documents_options(groups.RunOptions)
def run(
    labeled: Source, unlabeled: Source, out: str | Path, **options: Unpack[groups.RunOptions]
) -> "xr.Dataset":
    """Fit a model, predict every unlabeled galaxy, estimate N(z), and write a report.

    The work goes to the current Dask client or, without one, to threads in this process. If it
    is interrupted, the same call resumes it.

    Parameters
    ----------
    labeled : path, list of paths or table
        The galaxies with known redshifts. A path is a file, a folder or a glob. A table is a
        pandas, astropy or Arrow table, an xarray dataset, or a mapping of arrays.
    unlabeled : path, list of paths or table
        The galaxies that need redshifts, in any of the same forms.
    out : str or pathlib.Path
        The folder in which to write `model`, `pz.zarr`, `labeled.zarr`, `nz.zarr`,
        `summary.json` and `report.html`.

    Returns
    -------
    xarray.Dataset
        The unlabeled galaxies' result, opened lazily. `open_result` describes its variables.

    Raises
    ------
    InputError
        If an option or a catalogue cannot be used, or `out` holds a finished run already.

    Examples
    --------
    >>> import cdesb_dask
    >>> labeled, unlabeled = cdesb_dask.simulate(1_000, 2_000, "mock")
    >>> pz = cdesb_dask.run(labeled, unlabeled, "out", z_max=1.2)
    >>> pz["pdf"].shape
    (2000, 301)
    """
    write_run(labeled, unlabeled, out, **options)
    return open_result(Path(out, "pz.zarr"))


def write_run(
    labeled: Source, unlabeled: Source, out: str | Path, **options: Unpack[groups.RunOptions]
) -> None:
    """Do what `run` does, without opening the result, which would check all its files again."""
    import cdesb_dask.jobs.run as run_job
    from cdesb_dask.api.reporting import write_report

    with _job(groups.RunOptions, options) as job:
        run_job.run(job, as_source(labeled), as_source(unlabeled), Path(out), write_report)


@documents_options(groups.FitOptions)
def fit(
    labeled: Source, unlabeled: Source, out: str | Path, **options: Unpack[groups.FitOptions]
) -> Path:
    """Fit a model for galaxies like the unlabeled ones, and save it.

    This is the first stage of `run`. The model can then be given to `predict` or `PhotoZ.load`,
    and `info` returns its tuned values and its estimated loss. The model keeps the verdict that
    `run` would reach, for which every unlabeled galaxy is predicted once.

    Parameters
    ----------
    labeled : path, list of paths or table
        The galaxies with known redshifts, in any form that `run` takes.
    unlabeled : path, list of paths or table
        The galaxies that the model is for, or a random sample of them.
    out : str or pathlib.Path
        The folder in which to save the model.

    Returns
    -------
    pathlib.Path
        The path of the model.

    Examples
    --------
    With the catalogues from the example of `run`:

    >>> model = cdesb_dask.fit(labeled, unlabeled, "model", estimators="kernn", no_distill=True)
    >>> cdesb_dask.info(model)["kind"]
    'model'
    """
    import cdesb_dask.jobs.run as run_job

    with _job(groups.FitOptions, options) as job:
        run_job.fit(job, as_source(labeled), as_source(unlabeled), Path(out))
    return Path(out)


@documents_options(groups.PredictOptions)
def predict(
    model: "str | Path | PhotoZ",
    catalog: Source,
    out: str | Path,
    **options: Unpack[groups.PredictOptions],
) -> "xr.Dataset":
    """Write the redshift density of every row of a catalogue, in the catalogue's order.

    The catalogue is never whole in memory, so it may be of any size. Its columns are matched to
    those of the fit by name, unless options name them.

    Parameters
    ----------
    model : str, pathlib.Path or PhotoZ
        A fitted `PhotoZ`, a model that `fit` or `PhotoZ.save` wrote, or the folder of a `run`.
    catalog : path, list of paths or table
        The galaxies that need redshifts, in any form that `run` takes.
    out : str or pathlib.Path
        The Zarr store to write.

    Returns
    -------
    xarray.Dataset
        The result, opened lazily. `open_result` describes its variables.

    Examples
    --------
    After the example of `run`:

    >>> pz = cdesb_dask.predict("out/model", unlabeled, "pz.zarr", storage="compact")
    >>> pz["z_mean"].shape
    (2000,)
    """
    write_densities(model, catalog, out, **options)
    return open_result(out)


def write_densities(
    model: "str | Path | PhotoZ",
    catalog: Source,
    out: str | Path,
    **options: Unpack[groups.PredictOptions],
) -> None:
    """Do what `predict` does, without opening the result: the command need not load xarray."""
    with _job(groups.PredictOptions, options) as job:
        predict_job.predict(job, as_model(model), as_source(catalog), Path(out))


@documents_options(groups.NzOptions)
def nz(
    model: "str | Path | PhotoZ",
    result: "str | Path | xr.Dataset",
    out: str | Path,
    **options: Unpack[groups.NzOptions],
) -> "xr.Dataset":
    """Estimate the redshift distribution N(z) of each tomographic bin, with its error.

    The densities of a bin's galaxies are averaged. That average is then corrected by how far the
    model's held-out labeled galaxies in the same bin lie from their own densities.

    Parameters
    ----------
    model : str, pathlib.Path or PhotoZ
        A fitted `PhotoZ`, a saved model, or the folder of a `run`.
    result : str, pathlib.Path or xarray.Dataset
        A result that this very model predicted, or a selection of its galaxies.
    out : str or pathlib.Path
        The Zarr store to write.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. `nz` (bin, z) is the best estimate, with integral 1, and
        `realizations` (realization, bin, z) are equally likely alternatives. `count`,
        `total_weight`, `z_low` and `z_high` describe the bins; with `bin_column` they have no
        edges, and `bin_label` is their value in that column. `bin_index` (galaxy) is the bin
        of the galaxy with that `id`, or -1 for one that is in none.

    Examples
    --------
    After the example of `run`:

    >>> bins = cdesb_dask.nz("out/model", "out/pz.zarr", "nz.zarr", z_bins=[0, 0.3, 1.2])
    >>> bins["realizations"].shape
    (100, 2, 301)
    """
    from cdesb_dask.jobs.nz import stage

    with _job(groups.NzOptions, options) as job:
        stage.nz(job, as_whole_model(model), as_result(result), Path(out))
    return open_nz(out, {})


@documents_options(groups.AssessOptions)
def assess(
    result: "str | Path | xr.Dataset",
    truth: Source,
    out: str | Path,
    **options: Unpack[groups.AssessOptions],
) -> dict[str, Any]:
    """Score a result against known redshifts, and write a report.

    Parameters
    ----------
    result : str, pathlib.Path or xarray.Dataset
        A result of `run`, `predict` or `PhotoZ.predict` that holds densities, or a selection of
        its galaxies.
    truth : path, list of paths or table
        The ids and true redshifts of some or all of its galaxies, in any order.
    out : str or pathlib.Path
        The folder in which to write `summary.json` and `report.html`.

    Returns
    -------
    dict
        The content of `summary.json`. It has the `verdict`, the conditional density estimation
        loss `cde_loss` (lower is better), the distance from calibration `pit_ks`, the scatter
        `nmad`, the share of `outliers`, and the counts of the `match`.

    Examples
    --------
    After the example of `run`:

    >>> summary = cdesb_dask.assess("out/pz.zarr", "mock/truth.zarr", "assessed")
    >>> summary["match"]["result_rows"]
    2000
    """
    from cdesb_dask.api.reporting import write_report
    from cdesb_dask.jobs.assessment import verb
    from cdesb_dask.report.summary import load_summary

    with _job(groups.AssessOptions, options) as job:
        verb.assess(job, as_result(result), as_source(truth), Path(out), write_report)
    return dict(load_summary(Path(out)))


@documents_options(groups.IngestOptions)
def ingest(
    catalog: Source, out: str | Path, **options: Unpack[groups.IngestOptions]
) -> "xr.Dataset":
    """Copy a catalogue into a Zarr store, which later jobs read quickly.

    No verb needs this, but it saves time if a large catalogue is used more than once. The store
    remembers the column options. It holds only the columns that they choose, so name in `keep`
    any others that a later cut or weight will need.

    Parameters
    ----------
    catalog : path, list of paths or table
        The catalogue, in any form that `run` takes.
    out : str or pathlib.Path
        The Zarr store to write.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily, with a variable for each column.

    Examples
    --------
    >>> store = cdesb_dask.ingest("survey/*.fits", "survey.zarr", keep="ra,dec")  # doctest: +SKIP
    """
    from cdesb_dask.stores.datasets import open_catalog

    with _job(groups.IngestOptions, options) as job:
        ingest_job.ingest(job, as_source(catalog), Path(out))
    return open_catalog(Path(out))


@documents_options(groups.SimulateOptions)
def simulate(
    labeled: int, unlabeled: int, out: str | Path, **options: Unpack[groups.SimulateOptions]
) -> tuple[Path, Path]:
    """Draw two catalogues of ugriz galaxies, of which the labeled ones are brighter.

    Parameters
    ----------
    labeled : int
        The number of galaxies with redshifts.
    unlabeled : int
        The number of galaxies without.
    out : str or pathlib.Path
        The folder in which to write `labeled.zarr`, `unlabeled.zarr` and `truth.zarr`. The last
        has the redshifts of the unlabeled galaxies, for `assess`.

    Returns
    -------
    tuple of pathlib.Path
        The paths of the labeled and of the unlabeled catalogue.

    Examples
    --------
    >>> import cdesb_dask
    >>> paths = cdesb_dask.simulate(500, 800, "simulated", seed=1)
    >>> [path.name for path in paths]
    ['labeled.zarr', 'unlabeled.zarr']
    """
    import cdesb_dask.jobs.simulate as simulate_job

    with _job(groups.SimulateOptions, options) as job:
        simulate_job.simulate(job, labeled, unlabeled, Path(out))
    return Path(out, "labeled.zarr"), Path(out, "unlabeled.zarr")


def demo(out: Path, **options: Unpack[groups.DemoOptions]) -> None:
    """Simulate two catalogues in `out`/simulated, and run the whole job on them."""
    from cdesb_dask.simulator import Z_MAX

    catalogs = out / "simulated"
    overwrite = options.get("overwrite")
    if overwrite or not is_complete(catalogs):
        if is_complete(out) and not overwrite:
            raise InputError(f"{out} exists already. Choose another --out, or pass --overwrite.")
        seed = options.get("seed")
        simulate(_DEMO_LABELED_ROWS, _DEMO_UNLABELED_ROWS, catalogs, seed=seed, overwrite=overwrite)
    write_run(catalogs / "labeled.zarr", catalogs / "unlabeled.zarr", out, z_max=Z_MAX, **options)


@contextmanager
def _job(group: type, options: Mapping[str, Any]) -> Iterator[Job]:
    job = Job.of(group, options)  # first, so that a bad option starts no cluster
    with current_executor() as executor:
        yield replace(job, executor=executor)
