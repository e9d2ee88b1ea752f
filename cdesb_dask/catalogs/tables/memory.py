"""Tables that are already in memory: pandas, astropy, Arrow, xarray, or a mapping of arrays.

Any frame with Arrow's stream interface is one too, and so is a single row of a table.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa

from cdesb_dask.catalogs.tables import arrow
from cdesb_dask.catalogs.tables.arrays import Coding, row_axes
from cdesb_dask.catalogs.tables.arrow import apply_schema
from cdesb_dask.catalogs.tables.files import digest
from cdesb_dask.catalogs.tables.part import Batch, Part, batch_slices
from cdesb_dask.catalogs.tables.values import TEXT, as_dtype, dtype_for, plain_dtype
from cdesb_dask.errors import InputError

# A column's name, its values in any container, and its unit or None.
Column = tuple[Any, Any, Any]


class MemoryPart(Part):
    def __init__(self, name: str, columns: Iterable[Column]) -> None:
        super().__init__(None, name)
        self.arrays: Batch = {}
        for column, container, unit in columns:
            values = _to_numpy(container)
            if values is None or values.ndim == 0:
                self.unreadable.append(str(column))
                continue
            if self.arrays and len(values) != self.n_rows:
                raise InputError(
                    f"Column {column} of {name} has {len(values):,} rows, and the columns before "
                    f"it have {self.n_rows:,}. Give every column one value for each galaxy."
                )
            self.n_rows = len(values)
            self.declare(str(column), dtype_for(values.dtype, [values]), values.shape[1:], unit)
            self.arrays[str(column)] = values

    @classmethod
    def of(cls, source: Any) -> "MemoryPart":
        name = f"the {type(source).__name__} in memory"
        source = _as_table(source)
        part = cls(name, columns_of(source))
        part.fingerprint = _content_hash(part.arrays)
        if isinstance(source, pa.Table | pa.RecordBatch):
            apply_schema(part, source.schema)
            part.fingerprint = digest(part.fingerprint, part.masks, part.implied)
        return part

    def stored_batches(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        for rows in batch_slices(start, stop):
            # Copies, so that nothing done to a batch reaches the user's table.
            yield {name: self.arrays[name][rows].copy() for name in names}


def _as_table(source: Any) -> Any:
    """Turn one row into a table of one row, and read a frame that is known only through Arrow."""
    kind = type(source)  # an instance may answer to the names of its columns too
    if hasattr(kind, "colnames"):
        is_row = hasattr(kind, "as_void")
        return source.table[[source.index]] if is_row else source
    if hasattr(kind, "data_vars"):
        has_rows = any(variable.ndim for variable in source.data_vars.values())
        return source if has_rows else source.expand_dims("row")
    if hasattr(kind, "iloc"):
        return _one_row(source) if source.ndim == 1 else source
    if isinstance(source, np.void | np.ndarray) and source.dtype.names:
        return source if source.ndim else np.array([source])
    if hasattr(kind, "_asdict"):  # a named tuple, as from a DataFrame's itertuples
        source = source._asdict()
    if isinstance(source, pa.StructScalar):
        source = source.as_py()
    if isinstance(source, Mapping):
        is_row = 2 * sum(map(_is_scalar, source.values())) > len(source)  # a cell may be a vector
        return _one_row(source) if is_row else source
    if isinstance(source, pa.Table | pa.RecordBatch):
        return source
    if hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "__arrow_c_array__"):
        try:
            return pa.table(source)
        except (pa.ArrowException, TypeError) as error:
            raise InputError(
                f"The {kind.__name__} cannot be read as a table ({error}). Give a whole frame, "
                "with a column for each band."
            ) from None
    return source


def _is_scalar(value: Any) -> bool:
    is_container = isinstance(value, Sized) and not isinstance(value, str | bytes)
    return not is_container or getattr(value, "ndim", None) == 0


def _one_row(row: Any) -> dict[Any, Any]:
    """Return the items of a row as columns. NumPy's and astropy's scalars keep type and unit."""
    return {
        name: value.reshape(1) if hasattr(value, "reshape") and _is_scalar(value) else [value]
        for name, value in row.items()
    }


def columns_of(source: Any) -> list[Column]:
    """List a table's columns. Its type is told by its attributes, which needs no imports."""
    if isinstance(source, pa.Table | pa.RecordBatch):
        return [(name, source.column(i), None) for i, name in enumerate(source.schema.names)]
    if hasattr(source, "colnames"):
        return _astropy_columns(source)
    if hasattr(source, "data_vars"):
        return _dataset_columns(source)
    if hasattr(type(source), "npartitions"):
        raise InputError(
            "A Dask collection is not read as it is. Save it with to_parquet and give that "
            "folder, or call compute() if it fits in memory."
        )
    if hasattr(type(source), "collect"):
        raise InputError("A lazy frame is not read as it is. Call collect() on it first.")
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        levels = source.index.set_names([None] * source.index.nlevels)  # a name may be a number
        named = [
            (name, levels.get_level_values(level))
            for level, name in enumerate(source.index.names)
            if name is not None and name not in source.columns
        ]
        return [(name, values, None) for name, values in (*named, *source.items())]
    if isinstance(source, np.ndarray) and source.dtype.names:
        return [(name, source[name], None) for name in source.dtype.names]
    if isinstance(source, Mapping):
        return [(name, values, getattr(values, "unit", None)) for name, values in source.items()]
    raise InputError(
        f"A {type(source).__name__} is not a catalogue. Give paths, a pandas DataFrame, an astropy "
        "or Arrow table, a polars frame, an xarray Dataset, or a mapping from column names to "
        "arrays."
    )


