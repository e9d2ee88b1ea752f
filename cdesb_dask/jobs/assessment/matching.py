"""The true redshift of each row of a result, found by id without holding either table whole.

Unless the rows are aligned already, this is a hash join through scratch files: blocks of both
tables are sorted into buckets by id, and each bucket is joined by one task.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from cdesb_dask.catalogs.tables import Table
from cdesb_dask.diagnostics.sums import Sums
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.assessment import keys
from cdesb_dask.labels.redshifts import valid_redshifts
from cdesb_dask.numerics.executor import READING_SECONDS, Executor, block_seconds, row_blocks
from cdesb_dask.stores.disk import whole_file
from cdesb_dask.stores.result_rows import Result

BUCKET_ROWS = 1 << 21


class Redshifts(Protocol):
    def redshifts(self, rows: slice) -> np.ndarray:
        """Return (n,) true redshifts of these rows of the result, with NaN where unknown."""


@dataclass(frozen=True)
class Truth:
    """Known redshifts. Without an id column, the row number is the id."""

    name: str
    table: Table
    id: str | None
    redshift: str
    z_max: float | None = None

    def ids(self, rows: slice) -> np.ndarray:
        return self._column(self.id, rows) if self.id else np.arange(rows.start, rows.stop)

    def redshifts(self, rows: slice) -> np.ndarray:
        return valid_redshifts(self._column(self.redshift, rows), self.z_max)

    def _column(self, name: str, rows: slice) -> np.ndarray:
        return self.table.read([name], rows.start, rows.stop)[name]


@dataclass(frozen=True)
class MatchCounts(Sums):
    """The outcome of a match.

    matched: rows of the result whose id is in the truth table.
    scored: those among them that have a valid redshift there.
    truth_used: rows of the truth table whose id is in the result.
    """

    matched: int
    scored: int
    truth_used: int


def match(
    result: Result, truth: Truth, scratch: Path, executor: Executor
) -> tuple[Redshifts, MatchCounts]:
    """Match a result with the truth: row for row if their ids agree, or else by a join."""
    if truth.table.n_rows == result.n_rows:
        seconds = block_seconds(result.shards, READING_SECONDS)
        counts = executor.sum(_compare, (result, truth), result.shards, "Comparing ids", seconds)
        if counts.matched == result.n_rows:
            return truth, counts
    if truth.id is None:
        raise InputError(f"{truth.name} has no column that looks like an id. Name it with --id.")
    scratch.mkdir(exist_ok=True)
    join = _Join(result, truth, scratch, BUCKET_ROWS)
    executor.map(_partition, join, [*join.blocks("result"), *join.blocks("truth")], "Sorting ids")
    return join, executor.sum(_join_bucket, join, range(join.n_buckets), "Matching ids")


def _compare(shared: tuple[Result, Truth], rows: slice) -> MatchCounts:
    result, truth = shared
    is_aligned = keys.are_same(result.ids(rows), truth.ids(rows))
    n_matched = rows.stop - rows.start if is_aligned else 0
    return MatchCounts(n_matched, int(np.isfinite(truth.redshifts(rows)).sum()), n_matched)


_Block = tuple[str, slice]  # "result" or "truth", and some of its rows


@dataclass(frozen=True)
class _Join:
    """The scratch files of a join, each of which holds one column.

    `_partition` writes each block of either table, sorted by bucket. `_join_bucket` then writes
    each bucket's matches, sorted by their row in the result.
    """

    result: Result
    truth: Truth
    scratch: Path
    bucket_rows: int

    @property
    def n_buckets(self) -> int:
        return math.ceil(max(self.result.n_rows, self.truth.table.n_rows) / self.bucket_rows)

    @property
    def key_dtype(self) -> np.dtype:
        return keys.key_dtype(self.result.ids(slice(0, 0)).dtype, self.truth.ids(slice(0, 0)).dtype)

    def blocks(self, side: str) -> list[_Block]:
        n_rows = self.result.n_rows if side == "result" else self.truth.table.n_rows
        return [(side, rows) for rows in row_blocks(n_rows, self.bucket_rows)]

    def save(self, name: str, **columns: np.ndarray) -> None:
        for column, values in columns.items():
            # A task may run twice, while another has the first one's file mapped.
            with (
                whole_file(self.scratch / f"{name}-{column}.npy") as partial,
                partial.open("wb") as file,
            ):
                np.save(file, values)

    def select(self, name: str, by: str, low: int, high: int, *columns: str) -> list[np.ndarray]:
        """Read only the rows whose sorted column `by` lies in [low, high)."""
        order, *others = (
            np.load(self.scratch / f"{name}-{column}.npy", "r") for column in (by, *columns)
        )
        rows = slice(*np.searchsorted(order, [low, high]))
        return [np.array(values[rows]) for values in others]

    def bucket(self, side: str, number: int) -> list[np.ndarray]:
        """Return a bucket's keys, and their row numbers in the result or redshifts in the truth."""
        parts = [
            self.select(f"{side}{rows.start}", "bucket", number, number + 1, "key", "value")
            for _, rows in self.blocks(side)
        ]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def redshifts(self, rows: slice) -> np.ndarray:
        redshift = np.full(rows.stop - rows.start, np.nan)
        for number in range(self.n_buckets):
            at, values = self.select(f"joined{number}", "row", rows.start, rows.stop, "row", "z")
            redshift[at - rows.start] = values
        return redshift


def _partition(join: _Join, block: _Block) -> None:
    side, rows = block
    if side == "result":
        ids, values = join.result.ids(rows), np.arange(rows.start, rows.stop)
    else:
        ids, values = join.truth.ids(rows), join.truth.redshifts(rows)
    key, valid = keys.as_keys(ids, join.key_dtype)
    key, values = key[valid], values[valid]
    bucket = keys.buckets_of(key, join.n_buckets)
    order = np.argsort(bucket, kind="stable")
    join.save(f"{side}{rows.start}", bucket=bucket[order], key=key[order], value=values[order])


def _join_bucket(join: _Join, number: int) -> MatchCounts:
    wanted, row = join.bucket("result", number)
    known, redshift = join.bucket("truth", number)
    order = np.lexsort((redshift, known))  # NaN comes last among a repeated id's redshifts
    known, redshift = known[order], redshift[order]
    # Each wanted id occupies known[first:stop], which is empty if the truth lacks it.
    first = np.searchsorted(known, wanted, "left")
    stop = np.searchsorted(known, wanted, "right")
    is_matched = stop > first
    row, first, stop = row[is_matched], first[is_matched], stop[is_matched]

    lowest, highest = redshift[first], redshift[stop - 1]
    if len(differing := first[(lowest != highest) & np.isfinite(lowest)]):
        raise _ambiguous(known[differing[0]], f"{join.truth.name}, with different redshifts")
    if len(shared := np.flatnonzero(np.bincount(first) > 1)):
        raise _ambiguous(known[shared[0]], join.result.name)
    # The rows are still in order, as `select` needs, since every sort was stable.
    join.save(f"joined{number}", row=row, z=lowest)
    return MatchCounts(len(row), int(np.isfinite(lowest).sum()), int((stop - first).sum()))


def _ambiguous(key: np.generic, where: str) -> InputError:
    shown = key.decode() if isinstance(key, bytes) else key
    return InputError(
        f"The id {shown} is repeated in {where}, so the match is ambiguous. Remove the repeats, "
        "or give a truth table with the same rows as the result, in the same order."
    )
