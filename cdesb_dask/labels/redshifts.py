"""The labels of a training set, and the rules for which of its rows a fit uses."""

import math
from dataclasses import dataclass

import numpy as np

from cdesb_dask.photometry.features import usable_rows
from cdesb_dask.photometry.measurements import Photometry

# Catalogues mark an unknown redshift by nines, so higher ones count only if --z-max admits them.
USUAL_MAX_REDSHIFT = 9.9
_UNKNOWN_REDSHIFTS = (9.9, 9.99, 9.999, 9.9999, 99, 99.9, 99.99)

# The default grid ends at this multiple of a high quantile of the labels, so that a few quasars
# do not coarsen it. The quantile is lower where some labels may be outliers. Judgements.
_GRID_HEADROOM = 1.5
_GRID_QUANTILE_IF_EXACT = 0.998
_GRID_QUANTILE_IF_NOISY = 0.99


def valid_redshifts(values: np.ndarray, z_max: float | None = None) -> np.ndarray:
    """Return (n,) float64 redshifts, with NaN for 0 and less, and for markers such as 9.999."""
    redshift = values.astype(np.float64)
    is_marker = np.isin(redshift.round(5), _UNKNOWN_REDSHIFTS)
    is_valid = (redshift > 0) & (redshift <= max(z_max or 0, USUAL_MAX_REDSHIFT)) & ~is_marker
    return np.where(is_valid, redshift, np.nan)


@dataclass(frozen=True)
class Labels:
    """The redshifts that a catalogue gives for n galaxies. Attributes and properties are (n,).

    Attributes
    ----------
    rows
        The galaxies' row numbers in the catalogue, in rising order.
    spectrum
        The spectroscopic redshift, or NaN.
    second
        The less exact redshift of --second-redshift, or NaN.
    doubtful
        Whether there is a spectroscopic redshift that may be wrong.
    """

    rows: np.ndarray
    spectrum: np.ndarray
    second: np.ndarray
    doubtful: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> "Labels":
        return Labels(**{name: values[which] for name, values in vars(self).items()})

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Return the positions among these labels of the given catalogue rows."""
        return np.searchsorted(self.rows, rows)

    def are_outside(self, z: np.ndarray) -> np.ndarray:
        """Return whether each galaxy has a label, and that lies outside the grid `z`."""
        return (self.best < z[0]) | (self.best > z[-1])

    @property
    def best(self) -> np.ndarray:
        """The spectroscopic redshift if there is one, and otherwise the second."""
        return np.where(np.isfinite(self.spectrum), self.spectrum, self.second)

    @property
    def exact(self) -> np.ndarray:
        """Whether the galaxy has a secure spectrum, which is taken as its true redshift."""
        return np.isfinite(self.spectrum) & ~self.doubtful

    @property
    def failed(self) -> np.ndarray:
        """Whether the galaxy has no redshift of either kind."""
        return np.isnan(self.best)

    @property
    def paired(self) -> np.ndarray:
        """Whether it has both a secure spectrum and a second redshift, whose error is so known."""
        return self.exact & np.isfinite(self.second)

    @property
    def relies_on_second(self) -> np.ndarray:
        """Whether it has a second redshift, and no secure spectrum."""
        return np.isfinite(self.second) & ~self.exact


def redshift_grid_end(labels: Labels, z_min: float) -> float:
    """Return the default --z-max: a round number beyond nearly every label."""
    labels = labels[~labels.failed]
    highest = 0.0
    if len(labels):
        level = _GRID_QUANTILE_IF_EXACT if labels.exact.all() else _GRID_QUANTILE_IF_NOISY
        highest = min(labels.best.max(), _GRID_HEADROOM * np.quantile(labels.best, level))
    rounded_up = math.ceil(10.5 * highest) / 10  # 5% higher, then up to the next tenth
    return max(rounded_up, z_min + 0.1)


def row_requirements(
    labels: Labels,
    photometry: Photometry,
    weight: np.ndarray,
    *,
    passes_where: np.ndarray,
    declared_failed: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return (n,) which rows meet each requirement of a fit, by what is said of the others.

    All arrays are (n,). `passes_where` and `declared_failed` are the masks of --where and --failed.
    """
    return {
        "fail --where": passes_where,
        "have no valid redshift": ~labels.failed | declared_failed,
        "have too few measurements": usable_rows(photometry),
        "have no valid weight": np.isfinite(weight) & (weight >= 0),
    }


def select_rows(
    labels: Labels, requirements: dict[str, np.ndarray], is_repeat: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, dict[str, int]]:
    """Decide which of a labeled catalogue's n rows a fit uses.

    `is_repeat` is (n,) whether another row stands for a row's galaxy, and `z` is the grid.

    Returns
    -------
    is_used : (n,) bool array
        This includes the declared failures. It also includes spectra that lie outside the grid,
        which are not trained on, but count as misses in the tests.
    left_out : dict
        The number of rows that are not trained on, by cause. A row counts once, under the first
        cause that applies.
    """
    is_used = np.ones(len(labels), bool)
    left_out = {}
    for cause, passes in (requirements | {"repeat another row's galaxy": ~is_repeat}).items():
        if n_failing := int((is_used & ~passes).sum()):
            left_out[cause] = n_failing
        is_used &= passes
    # An inexact label may lie off the grid while its galaxy does not.
    if n_outside := int((is_used & labels.exact & labels.are_outside(z)).sum()):
        left_out["lie outside the grid (see --z-min and --z-max)"] = n_outside
    return is_used, left_out
