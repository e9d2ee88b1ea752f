"""uLSIF (Kanamori, Hido & Sugiyama 2009): the sum of Gaussians with the least weight risk."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cdesb_dask.estimator import Axis
from cdesb_dask.executor import row_blocks
from cdesb_dask.neighbors import gaussian_kernel
from cdesb_dask.sampling import shuffled
from cdesb_dask.weights.base import WeightEstimator


@dataclass
class LeastSquaresWeights(WeightEstimator):
    """`width` is each Gaussian's standard deviation, in standardised features."""

    name = "ulsif"
    width: float = 1.0
    ridge: float = 0.01
    n_centers: int = 128
    seed: int = 0

    def fit(self, labeled: np.ndarray, unlabeled: np.ndarray) -> Self:
        rows = shuffled(self.seed, "centers", np.arange(len(unlabeled)))
        self.centers_ = unlabeled[rows[: self.n_centers]]
        bases = (self._basis(labeled[rows]) for rows in row_blocks(len(labeled), 4096))
        self.gram_ = sum((basis.T @ basis).astype(float) for basis in bases) / len(labeled)
        bases = (self._basis(unlabeled[rows]) for rows in row_blocks(len(unlabeled), 4096))
        self.mean_ = sum(basis.sum(axis=0, dtype=float) for basis in bases) / len(unlabeled)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        # Solved here, in a fraction of a millisecond, so that one fit serves every ridge.
        ridged = self.gram_ + self.ridge * np.eye(len(self.centers_))
        return np.maximum(self._basis(x) @ np.linalg.solve(ridged, self.mean_), 0)

    def search(self, n_labeled: int) -> dict[str, Axis]:
        return {
            "width": Axis.geometric(0.5, 2.0, 3, low=0.1, high=16.0, refit=True),
            "ridge": Axis.geometric(1e-4, 0.1, 4, low=1e-6, high=10.0),
        }

    def _basis(self, x: np.ndarray) -> np.ndarray:
        return gaussian_kernel(x, self.centers_, self.width**2)
