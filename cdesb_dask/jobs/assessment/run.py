"""Put together the evidence for the verdict on a model and the catalogue that it was fitted for.

A run reads it from its stores. A fit alone has none, so it predicts both catalogues, and keeps
only the sums. Both go through `_evidence`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cdesb_dask.diagnostics import score_galaxies
from cdesb_dask.diagnostics.sums import Sums
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.jobs.nz.plan import NzPlan, Stacker
from cdesb_dask.jobs.predict import ModelPredictor, ResultPlan
from cdesb_dask.numerics.executor import READING_SECONDS, Executor, block_seconds
from cdesb_dask.numerics.flags import Split, flag_counts
from cdesb_dask.options.settings import NzSettings
from cdesb_dask.stores.models import WholeModel
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.result_rows import Piece
from cdesb_dask.tomography.bins import BinSums
from cdesb_dask.tomography.summary import NzSummary
from cdesb_dask.verdict.counting import Cells, count_passing, matched_share
from cdesb_dask.verdict.evidence import shift
from cdesb_dask.verdict.evidence.held_out import (
    CatalogSums,
    HeldOutTests,
    describe_bootstrap,
    usable_weights,
)
from cdesb_dask.verdict.evidence.scores import Scored, comparison, comparison_edges, examples
from cdesb_dask.verdict.summary import RunEvidence

Pieces = Callable[[slice], Iterator[Piece]]  # yields a range of a result's rows

_COUNTED = ("flag", "weight", "magnitude", "template_share")


def summarize_run(
    model: WholeModel,
    labeled: ResultReader,
    catalog: ResultReader,
    nz: NzSummary,
    executor: Executor,
) -> RunEvidence:
    """Return the evidence of a run, from the results of its two catalogues."""
    shared = catalog, Cells.of_grounds(model.record["grounds"])

    def count() -> tuple[CatalogSums, NzSummary]:
        seconds = block_seconds(catalog.shards, READING_SECONDS)
        return executor.sum(_count, shared, catalog.shards, "Counting galaxies", seconds), nz

    pieces = partial(labeled.pieces, names=("split", "label", "weight", "magnitude"))
    return _evidence(model, pieces, labeled.shards, count, executor)


def summarize_fit(
    model: WholeModel, labeled: ResultPlan, unlabeled: Catalog, executor: Executor
) -> RunEvidence:
    """Return the evidence that a run would have, with its default tomographic bins."""
    weight = None
    if labeled.catalog.table is unlabeled.table:  # only with its weights does it stand for a survey
        weight = model.settings["weight_column"]
        unlabeled = unlabeled.keeping(weight) if weight else unlabeled
    catalog = ResultPlan(ModelPredictor(model.model), model.model.z, unlabeled, "full")
    nz_plan = NzPlan.of(model, NzSettings(galaxy_weight=weight), catalog.kept)
    shared = catalog, Cells.of_grounds(model.record["grounds"]), nz_plan.stacker

    def count() -> tuple[CatalogSums, NzSummary]:
        chunks = unlabeled.chunks
        seconds = block_seconds(chunks, model.model.row_seconds)
        sums = executor.sum(_predict_and_count, shared, chunks, "Counting galaxies", seconds)
        return sums.counts, nz_plan.estimate(sums.bins).summary

    return _evidence(model, labeled.pieces, labeled.catalog.chunks, count, executor)


def _evidence(
    model: WholeModel,
    labeled: Pieces,
    labeled_shards: list[slice],
    count_catalog: Callable[[], tuple[CatalogSums, NzSummary]],
    executor: Executor,
) -> RunEvidence:
    """Test the held-out labeled galaxies, and count the catalogue's galaxies that pass."""
    record, samples, z = model.record, model.samples, model.model.z
    shared = labeled, z, record["cross_fitted"]
    shards = executor.map(_score, shared, labeled_shards, "Scoring test galaxies")
    scored, weights_by_piece, splits = zip(
        *(piece for shard in shards for piece in shard), strict=True
    )
    held_out = Scored.concatenate(scored)
    labeled_weights = np.concatenate(weights_by_piece)
    fitted_weights = labeled_weights[np.concatenate(splits) != Split.UNUSED]

    grounds = record["grounds"]
    # The workers count the catalogue while this process runs the tests.
    jobs: list[Callable[[], Any]] = [
        count_catalog,
        partial(HeldOutTests.of, held_out, Cells.of_grounds(grounds)),
    ]
    (counts, nz), tests = executor.together(jobs)

    def labeled_pdf(rows: np.ndarray) -> np.ndarray:
        return np.vstack([next(labeled(slice(row, row + 1)))["pdf"] for row in rows.tolist()])

    weight_scale = model.model.weight_scale
    health = shift.describe_weights(samples, record["features"], fitted_weights, weight_scale)
    weights = usable_weights(held_out)
    return {
        **record,
        "kind": "run",
        "flags": flag_counts(counts.by_flag),
        "catalog": count_passing(
            counts.in_cells, grounds, counts.on_templates, matched_share(health)
        ),
        "diagnostics": tests.describe(held_out, grounds, counts.in_cells),
        "weight_health": health,
        "bootstrap": describe_bootstrap(samples, labeled_weights),
        "plots": {
            "shift": shift.feature_histograms(samples, record["features"]),
            "weights": shift.weight_histograms(fitted_weights, counts.by_weight),
            "comparison": {
                "edges": comparison_edges(z),
                "mass": comparison(held_out.scores, z, weights),
            },
            "examples": examples(
                labeled_pdf, held_out.rows, held_out.scores.redshift, held_out.magnitude, weights
            ),
        },
        "nz": nz,
    }


def _score(
    shared: tuple[Pieces, np.ndarray, bool], shard: slice
) -> list[tuple[Scored, np.ndarray, np.ndarray]]:
    """Score the rows whose densities come from a model that was not trained on them.

    Return those scores for each piece of the shard, with the weight and the split of all its rows.
    """
    labeled, z, cross_fitted = shared
    start, pieces = shard.start, []
    for piece in labeled(shard):
        split = piece["split"]
        is_held_out = split != Split.UNUSED if cross_fitted else split == Split.TEST
        pdf, redshift, weight, magnitude = (
            piece[name][is_held_out] for name in ("pdf", "label", "weight", "magnitude")
        )
        rows = start + np.flatnonzero(is_held_out)
        scored = Scored(score_galaxies(pdf, z, redshift), rows, weight, magnitude)
        pieces.append((scored, piece["weight"], split))
        start += len(split)
    return pieces


def _count(shared: tuple[ResultReader, Cells], shard: slice) -> CatalogSums:
    catalog, cells = shared
    return CatalogSums.of(cells, *(catalog.column(name, shard) for name in _COUNTED))


@dataclass(frozen=True)
class _CountsAndBins(Sums):
    counts: CatalogSums
    bins: BinSums


def _predict_and_count(shared: tuple[ResultPlan, Cells, Stacker], rows: slice) -> _CountsAndBins:
    catalog, cells, stacker = shared
    first, *rest = (
        _CountsAndBins(
            CatalogSums.of(cells, *(piece[name] for name in _COUNTED)), stacker.of_piece(piece)[1]
        )
        for piece in catalog.pieces(rows)
    )
    return sum(rest, first)
