"""Galaxies of the survey that show what the calibrators cannot, as a model stores them.

The calibrators test the models of the folds. The catalogue is predicted by another one: the model
that was refitted to all galaxies, or its student. Both are applied to the same probes, which
measures their difference in any bin. Templates also say how much of each lies beyond the grid.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cdesb_dask.tomography.calibrators import StoredGalaxies
from cdesb_dask.tomography.moments import N_MOMENTS, MomentBasis

# A catalogue is unlike the probes if the mean or the spread of its redshifts is off by this share
# of their spread, and by so many standard errors more. Both are judgements.
_UNLIKE_OFFSET = 0.2
_UNLIKE_SIGMAS = 4


@dataclass(frozen=True)
class Probes(StoredGalaxies):
    """A row for each of n galaxies of the survey that the model covers. All are (n,).

    z_mean, z_std: of the density that the model predicts.
    tested_z_mean, tested_z_std: of the density that one of the folds' models gives.
    magnitude: in the reference band.
    beyond_share, beyond_redshift: the probability that it lies beyond the grid, where the spectra
        do not reach either, and its mean redshift if it does.
    """

    prefix: ClassVar[str] = "probe_"

    z_mean: np.ndarray
    z_std: np.ndarray
    tested_z_mean: np.ndarray
    tested_z_std: np.ndarray
    magnitude: np.ndarray
    beyond_share: np.ndarray
    beyond_redshift: np.ndarray

    @property
    def binned_redshift(self) -> np.ndarray:
        """The redshift by which a probe is binned. Either model's own would select on its noise."""
        return (self.z_mean + self.tested_z_mean) / 2

    def are_unlike(self, n_galaxies: float, mean: float, spread: float) -> bool:
        """Whether galaxies with this mean and spread of `z_mean` are not the fit's population."""
        if not (n_galaxies and len(self.z_mean) > 1):
            return False
        chance = _UNLIKE_SIGMAS * np.sqrt(1 / n_galaxies + 1 / len(self.z_mean))
        offset = max(abs(mean - self.z_mean.mean()), abs(spread - self.z_mean.std()))
        return bool(offset > (_UNLIKE_OFFSET + chance) * self.z_mean.std())

    def difference(self, basis: MomentBasis, weights: np.ndarray) -> np.ndarray:
        """Return a bin's (moments,) by the tested models, less those by the predicting one.

        Only the mean and the width are known. `weights` is (n,), and adds up to 1 over the bin.
        """
        tested = basis.first_two(self.tested_z_mean, self.tested_z_std)
        difference = weights @ (tested - basis.first_two(self.z_mean, self.z_std))
        return np.pad(difference, (0, N_MOMENTS - 2))

    def beyond_grid(self, basis: MomentBasis, weights: np.ndarray) -> np.ndarray:
        """Return how far a bin's (moments,) would move if the grid held all its galaxies."""
        moves = basis.at(self.beyond_redshift) - basis.mass @ basis.at(basis.z)
        return (weights * self.beyond_share) @ moves
