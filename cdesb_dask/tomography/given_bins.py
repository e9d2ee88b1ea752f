"""Tomographic bins that were made elsewhere, and that both catalogues hold in a column.

A calibrator is then in the bin that the labeled catalogue gives it, whatever its density. So the
residuals also measure what the binning knows about redshift and the densities do not.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cdesb_dask.diagnostics.nz import membership
from cdesb_dask.tomography.bins import Binning, even_cuts
from cdesb_dask.tomography.calibrators import Calibrators

MOST_BINS = 100  # a judgement: a column with more values than this is something else
NO_BIN = -1

# Ranges of z_mean in which the calibrators tell how galaxies are shared among the bins.
_N_RANGES = 20
_NAMES, _VALUES = "bin_columns", "bin_column_values"  # among a model's samples


def bin_labels(values: np.ndarray) -> np.ndarray | None:
    """Return a column's (n,) values as bins' labels, or None if they cannot be any.

    Labels are a few whole numbers. A negative or missing value becomes `NO_BIN`.
    """
    if values.dtype.kind not in "fiub":
        return None
    has_bin = values >= 0
    labels = np.unique(values[has_bin]).astype(float)
    if not 0 < len(labels) <= MOST_BINS or (labels != labels.round()).any():
        return None
    if labels[-1] > np.iinfo(np.int16).max:
        return None
    return np.where(has_bin, values.astype(float), NO_BIN).astype(np.int16)


def as_samples(labels: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays in which a model keeps columns of labels, of every labeled row."""
    if not labels:
        return {}
    return {_NAMES: np.array(list(labels)), _VALUES: np.array(list(labels.values()))}


def from_samples(samples: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo `as_samples`."""
    if _NAMES not in samples:
        return {}
    return dict(zip(samples[_NAMES].tolist(), samples[_VALUES], strict=True))


@dataclass(frozen=True)
class GivenBinning(Binning):
    """Puts a galaxy in the bin that a variable of the result names. The `edges` are NaN.

    variable: that variable.
    labels: (bins,) its value in each bin, increasing.
    of_labeled_rows: (labeled rows,) the bin of each row of the labeled catalogue, or -1.
    cuts: the inner edges of some ranges of z_mean.
    shares: (1 + bins, ranges) the share of each range's galaxies that is in each bin.
    """

    variable: str
    labels: np.ndarray
    of_labeled_rows: np.ndarray
    cuts: np.ndarray
    shares: np.ndarray

    @staticmethod
    def of_labels(
        calibrators: Calibrators, z: np.ndarray, variable: str, labeled: np.ndarray
    ) -> "GivenBinning":
        """Make a bin of each label among the (labeled rows,) values of `bin_labels`."""
        labels = np.unique(labeled[labeled != NO_BIN])
        of_labeled_rows = _bin_index(labeled, labels)
        weight = calibrators.weight + 1e-12  # they may all be 0
        cuts = even_cuts(calibrators.z_mean, weight, _N_RANGES)
        in_range = np.searchsorted(cuts, calibrators.z_mean)
        members = membership(of_labeled_rows[calibrators.galaxy], len(labels))
        mass = np.array([np.bincount(in_range, weight * in_bin, _N_RANGES) for in_bin in members])
        return GivenBinning(
            z=z,
            edges=np.full(len(labels) + 1, np.nan),
            by_probability=False,
            magnitudes=Binning.of(calibrators, z, None, False).magnitudes,
            variable=variable,
            labels=labels,
            of_labeled_rows=of_labeled_rows,
            cuts=cuts,
            shares=mass / (mass[0] + 1e-300),
        )

    @property
    def variables(self) -> tuple[str, ...]:
        return (*super().variables, self.variable)

    def members(self, calibrators: Calibrators) -> np.ndarray:
        return membership(self.of_labeled_rows[calibrators.galaxy], self.n_bins)

    def members_by_redshift(self, redshift: np.ndarray) -> np.ndarray:
        """A redshift does not tell the bin, so each galaxy is shared as calibrators like it are."""
        return self.shares[:, np.searchsorted(self.cuts, redshift)]

    def _interval_of_galaxies(self, result: Mapping[str, np.ndarray]) -> np.ndarray:
        return 1 + _bin_index(result[self.variable], self.labels)


def _bin_index(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the (n,) position of each value among the increasing `labels`, or -1."""
    position = np.searchsorted(labels, values).clip(max=len(labels) - 1)
    return np.where(labels[position] == values, position, NO_BIN)
