"""Read a result of any size beside its true redshifts, and score it shard by shard."""

import functools
import math
import operator
from collections.abc import Sequence

import numpy as np

from cdesb_dask.diagnostics import score_galaxies
from cdesb_dask.jobs.assessment.matching import Redshifts
from cdesb_dask.numerics.executor import READING_SECONDS, Executor, block_seconds, row_blocks
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.verdict.evidence.scores import Scored, examples, repair
from cdesb_dask.verdict.evidence.truth import Bins, Sample, Totals, TruthSums, TruthTests
from cdesb_dask.verdict.summary import TruthScores

EXACT_ROWS = 2_000_000  # up to this many, every galaxy's scores come back to the client
_SAMPLE_ROWS = 100_000  # from which the edges of groups and the examples are chosen
# A task's histograms take 10 MB, so a task covers several shards.
_TASK_ROWS = 250_000
_MAX_TASKS = 256

_Shared = tuple[Result, Redshifts, Bins]


def summarize_scores(
    result: Result,
    truth: Redshifts,
    n_scored: int,
    z_bins: Sequence[float] | None,
    executor: Executor,
) -> TruthScores:
    """Score and test the `n_scored` rows of a result that have a true redshift."""
    rate = _SAMPLE_ROWS / n_scored
    shards = result.shards
    seconds = block_seconds(shards, READING_SECONDS)
    parts = executor.map(_sample, (result, truth, rate), shards, "Sampling matched rows", seconds)
    sample = Sample(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    bins = Bins.of(sample, result.z, z_bins)

    if n_scored <= EXACT_ROWS:
        tests = _test_exactly((result, truth, bins), executor)
    else:
        tests = _test_from_sums((result, truth, bins), executor)
    equal = np.ones(len(sample.rows))
    shown = examples(result.pdf, sample.rows, sample.redshift, sample.magnitude, equal)
    return tests.describe(bins, sample, shown)


def _test_exactly(shared: _Shared, executor: Executor) -> TruthTests:
    result, _, bins = shared
    blocks, totals = zip(*executor.map(_score, shared, result.shards, "Scoring"), strict=True)
    scored = Scored.concatenate(blocks)
    del blocks  # so that the scores are not in memory twice during the tests
    return TruthTests.of(scored, functools.reduce(operator.add, totals), bins.cells)


def _test_from_sums(shared: _Shared, executor: Executor) -> TruthTests:
    result, _, _ = shared
    shards = result.shards
    per_task = max(math.ceil(_TASK_ROWS / result.shard_rows), math.ceil(len(shards) / _MAX_TASKS))
    tasks = [shards[block] for block in row_blocks(len(shards), per_task)]
    return executor.sum(_sum_scores, shared, tasks, "Scoring").tests()


def _sample(shared: tuple[Result, Redshifts, float], shard: slice) -> list[np.ndarray]:
    """Return the columns of a `Sample`, for a random share of a shard's matched rows."""
    result, truth, rate = shared
    rows = np.arange(shard.start, shard.stop)
    redshift = truth.redshifts(shard)
    drawn = np.isfinite(redshift) & (row_uniform(0, "assess", rows) < rate)
    columns = (result.column(name, shard) for name in ("weight", "magnitude", "z_mean"))
    return [values[drawn] for values in (rows, redshift, *columns)]


def _score(shared: _Shared, shard: slice) -> tuple[Scored, Totals]:
    result, truth, bins = shared
    redshift = truth.redshifts(shard)
    known = np.isfinite(redshift)
    rows = shard.start + np.flatnonzero(known)
    weight, magnitude, flag, split = (
        result.column(name, shard)[known] for name in ("weight", "magnitude", "flag", "split")
    )
    pdf = result.pdf(shard if known.all() else rows)
    n_missing = repair(pdf)
    scored = Scored(score_galaxies(pdf, result.z, redshift[known]), rows, weight, magnitude)
    return scored, Totals.of(bins, scored, pdf, flag, split, n_missing)


def _sum_scores(shared: _Shared, shards: list[slice]) -> TruthSums:
    _, _, bins = shared
    sums = (TruthSums.of(*_score(shared, shard), bins.cells) for shard in shards)
    return functools.reduce(operator.add, sums)
