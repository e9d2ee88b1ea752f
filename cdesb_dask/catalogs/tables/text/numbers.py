"""What a column of text cells holds, judged on all of its rows, and its values as that type."""

import enum
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cdesb_dask.catalogs.tables.arrow import to_numpy
from cdesb_dask.catalogs.tables.values import FLOAT, LARGEST_EXACT_FLOAT, NULLS, TEXT

NUMBER = r"[-+−]?(?:(?:\d+(?:[.,]\d+)?|[.,]\d+|\d+\.)(?:[eEdD][-+−]?\d+)?|(?i:inf|infinity))"
_GROUPED = r"^[-+]?(?:[1-9]\d{0,2}(?:[.,]\d{3})*|0)$"


class Seen(enum.Flag):
    """The kinds of cell in a column. Those of several blocks combine with `|`."""

    NOTHING = 0
    NULL = enum.auto()
    BOOLEAN = enum.auto()
    INTEGER = enum.auto()
    NEGATIVE = enum.auto()
    PADDED = enum.auto()  # an integer with leading zeros
    BEYOND_FLOAT = enum.auto()  # an integer that a float would round
    BEYOND_INT64 = enum.auto()
    BEYOND_UINT64 = enum.auto()
    REAL = enum.auto()
    POINT = enum.auto()
    COMMA = enum.auto()
    FRACTION = enum.auto()  # a point or comma that cannot be a separator of thousands
    WORD = enum.auto()


def survey(cells: pa.Array) -> tuple[Seen, int | None]:
    """Return the kinds of `cells`, and the position of the first that is no number."""
    marked = _with_nulls(cells)
    present = marked.drop_null()
    seen = Seen.NULL if marked.null_count else Seen.NOTHING
    if not len(present):
        return seen, None
    reals = _to_floats(present)
    if reals is None:
        is_boolean = _all(pc.is_in(pc.ascii_lower(present), pa.array(["true", "false"])))
        first = pc.index(pc.match_substring_regex(marked, f"^{NUMBER}$"), False).as_py()
        return seen | (Seen.BOOLEAN if is_boolean else Seen.WORD), max(first, 0)
    digits = pc.ascii_ltrim(_with_plain_minus(present), "+-")
    if _any(pc.greater_equal(pc.abs(reals), float(LARGEST_EXACT_FLOAT))):
        digits = _without_zero_fraction(digits)  # a long id must not pass for a float
    is_integer = pc.ascii_is_decimal(digits)
    seen |= _survey_integers(digits.filter(is_integer), reals.filter(is_integer))
    if not _all(is_integer):
        seen |= Seen.REAL
        seen |= Seen.POINT if _any(pc.match_substring(present, ".")) else Seen.NOTHING
        seen |= Seen.COMMA if _any(pc.match_substring(present, ",")) else Seen.NOTHING
        # The first few cells nearly always settle this, and patterns are slow.
        samples = present[:64], present
        if not all(_all(pc.match_substring_regex(sample, _GROUPED)) for sample in samples):
            seen |= Seen.FRACTION
    return seen, None


def has_doubtful_mark(seen: Seen, all_columns: Sequence[Seen], delimiter: str) -> bool:
    """Tell whether the point or comma in a column's 1.234 or 1,234 could separate thousands.

    seen: the kinds of cell in this column. all_columns: those in each column of the file.
    """
    if Seen.POINT in seen and Seen.COMMA in seen:
        return True
    if Seen.FRACTION in seen or not seen & (Seen.POINT | Seen.COMMA):
        return False
    mark, other_mark = (Seen.POINT, Seen.COMMA) if Seen.POINT in seen else (Seen.COMMA, Seen.POINT)
    numeric = [column for column in all_columns if Seen.WORD not in column]
    if any(mark | Seen.FRACTION in column for column in numeric):
        return False
    if mark == Seen.COMMA:
        return delimiter == "," or any(other_mark in column for column in numeric)
    return any(other_mark | Seen.FRACTION in column for column in numeric)


