"""Assess: claim the output, match a result with the truth, score it, and report."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from cdesb_dask.catalogs.columns import choose_truth_columns, id_warnings
from cdesb_dask.catalogs.tables import Source, Table
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.assessment.against_truth import summarize_scores
from cdesb_dask.jobs.assessment.matching import MatchCounts, Truth, match
from cdesb_dask.jobs.ingest import staged
from cdesb_dask.jobs.job import Job
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.options.columns import ColumnSettings
from cdesb_dask.stores.catalogs import check_rows, remembered_columns
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.verdict.summary import AssessmentEvidence, MatchSummary
from cdesb_dask.version import __version__

_ENTRIES = ("summary.json", "report.html")
_INSPECTED_IDS = 1000
log = logging.getLogger("cdesb")


def assess(
    job: Job,
    result: Result,
    source: Source,
    out: Path,
    report: Callable[[Path, AssessmentEvidence, Executor], None],
) -> None:
    """Score a result, and have `report` write what was found into `out`."""
    if not result.has_pdf:
        raise InputError(
            f"{result.name} holds no densities to score. Predict again without --storage summaries."
        )
    truth = _truth(job.open(source), job.columns)
    inputs = [*result.paths, *truth.table.paths]
    # Nothing is kept from an interrupted attempt, so any assessment may take its folder over.
    with job.claim(out, "report", "assess", inputs, _ENTRIES) as (output, job):
        executor = job.executor
        names = [name for name in dict.fromkeys([truth.id, truth.redshift]) if name]
        table = staged(truth.table, names, output.work / "truth.zarr", None, executor)
        truth = replace(truth, table=table, z_max=float(result.z[-1]))
        redshifts, counts = match(result, truth, output.work / "join", executor)
        check_rows(table)
        matched = _describe_match(counts, result, truth)
        evidence: AssessmentEvidence = {
            "kind": "assessment",
            "version": __version__,
            "inputs": {"result": {"name": result.name}, "truth": {"name": truth.name}},
            "match": matched,
            **summarize_scores(result, redshifts, counts.scored, job.nz.z_bins, executor),
        }
        output.begin(_ENTRIES)
        report(output.path, evidence, executor)
        output.finish()


def _truth(table: Table, options: ColumnSettings) -> Truth:
    if stored := remembered_columns(table):
        options = ColumnSettings(
            id=options.id or stored.id, redshift=options.redshift or stored.redshift
        )
    id_column, redshift = choose_truth_columns(table, options)
    shown = table.name, f"{table.n_rows:,}", id_column or "the row number", redshift
    log.info("%s: %s rows\n  id: %s\n  redshift: %s", *shown)
    return Truth(table.name, table, id_column, redshift)


def _describe_match(counts: MatchCounts, result: Result, truth: Truth) -> MatchSummary:
    """Warn of the rows that cannot be scored, and refuse to go on if none can."""
    if not counts.matched:
        result_ids = result.ids(slice(0, min(result.n_rows, _INSPECTED_IDS)))
        truth_ids = truth.ids(slice(0, min(truth.table.n_rows, _INSPECTED_IDS)))
        causes = [*id_warnings(result_ids), *id_warnings(truth_ids)]
        advice = causes[0] if causes else "Name the right column with --id."
        raise InputError(
            f"No id in '{truth.id}' of {truth.name}, such as {truth_ids[0]}, is among those of "
            f"{result.name}, such as {result_ids[0]}. {advice}"
        )
    if not counts.scored:
        raise InputError(
            f"No matched galaxy has a valid redshift in '{truth.redshift}' of {truth.name}. "
            "Name the right column with --redshift."
        )
    described: MatchSummary = {
        "result_rows": result.n_rows,
        "truth_rows": truth.table.n_rows,
        "scored": counts.scored,
        "invalid_redshift": counts.matched - counts.scored,
        "unmatched_result": result.n_rows - counts.matched,
        "unmatched_truth": truth.table.n_rows - counts.truth_used,
    }
    for count, problem in (
        (described["unmatched_result"], f"rows of the result are not in {truth.name}"),
        (described["unmatched_truth"], f"rows of {truth.name} are not in the result"),
        (described["invalid_redshift"], "matched rows have no valid redshift"),
    ):
        if count:
            log.warning("%s %s.", f"{count:,}", problem)
    return described
