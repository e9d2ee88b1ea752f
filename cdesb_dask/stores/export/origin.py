"""A result or an N(z), given as the path of its store or as a dataset that a call returned."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.flags import count_flag_values, flag_counts
from cdesb_dask.numerics.grid import SUMMARIES
from cdesb_dask.stores.describe import describe_store
from cdesb_dask.stores.export.contents import Contents
from cdesb_dask.stores.manifest import find_manifest, require_manifest
from cdesb_dask.stores.nz import open_nz
from cdesb_dask.stores.results import open_result

if TYPE_CHECKING:
    import xarray

Kind = Literal["result", "nz"]

_NZ_DIMENSIONS = {
    "nz": {"bin", "z"},
    "realizations": {"realization", "bin", "z"},
    "count": {"bin"},
    "total_weight": {"bin"},
}
# What the manifest says of all the rows, and is untrue of a selection of them.
_OF_ALL_ROWS = "n_rows", "shard_rows", "flags", "left_out"


def kind_of(value: Any) -> Kind | None:
    """Tell whether this is the dataset of a result or of an N(z), without importing xarray."""
    if not hasattr(type(value), "data_vars") or not hasattr(value, "attrs"):
        return None
    stated = value.attrs.get("cdesb_kind")
    if stated is not None:
        return stated if stated in ("result", "nz") else None
    names = set(value.data_vars)
    if {"nz", "realizations"} <= names:
        return "nz"
    return "result" if "pdf" in names or ("galaxy" in value.dims and names & {*SUMMARIES}) else None


@dataclass(frozen=True)
class Origin:
    """A result or an N(z), and where it comes from.

    store: the path that the dataset was opened from, if any.
    is_lazy: whether the dataset has yet to read its values from there.
    """

    kind: Kind
    dataset: "xarray.Dataset"
    store: Path | None
    is_lazy: bool

    @staticmethod
    def of(given: Any) -> "Origin":
        if isinstance(given, str | os.PathLike):
            path = Path(given)
            manifest = find_manifest(path)
            if manifest and manifest.kind == "nz":
                return Origin("nz", open_nz(path), path, is_lazy=True)
            return Origin("result", open_result(path), path, is_lazy=True)
        kind = kind_of(given)
        if kind is None:
            raise InputError(
                f"This {type(given).__name__} is neither a result nor an N(z). Give the path of "
                "one, such as out/pz.zarr, or the dataset that run, predict, open_result, nz, "
                "PhotoZ.predict or PhotoZ.nz returned."
            )
        store = given.encoding.get("source") if "checksum" in given.attrs else None
        is_lazy = any(variable.chunks for variable in given.variables.values())
        origin = Origin(kind, given, Path(store) if store else None, is_lazy)
        origin.check_store()
        origin._check_dimensions()
        return origin

    @property
    def paths(self) -> list[Path]:
        return [self.store] if self.store else []

    def check_store(self) -> None:
        """Refuse a store that has changed. Zarr reads a lost file as fill values, in silence."""
        if not (self.store and self.is_lazy):
            return
        manifest = require_manifest(self.store, self.kind)
        if manifest.checksum != self.dataset.attrs.get("checksum", ""):
            raise InputError(f"{self.store} has been rewritten since it was opened. Open it again.")

    def describe(self) -> dict[str, Any]:
        """Return JSON values as `describe_store` does, with counts of the dataset's own rows."""
        dataset = self.dataset
        details = json.loads(dataset.attrs.get("details", "{}"))
        n_rows = dataset.sizes.get("galaxy", 0)
        described = {"kind": self.kind, "status": "complete"} | details
        if n_rows != details.get("n_rows", n_rows):
            described = {key: described[key] for key in described if key not in _OF_ALL_ROWS}
        elif self.store and self.is_lazy:
            described = describe_store(self.store) or described
        # A store's contents are its arrays, of which the user may have dropped some.
        names = [str(name) for name in dataset.variables]
        if not set(described.setdefault("contents", names)) <= set(names):
            described["contents"] = names
        if "flag" in dataset:
            # Dataset.where makes floats of the flags, and NaN of those in the rows that it masks.
            flags = Contents(dataset[["flag"]], "summaries", 0).blocks()
            known = (block["flag"][np.isfinite(block["flag"])] for _, block in flags)
            counts = [count_flag_values(flag.astype(np.uint8)) for flag in known]
            described["flags"] = flag_counts(sum(counts, count_flag_values(np.zeros(0, np.uint8))))
        return described | {"n_rows": n_rows}

    def _check_dimensions(self) -> None:
        dataset = self.dataset
        if self.kind == "nz":
            needed = _NZ_DIMENSIONS | {"z": {"z"}}
        else:
            needed = {"pdf": {"galaxy", "z"}, "z": {"z"}} if "pdf" in dataset else {}
            needed |= {name: {"galaxy"} for name in ("id", *SUMMARIES) if name in dataset}
        for name, dimensions in needed.items():
            if name not in dataset.variables or set(dataset[name].dims) != dimensions:
                raise InputError(
                    f"The dataset has no {name} with the dimensions "
                    f"{', '.join(sorted(dimensions))}. Give it as it was returned, or select with "
                    "a list, a slice or a mask, as in isel(galaxy=[0]), which keeps the dimension."
                )
        if "z" in needed and not (dataset.sizes["z"] > 1 and np.diff(dataset["z"]).min() > 0):
            raise InputError("The dataset's grid z must have two or more nodes, which increase.")
