"""Arrow columns as NumPy arrays, and what pandas and astropy record in an Arrow schema."""

import numpy as np
import pyarrow as pa

from cdesb_dask.catalogs.tables.part import Part
from cdesb_dask.catalogs.tables.values import FLOAT, TEXT


def is_list(kind: pa.DataType) -> bool:
    return (
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )


def stored_type(kind: pa.DataType) -> pa.DataType:
    """Return the type beneath an extension, which is all that a worker without pandas sees."""
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def unwrapped(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array of its stored type. UUIDs become text."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if getattr(array.type, "extension_name", "") == "arrow.uuid":
        return pa.array([uuid and str(uuid) for uuid in array.to_pylist()], pa.string())
    return array.storage if isinstance(array, pa.ExtensionArray) else array


def numpy_dtype(kind: pa.DataType) -> np.dtype | None:
    """Return the dtype that `to_numpy` gives for single values, or None for nested ones."""
    if pa.types.is_dictionary(kind):
        return numpy_dtype(kind.value_type)
    if pa.types.is_nested(kind):
        return None
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return np.dtype(kind.to_pandas_dtype())
    if pa.types.is_decimal(kind) and kind.scale == 0:
        # Databases export long ids as decimals.
        return np.dtype(np.int64) if kind.precision <= 18 else TEXT
    return FLOAT if pa.types.is_null(kind) or pa.types.is_decimal(kind) else TEXT


def list_length(column: pa.Array | pa.ChunkedArray) -> int | None:
    """Return the length of the lists in `column`, or None unless they all have the same."""
    import pyarrow.compute as pc  # slow to import, and few catalogues need it

    lengths = pc.unique(pc.list_value_length(unwrapped(column)).drop_null())
    return lengths[0].as_py() if len(lengths) == 1 else None


def to_numpy(column: pa.Array | pa.ChunkedArray, length: int = 0) -> np.ndarray:
    """Return (n,) values, or (n, length) for lists. Nulls are NaN, None or masked."""
    column = unwrapped(column)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if is_list(column.type):
        present = to_numpy(column.flatten()).reshape(-1, length)
        if not column.null_count:
            return present
        values = np.ma.array(np.zeros((len(column), length), present.dtype), mask=True)
        values[to_numpy(column.is_valid())] = present
        return values
    dtype = numpy_dtype(column.type)
    if dtype is None or dtype == TEXT:
        is_bytes = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
        is_bytes |= pa.types.is_fixed_size_binary(column.type)
        return (column if is_bytes else column.cast(pa.string())).to_numpy(zero_copy_only=False)
    if column.type != pa.from_numpy_dtype(dtype):
        column = column.cast(pa.from_numpy_dtype(dtype))
    if len(column) and not column.null_count and dtype.kind != "b":
        # Arrow's own conversion imports pandas, which would slow a worker's start.
        stored = np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))
        return stored[column.offset :].copy()
    if column.null_count and dtype.kind != "f":
        filled = column.fill_null(pa.scalar(0).cast(column.type))
        return np.ma.array(to_numpy(filled), mask=to_numpy(column.is_null()))
    return column.to_numpy(zero_copy_only=False, writable=True)


def apply_schema(part: Part, schema: pa.Schema) -> None:
    """Give the declared columns of `part` their units and masks, and add a pandas index."""
    for field in schema:
        part.set_unit(field.name, (field.metadata or {}).get(b"unit", b"").decode(errors="replace"))
    if header := (schema.metadata or {}).get(b"table_meta_yaml"):
        from cdesb_dask.catalogs.tables.astropy_header import apply_astropy_header

        apply_astropy_header(part, header.decode())
    # Any index but a range is stored as a column.
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, str) or index["name"] is None or str(index["name"]) in part.columns:
            continue
        values = range(index["start"], index["stop"], index["step"])
        if len(values) == part.n_rows:
            part.imply(str(index["name"]), np.dtype(np.int64), values)
        else:
            part.notes.append(
                f"The pandas index {index['name']} is left out: it is saved as a range, for other "
                "rows than these. Call reset_index() before saving."
            )