def settle_dtype(seen: Seen) -> np.dtype:
    """Return the dtype that holds every cell of a column exactly."""
    if seen & (Seen.WORD | Seen.BEYOND_UINT64):
        return TEXT
    if Seen.BOOLEAN in seen:
        return np.dtype(bool) if seen == Seen.BOOLEAN else TEXT
    if Seen.PADDED in seen and Seen.REAL not in seen:
        return TEXT
    if seen & (Seen.REAL | Seen.NULL) or Seen.INTEGER not in seen:
        return TEXT if Seen.BEYOND_FLOAT in seen else FLOAT
    if Seen.BEYOND_INT64 in seen:
        return TEXT if Seen.NEGATIVE in seen else np.dtype(np.uint64)
    return np.dtype(np.int64)


def convert(cells: pa.Array, dtype: np.dtype) -> np.ndarray:
    """Return (n,) values of `cells`, in the dtype that was settled for their column."""
    if dtype == TEXT:
        return to_numpy(cells)
    if dtype.kind == "b":
        return to_numpy(pc.equal(pc.ascii_lower(cells), "true"))
    if dtype.kind in "iu":
        signed = _with_plain_minus(pc.ascii_ltrim(cells, "+"))
        return to_numpy(_without_zero_fraction(signed).cast(pa.from_numpy_dtype(dtype)))
    reals = _to_floats(_with_nulls(cells))
    if reals is None:
        raise ValueError("a column of numbers now holds text")
    return to_numpy(reals)


def _survey_integers(digits: pa.Array, reals: pa.Array) -> Seen:
    if not len(digits):
        return Seen.NOTHING
    values = reals.to_numpy()
    seen = Seen.INTEGER | (Seen.NEGATIVE if values.min() < 0 else Seen.NOTHING)
    if _any(pc.and_(pc.starts_with(digits, "0"), pc.greater(pc.binary_length(digits), 1))):
        seen |= Seen.PADDED
    if np.abs(values).max() < LARGEST_EXACT_FLOAT:
        return seen
    try:
        largest = pc.max(digits.cast(pa.uint64())).as_py()
    except pa.ArrowInvalid:
        return seen | Seen.BEYOND_UINT64
    return seen | Seen.BEYOND_FLOAT | (Seen.BEYOND_INT64 if largest >= 2**63 else Seen.NOTHING)


def _without_zero_fraction(cells: pa.Array) -> pa.Array:
    if _all(pc.ascii_is_decimal(cells)):
        return cells
    return pc.replace_substring_regex(cells, r"^(-?\d+)[.,]0*$", r"\1")


def _with_plain_minus(cells: pa.Array) -> pa.Array:
    return cells if _all(pc.string_is_ascii(cells)) else pc.replace_substring(cells, "−", "-")


def _with_nulls(cells: pa.Array) -> pa.Array:
    if not _any(pc.less_equal(pc.binary_length(cells), max(map(len, NULLS)))):
        return cells
    is_null = pc.is_in(pc.ascii_lower(cells), pa.array(NULLS))
    return pc.if_else(is_null, None, cells) if _any(is_null) else cells


def _to_floats(cells: pa.Array) -> pa.Array | None:
    """Parse numbers, also with a decimal comma, a typeset minus or Fortran's D; None on a word."""
    try:
        cells[:64].cast(pa.float64())  # a cast that fails is slow, so fail early
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        if not _all(pc.match_substring_regex(cells, f"^{NUMBER}$")):
            return None
    usual = _with_plain_minus(pc.replace_substring(cells, ",", "."))
    try:
        return pc.replace_substring_regex(usual, r"(\.\d*)[dD]", r"\1e").cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _all(truths: pa.Array) -> bool:
    return pc.all(truths).as_py() is not False


def _any(truths: pa.Array) -> bool:
    return bool(pc.any(truths).as_py())
