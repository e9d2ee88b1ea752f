"""Columns from any format, brought to a few plain dtypes without changing a value."""

from collections.abc import Iterable

import numpy as np

from cdesb_dask.errors import InputError

TEXT = np.dtype(object)
FLOAT = np.dtype(np.float64)
LARGEST_EXACT_FLOAT = 2**53
# How text spells a missing value, in lower case.
NULLS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "...", "\\n", "<na>")


def plain_dtype(dtype: np.dtype) -> np.dtype | None:
    """Return the dtype in which stored values are handed out, or None if they have no use."""
    if dtype.kind in "OSUTM":
        return TEXT
    if dtype.kind == "f":
        return np.dtype(np.float32) if dtype.itemsize <= 4 else FLOAT
    return np.dtype(f"{dtype.kind}{dtype.itemsize}") if dtype.kind in "iub" else None


def dtype_for(dtype: np.dtype, batches: Iterable[np.ndarray]) -> np.dtype:
    """Return the dtype for a column whose `batches` may be masked.

    Integers have no NaN. With some missing, they become floats if that is exact, or else text.
    """
    if dtype.kind not in "iub":
        return dtype
    has_nulls, largest = False, 0
    for values in batches:
        has_nulls |= np.ma.is_masked(values)
        largest = max(largest, _largest(np.ma.compressed(values)))
    if not has_nulls:
        return dtype
    return FLOAT if largest <= LARGEST_EXACT_FLOAT else TEXT


def common_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """Return the dtype for a column that several files store differently."""
    distinct = set(dtypes)
    common = np.result_type(*distinct)
    # NumPy joins int64 and uint64 as floats, which would round ids.
    return TEXT if common.kind == "f" and all(dtype.kind != "f" for dtype in distinct) else common


def as_dtype(values: np.ndarray, dtype: np.dtype, label: str) -> np.ndarray:
    """Return (n,) contiguous `values` as `dtype`. Masked ones become NaN or an empty string."""
    data = np.asarray(np.ma.getdata(values))
    missing = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    if dtype == TEXT:
        plain = _as_text(data)
        if data.dtype.kind == "f":  # such as a column of text that is empty in one file
            plain[np.isnan(data)] = ""
    else:
        rounds = dtype.kind == "f" and data.dtype.kind in "iu"
        if rounds and _largest(np.ma.compressed(values)) > LARGEST_EXACT_FLOAT:
            raise InputError(
                f"{label} holds integers too long for floating point, which is how another file "
                "stores that column. Save it as integers or as text in every file."
            )
        plain = np.ascontiguousarray(data, dtype)
    return plain if missing is None else np.where(missing, "" if dtype == TEXT else np.nan, plain)


def _as_text(values: np.ndarray) -> np.ndarray:
    items = values.astype(str).tolist() if values.dtype.kind in "fM" else values.tolist()
    text = np.empty(len(items), TEXT)
    text[:] = [item if type(item) is str else _as_string(item) for item in items]
    return text


def _as_string(item: object) -> str:
    if not isinstance(item, bytes):
        return "" if item is None else str(item)
    unpadded = item.partition(b"\0")[0].rstrip(b" ")
    try:
        return unpadded.decode()
    except UnicodeDecodeError:
        return unpadded.decode("latin-1")


def _largest(integers: np.ndarray) -> int:
    return max(-int(integers.min()), int(integers.max())) if integers.size else 0
