"""Columns whose type a null has changed, as after a left join, and what they really hold.

Integers and booleans with nulls are read as floats, or as text if they are long or come from a text
file. A column of text that is null throughout is read as floats. A cut undoes both.
"""

import re
from collections.abc import Callable

import numpy as np

from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.values import NULLS
from cdesb_dask.errors import InputError

Decoder = Callable[[np.ndarray], np.ndarray]

_TRUTHS = {"true": 1, "false": 0}
_INTEGER = re.compile(r"([-+]?\d{1,20})(\.0*)?")


def are_null(values: np.ndarray) -> np.ndarray:
    """Return which of (n,) values are masked, NaN or empty text."""
    data = np.ma.getdata(values)
    return np.ma.getmaskarray(values) | (data == "" if data.dtype.kind in "OU" else np.isnan(data))


def find_decoder(table: Table, name: str) -> Decoder | None:
    """Return the function that gives a column its other possible type, if it has one."""
    if table.columns[name].kind not in "fO":
        return None
    is_text = table.columns[name].kind == "O"
    for batch in table.batches([name]):
        try:
            values = _integers_in_text(batch[name]) if is_text else batch[name]
        except InputError:
            return None
        if not are_null(values).all():
            return _integers_in_text if is_text else None
    return _integers_in_text if is_text else _empty_text


def _empty_text(values: np.ndarray) -> np.ndarray:
    return np.full(len(values), "", object)


def _integers_in_text(text: np.ndarray) -> np.ndarray:
    """Return (n,) masked integers, in which true is 1 and false is 0."""
    number_of: dict[str, int | None] = {}
    for cell in set(text):
        if digits := _INTEGER.fullmatch(cell):
            number_of[cell] = int(digits[1])
        elif cell.lower() in (*NULLS, *_TRUTHS):
            number_of[cell] = _TRUTHS.get(cell.lower())
        else:
            raise InputError(f"A cut takes a column for numbers, but it holds {cell!r}. Mend that.")
    numbers = [number_of[cell] for cell in text]
    is_unsigned = any(number and number >= 2**63 for number in number_of.values())
    try:
        data = np.array([number or 0 for number in numbers], np.uint64 if is_unsigned else np.int64)
    except OverflowError:
        raise InputError("A cut names a column of integers beyond 64 bits. Quote them.") from None
    return np.ma.array(data, mask=[number is None for number in numbers])
