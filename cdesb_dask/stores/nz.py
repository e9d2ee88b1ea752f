"""The store of N(z): a few curves, and the bin of every galaxy."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cdesb_dask.catalogs.tables.zarr_codecs import open_dataset
from cdesb_dask.stores.manifest import require_manifest
from cdesb_dask.stores.results import id_variable
from cdesb_dask.stores.shards import Variable, Whole, grid_array

if TYPE_CHECKING:
    import xarray as xr

_CURVES = {
    "nz": (("bin", "z"), "best estimate of N(z), with integral 1"),
    "realizations": (("realization", "bin", "z"), "equally likely N(z)"),
    "count": (("bin",), "galaxies in the bin"),
    "total_weight": (("bin",), "sum of their weights"),
    "z_low": (("bin",), "lower edge"),
    "z_high": (("bin",), "upper edge"),
    "bin_label": (("bin",), "value of the column that gives the bins"),
}


def galaxy_variables(id_dtype: np.dtype) -> dict[str, Variable]:
    """Declare the (galaxy,) variables of an N(z)."""
    return {
        "bin_index": Variable("i2", {"long_name": "bin, from 0; -1 for none"}, fill=-1),
        "id": id_variable(id_dtype),
    }


def bin_arrays(z: np.ndarray, **values: np.ndarray) -> dict[str, Whole]:
    """Describe the arrays that are written whole: the grid, and `values` named as in `_CURVES`."""
    arrays = {name: Whole(array, *_CURVES[name]) for name, array in values.items()}
    return arrays | grid_array(z)


def open_nz(path: str | Path, chunks: Any = None) -> "xr.Dataset":
    """Open a finished, undamaged N(z) without reading it."""
    require_manifest(Path(path), "nz")
    return open_dataset(path, chunks)
