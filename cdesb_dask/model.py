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
from cdesb_dask.photometry.imputation import N_IMPUTATIONS
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.weights.base import WeightEstimator
from cdesb_dask.weights.domain import Domain

# A density is flagged as cut off if more than `_EDGE_MASS` of it lies within `_EDGE_WIDTH` of the
# grid's range from an end. Both are judgements.
_EDGE_WIDTH = 0.02
_EDGE_MASS = 0.02
# Steps that hold only a few numbers for each galaxy take larger batches than those with densities.
# Both sizes are chosen for speed alone.
_BATCH_ROWS = 8 * BLOCK_ROWS
_DENSITY_ROWS = 2 * BLOCK_ROWS


@dataclass(frozen=True)
class Model:
    """All that is needed to predict, for a grid of m redshifts.

    Attributes
    ----------
    features
        Turns photometry into standardised inputs.
    weights
        The estimator of the importance weight β.
    weight_scale
        The factor that brings the labeled galaxies' mean weight to 1.
    density
        The ensemble of estimators of p(z|x).
    domain
        Where the labeled set supports a density, which decides two of the flags.
    population : (m,)
        The density of the whole unlabeled sample, for rows with too little photometry.
    student
        The small networks distilled from `density`. If there are any, they predict in its place.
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
        """The (m,) grid of redshifts."""
        return self.density.z

    @property
    def row_seconds(self) -> float:
        """Roughly how long it takes to predict and store a galaxy, by which tasks are sized."""
        return 2e-6 if self.student else 2e-5

    def predict(self, photometry: Photometry, keep_pdf: bool = True) -> dict[str, np.ndarray]:
        """Return the variables of a result for n galaxies, row for row.

        The `SUMMARIES`, `weight`, `magnitude`, `magnitude_ab`, `template_share` and `flag` are
        (n,). With `keep_pdf` there is the (n, m) `pdf`, and a student adds the (n, k) `MIXTURE`.
        """
        n_rows = len(photometry)
        result = {name: np.empty(n_rows, np.float32) for name in (*SUMMARIES, "weight")}
        if self.student:
            for name in MIXTURE:
                result[name] = np.empty((n_rows, N_GAUSSIANS), np.float32)
        if keep_pdf:
            result["pdf"] = np.empty((n_rows, len(self.z)), np.float32)
        result["magnitude"] = self.features.reference_magnitude(photometry)
        result["magnitude_ab"] = self.features.ab_magnitude(photometry)
        result["template_share"] = np.zeros(n_rows, np.float32)
        result["flag"] = photometry_flags(photometry)
        for rows in row_blocks(n_rows, _BATCH_ROWS):
            views = {name: values[rows] for name, values in result.items()}
            self._predict_batch(photometry[rows], views)
        return result

    def _predict_batch(self, photometry: Photometry, result: dict[str, np.ndarray]) -> None:
        """Write a batch's predictions into `result`, whose `flag` has the photometry's bits."""
        weight = result["weight"]
        flag = result["flag"]
        is_usable = (flag & Flag.UNUSABLE) == 0
        has_gaps = (flag & Flag.NOT_OBSERVED) > 0
        if self.student:
            x, gaussians = self.student.predict(self.features, photometry, is_usable, has_gaps)
            for name, values in zip(MIXTURE, gaussians, strict=True):
                result[name][:] = values.T
        else:
            x = np.zeros((len(flag), len(self.features.center)), np.float32)
            x[is_usable] = self.features.transform(photometry[is_usable])
        features = np.ascontiguousarray(x[:, : self.features.n_features])

        edges = self._edges()
        # Densities that are not kept pass through this one array, a block at a time.
        scratch = np.empty((min(_DENSITY_ROWS, len(x)), len(self.z)), np.float32)
        for rows in row_blocks(len(x), _DENSITY_ROWS):
            pdf = result["pdf"][rows] if "pdf" in result else scratch[: rows.stop - rows.start]
            if self.student:
                draw_mixtures(gaussians[..., rows], self.z, out=pdf)
            else:
                pdf[:] = self.density.pdf(x[rows])
                pdf[~is_usable[rows]] = self.population
                is_incomplete = is_usable[rows] & has_gaps[rows]
                if is_incomplete.any():
                    pdf[is_incomplete] = self._marginal_pdf(photometry[rows][is_incomplete])
            weight[rows] = self.weight_scale * self.weights.predict(features[rows])
            is_cut_off = sum(pdf[:, nodes] @ weights for nodes, weights in edges) > _EDGE_MASS
            flag[rows][is_cut_off] |= np.uint8(Flag.GRID_EDGE)
            if gap := self.density.gap:
                magnitude = x[rows, 0] * self.features.scale[0] + self.features.center[0]
                result["template_share"][rows] = gap.template_share(pdf, magnitude)
            for name, values in summarize(pdf, self.z).items():
                result[name][rows] = values
        doubts = self.domain.flags(x, weight, result["magnitude"])
        np.bitwise_or(flag, doubts, out=flag, where=is_usable)
        weight[~is_usable] = np.nan

    def _marginal_pdf(self, photometry: Photometry) -> np.ndarray:
        """Return (n, m) densities averaged over imputations of the missing bands.

        This marginalises over those bands, and so widens each density as it should.
        """
        means = []
        for rows in row_blocks(len(photometry), BLOCK_ROWS // N_IMPUTATIONS):
            imputed = self.features.imputations(photometry[rows])
            n_imputations, n_rows, n_inputs = imputed.shape
            pdfs = self.density.pdf(imputed.reshape(-1, n_inputs))
            means.append(pdfs.reshape(n_imputations, n_rows, -1).mean(axis=0))
        return np.vstack(means)

    def _edges(self) -> list[tuple[slice, np.ndarray]]:
        """Return the nodes at each end of the grid, and their weights. z = 0 cuts nothing off."""
        z = self.z
        margin = _EDGE_WIDTH * np.ptp(z)
        ends = [slice(np.searchsorted(z, z[-1] - margin), None)]
        if z[0] > 0:
            ends.append(slice(np.searchsorted(z, z[0] + margin, side="right")))
        weights = trapezoid_weights(z).astype(np.float32)
        return [(nodes, weights[nodes]) for nodes in ends]
