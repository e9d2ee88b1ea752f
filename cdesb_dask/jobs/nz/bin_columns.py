"""The labeled catalogue's columns that may hold tomographic bins, which a model remembers.

N(z) in bins that were made elsewhere needs the bin of each labeled galaxy, and may be asked for
long after the fit.
"""

import re

import numpy as np

from cdesb_dask.catalogs.tables.table import hint
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.tomography import given_bins

_LIKELY_NAME = re.compile(r"bin|tomo", re.IGNORECASE)
_MOST_COLUMNS = 16  # a judgement, so that a table of a thousand flags is not read whole


def possible_bin_columns(labeled: Catalog, unlabeled: Catalog) -> list[str]:
    """Return the numeric columns of the labeled catalogue that may be bins, likeliest first."""
    dtypes = labeled.table.columns
    named = [name for name in dtypes if _LIKELY_NAME.search(name)]
    shared = [name for name in unlabeled.table.columns if name in dtypes]
    integers = [name for name in shared if dtypes[name].kind in "iu"]
    guessed = [name for name in (*named, *integers) if name not in labeled.columns.names]
    asked = [name for name in unlabeled.columns.keep if name in dtypes]
    names = dict.fromkeys([*asked, *guessed[:_MOST_COLUMNS]])
    return [name for name in names if dtypes[name].kind in "fiub"]


def bin_samples(labeled: Catalog, names: list[str]) -> dict[str, np.ndarray]:
    """Read these columns, and return those that can be bins as a model's samples."""
    labels = {name: given_bins.bin_labels(labeled.table.read([name])[name]) for name in names}
    return given_bins.as_samples({name: bins for name, bins in labels.items() if bins is not None})


def check_labeled_bins(labeled: Catalog, column: str) -> None:
    """Refuse a --bin-column that the labeled catalogue lacks, before the fit is made."""
    table = labeled.table
    if column not in table.columns:
        raise InputError(
            f"--bin-column: {labeled.name} has no column '{column}'. N(z) is corrected by each "
            f"bin's labeled galaxies, so both catalogues need it. {hint(column, table.columns)}"
        )
    if given_bins.bin_labels(table.read([column])[column]) is None:
        raise InputError(
            f"--bin-column: '{column}' in {labeled.name} does not number any bins. It must hold "
            f"up to {given_bins.MOST_BINS} whole numbers, and a negative or missing value for a "
            "galaxy that is in no bin."
        )
