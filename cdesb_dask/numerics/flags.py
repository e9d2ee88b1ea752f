"""The bits of a result's `flag`, and the values of a labeled result's `split`.

Both are stored in results, so a value never changes its meaning.
"""

import enum
from typing import Any

import numpy as np


class Flag(enum.IntFlag):
    """What a user should know about a galaxy's density. A galaxy may have several bits set."""

    UNUSABLE = 1  # too little photometry: the density is the whole sample's
    NOT_DETECTED = 2  # a band is a non-detection
    NOT_OBSERVED = 4  # an input is missing: the density is averaged over its likely values
    NOT_COVERED = 8  # the labeled set has next to no galaxy like this one
    MISCALIBRATED = 16  # the verdict disowns it: the tests fail there, or cannot vouch for it
    GRID_EDGE = 32  # the density is cut off by an end of the grid
    OUTSIDE_CUT = 64  # the row fails --unlabeled-where, so the fit is not for it
    UNFINISHED = 128  # the job has not reached this row


def trusted(result: Any) -> np.ndarray:
    """Tell which galaxies have no flag that casts doubt on their density.

    The flags ``not_detected`` and ``not_observed`` cast no doubt, because the density already
    allows for a band that is missing. Every other flag does: the galaxy has too little
    photometry, the labeled set does not cover it, the verdict disowns it, the grid cuts its
    density off, it fails the cut on the unlabeled catalogue, or the job has not reached it. If
    the verdict says to rely on none of the densities, no galaxy is trusted.

    Parameters
    ----------
    result : xarray.Dataset, table or mapping
        Anything with a ``flag`` column: a result from `open_result`, or an exported table.

    Returns
    -------
    numpy.ndarray of bool, shape (n_galaxies,)
        True for the galaxies whose density can be used as it is.

    See Also
    --------
    open_result : Open a stored result.

    Examples
    --------
    The flags 2 and 4 mark missing bands, and 8 marks a galaxy that is not covered.

    >>> import cdesb_dask
    >>> cdesb_dask.trusted({"flag": [0, 2, 4, 8]})
    array([ True,  True,  True, False])

    To keep only the trusted galaxies of a result:

    >>> pz = cdesb_dask.open_result("run/pz.zarr")  # doctest: +SKIP
    >>> pz = pz.sel(galaxy=cdesb_dask.trusted(pz))  # doctest: +SKIP
    """
    harmless = int(Flag.NOT_DETECTED | Flag.NOT_OBSERVED)
    # Setting the harmless bits gives exactly those bits, unless some other bit is set.
    return (np.asarray(result["flag"]) | harmless) == harmless


def count_flag_values(flag: np.ndarray) -> np.ndarray:
    """Return how many of (n,) flags have each of the 256 values. Such counts add up."""
    return np.bincount(flag, minlength=256)


def flag_counts(by_value: np.ndarray) -> dict[str, int]:
    """Return how many galaxies are clean, and how many have each bit, from `count_flag_values`."""
    values = np.arange(len(by_value))
    with_bit = {str(bit.name).lower(): int(by_value[values & bit.value > 0].sum()) for bit in Flag}
    return {"clean": int(by_value[0])} | with_bit


class Split(enum.IntEnum):
    """The part that a row plays in a fit: it trains, tunes or tests the estimators."""

    UNUSED = -1
    TRAIN = 0
    VALIDATION = 1
    TEST = 2
