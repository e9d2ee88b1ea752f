"""How much PIT values move when the labeled training set is resampled."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cdesb_dask.diagnostics import inputs
from cdesb_dask.errors import InputError


@dataclass(frozen=True)
class BootstrapSpread:
    """spread: (n,) each galaxy's sample standard deviation of PIT. mean: their weighted mean."""

    spread: np.ndarray
    mean: float


def bootstrap_spread(pit: ArrayLike, weights: ArrayLike | None = None) -> BootstrapSpread:
    """Summarise (replicates, n) PIT values, each row from a model refitted to a resample."""
    pit = inputs.check_probabilities(inputs.as_floats(pit, "pit"))
    if pit.ndim != 2 or len(pit) < 2:
        raise InputError(
            f"pit must have shape (replicates, galaxies), with 2 or more rows, not {pit.shape}."
        )
    weights = inputs.as_weights(weights, pit.shape[1])
    inputs.require_weight(weights.sum())
    spread = pit.std(axis=0, ddof=1)
    return BootstrapSpread(spread, float(np.average(spread, weights=weights)))
