"""Stores as xarray datasets: making one in memory, and taking back one that a call returned."""

import json
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cdesb_dask.catalogs.tables.values import plain_dtype
from cdesb_dask.catalogs.tables.zarr_codecs import open_dataset
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.stores.export.origin import Origin, kind_of
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.stores.results import GALAXY_VARIABLES
from cdesb_dask.stores.shards import Variable, Whole, choose_shard_rows


def in_memory(
    kind: str,
    variables: Mapping[str, Variable],
    values: Mapping[str, np.ndarray],
    whole: Mapping[str, Whole],
    **details: Any,
) -> xr.Dataset:
    """Return what a store of this kind would open as. `values` are those of the `variables`."""
    arrays: dict[str, Any] = {
        name: (variable.dimensions, values[name], variable.attributes)
        for name, variable in variables.items()
    }
    for name, array in whole.items():
        arrays[name] = array.dimensions, np.array(array.values), {"long_name": array.long_name}
    return xr.Dataset(arrays, attrs={"cdesb_kind": kind, "details": json.dumps(details)})


def open_catalog(path: Path) -> xr.Dataset:
    """Open a catalogue store lazily."""
    return open_dataset(path, "auto")


def store_of(dataset: xr.Dataset, open_lazily: Callable[[Path], xr.Dataset]) -> Path | None:
    """Return the store that a lazy dataset was opened from, unless it has been changed since."""
    source = dataset.encoding.get("source")
    if not (source and "cdesb_kind" in dataset.attrs):
        return None
    try:
        reopened = open_lazily(Path(source))
    except (InputError, OSError):
        return None
    is_same = (
        dataset.attrs.get("checksum") == reopened.attrs.get("checksum")
        and _dask_names(dataset) == _dask_names(reopened)
        and all(index.equals(dataset.indexes[name]) for name, index in reopened.indexes.items())
    )
    return Path(source) if is_same else None


def _dask_names(dataset: xr.Dataset) -> dict[Any, str | None]:
    """Dask names an array after all that went into it, so any change gives another name."""
    return {
        name: variable.data.name if variable.chunks else None
        for name, variable in dataset.variables.items()
    }


@dataclass(frozen=True)
class DatasetResult(Result):
    """A result that is in memory, or a lazy one of which the user has selected some rows."""

    origin: Origin

    @staticmethod
    def of(dataset: xr.Dataset) -> "DatasetResult":
        if kind_of(dataset) != "result" or not {"galaxy", "z"} <= set(dataset.dims):
            raise InputError(
                "The dataset is not a result, which has the dimensions galaxy and z. Give what "
                "run, predict or PhotoZ.predict returned, or a selection of its galaxies."
            )
        n_rows, z = dataset.sizes["galaxy"], np.array(dataset["z"], np.float64)
        if not n_rows:
            raise InputError("The result has no galaxies. Check the selection that was made of it.")
        dtypes = {
            str(key): dtype
            for key, variable in dataset.variables.items()
            if variable.dims == ("galaxy",) and (dtype := plain_dtype(variable.dtype)) is not None
        }
        if "flag" in dtypes:  # `Dataset.where` makes floats of it
            dtypes["flag"] = np.dtype(np.uint8)
        # A variable that the user has added serves as a kept column does.
        added = [key for key in dtypes if key not in (*GALAXY_VARIABLES, "id")]
        return DatasetResult(
            name="the result that was given",
            z=z,
            n_rows=n_rows,
            shard_rows=choose_shard_rows(n_rows, None, 4 * len(z)),
            dtypes=dtypes,
            has_pdf="pdf" in dataset,
            kept={dataset[key].attrs.get("column_name", key): key for key in added},
            inputs=json.loads(dataset.attrs.get("details", "{}")).get("inputs", {}),
            identity=uuid.uuid4().hex,  # it cannot be recognised again, so nothing is resumed
            origin=Origin.of(dataset),
        )

    @property
    def paths(self) -> list[Path]:
        return self.origin.paths

    def check_whole(self) -> None:
        self.origin.check_store()

    def pdf(self, rows: slice | np.ndarray) -> np.ndarray:
        return self._read(self.origin.dataset["pdf"].variable.transpose("galaxy", "z")[rows])

    def _stored_column(self, name: str, rows: slice) -> np.ndarray:
        values = self._read(self.origin.dataset[name].variable[rows])
        # A row that `Dataset.where` has masked is NaN throughout.
        return np.nan_to_num(values, nan=Flag.UNUSABLE.value) if name == "flag" else values

    @staticmethod
    def _read(variable: xr.Variable) -> np.ndarray:
        # This runs within a task, which must not wait for other tasks.
        return np.array(variable.compute(scheduler="synchronous").values)
