"""The distilled model: small networks that predict in place of the whole ensemble.

In knowledge distillation a small "student" is trained to reproduce a slow "teacher" (Hinton,
Vinyals & Dean 2015). This student gives each density as a mixture of a few Gaussians, which is
quick to compute and small to store. `training/` trains it, and checks it against its teacher.
"""

from dataclasses import dataclass

import numpy as np

from cdesb_dask.density.mdn import MixtureNetworks
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Photometry

_BLOCK_ROWS = 2048  # few enough that a network's activations stay in the processor's cache


@dataclass(frozen=True)
class Student:
    """A mixture of k Gaussians for every galaxy, whatever its photometry lacks.

    Attributes
    ----------
    complete
        The network for rows that have every input.
    incomplete
        The network for rows that lack an input. It has learned to marginalise over that input.
    population : (3, k)
        The shares, means and widths for rows with too little photometry.
    """

    complete: MixtureNetworks
    incomplete: MixtureNetworks
    population: np.ndarray

    def predict(
        self,
        features: FeatureMap,
        photometry: Photometry,
        is_usable: np.ndarray,
        has_gaps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, inputs) of n rows, and their (3, k, n) shares, means and widths.

        `is_usable` and `has_gaps` are (n,) booleans, which decide what predicts each row.
        """
        if is_usable.all() and not has_gaps.any():
            x = features.transform(photometry)
            return x, _in_blocks(self.complete, x)
        x = np.zeros((len(photometry), len(features.center)), np.float32)
        gaussians = np.empty((len(x), *self.population.shape), np.float32)  # (n, 3, k)
        gaussians[~is_usable] = self.population
        for network, inputs_of, rows in (
            (self.complete, features.transform, np.flatnonzero(is_usable & ~has_gaps)),
            (self.incomplete, features.with_gaps, np.flatnonzero(is_usable & has_gaps)),
        ):
            if len(rows):
                inputs = inputs_of(photometry[rows])
                x[rows] = inputs[:, : x.shape[1]]
                gaussians[rows] = _in_blocks(network, inputs).transpose(2, 0, 1)
        return x, gaussians.transpose(1, 2, 0)


def _in_blocks(network: MixtureNetworks, x: np.ndarray) -> np.ndarray:
    blocks = [network.drawable(x[rows]) for rows in row_blocks(len(x), _BLOCK_ROWS)]
    return np.concatenate(blocks, axis=2)
