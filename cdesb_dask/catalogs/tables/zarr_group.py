"""Zarr groups of arrays with a common first dimension, our own catalogue stores among them."""

import base64
import contextlib
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import StorePath

from cdesb_dask.catalogs.tables.arrays import Coding, common_length, read_rows, row_axes
from cdesb_dask.catalogs.tables.files import digest
from cdesb_dask.catalogs.tables.part import Batch, Part, batch_slices
from cdesb_dask.catalogs.tables.zarr_codecs import CheckedStore
from cdesb_dask.errors import InputError

_BATCH_VALUES = 1 << 20


def open_part(path: Path, wanted: str | None) -> Part:
    return ZarrPart(path, wanted)


class ZarrPart(Part):
    def __init__(self, path: Path, wanted: str | None) -> None:
        super().__init__(path)
        root = zarr.open(CheckedStore(path), mode="r")
        if not isinstance(root, zarr.Group):
            raise InputError(f"{path} is a single Zarr array. Give the group that holds it.")
        cdesb_attributes: Any = root.attrs.get("cdesb") or {}
        self.fingerprint = cdesb_attributes.get("fingerprint") or _folder_fingerprint(path)
        arrays = _row_arrays(root) if wanted is None or cdesb_attributes else {}
        if not arrays:
            members = [("/", root), *root.members(max_depth=None)]
            groups = {
                name: _row_arrays(member)
                for name, member in members
                if isinstance(member, zarr.Group)
            }
            rows = {name: max(_lengths(group).values()) for name, group in groups.items() if group}
            arrays = groups[self.choose_table(rows, wanted)]
        self.n_rows = common_length(self.name, _lengths(arrays))
        order = {name: place for place, name in enumerate(cdesb_attributes.get("column_order", ()))}
        # The metadata is kept so that reading rows opens nothing but their chunks.
        self._arrays: dict[str, tuple[str, Any, int, Coding]] = {}
        for name in sorted(arrays, key=lambda name: (order.get(name, len(order)), name)):
            array, axis = arrays[name]
            coding = _coding(array)
            shape = array.shape[:axis] + array.shape[axis + 1 :]  # of one row
            self.declare(name, *coding.layout(array.dtype, shape), array.attrs.get("units"))
            self._arrays[name] = (array.path, array.metadata.to_dict(), axis, coding)
        self.settle_nulls(name for name, (*_, coding) in self._arrays.items() if coding.fills)

    def stored_batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        store = CheckedStore(self.name)
        arrays = {}
        for name in names:
            location, metadata, axis, coding = self._arrays[name]
            if not Path(self.name, location).is_dir():  # or it would read as fill values
                raise FileNotFoundError(f"its array {location} is gone")
            arrays[name] = zarr.Array.from_dict(StorePath(store, location), metadata), axis, coding
        widest = max(array.size // self.n_rows for array, _, _ in arrays.values())
        chunk_rows = max(array.chunks[axis] for array, axis, _ in arrays.values())
        batch_rows = chunk_rows * max(_BATCH_VALUES // (widest * chunk_rows), 1)
        for rows in batch_slices(start, stop, batch_rows):
            yield {
                name: coding.decode(_stored_rows(array, axis, rows))
                for name, (array, axis, coding) in arrays.items()
            }


def _stored_rows(array: Any, axis: int, rows: slice) -> np.ndarray:
    try:
        return read_rows(array, axis, rows)
    except (RuntimeError, ValueError) as error:  # the codecs are known by now, so a chunk is bad
        raise OSError(f"array {array.path}: {error}") from error


def _row_arrays(group: zarr.Group) -> dict[str, tuple[Any, int]]:
    """Return a group's arrays that have rows, and the axis of these, by column name."""
    arrays = dict(sorted(group.arrays()))
    dimensions = {name: _dimensions(array) for name, array in arrays.items()}
    axes = row_axes(dimensions, {name: array.shape for name, array in arrays.items()})
    return {
        str(arrays[name].attrs.get("column_name", name)): (arrays[name], axis)
        for name, axis in axes.items()
    }


def _lengths(arrays: dict[str, tuple[Any, int]]) -> dict[str, int]:
    return {name: array.shape[axis] for name, (array, axis) in arrays.items()}


def _dimensions(array: Any) -> Sequence[str | None]:
    names = getattr(array.metadata, "dimension_names", None)
    return names or array.attrs.get("_ARRAY_DIMENSIONS", ())


def _coding(array: Any) -> Coding:
    """Return an array's coding. Zarr's fill value means "missing" only if xarray wrote it."""
    attributes = dict(array.attrs)
    if array.metadata.zarr_format == 2:
        if _dimensions(array) and array.fill_value is not None:
            attributes["_FillValue"] = array.fill_value
    elif array.dtype.kind == "f" and isinstance(fill := attributes.get("_FillValue"), str):
        with contextlib.suppress(ValueError, struct.error):  # other writers spell out NaN
            attributes["_FillValue"] = struct.unpack("<d", base64.standard_b64decode(fill))
    return Coding.of(attributes, array.dtype)


def _folder_fingerprint(folder: Path) -> str:
    files = {
        str(path.relative_to(folder)): path.stat() for path in folder.rglob("*") if path.is_file()
    }
    return digest(sorted((name, file.st_size, file.st_mtime_ns) for name, file in files.items()))
