"""The verb `predict`: each task reads a shard of a catalogue, and writes that shard of a result.

`run` and `PhotoZ.predict` use the same stage. This module must import nothing that only a fit
needs, since that would delay every small prediction.
"""

import errno
import logging
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.catalogs.tables import Source
from cdesb_dask.density.gaussians import MIXTURE
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.drift import census_and_sample, warn_of_drift
from cdesb_dask.jobs.ingest import stage
from cdesb_dask.jobs.inputs import Catalog, announce, unlabeled_input
from cdesb_dask.jobs.job import Job
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import block_seconds, row_blocks
from cdesb_dask.numerics.flags import Flag, count_flag_values, flag_counts
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.stores.catalogs import check_rows
from cdesb_dask.stores.disk import DiskFullError
from cdesb_dask.stores.journal import Written
from cdesb_dask.stores.manifest import find_manifest, fingerprint
from cdesb_dask.stores.models import StoredModel
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.results import (
    Storage,
    compact,
    result_variables,
    shorten_mixture,
    stored_row_bytes,
)
from cdesb_dask.stores.shard_writer import CHUNK_ROWS, ShardWriter
from cdesb_dask.stores.shards import (
    ShardedStore,
    Variable,
    array_names,
    choose_shard_rows,
    grid_array,
)
from cdesb_dask.version import __version__

if TYPE_CHECKING:  # N(z) and SciPy's functions would delay a small job
    from cdesb_dask.jobs.nz.gathering import Gatherer

_PIECE_ROWS = 4 * CHUNK_ROWS  # rows predicted at once, which bounds a task's memory
log = logging.getLogger("cdesb")


class Predictor(Protocol):
    """Turns photometry, from these `rows` of the catalogue, into a result's arrays."""

    @property
    def row_seconds(self) -> float:
        """Roughly how long a galaxy takes."""
        ...

    def __call__(self, photometry: Photometry, rows: slice) -> dict[str, np.ndarray]: ...


def predict(job: Job, stored: StoredModel, source: Source, out: Path) -> None:
    """Write a result at `out`, with a row for each row of the catalogue."""
    check_storage(job, is_distilled=stored.model.student is not None)
    catalog = unlabeled_input(job.open(source), job.columns, stored.columns)
    catalog = catalog.with_fitted_cut(stored.settings)
    identity = fingerprint(stored.fingerprint, catalog.fingerprint, job.output.storage)
    with job.claim(out, "result", identity, [*stored.paths, *catalog.table.paths]) as (output, job):
        catalog = stage(job, catalog, output.work / "catalog.zarr")
        census, sample = census_and_sample(catalog, job.executor)
        announce(census, catalog)
        warn_of_drift(catalog.name, sample, stored.model.features, stored.fitted_features)
        write_prediction(job, stored, catalog, output)


def check_storage(job: Job, is_distilled: bool) -> None:
    if job.output.storage == "mixture" and not is_distilled:
        raise InputError(
            "--storage mixture needs a distilled model, and this one is not. Use --storage "
            "compact. A fit distils without --preset paper and --no-distill, unless its notes "
            "say that the small network fell short or could not be checked."
        )


def storage_of(job: Job, stored: StoredModel) -> Storage:
    """Return the storage that was asked for, or "compact" if the model can give no mixture.

    That happens only in a run, which learns after its fit that the distillation has failed.
    """
    if job.output.storage == "mixture" and not stored.model.student:
        return "compact"
    return job.output.storage


def write_prediction(
    job: Job,
    stored: StoredModel,
    catalog: Catalog,
    output: Output,
    gatherer: "Gatherer | None" = None,
) -> None:
    """Write the result of a saved model for a staged catalogue."""
    storage = storage_of(job, stored)
    if storage != job.output.storage:
        log.warning("The model has no Gaussians, so the densities are stored as compact.")
    needs_pdf = gatherer is not None or storage in ("full", "compact")
    predictor = ModelPredictor(stored.model, needs_pdf)
    plan = ResultPlan(predictor, stored.model.z, catalog, storage, gatherer=gatherer)
    inputs = result_inputs(stored, catalog)
    write_result(job, plan, output, version=__version__, settings=stored.settings, inputs=inputs)


def result_inputs(stored: StoredModel, catalog: Catalog) -> dict[str, dict[str, str]]:
    """Return what a result records of its origin."""
    return {
        "model": {"fingerprint": stored.fingerprint},
        "catalog": {"name": catalog.name, "fingerprint": catalog.table.fingerprint},
    }


@dataclass(frozen=True)
class ModelPredictor:
    """The `Predictor` that uses one model for every row."""

    model: Model
    keep_pdf: bool = True

    @property
    def row_seconds(self) -> float:
        return self.model.row_seconds

    def __call__(self, photometry: Photometry, rows: slice) -> dict[str, np.ndarray]:
        return self.model.predict(photometry, self.keep_pdf)


