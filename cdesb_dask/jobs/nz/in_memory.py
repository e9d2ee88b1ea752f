"""N(z) as a dataset in memory. The densities are added up as they come, and are not kept."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cdesb_dask.jobs.nz.plan import NzPlan, joined
from cdesb_dask.jobs.nz.stage import plan_for_result
from cdesb_dask.jobs.predict import ResultPlan, result_inputs
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.stores.datasets import in_memory
from cdesb_dask.stores.models import WholeModel
from cdesb_dask.stores.nz import galaxy_variables
from cdesb_dask.stores.result_rows import Piece, Result


def nz_of_result(model: WholeModel, result: Result, settings: NzSettings) -> xr.Dataset:
    """Return the N(z) of a result that `model` predicted."""
    plan = plan_for_result(model, result, settings)
    names = [*plan.stacker.variables, "id"]
    pieces = (piece for shard in result.shards for piece in result.pieces(shard, names))
    return _nz_of_pieces(plan, pieces, result.inputs)


def nz_of_prediction(model: WholeModel, prediction: ResultPlan, settings: NzSettings) -> xr.Dataset:
    """Carry out a prediction by `model`, and return only its N(z)."""
    plan = NzPlan.of(model, settings, prediction.kept)
    pieces = (piece for rows in prediction.catalog.chunks for piece in prediction.pieces(rows))
    return _nz_of_pieces(plan, pieces, result_inputs(model, prediction.catalog))


def _nz_of_pieces(plan: NzPlan, pieces: Iterable[Piece], inputs: Mapping[str, Any]) -> xr.Dataset:
    ids, gathered = [], []
    for piece in pieces:
        ids.append(piece["id"])
        gathered.append(plan.stacker.of_piece(piece))
    bin_index, sums = joined(gathered)
    estimated = plan.estimate(sums)
    estimated.announce()
    values = {"bin_index": bin_index, "id": np.concatenate(ids)}
    variables = galaxy_variables(values["id"].dtype)
    return in_memory("nz", variables, values, estimated.arrays, inputs=inputs, **estimated.details)
