"""The stage that turns the densities of a catalogue into N(z) and its realisations."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import qp
from ceci.config import StageParameter
from rail.core.common_params import SHARED_PARAMS, TOMOGRAPHY_ALL
from rail.core.data import ModelHandle, QPHandle
from rail.estimation.summarizer import PZSummarizer

from cdesb_dask.errors import InputError
from cdesb_dask.jobs.nz.plan import NzPlan
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.options.groups import TomographyOptions
from cdesb_dask.options.parsing import parsed
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.rail.model_input import TakesModel
from cdesb_dask.rail.shared import (
    LaunchedByCeci,
    documents_config,
    is_set,
    log_verdict,
    our_parameter,
    warn_of_foreign_options,
    warn_of_ignored,
)
from cdesb_dask.stores.result_rows import Piece

_NEEDED_ANCILLARY = ("flag", "magnitude")


@documents_config
class CDESBSummarizer(LaunchedByCeci, TakesModel, PZSummarizer):
    """The RAIL stage that estimates N(z), with realisations of its whole error.

    Its inputs are the `model` of `CDESBInformer`, and the ensemble that `CDESBEstimator` made with
    that model. The stacked densities are corrected by the model's held-out labeled galaxies, as
    in `cdesb_dask.nz`. The output `single_NZ` has the best estimate of each bin, with the ancillary
    arrays `bin_idx` and `n_objects`. `output` has the realisations of one bin after another, with
    `bin_idx` and `i_realization`. Both are qp `interp` ensembles on `nzbins` nodes over the model's
    range of redshift. Without `z_bins`, the whole ensemble is one bin.

    Examples
    --------
    >>> from cdesb_dask.rail import CDESBSummarizer
    >>> summarizer = CDESBSummarizer.make_stage(name="nz", model="out/model")  # doctest: +SKIP
    >>> realizations = summarizer.summarize(ensemble).data  # doctest: +SKIP
    """

    name = "CDESBSummarizer"
    entrypoint_function = "summarize"
    interactive_function = "cdesb_summarizer"
    config_options = PZSummarizer.config_options.copy()
    config_options.update(
        **dict.fromkeys(("zmin", "zmax", "nzbins"), SHARED_PARAMS),
        n_samples=StageParameter(int, 1000, msg="The number of realisations of each bin."),
        seed=StageParameter(
            None, None, required=False, msg="The realisations' seed, by default that of the fit."
        ),
        z_bins=StageParameter(
            None, None, required=False, msg="The edges of tomographic bins. The default is one."
        ),
        bin_by=our_parameter(TomographyOptions, "bin_by"),
    )
    inputs = [("model", ModelHandle), ("input", QPHandle)]  # noqa: RUF012
    outputs = [("output", QPHandle), ("single_NZ", QPHandle)]  # noqa: RUF012

    def __init__(self, args: Any, **kwargs: Any) -> None:
        super().__init__(args, **kwargs)
        warn_of_foreign_options(self)
        if self.config.nzbins < 2:
            raise InputError(f"nzbins must be 2 or more, not {self.config.nzbins}.")

    def run(self) -> None:
        """Add up each process's share of the densities, and estimate N(z) in the first."""
        self.open_model(**self.config)
        plan = self._plan()
        sums = [plan.stacker.of_piece(self._piece(chunk))[1] for chunk in self._chunks()]
        if self.comm is not None:
            sums = [part for of_process in self.comm.allgather(sums) for part in of_process]
        if not sums:
            raise InputError(f"The input of {self.instance_name} has no densities. Give it some.")
        if self.rank != 0:
            return
        log_verdict(self, self.model)
        estimated = plan.estimate(functools.reduce(operator.add, sums))
        estimated.announce()
        best, realizations, counts = (
            estimated.arrays[name].values for name in ("nz", "realizations", "count")
        )
        if not counts.all():
            raise InputError(
                f"Bin {counts.argmin()} of {self.instance_name} is empty, and qp cannot hold an "
                "N(z) for it. Choose other z_bins."
            )
        n_samples, n_bins, n_nodes = realizations.shape
        bins = np.arange(n_bins) if self.config.z_bins is not None else np.array([TOMOGRAPHY_ALL])
        self._add_ensemble("single_NZ", best, bin_idx=bins, n_objects=counts)
        self._add_ensemble(
            "output",
            realizations.transpose(1, 0, 2).reshape(-1, n_nodes),
            bin_idx=bins.repeat(n_samples),
            i_realization=np.tile(np.arange(n_samples), n_bins),
        )

    def _plan(self) -> NzPlan:
        config, z = self.config, self.model.z_
        if (is_set(config, "zmin") or is_set(config, "zmax")) and not np.allclose(
            (config.zmin, config.zmax), z[[0, -1]]
        ):
            reason = f"N(z) runs from {z[0]:g} to {z[-1]:g}, as the model's densities do."
            warn_of_ignored(self, "zmin and zmax", reason)
        options = {
            "z_bins": z[[0, -1]].tolist() if config.z_bins is None else config.z_bins,
            "bin_by": config.bin_by,
            "realizations": config.n_samples,
        }
        plan = NzPlan.of(self.model._whole, NzSettings.of(parsed(TomographyOptions, options)), {})
        return plan if config.seed is None else replace(plan, seed=int(config.seed))

    def _chunks(self) -> Iterator[qp.Ensemble]:
        """Yield this process's share of the input."""
        handle = self.get_handle("input", allow_missing=True)
        if handle.has_data and not handle.partial:
            blocks = row_blocks(handle.data.npdf, self.config.chunk_size)
            for rows in blocks[self.rank :: self.size]:
                yield handle.data if len(blocks) == 1 else handle.data[rows]
        else:
            yield from (chunk for _, _, chunk in self.input_iterator("input"))

    def _piece(self, chunk: qp.Ensemble) -> Piece:
        """Return the variables of a result, on the model's grid."""
        ancil = chunk.ancil or {}
        if lacking := [name for name in _NEEDED_ANCILLARY if name not in ancil]:
            raise InputError(
                f"The input of {self.instance_name} has no ancillary {' or '.join(lacking)}. Give "
                "it the output of CDESBEstimator, made with the same model."
            )
        if np.any(ancil.get("model_id", self._model_id) != self._model_id):
            raise InputError(
                f"The input of {self.instance_name} is from another model, whose densities this "
                "one's held-out galaxies would correct wrongly. Run CDESBEstimator again with it."
            )
        z = self.model.z_
        # Rounding must not put the two ends beyond the ensemble's own, where its densities are 0.
        inside = np.r_[z[0] + 1e-6 * (z[1] - z[0]), z[1:-1], z[-1] - 1e-6 * (z[1] - z[0])]
        pdf = grid.normalize(np.array(chunk.pdf(inside), np.float32).reshape(-1, len(z)), z)
        carried = {name: np.ravel(ancil[name]) for name in _NEEDED_ANCILLARY}
        return {"pdf": pdf, **grid.summarize(pdf, z), **carried}

    def _add_ensemble(self, tag: str, curves: np.ndarray, **ancil: np.ndarray) -> None:
        z = self.model.z_
        nodes = np.linspace(z[0], z[-1], self.config.nzbins)
        data = {"xvals": nodes, "yvals": grid.regrid(curves, z, nodes)}
        self.add_data(tag, qp.Ensemble(qp.interp, data=data, ancil=ancil))