def _astropy_columns(table: Any) -> list[Column]:
    columns = []
    for name in table.colnames:
        if hasattr(table[name], "frame"):  # a SkyCoord is NAME.ra and NAME.dec, as in a file
            from astropy.table import represent_mixins_as_columns

            columns += _astropy_columns(represent_mixins_as_columns(table[[name]]))
        else:
            columns.append((name, table[name], getattr(table[name], "unit", None)))
    return columns


def _dataset_columns(dataset: Any) -> list[Column]:
    variables = dataset.variables
    dimensions = {name: variable.dims for name, variable in variables.items()}
    shapes = {name: variable.shape for name, variable in variables.items()}
    columns = []
    for name, axis in row_axes(dimensions, shapes).items():
        values = np.moveaxis(variables[name].values, axis, 0)
        attributes = variables[name].attrs
        # A dataset that was opened without decoding still has its scales and fill values here.
        coding = Coding.of(attributes, values.dtype)
        columns.append((name, coding.decode(values), attributes.get("units")))
    return columns


def _to_numpy(container: Any) -> np.ndarray | None:
    """Return a plain or masked array, or None for values that are ragged or nested."""
    if isinstance(container, pa.Array | pa.ChunkedArray):
        return _from_arrow(container)
    dtype = getattr(container, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype != TEXT:
        if isinstance(container, np.ndarray) and np.any(getattr(container, "mask", False)):
            data = np.asarray(getattr(container, "unmasked", container))
            return np.ma.array(data, mask=getattr(container, "mask", False))
        return np.asarray(container)
    if isinstance(container, str) or not hasattr(container, "__len__"):
        return None
    items = container.tolist() if isinstance(container, np.ndarray) else container
    # Arrow finds one type for Python objects and pandas' own arrays, and keeps integers exact.
    for kind in (None, pa.uint64()):
        try:
            return _from_arrow(pa.array(items, kind, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError):
            continue
    return np.fromiter(items, TEXT)


def _from_arrow(column: pa.Array | pa.ChunkedArray) -> np.ndarray | None:
    column = arrow.unwrapped(column)
    if not arrow.is_list(column.type):
        return None if arrow.numpy_dtype(column.type) is None else arrow.to_numpy(column)
    length = arrow.list_length(column)
    is_vector = length and arrow.numpy_dtype(column.type.value_type) is not None
    return arrow.to_numpy(column, length or 0) if is_vector else None


def _content_hash(arrays: Batch) -> str:
    content = hashlib.sha256()
    for name, values in arrays.items():
        dtype = plain_dtype(dtype_for(values.dtype, [values]))
        if dtype is not None:
            plain = as_dtype(values.ravel(), dtype, name)
            content.update(repr((name, dtype.str, values.shape)).encode())
            content.update(repr(plain.tolist()).encode() if dtype == TEXT else plain.data)
    return content.hexdigest()[:32]
