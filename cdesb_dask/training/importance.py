"""How much each band and further feature matters to a model."""

from itertools import chain

import numpy as np

from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.numerics.grid import product_integral
from cdesb_dask.photometry.measurements import Photometry

_ROWS_BY_STUDENT, _ROWS_BY_STACK = 4096, 256
_N_TASKS = 2


def input_importance(model: Model, survey: Photometry, executor: Executor) -> dict[str, float]:
    """Return the share of the CDE loss that is expected to go with each input, if it is blanked.

    Shuffling a column instead would make galaxies that cannot exist, and overrate every band.
    """
    rows = survey[: _ROWS_BY_STUDENT if model.student else _ROWS_BY_STACK]
    names = [*model.features.bands, *model.features.further]
    blocks = [rows[some] for some in row_blocks(len(rows), -(-len(rows) // _N_TASKS))]
    total, *lost = executor.sum(_losses, model, blocks, "Weighing the inputs")
    return {name: float(own / total) for name, own in zip(names, lost, strict=True)}


def _losses(model: Model, whole: Photometry) -> np.ndarray:
    """Return the densities' summed squares, and then those of their change without each input."""
    pdf = model.predict(whole)["pdf"]
    blanks = np.eye(whole.gaps.shape[1], dtype=bool)
    changes = (pdf - model.predict(whole.blanked(blank))["pdf"] for blank in blanks)
    return np.array([product_integral(own, own, model.z).sum() for own in chain([pdf], changes)])
