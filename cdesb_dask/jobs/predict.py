"""The predict stage: each task reads a shard of a catalogue, and writes that shard of a result."""

import errno
import logging
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.density.gaussians import MIXTURE
from cdesb_dask.jobs.census import Catalog
from cdesb_dask.jobs.job import Job
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.stores.catalogs import check_rows
from cdesb_dask.stores.disk import DiskFullError
from cdesb_dask.stores.manifest import find_manifest
from cdesb_dask.stores.output import Output
from cdesb_dask.stores.results import (
    Storage,
    compact,
    result_variables,
    shorten_means,
    stored_row_bytes,
)
from cdesb_dask.stores.shard_file import CHUNK_ROWS
from cdesb_dask.stores.shards import (
    ShardedStore,
    Variable,
    Written,
    array_names,
    choose_shard_rows,
    grid_array,
    write_shard,
)

if TYPE_CHECKING:  # N(z) and SciPy's functions would delay a small job
    from cdesb_dask.jobs.nz.gathering import Gatherer

Predictor = Callable[[Photometry, slice], dict[str, np.ndarray]]

_PIECE_ROWS = 4 * CHUNK_ROWS
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class ModelPredictor:
    model: Model
    keep_pdf: bool = True

    def __call__(self, photometry: Photometry, rows: slice) -> dict[str, np.ndarray]:
        return self.model.predict(photometry, self.keep_pdf)


@dataclass(frozen=True)
class ResultPlan:
    """What goes into a result. `extra` declares what `predictor` gives beyond a model's output."""

    predictor: Predictor
    z: np.ndarray
    catalog: Catalog
    storage: Storage
    extra: Mapping[str, Variable]
    gatherer: "Gatherer | None" = None

    @cached_property
    def variables(self) -> dict[str, Variable]:
        dtypes, id_column = self.catalog.table.columns, self.catalog.columns.id
        variables = result_variables(len(self.z), dtypes.get(id_column or "", "i8"), self.storage)
        for column, name in self.kept.items():
            variables[name] = Variable(dtypes[column], {"column_name": column})
        return variables | dict(self.extra)

    @property
    def kept(self) -> dict[str, str]:
        return kept_names(self.catalog.columns, self.storage, self.extra)

    def pieces(self, rows: slice) -> Iterator[dict[str, np.ndarray]]:
        """Yield the result's arrays for these rows, a few thousand at a time."""
        photometry, id_column, kept = (
            self.catalog.photometry(rows),
            self.catalog.columns.id,
            self.kept,
        )
        read = self.catalog.read([*kept, *([id_column] if id_column else [])], rows)
        carried = {name: read[column] for column, name in kept.items()}
        carried["id"] = read[id_column] if id_column else np.arange(rows.start, rows.stop)
        outside = ~self.catalog.passes_cut(rows)
        for piece in row_blocks(len(photometry), _PIECE_ROWS):
            in_catalog = slice(rows.start + piece.start, rows.start + piece.stop)
            result = self.predictor(photometry[piece], in_catalog)
            result["flag"][outside[piece]] |= np.uint8(Flag.OUTSIDE_CUT)
            yield result | {name: values[piece] for name, values in carried.items()}

    def stored(self, piece: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self.storage == "compact":
            compact(piece["pdf"], self.z)
        elif self.storage == "mixture":
            shorten_means(piece["mixture_mean"])
        return {
            name: piece[name].astype(own.dtype, copy=False) if own.across else piece[name]
            for name, own in self.variables.items()
        }


def kept_names(columns: Columns, storage: Storage, extra: Iterable[str] = ()) -> dict[str, str]:
    """Return the name in the result of each column that is carried over."""
    gaussians = (*MIXTURE, "component") if storage == "mixture" else ()
    return array_names(columns.keep, ["z", *result_variables(0, int, "full"), *gaussians, *extra])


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
    if store.done:
        log.info("%d of %d shards were finished already.", len(store.done), len(store.shards))
    shared = plan, output.path, output.manifest.job
    for number, written in job.executor.completed(
        _predict, shared, pending, f"Writing {output.path.name}"
    ):
        store.record(pending[number], written)
    totals: Counter[str] = Counter()
    for written in store.done.values():
        totals.update(written.counts)
    store.finish(flags=dict(totals))


def _predict(shared: tuple[ResultPlan, Path, str], rows: slice) -> Written:
    """Write one shard, and count how many of its galaxies have each flag."""
    plan, store, job = shared
    flags, gathered = [], []

    def pieces() -> Iterator[dict[str, np.ndarray]]:
        for piece in plan.pieces(rows):
            flags.append(piece["flag"])
            if plan.gatherer:
                gathered.append(plan.gatherer.of_piece(piece))
            yield plan.stored(piece)
        check_rows(plan.catalog.table, rows)
        # A task can outlive its driver, and by then the store may be another job's.
        manifest = find_manifest(store)
        if manifest is None or manifest.job != job:
            raise RuntimeError(f"{store} was removed or taken over while it was being written")

    receipt = write_shard(store, rows, pieces())
    if plan.gatherer:
        plan.gatherer.keep(rows, gathered)
    flag = np.concatenate(flags)
    counts = {str(bit.name).lower(): int(np.count_nonzero(flag & bit.value)) for bit in Flag}
    return Written(receipt, {"clean": int(np.count_nonzero(flag == 0))} | counts)


def _check_space(plan: ResultPlan, folder: Path) -> None:
    n_rows, free = plan.catalog.table.n_rows, shutil.disk_usage(folder).free
    if replaced := find_manifest(folder):
        free += sum(size or 0 for size in replaced.entries.values())
    if free > n_rows * (4 * len(plan.z) + 16 * len(plan.variables)):
        return
    first = next(plan.pieces(slice(0, min(n_rows, CHUNK_ROWS))))
    needed = n_rows * stored_row_bytes(plan.stored(first))
    if needed > free:
        raise DiskFullError(
            errno.ENOSPC,
            f"The result needs about {needed / 1e6:,.0f} MB, and {free / 1e6:,.0f} MB are free. "
            "Free some space, or use --storage summaries, compact or mixture, which take less.",
            str(folder),
        )
