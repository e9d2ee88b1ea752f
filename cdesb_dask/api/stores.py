"""The public verbs that only read a store, and need no cluster."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

from cdesb_dask.api.arguments import is_photoz
from cdesb_dask.catalogs.tables import Source, open_table
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import watcher
from cdesb_dask.options.columns import ColumnOptions, ColumnSettings
from cdesb_dask.options.docstrings import documents_options
from cdesb_dask.options.groups import SeedOptions
from cdesb_dask.options.parsing import parsed
from cdesb_dask.stores import results
from cdesb_dask.stores.catalogs import remembered_columns
from cdesb_dask.stores.describe import describe_store

if TYPE_CHECKING:
    import xarray as xr

    from cdesb_dask.api.photoz import PhotoZ
    from cdesb_dask.stores.export.statistics import Statistic


def open_result(path: str | Path) -> "xr.Dataset":
    """Open a result of `run` or `predict` lazily.

    Unlike `xarray.open_zarr`, this refuses a store that is unfinished or damaged, and gives a
    `pdf` also if the densities were stored as a mixture of Gaussians.

    Parameters
    ----------
    path : str or pathlib.Path
        The result's Zarr store, such as `pz.zarr` in the folder of a run.

    Returns
    -------
    xarray.Dataset
        One `galaxy` for each row of the input, in the input's order. `pdf` (galaxy, z) holds the
        densities on the grid `z`, unless only summaries were stored. `z_mean`, `z_median`,
        `z_mode`, `z_std`, `z_lo68` and `z_hi68` summarise them. `weight` is the importance
        weight, `magnitude` and `magnitude_ab` are in the reference band, and `id` is the
        input's. `template_share` is the part of a density that rests on templates, from 0 to 1.
        `flag` is 0 for a clean galaxy; `trusted` tells which flags matter.

    Raises
    ------
    InputError
        If the path holds no finished and intact result.

    Examples
    --------
    After the example of `run`:

    >>> pz = cdesb_dask.open_result("out/pz.zarr")
    >>> reliable = pz.sel(galaxy=cdesb_dask.trusted(pz))
    >>> mean_redshift = float(reliable["z_mean"].mean())
    """
    return results.open_result(path, is_chunked=True)


@documents_options(ColumnOptions)
def info(  # type: ignore[misc]  # `table` is among the options, but was released as positional
    path: "Source | PhotoZ", table: str | None = None, **options: Unpack[ColumnOptions]
) -> dict[str, Any]:
    """Describe a catalogue, a model, a result, an N(z) or the folder of a run.

    For a catalogue, this shows how a job with the same column options would read it.

    Parameters
    ----------
    path : str, pathlib.Path, xarray.Dataset, PhotoZ or table
        A store that cdesb wrote, or a catalogue's file, folder or glob. Or else what another call
        returned: a result, a selection of its galaxies, an N(z), a fitted model or a table.

    Returns
    -------
    dict
        JSON values, among which `kind` says what the path holds. A catalogue has `n_rows`, the
        types of its `columns`, and the lines of its `reading`. A model has the whole record of
        its fit. Other stores have their `status`, settings and counts.

    Examples
    --------
    After the example of `run`:

    >>> cdesb_dask.info("out/pz.zarr")["n_rows"]
    2000
    """
    given = parsed(ColumnOptions, options)
    store = describe_store(Path(path)) if isinstance(path, str | os.PathLike) else _describe(path)
    if store and (store["kind"] != "catalog" or store["status"] != "complete"):
        return store
    from cdesb_dask.jobs.inputs import columns_of  # slow to load, and of no use for a result

    opened = open_table(cast(Source, path), part=table)
    try:
        columns = None if given else remembered_columns(opened)
        if columns is None:
            columns = columns_of(opened, ColumnSettings.of(given), labeled=None)
        reading = [*columns.describe(), *columns.warnings]
    except InputError as error:
        if given:
            raise
        reading = [str(error)]  # the list of columns is then most useful
    dtypes = {
        name: "text" if dtype.kind == "O" else dtype.name for name, dtype in opened.columns.items()
    }
    described = {"n_rows": opened.n_rows, "columns": dtypes, "reading": [*opened.notes, *reading]}
    return (store or {"kind": "catalog"}) | described


def _describe(value: Any) -> dict[str, Any] | None:
    """Describe a model, a result or an N(z) that a call returned. Anything else gives None."""
    from cdesb_dask.stores.export.origin import Origin, kind_of

    if is_photoz(value):
        value._require_fit()
        return {"kind": "model", "status": "complete", **copy.deepcopy(value.record_)}
    return Origin.of(value).describe() if kind_of(value) else None


def export(
    result: "str | Path | xr.Dataset",
    out: str | Path,
    *,
    to: str,
    content: str | None = None,
    quantiles: int = 32,
    add: str | Sequence[str] | None = None,
    seed: int = 0,
    sample: str | None = None,
    tracer: str | None = None,
    combine_bins: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a result or an N(z) in the format of another tool.

    The rows are streamed, so a result may be larger than memory. The output appears only once
    it is whole.

    Parameters
    ----------
    result : str, pathlib.Path or xarray.Dataset
        A result or an N(z): its store, or the dataset that another call returned. Of a selection
        of a result's galaxies, just those are written.
    out : str or pathlib.Path
        The file to write, or the folder for HATS.
    to : str
        The format. A result goes to "qp", "parquet", "fits", "netcdf" or "hats", and an N(z) goes
        to "qp", "sacc", "cosmosis" or "txpipe".
    content : str, optional
        What to write of each galaxy's density: "pdf", "quantiles" or only the "summaries". The
        default is "pdf" if the result has densities. qp can also take the "mixture" of a result
        that was stored as one. Of an N(z), the best estimate "nz" is the default. qp and CosmoSIS
        also take its "realizations", and qp the galaxies' "bins".
    quantiles : int, default=32
        The number N of quantiles, from 3 to 1,000, for `content="quantiles"`. Their levels are
        (k + 1/2) / N for k = 0, ..., N - 1.
    add : str or list of str, optional
        Further columns to compute from a result's densities. "z_draw" is a random draw. "z_lo95"
        and "z_hi95" are the ends of the central 95% interval, and likewise for any whole
        percentage. "odds" is the probability within 0.098 (1 + z_mode) of `z_mode`, as in BPZ,
        and "odds=0.03" sets another half-width.
    seed : int, default=0
        The seed of "z_draw". A draw depends on this and on the row's place in what is exported.
    sample : {"source", "lens"}, optional
        What the galaxies of an N(z) are used as. The default is "lens" if `tracer` begins so,
        and otherwise "source".
    tracer : str, optional
        For SACC and CosmoSIS, the name that precedes each bin's number. The default, "source_" or
        "lens_", suits CosmoSIS and TXPipe. Firecrown expects "src" or "lens".
    combine_bins : bool, default=False
        Whether to write the N(z) of all bins together, as one bin. Each counts by its total weight.
    overwrite : bool, default=False
        Whether to replace an existing output.

    Returns
    -------
    pathlib.Path
        The path that was written.

    Raises
    ------
    InputError
        If `result` is neither a result nor an N(z), or cannot be written as asked.

    Examples
    --------
    After the example of `run`:

    >>> cdesb_dask.export("out/pz.zarr", "pz.parquet", to="parquet", content="quantiles").name
    'pz.parquet'
    """
    from cdesb_dask.stores.export import destination
    from cdesb_dask.stores.export.origin import Origin
    from cdesb_dask.stores.export.statistics import choose_statistics

    origin, out = Origin.of(result), Path(out)
    statistics = choose_statistics(add, parsed(SeedOptions, {"seed": seed}).get("seed", 0))
    if origin.kind == "nz":
        from cdesb_dask.stores.export.nz import check_all_rows, choose_writer

        if statistics:
            raise InputError("--add is for the densities of a result, and this is an N(z).")
        write = choose_writer(
            origin.dataset,
            to,
            content,
            file_name=out.name,
            sample=sample,
            tracer=tracer,
            combine_bins=combine_bins,
        )
        if origin.dataset is result and content != "bins":  # a path cannot be a selection
            check_all_rows(origin.dataset)
    elif sample is not None or tracer is not None or combine_bins:
        raise InputError(
            "--sample, --tracer and --combine-bins are for an N(z), and this is a result. "
            "Give the nz.zarr of a run."
        )
    else:
        write = _result_writer(origin.dataset, out.name, to, content, quantiles, statistics)
    with destination(to, out, overwrite, origin.paths) as partial:
        write(partial)
        origin.check_store()
    return out


def _result_writer(
    dataset: "xr.Dataset",
    file_name: str,
    to: Any,
    content: Any,
    quantiles: int,
    statistics: "Mapping[str, Statistic]",
) -> Callable[[Path], None]:
    """`to` and `content` are as the user gave them, until `check_export` has accepted them."""
    from cdesb_dask.stores.export import check_export, export_result

    content = content or ("pdf" if "pdf" in dataset else "summaries")
    check_export(dataset, to, content, quantiles)

    def write(out: Path) -> None:
        with watcher.get()(f"Writing {file_name}", dataset.sizes["galaxy"]) as advance:
            export_result(dataset, out, to, content, quantiles, advance, statistics)

    return write
