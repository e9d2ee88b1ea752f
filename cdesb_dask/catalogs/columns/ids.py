"""Find the id column, and warn of ids that no longer identify."""

import re

import numpy as np

from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.columns.names import ID_NAMES, squashed
from cdesb_dask.catalogs.tables.values import LARGEST_EXACT_FLOAT

_EXPONENT = re.compile(r"\d[.,]\d+[eE]\+\d\d")
_REMEDY = "Export the ids again as integers or text, or join results by row position."


def choose_id(lookup: Lookup, option: str | None) -> str | None:
    if option is not None:
        return lookup.one(option, "--id")
    for spelling in (str, lookup.plain):
        by_name = {squashed(spelling(name)): name for name in reversed(lookup.table.columns)}
        if "brickid" in by_name:  # the Legacy Surveys count OBJID afresh in each brick
            by_name.pop("objid", None)
        if found := next((by_name[name] for name in ID_NAMES if name in by_name), None):
            return found
    return None


def id_warnings(ids: np.ndarray) -> list[str]:
    """Return warnings about a block of (n,) ids that were rounded, are missing or repeat."""
    is_text = ids.dtype.kind in "OUT"
    missing = ids == "" if is_text else np.isnan(ids)
    present = ids[~missing]
    warnings = []
    if rounded := _rounded_examples(present, is_text):
        warnings.append(
            f"Ids such as {rounded[0]} look rounded, by a spreadsheet or by floating point. "
            + _REMEDY
        )
    if missing.any():
        warnings.append(f"{missing.sum():,} of {len(ids):,} ids are missing.")
    if not is_text and (present[1:] > present[:-1]).all():
        return warnings
    distinct, counts = np.unique(present, return_counts=True)
    if len(distinct) < len(present):
        warnings.append(
            f"{len(present) - len(distinct):,} of {len(ids):,} ids repeat an earlier one, such as "
            f"{distinct[counts.argmax()]}. Every row is kept; --id chooses another column."
        )
    return warnings


def _rounded_examples(ids: np.ndarray, is_text: bool) -> list[object]:
    if is_text:
        return list(filter(_EXPONENT.fullmatch, ids))
    if ids.dtype.kind == "f":
        # Spreadsheets show six digits of any number from 1e11 up, and save what they show.
        too_long = np.abs(ids) > 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        return list(ids[too_long | ((np.abs(ids) >= 1e11) & (ids % 1e6 == 0))][:1])
    long = ids[ids > LARGEST_EXACT_FLOAT]
    # A spreadsheet keeps 15 digits. A few ids end in zeros by chance, but not all of them.
    zeros = np.where(
        long >= 10**18, long % 10_000, np.where(long >= 10**17, long % 1000, long % 10)
    )
    return list(long[:1]) if len(long) > 2 and not zeros.any() else []
