"""A fitted model: photometry in; densities, summaries, weights and flags out."""

from dataclasses import dataclass

import numpy as np

from cdesb_dask.density.gaussians import MIXTURE, N_GAUSSIANS, draw_mixtures
from cdesb_dask.density.stack import Stack
from cdesb_dask.density.student import Student
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.numerics.grid import BLOCK_ROWS, SUMMARIES, summarize, trapezoid_weights
from cdesb_dask.photometry.features import FeatureMap, photometry_flags
from cdesb_dask.photometry.fills import N_FILLS
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.weights.base import WeightEstimator
from cdesb_dask.weights.domain import Domain

_EDGE_WIDTH = 0.02  # of the grid
_EDGE_MASS = 0.02
_BATCH_ROWS = 8 * BLOCK_ROWS  # for the steps that have only a few numbers per galaxy


@dataclass(frozen=True)
class Model:
    """weight_scale: what brings the labeled galaxies' mean weight to 1.

    population: (m,) the density of the whole unlabeled sample, for rows with nothing to go on.
    student: what predicts in place of `density`, if that was distilled.
    """

    features: FeatureMap
    weights: WeightEstimator
    weight_scale: float
    density: Stack
    domain: Domain
    population: np.ndarray
    student: Student | None = None

    @property
    def z(self) -> np.ndarray:
        return self.density.z

    def predict(self, photometry: Photometry, keep_pdf: bool = True) -> dict[str, np.ndarray]:
        """Return, row for row, `pdf` (n, m) and (n,) summaries, `weight`, magnitudes and `flag`.

        A student adds the (n, k) `MIXTURE`.
        """
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys([*SUMMARIES, "weight"], ())
        shapes |= dict.fromkeys(MIXTURE if self.student else (), (N_GAUSSIANS,))
        shapes |= {"pdf": self.z.shape} if keep_pdf else {}
        result = {name: np.empty((len(photometry), *own), "f4") for name, own in shapes.items()}
        reference = self.features.magnitudes(photometry)[:, self.features.reference]
        result["magnitude"] = np.where(np.isfinite(reference), reference, np.nan).astype("f4")
        result["magnitude_ab"] = self.features.ab_magnitude(photometry)
        result["flag"] = photometry_flags(photometry)
        for rows in row_blocks(len(photometry), _BATCH_ROWS):
            self._fill(photometry[rows], {name: values[rows] for name, values in result.items()})
        return result

    def _fill(self, photometry: Photometry, result: dict[str, np.ndarray]) -> None:
        weight, flag = result["weight"], result["flag"]
        usable, gapped = flag & Flag.UNUSABLE == 0, flag & Flag.NOT_OBSERVED > 0
        if self.student:
            x, gaussians = self.student.predict(self.features, photometry, usable, gapped)
            for name, values in zip(MIXTURE, gaussians, strict=True):
                result[name][:] = values.T
        else:
            x = np.zeros((len(flag), len(self.features.center)), np.float32)
            x[usable] = self.features.transform(photometry[usable])
        features = np.ascontiguousarray(x[:, : self.features.n_features])

        edge, room = self._edge_weights(), np.empty((min(BLOCK_ROWS, len(x)), len(self.z)), "f4")
        for rows in row_blocks(len(x), BLOCK_ROWS):
            pdf = result["pdf"][rows] if "pdf" in result else room[: rows.stop - rows.start]
            if self.student:
                draw_mixtures(gaussians[..., rows], self.z, out=pdf)
            else:
                pdf[:] = self.density.pdf(x[rows])
                pdf[~usable[rows]] = self.population
                if (incomplete := usable[rows] & gapped[rows]).any():
                    pdf[incomplete] = self._marginal_pdf(photometry[rows][incomplete])
            weight[rows] = self.weight_scale * self.weights.predict(features[rows])
            flag[rows][pdf @ edge > _EDGE_MASS] |= np.uint8(Flag.GRID_EDGE)
            for name, values in summarize(pdf, self.z).items():
                result[name][rows] = values
        flag |= self.domain.flags(x, weight) * usable
        weight[~usable] = np.nan

    def _marginal_pdf(self, photometry: Photometry) -> np.ndarray:
        """Average over the likely values of missing bands, which widens a density as it should."""
        means = []
        for rows in row_blocks(len(photometry), BLOCK_ROWS // N_FILLS):
            fills = self.features.fills(photometry[rows])
            pdfs = self.density.pdf(fills.reshape(-1, fills.shape[2]))
            means.append(pdfs.reshape(*fills.shape[:2], -1).mean(axis=0))
        return np.vstack(means)

    def _edge_weights(self) -> np.ndarray:
        """Return (m,) weights that integrate over the grid's ends; z = 0 cuts nothing off."""
        z, margin = self.z, _EDGE_WIDTH * np.ptp(self.z)
        near_edge = (z >= z[-1] - margin) | ((z <= z[0] + margin) & (z[0] > 0))
        return (trapezoid_weights(z) * near_edge).astype(np.float32)
