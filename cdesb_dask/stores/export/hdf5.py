"""The exports that are HDF5 files: qp ensembles, as RAIL reads them, and NetCDF 4.

After a failed write, the HDF5 library cannot close its file, and later crashes the process. It is
therefore given a `GuardedFile`, which hides a failure from it and raises the error afterwards.
"""

import functools
import io
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from cdesb_dask.catalogs.tables.values import TEXT
from cdesb_dask.density.gaussians import MIXTURE, N_GAUSSIANS
from cdesb_dask.stores.export.contents import Contents, as_json, encoded

if TYPE_CHECKING:
    import h5netcdf


class GuardedFile(io.FileIO):
    """Once a write fails, it and the later ones seem to succeed, and `check` raises the error."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self._failure: OSError | None = None
        self._postponed: list[Callable[[], Any]] = []

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        rest = whole
        with self._guard():
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._guard():
            super().truncate(size)
        return size or 0

    def postpone(self, handler: Callable[..., Any], *arguments: Any) -> None:
        self._postponed.append(functools.partial(handler, *arguments))

    def check(self) -> None:
        while self._postponed:
            self._postponed.pop(0)()
        if self._failure:
            raise self._failure

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error


@contextmanager
def guarded_file(path: Path) -> Iterator[GuardedFile]:
    """Yield a new `GuardedFile`. Signals wait for its `check`, so Ctrl-C cannot fail a write."""
    with GuardedFile(path) as file, ExitStack() as restoring:
        restoring.callback(file.check)
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    restoring.callback(signal.signal, number, handler)
                    signal.signal(number, functools.partial(file.postpone, handler))
        yield file


# ---- qp ----

# RAIL looks for point estimates under these names. Some of its stages refuse (n, 1) arrays.
_RAIL_NAMES = {"z_mode": "zmode", "z_mean": "zmean", "z_median": "zmedian"}
# For each content: qp's parameterisation, its shared axis, and its names of our matrices.
_FORMS = {
    "pdf": ("interp", "xvals", {"pdf": "yvals"}),
    "quantiles": ("quant", "quants", {"z_quantiles": "locs"}),
    "mixture": ("mixmod", "", dict(zip(MIXTURE, ("weights", "means", "stds"), strict=True))),
}


def write_qp_meta(file: h5py.Group, kind: str, **shared: np.ndarray) -> None:
    """Name an ensemble's parameterisation, and give the axes that all its rows share."""
    file["meta/pdf_name"] = np.array([kind.encode()])
    file["meta/pdf_version"] = np.array([0])
    for name, values in shared.items():
        file[f"meta/{name}"] = values[np.newaxis]


def write_qp(contents: Contents, out: Path) -> None:
    """Write a qp ensemble. That is plain HDF5, so qp itself is not needed."""
    n_rows = contents.n_rows
    with guarded_file(out) as disk, h5py.File(disk, "w") as file:
        kind, axis, matrices = _FORMS[contents.content]
        shared_axes = {axis: contents.axis} if axis else {}
        write_qp_meta(file, kind, **shared_axes)
        width = len(contents.axis) if axis else N_GAUSSIANS
        shape = (n_rows, width)
        targets = {
            name: file.create_dataset(f"data/{qp_name}", shape, np.float32)
            for name, qp_name in matrices.items()
        }
        columns = contents.columns
        rail_names = {
            name: rail_name for name, rail_name in _RAIL_NAMES.items() if rail_name not in columns
        }
        for name, dtype in columns.items():
            targets[name] = file.create_dataset(
                "ancil/" + rail_names.get(name, name).replace("/", "_"),
                shape=(n_rows,),
                dtype=f"S{contents.text_width(name)}" if dtype == TEXT else dtype,
            )
        for rows, block in contents.blocks():
            for name, values in block.items():
                targets[name][rows] = encoded(values) if values.dtype == TEXT else values
            disk.check()


# ---- NetCDF ----

_CHUNK_VALUES = 1 << 18


def write_netcdf(contents: Contents, out: Path) -> None:
    """Write NetCDF 4, with the variables and dimensions of the Zarr result."""
    import h5netcdf  # a qp export does not need it

    with guarded_file(out) as disk, h5netcdf.File(disk, "w") as file:
        file.attrs.update(_storable(contents.dataset.attrs))
        file.dimensions["galaxy"] = contents.n_rows
        targets = {}
        for name, dtype in contents.columns.items():
            attributes = contents.attributes(name)
            if dtype.kind == "b":  # NetCDF has no booleans; xarray restores them by this mark
                dtype = np.dtype(np.int8)
                attributes["dtype"] = "bool"
            stored = h5py.string_dtype() if dtype == TEXT else dtype
            targets[name] = file.create_variable(name.replace("/", "_"), ("galaxy",), stored)
            targets[name].attrs.update(_storable(attributes))
        if contents.matrix:
            targets[contents.matrix] = _create_matrix(file, contents, contents.matrix)
        for rows, block in contents.blocks():
            for name, values in block.items():
                targets[name][rows] = values.astype(np.int8) if values.dtype == bool else values
            disk.check()


def _create_matrix(file: "h5netcdf.File", contents: Contents, name: str) -> "h5netcdf.Variable":
    axis, width = contents.axis_name, len(contents.axis)
    file.dimensions[axis] = width
    coordinate = file.create_variable(axis, (axis,), data=contents.axis)
    coordinate.attrs.update(_storable(contents.attributes(axis)))
    chunks = (min(max(_CHUNK_VALUES // width, 1), contents.n_rows), width)
    matrix = file.create_variable(
        name, ("galaxy", axis), np.float32, chunks=chunks, compression="gzip", compression_opts=1
    )
    matrix.attrs.update(_storable(contents.attributes(name)))
    return matrix


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep text, numbers and lists of numbers. Anything else becomes JSON."""
    return {
        name: value if _is_flat(value) else as_json(value) for name, value in attributes.items()
    }


def _is_flat(value: Any) -> bool:
    items = value if isinstance(value, list | tuple | np.ndarray) else [value]
    are_numbers = all(
        isinstance(item, int | float | np.number) and type(item) is not bool for item in items
    )
    return isinstance(value, str) or (len(items) > 0 and are_numbers)
