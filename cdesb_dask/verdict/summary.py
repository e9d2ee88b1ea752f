"""The types of `summary.json`, which holds a verdict and all the evidence for it.

The *evidence* is put together once, in `jobs/assessment/`. `with_verdict`, in `statement.py`, turns
it into JSON values and adds the verdict, which makes it a *summary*. Nothing changes it after that.
In JSON, whatever is unknown or unbounded is None.
"""

import dataclasses
import math
from typing import Any, Literal, TypedDict

import numpy as np

from cdesb_dask.diagnostics.nz import BinSummary, Numbers
from cdesb_dask.record import FindingRecord, FitRecord, GroundsRecord
from cdesb_dask.tomography.summary import NzSummary

_CURVE_DIGITS = 7  # all that float32 holds; more would only lengthen the file


# ---- The tests. Each mirrors a dataclass of `diagnostics/`, which explains its fields. -----------


class SignificanceSummary(TypedDict):
    statistic: float
    p_value: float


class UniformitySummary(TypedDict):
    ks: SignificanceSummary
    cvm: SignificanceSummary
    ad: SignificanceSummary


class RateSummary(SignificanceSummary):
    least: float


class TailsSummary(TypedDict):
    outside: RateSummary
    extreme: RateSummary


class AccuracySummary(TypedDict):
    cde_loss: float
    cde_loss_se: float
    crps: float
    crps_se: float
    bias: float
    nmad: float
    outliers: float


class CurveTest(TypedDict):
    chi_square: SignificanceSummary


class CurveSummary(CurveTest):
    nominal: Numbers
    observed: Numbers
    error: Numbers


class _Tests(TypedDict):
    count: int
    effective_size: float
    accuracy: AccuracySummary
    uniformity: UniformitySummary
    tails: TailsSummary
    fails: bool


class OverallTests(_Tests):
    """The tests of all tested galaxies together."""

    qq: CurveSummary
    interval_coverage: CurveSummary
    hpd_coverage: CurveSummary


class GroupTests(_Tests):
    """The tests of one range [low, high) of β̂ or of magnitude, without the curves themselves."""

    low: float | None
    high: float | None
    median: float  # of β̂ or the magnitude, among the tested galaxies
    catalog_share: float
    qq: CurveTest
    interval_coverage: CurveTest
    hpd_coverage: CurveTest


class Diagnostics(TypedDict):
    unweighted: OverallTests
    by_weight: list[GroupTests]
    by_magnitude: list[GroupTests]


class RunDiagnostics(Diagnostics):
    weighted: OverallTests | None  # None if every tested galaxy has a weight of 0


class ImbalanceSummary(TypedDict):
    mean_difference: float | None
    ks_distance: float | None


class FeatureBalanceSummary(TypedDict):
    name: str
    before: ImbalanceSummary
    after: ImbalanceSummary


class WeightHealthSummary(TypedDict):
    count: int
    effective_size: float
    mean: float  # before scaling
    mean_se: float
    features: list[FeatureBalanceSummary]
    scale: float  # the factor that brought the mean to 1


class CatalogCounts(TypedDict):
    """Each of `rows` galaxies, counted once: under `holds` if it passes, or under a doubt."""

    rows: int
    holds: int
    tested: int  # of those that pass, on exact redshifts in their own ranges
    doubts: dict[str, int]


# ---- The numbers of the figures ------------------------------------------------------------------


class Histogram(TypedDict):
    edges: Numbers
    counts: Numbers


class BootstrapSummary(TypedDict):
    """The standard deviations of the test galaxies' PIT over `replicates` refits."""

    replicates: int
    mean: float
    weighted_mean: float | None
    histogram: Histogram


class ComparisonPlot(TypedDict):
    edges: Numbers
    mass: Numbers  # (bins of true redshift, bins of the density's mode)


class ExamplePlot(TypedDict):
    row: int
    redshift: float
    magnitude: float | None
    pdf: Numbers


class ShiftPlot(TypedDict):
    """One feature's density among labeled, weighted labeled and unlabeled galaxies."""

    name: str
    edges: Numbers
    labeled: Numbers
    weighted: Numbers
    unlabeled: Numbers


class WeightsPlot(TypedDict):
    """The numbers of labeled and of unlabeled galaxies in bins of β̂."""

    edges: Numbers
    labeled: Numbers
    unlabeled: Numbers


class Plots(TypedDict):
    comparison: ComparisonPlot
    examples: list[ExamplePlot]


class RunPlots(Plots):
    shift: list[ShiftPlot]
    weights: WeightsPlot


# ---- The evidence --------------------------------------------------------------------------------


