"""The stage that turns a `PhotoZ` and a catalogue into a qp ensemble."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import qp
from rail.estimation.estimator import CatEstimator

from cdesb_dask.catalogs.columns.choose import choose_id
from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.tables import Table, open_table
from cdesb_dask.catalogs.tables.values import TEXT
from cdesb_dask.errors import InputError
from cdesb_dask.matching.drift import COMPARED_ROWS
from cdesb_dask.numerics.grid import regrid, summarize
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.rail.model_input import TakesModel
from cdesb_dask.rail.shared import (
    LaunchedByCeci,
    check_options,
    column_options,
    documents_config,
    is_set,
    log_verdict,
    named_id,
    open_file,
    prepared,
    warn_of_ignored,
    with_shared_options,
)

_POINT_ESTIMATES = ("mode", "mean", "median")
_KNOWN_ESTIMATES = (*_POINT_ESTIMATES, "zmode", "zmean", "zmedian", "zbest")
_FROM_THE_RESULT = ("flag", "weight", "magnitude", "template_share")
# The ancillary arrays that have one value for each galaxy, with the shape (n,).
_FLAT = ("zmode", "zmean", "zmedian", *_FROM_THE_RESULT, "model_id", "id", "redshift")
log = logging.getLogger("cdesb")


@documents_config
class CDESBEstimator(LaunchedByCeci, TakesModel, CatEstimator):
    """The RAIL stage that estimates the redshift density of every galaxy in a catalogue.

    Its `model` is the output of `CDESBInformer`, a fitted `cdesb_dask.PhotoZ`, or the folder of a
    saved model. Its output is a qp `interp` ensemble on `nzbins` nodes over the model's range of
    redshift, with the ancillary arrays `zmode`, `zmean`, `zmedian`, `id`, `weight`, `flag`,
    `magnitude` and `template_share`. After the last chunk it warns if the catalogue's colours are
    offset from those of the catalogue that the model was fitted for.

    Examples
    --------
    >>> from rail.core.data import TableHandle
    >>> from cdesb_dask.rail import CDESBEstimator
    >>> estimator = CDESBEstimator.make_stage(name="estimate", model="out/model")  # doctest: +SKIP
    >>> ensemble = estimator.estimate(TableHandle("test", path="test.hdf5")).data  # doctest: +SKIP
    """

    name = "CDESBEstimator"
    entrypoint_function = "estimate"
    interactive_function = "cdesb_estimator"
    config_options = with_shared_options(CatEstimator.config_options)

    def __init__(self, args: Any, **kwargs: Any) -> None:
        super().__init__(args, **kwargs)
        check_options(self)
        if self.config.nzbins < 2:
            raise InputError(f"nzbins must be 2 or more, not {self.config.nzbins}.")
        for name in self.config.calculated_point_estimates:
            if name not in _KNOWN_ESTIMATES:
                known = f"It knows {', '.join(_KNOWN_ESTIMATES)}."
                warn_of_ignored(self, f"{name!r} in calculated_point_estimates", known)

    def _initialize_run(self) -> None:
        super()._initialize_run()
        self._sampled: list[Photometry] = []
        if not self._input_length:
            raise InputError(f"The input of {self.instance_name} has no rows. Give it a catalogue.")
        self._z = np.linspace(self.model.z_[0], self.model.z_[-1], self.config.nzbins)
        self._id_column: str | None = None
        self._id_bytes = 0
        self._warn_of_fitted_options()
        if self.rank == 0:
            log_verdict(self, self.model)

    def _warn_of_fitted_options(self) -> None:
        """Warn of the options that the fit has settled otherwise."""
        config = self.config
        ends = self._z[[0, -1]]
        has_range = is_set(config, "zmin") or is_set(config, "zmax")
        if has_range and not np.allclose((config.zmin, config.zmax), ends):
            log.warning(
                "The densities run from %g to %g, as the model's do. Give zmin and zmax to the "
                "informer to change that.",
                *ends,
            )
        labeled, _ = self.model._columns
        references = [columns.values[columns.reference] for columns in self.model._columns]
        # Bands under other names than the model's are taken in order.
        reference = next(
            (band for band in config.bands if band in references),
            config.bands[min(labeled.reference, len(config.bands) - 1)],
        )
        if config.ref_band != reference:
            reason = f"The model was fitted with {references[0]}. Give ref_band to the informer."
            warn_of_ignored(self, "ref_band", reason)
        if config.err_bands and is_set(config, "mag_limits") and not labeled.errors:
            warn_of_ignored(self, "mag_limits", "The model was fitted without errors or limits.")

    def _process_chunk(self, start: int, end: int, data: Any, first: bool) -> None:
        table = open_table(data)
        table.name = f"the input from row {start:,}"
        if first:
            self._choose_ids(table)
        _, fitted = self.model._columns
        # The first process checks the colours, on a sample from all of its chunks.
        n_sampled = math.ceil(COMPARED_ROWS * self.size * table.n_rows / self._input_length)
        result, sample = self.model._predict_and_sample(
            prepared(table, self.config, fitted=fitted),
            column_options(self.config, fitted),
            n_sampled,
        )
        if sample and self.rank == 0:
            self._sampled.append(sample)
        z = self._z
        pdf = regrid(result["pdf"].values, self.model.z_, z)
        ancil = self._point_estimates(pdf, z)
        ancil |= {name: result[name].values for name in _FROM_THE_RESULT}
        ancil["model_id"] = np.full(len(pdf), self._model_id, np.int32)
        ensemble = qp.Ensemble(qp.interp, data={"xvals": z, "yvals": pdf}, ancil=ancil)
        self._do_chunk_output(ensemble, start, end, first, data=self._carried(table, start))

    def _finalize_run(self) -> None:
        super()._finalize_run()
        if self.config.output_mode == "return":  # qp joins (n,) chunks into (n, 1)
            ancil = self.get_handle("output").data.ancil
            ancil.update({name: ancil[name].ravel() for name in _FLAT if name in ancil})
        if self._sampled:
            name = f"the input of {self.instance_name}"
            self.model._warn_of_drift(name, Photometry.concatenate(self._sampled))

    def _point_estimates(self, pdf: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
        """Return the mode, mean and median of (n, nodes) densities, in two conventions.

        RAIL's names, such as `zmode`, have the shape (n,) that all of its stages take.
        FlexZBoost's names, such as `mode`, have the shape (n, 1), and are given only on request.
        """
        summaries = summarize(pdf, z)
        estimates = {name: summaries[f"z_{name}"].astype(float) for name in _POINT_ESTIMATES}
        asked = self.config.calculated_point_estimates
        as_rail = {f"z{name}": values for name, values in estimates.items()}
        as_flexzboost = {
            name: values[:, np.newaxis] for name, values in estimates.items() if name in asked
        }
        return as_rail | as_flexzboost

    # RAIL's own grid for these three runs from zmin to zmax, which may cut the densities off.

    def _calculate_summary_stats(self, qp_dstn: qp.Ensemble) -> qp.Ensemble:
        ancil = qp_dstn.ancil
        ancil["z_mode"] = qp_dstn.mode(self._z)
        super()._calculate_summary_stats(qp_dstn)
        # For a single density, qp gives plain numbers.
        ancil |= {name: np.reshape(ancil[name], (-1, 1)) for name in ancil if name.startswith("z_")}
        return qp_dstn

    def _calculate_mode_point_estimate(self, qp_dist: qp.Ensemble, grid: Any = None) -> np.ndarray:
        return super()._calculate_mode_point_estimate(qp_dist, self._z)

    def _calculate_best_point_estimate(self, qp_dist: qp.Ensemble, grid: Any = None) -> np.ndarray:
        # RAIL would take each node of a single density for a galaxy.
        several = qp.concatenate([qp_dist, qp_dist]) if qp_dist.npdf == 1 else qp_dist
        return super()._calculate_best_point_estimate(several, self._z)[: qp_dist.npdf]

    # Asked to recompute these for a single density, RAIL would fail on qp's plain number.

    def _calculate_mean_point_estimate(self, qp_dist: qp.Ensemble) -> np.ndarray:
        return np.reshape(qp_dist.mean(), (-1, 1))

    def _calculate_median_point_estimate(self, qp_dist: qp.Ensemble) -> np.ndarray:
        return np.reshape(qp_dist.median(), (-1, 1))

    def _choose_ids(self, chunk: Table) -> None:
        """Find the column of ids and, if they are text, the bytes that the longest takes.

        Under MPI, HDF5 writes only text of a fixed width, on which all the processes must agree.
        So each reads the ids of the whole input, and not just those of its own chunks.
        """
        column = named_id(self, [chunk])
        if column is None:
            id_col = self.config.id_col
            column = id_col if id_col in chunk.columns else choose_id(Lookup(chunk), None)
        self._id_column = column
        if column and chunk.columns[column] == TEXT and self.config.output_mode != "return":
            batches = self._whole_input().batches([column])
            self._id_bytes = max(_utf8(batch[column]).itemsize for batch in batches)

    def _whole_input(self) -> Table:
        handle = self.get_handle("input")
        if not handle.has_data:
            return open_file(handle.path, self.config)
        data = handle.data
        return open_table(
            data.get(self.config.hdf5_groupname, data) if isinstance(data, Mapping) else data
        )

    def _carried(self, table: Table, start: int) -> dict[str, np.ndarray]:
        """Return the columns that RAIL copies to the output: the id, and a redshift if any."""
        column = self._id_column
        ids = table.read([column])[column] if column else start + np.arange(table.n_rows)
        if ids.dtype == TEXT:
            is_written = self.config.output_mode != "return"
            ids = _utf8(ids).astype(f"S{self._id_bytes}") if is_written else ids.astype(str)
        redshifts = table.read({self.config.redshift_col} & set(table.columns))
        return {self.config.id_col: ids} | redshifts


def _utf8(text: np.ndarray) -> np.ndarray:
    """Return (n,) text as bytes, as wide as the longest."""
    return np.strings.encode(text.astype(str), "utf-8")
