"""Results in the formats of other tools, written a block of galaxies at a time."""

import logging
import pkgutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cdesb_dask.density.gaussians import MIXTURE
from cdesb_dask.numerics.grid import SUMMARIES
from cdesb_dask.stores.export.checks import Format, check_export, destination
from cdesb_dask.stores.export.contents import Content, Contents
from cdesb_dask.stores.export.statistics import Statistic
from cdesb_dask.stores.shards import array_names

if TYPE_CHECKING:
    import xarray

__all__ = ["check_export", "destination", "export_result"]

# As module:function. A writer is imported on demand, since its library is slow to load or optional.
_WRITERS: dict[Format, str] = {
    "qp": "hdf5:write_qp",
    "parquet": "parquet:write_parquet",
    "fits": "fits:write_fits",
    "netcdf": "hdf5:write_netcdf",
    "hats": "hats:write_hats",
}
log = logging.getLogger("cdesb")


def export_result(
    dataset: "xarray.Dataset",
    out: Path,
    to: Format,
    content: Content = "pdf",
    n_quantiles: int = 32,
    progress: Callable[[int], None] | None = None,
    statistics: Mapping[str, Statistic] | None = None,
) -> None:
    """Write a lazily indexed result to the new file or empty folder `out`, in bounded memory.

    `progress` is called after each block with the number of rows in that block.
    """
    # A summary that the result has already, such as z_lo68, stays as it is.
    present = set(SUMMARIES) & set(dataset.variables)
    added = {name: value for name, value in (statistics or {}).items() if name not in present}
    check_export(dataset, to, content, n_quantiles, added)
    taken = [name for name in added if name in dataset.variables]
    new_names = array_names(taken, map(str, dataset.variables))
    for name, new_name in new_names.items():
        log.warning("The column %s is written as %s, since --add makes a %s.", name, new_name, name)
    for key, variable in dataset.variables.items():
        if "galaxy" in variable.dims and variable.ndim > 1 and key not in ("pdf", *MIXTURE):
            log.warning("%s is not exported, since it has several values for each galaxy.", key)
    write = pkgutil.resolve_name(f"{__package__}.{_WRITERS[to]}")
    write(
        Contents(dataset.rename_vars(new_names), content, n_quantiles, progress, added), Path(out)
    )