class RunEvidence(FitRecord):
    """The record of a fit, and the tests of its held-out labeled galaxies."""

    kind: Literal["run"]
    flags: dict[str, int]  # the number of the catalogue's rows with each flag
    catalog: CatalogCounts
    diagnostics: RunDiagnostics
    weight_health: WeightHealthSummary
    bootstrap: BootstrapSummary | None
    plots: RunPlots
    nz: NzSummary


class TrueNzSummary(TypedDict):
    """The stacked N(z) beside the true one, which is under `spectroscopic`."""

    z: Numbers
    whole: BinSummary
    bins: list[BinSummary]


class TruthScores(AccuracySummary):
    """The scores and tests of a result against true redshifts."""

    pit_ks: float
    exact: bool  # False if the tests were made from histograms
    missing_densities: int
    used_in_fit: int  # scored galaxies that served training or tuning
    grounds: GroundsRecord
    catalog: CatalogCounts
    diagnostics: Diagnostics
    nz: TrueNzSummary
    plots: Plots


class InputName(TypedDict):
    name: str


class MatchSummary(TypedDict):
    """How the rows of a result and of a table of true redshifts were matched by id."""

    result_rows: int
    truth_rows: int
    scored: int
    invalid_redshift: int
    unmatched_result: int
    unmatched_truth: int


class AssessmentEvidence(TruthScores):
    kind: Literal["assessment"]
    version: str
    inputs: dict[str, InputName]  # "result" and "truth"
    match: MatchSummary


Evidence = RunEvidence | AssessmentEvidence


# ---- The verdict ---------------------------------------------------------------------------------

Level = Literal["holds", "partly", "fails", "untested"]


class Doubt(TypedDict):
    """Galaxies that do not pass for one reason, and what to do about them."""

    name: str
    count: int
    share: float
    reason: str
    advice: str


class EvidenceShares(TypedDict):
    """The shares of the catalogue, by what stands behind their densities."""

    tested: float  # exact redshifts of enough galaxies like them
    inferred: float  # imputed redshifts, templates, or only the test of all galaxies together
    failing: float
    untested: float  # nothing


class Verdict(TypedDict):
    level: Level
    share: float  # of the catalogue that passes
    evidence: EvidenceShares
    headline: str  # what may be relied on
    limits: str  # what may not
    next_step: str  # the one thing to do
    findings: list[str]  # what the tests showed
    doubts: list[Doubt]
    cautions: list[str]
    assumptions: list[str]


class RunSummary(RunEvidence):
    verdict: Verdict


class AssessmentSummary(AssessmentEvidence):
    verdict: Verdict


Summary = RunSummary | AssessmentSummary


# ---- Reading either kind of evidence -------------------------------------------------------------


def is_weighted(evidence: Evidence) -> bool:
    return evidence["kind"] == "run" and evidence["weights"]["chosen"] != "uniform"


def is_self_test(evidence: Evidence) -> bool:
    """Whether the catalogue that was counted is the labeled one itself."""
    if evidence["kind"] != "run":
        return False
    inputs, settings = evidence["inputs"], evidence["settings"]
    is_one_table = inputs["labeled"]["fingerprint"] == inputs["unlabeled"]["fingerprint"]
    # With estimated weights or a cut, the table may hold the spectra and the survey side by side.
    has_no_survey = settings["no_shift"] or settings["weight_column"]
    return bool(is_one_table and has_no_survey and not settings.get("unlabeled_where"))


def overall(evidence: Evidence) -> OverallTests:
    """Return the tests that speak for the whole catalogue."""
    if evidence["kind"] == "run" and (weighted := evidence["diagnostics"]["weighted"]):
        return weighted
    return evidence["diagnostics"]["unweighted"]


def label_findings(evidence: Evidence) -> list[FindingRecord]:
    """Return what a run learnt of its training set. An assessment knows nothing of that."""
    if evidence["kind"] == "run" and "labels" in evidence:
        return evidence["labels"]["findings"]
    return []


def obstacle_findings(evidence: Evidence) -> list[FindingRecord]:
    """Return the findings of flaws that were seen and not corrected."""
    return [finding for finding in label_findings(evidence) if finding["obstacle"]]


def magnitude_name(evidence: Evidence) -> str:
    return evidence["features"][0] if evidence["kind"] == "run" else "magnitude"


def plain(value: Any) -> Any:
    """Return a copy in which dataclasses, arrays and NumPy's numbers are strict JSON values."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f":
        value = [float(f"{number:.{_CURVE_DIGITS}g}") for number in value.tolist()]
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