@dataclass(frozen=True)
class ResultPlan:
    """What goes into a result. It is sent to every worker.

    Attributes
    ----------
    predictor
        What turns photometry into densities, their summaries and flags.
    z
        The (nodes,) redshift grid.
    catalog
        The rows to predict.
    storage
        The form in which the densities are kept.
    extra
        The variables that `predictor` gives beyond those of a model.
    gatherer
        In a run, what adds up the densities for N(z) as they are predicted.
    """

    predictor: Predictor
    z: np.ndarray
    catalog: Catalog
    storage: Storage
    extra: Mapping[str, Variable] = field(default_factory=dict)
    gatherer: "Gatherer | None" = None

    @cached_property
    def variables(self) -> dict[str, Variable]:
        dtypes = self.catalog.table.columns
        id_column = self.catalog.columns.id
        id_dtype = dtypes[id_column] if id_column else "i8"  # the row number
        variables = result_variables(len(self.z), id_dtype, self.storage)
        for column, name in self.kept.items():
            variables[name] = Variable(dtypes[column], {"column_name": column})
        return variables | dict(self.extra)

    @cached_property
    def kept(self) -> dict[str, str]:
        return kept_names(self.catalog.columns, self.storage, self.extra)

    def pieces(self, rows: slice) -> Iterator[dict[str, np.ndarray]]:
        """Yield the result's arrays for these rows, a few thousand at a time."""
        columns, cut = self.catalog.columns, self.catalog.cut
        ids = [columns.id] if columns.id else []
        names = *columns.photometry_names, *ids, *self.kept, *(cut.names if cut else ())
        batch = self.catalog.read(names, rows)
        photometry = columns.photometry(batch)
        carried = {name: batch[column] for column, name in self.kept.items()}
        carried["id"] = batch[columns.id] if columns.id else np.arange(rows.start, rows.stop)
        outside_cut = ~cut.mask(batch) if cut else np.zeros(len(photometry), bool)
        del batch
        for piece in row_blocks(len(photometry), _PIECE_ROWS):
            rows_in_catalog = slice(rows.start + piece.start, rows.start + piece.stop)
            result = self.predictor(photometry[piece], rows_in_catalog)
            result["flag"][outside_cut[piece]] |= np.uint8(Flag.OUTSIDE_CUT)
            yield result | {name: values[piece] for name, values in carried.items()}

    def stored(self, piece: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the arrays of a piece as they are stored. The piece itself may be rounded."""
        if self.storage == "compact":
            compact(piece["pdf"], self.z)
        elif self.storage == "mixture":
            shorten_mixture(piece)
        return {name: piece[name] for name in self.variables}

    def in_memory(self) -> dict[str, np.ndarray]:
        """Predict the whole catalogue in this process, and return each variable's array."""
        n_rows = self.catalog.table.n_rows
        arrays = {name: variable.empty(n_rows) for name, variable in self.variables.items()}
        for rows in self.catalog.chunks:
            start = rows.start
            for piece in self.pieces(rows):
                stop = start + len(piece["flag"])
                for name, values in arrays.items():
                    values[start:stop] = piece[name]
                start = stop
        return arrays


def kept_names(columns: Columns, storage: Storage, extra: Iterable[str] = ()) -> dict[str, str]:
    """Return the name in the result of each column that is carried over."""
    gaussians = (*MIXTURE, "component") if storage == "mixture" else ()
    taken = ["z", *result_variables(0, int, "full"), *gaussians, *extra]
    return array_names(columns.keep, taken)


def write_result(job: Job, plan: ResultPlan, output: Output, **details: Any) -> None:
    """Write the shards that an earlier attempt has not, then mark the result complete."""
    n_rows = plan.catalog.table.n_rows
    if not output.resumed:
        _check_space(plan, output.path)
    for column, name in plan.kept.items():
        if name != column:
            log.info("The kept column %s is called %s in the result.", column, name)
    shard_rows = choose_shard_rows(n_rows, job.output.chunk_rows, row_bytes=4 * len(plan.z))
    store = ShardedStore(
        output,
        plan.variables,
        n_rows,
        shard_rows,
        grid_array(plan.z),
        storage=plan.storage,
        **details,
    )
    pending = store.pending(job.executor)
    if n_done := len(store.shards) - len(pending):
        log.info("%d of %d shards were finished already.", n_done, len(store.shards))
    seconds = block_seconds(pending, plan.predictor.row_seconds)
    store.write(job.executor, _predict_shard, plan, pending, f"Writing {output.path.name}", seconds)
    store.finish(job.executor, flags=store.written.counts)


def _predict_shard(shared: tuple[ShardWriter, ResultPlan], rows: slice) -> Written:
    """Write one shard, and count how many of its galaxies have each flag."""
    writer, plan = shared
    counts: dict[str, int] = {}

    def pieces() -> Iterator[dict[str, np.ndarray]]:
        flags, gathered = [], []
        for piece in plan.pieces(rows):
            flags.append(piece["flag"])
            if plan.gatherer:
                gathered.append(plan.gatherer.stacker.of_piece(piece))
            yield plan.stored(piece)
        check_rows(plan.catalog.table, rows)
        counts.update(flag_counts(count_flag_values(np.concatenate(flags))))
        if plan.gatherer:  # before the shard counts as finished, as its densities may not be stored
            plan.gatherer.keep(rows, gathered)

    return writer.write(rows, pieces(), counts)


def _check_space(plan: ResultPlan, folder: Path) -> None:
    """Refuse a result that would not fit on the disk, before the work is done."""
    n_rows = plan.catalog.table.n_rows
    free = shutil.disk_usage(folder).free
    if replaced := find_manifest(folder):
        free += sum(size or 0 for size in replaced.entries.values())
    # A float32 for each node and a generous 16 bytes for each variable, without compression.
    if free > n_rows * (4 * len(plan.z) + 16 * len(plan.variables)):
        return
    # Space is short, so measure how well the first rows compress.
    first = next(plan.pieces(slice(0, min(n_rows, CHUNK_ROWS))))
    needed = n_rows * stored_row_bytes(plan.stored(first))
    if needed > free:
        raise DiskFullError(
            errno.ENOSPC,
            f"The result needs about {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free. "
            "Free some space, or use --storage summaries, compact or mixture, which take less.",
            str(folder),
        )
