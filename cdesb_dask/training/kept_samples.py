"""The galaxies that a model keeps in `samples.npz`, for the report's figures and for N(z)."""

import numpy as np

from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.tomography.calibrators import Calibrators
from cdesb_dask.training.pools import Pool
from cdesb_dask.training.trainer import DensitySummaries

# Random galaxies of each sample, for the figures of covariate shift. A judgement.
_PLOTTED_ROWS = 20_000


def plotted_samples(features: FeatureMap, labeled: Pool, survey: Pool) -> dict[str, np.ndarray]:
    return {
        "labeled_features": features.in_units(labeled.x[:_PLOTTED_ROWS]),
        "labeled_weight": labeled.weight[:_PLOTTED_ROWS],
        "unlabeled_features": features.in_units(survey.x[:_PLOTTED_ROWS]),
    }


def as_calibrators(
    tested: Pool,
    summaries: DensitySummaries,
    halves: np.ndarray,
    features: FeatureMap,
    field: np.ndarray,
    n_trained: int,
) -> Calibrators:
    """Return the held-out galaxies as N(z) takes them; `halves` is their (n, 2) weights.

    Those that were imputed more than `n_trained` times must not count for more than the others.
    """
    is_in_subsample = np.isin(tested.rows, tested.rows[tested.imputation >= n_trained])
    share = np.where(is_in_subsample, n_trained / (1 + int(tested.imputation.max())), 1)
    return Calibrators(
        galaxy=tested.rows,
        draw=tested.imputation,
        redshift=tested.redshift,
        z_mean=summaries.z_mean.astype(np.float32),
        z_std=summaries.z_std.astype(np.float32),
        quantiles=summaries.quantiles.astype(np.float16),
        magnitude=features.in_units(tested.x)[:, 0],
        weight=(share * tested.weight).astype(np.float32),
        halves=(share[:, None] * halves).astype(np.float32),
        field=field[tested.rows],
    )
