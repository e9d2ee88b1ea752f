"""The evidence behind the densities: where they are tested, and where they fail.

A fit weighs it once. The model's flags (`flagging`) and the verdict's counts (`counting.py`) both
follow from that one record, so they cannot disagree. There are three steps.

1. The densities are tested in ranges of β̂ and of magnitude. A range that fails is disowned.
2. The rest are tested together. They too are disowned if they fail, or if the tests cannot speak
   for them: the training set has an obstacle, too few were tested, or the weights do not balance.
3. Otherwise their true KS distance is bounded. With the distance D that was seen, the effective
   number n of tested galaxies, the certainty c of their labels, and the distortions d_k that the
   findings say the tests cannot see,

       bound² = [(D + BOUND_SIGMAS × 0.5 / √n) / c]² + (Σ d_k)².

An imputed redshift leans towards the densities that imputed it, and shows only the part c of a
flaw. So it can condemn densities, but never counts as testing them. 0.5 / √n is the largest
standard error of a cumulative distribution.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from cdesb_dask.diagnostics import Evaluation, Group, weight_health
from cdesb_dask.diagnostics.groups import flaws, pit_tests
from cdesb_dask.diagnostics.sums import bin_index, bin_members, effective_size
from cdesb_dask.numerics.risk import weight_shares
from cdesb_dask.record import GroundsRecord, LabelsRecord, RangesRecord
from cdesb_dask.training.procedure import TrainedModel
from cdesb_dask.verdict import thresholds
from cdesb_dask.verdict.counting import Cells, all_edges
from cdesb_dask.weights.domain import Domain

_BALANCE_ROWS = 20_000  # of the labeled galaxies; bounds the time
_EVERYWHERE = np.array([[-np.inf, np.inf]])


def grounds_of_fit(trained: TrainedModel, labels: LabelsRecord, has_survey: bool) -> GroundsRecord:
    """Weigh the held-out galaxies of a fit, and the findings on its training set."""
    held_out, pit, model = trained.held_out, trained.pit, trained.model
    first = trained.imputed.imputations[0]
    positions = trained.imputed.labels.positions(held_out.rows)
    is_exact = trained.imputed.labels.exact[positions]
    magnitude = model.features.reference_magnitude(first.photometry)
    magnitude = magnitude[np.searchsorted(first.members, positions)]
    weight = held_out.weight.astype(np.float32)  # as a result has it
    shares = weight_shares(held_out.weight)

    # Within a range of β̂ all galaxies count equally. Within one of magnitude, by β̂.
    cells = Cells.of(weight, magnitude, importance=weight)
    by_weight = tested_ranges(pit, weight, cells.weight_edges, np.ones(len(pit)), is_exact)
    by_magnitude = tested_ranges(pit, magnitude, cells.magnitude_edges, shares, is_exact)
    is_rest = model.domain.covers(held_out.x, weight)
    is_rest &= ~_in_failing(weight, by_weight) & ~_in_failing(magnitude, by_magnitude)

    size, distance, outside, rest_flaws = 0.0, 1.0, 0.0, []
    if weight[is_rest].any():
        uniformity, tails = pit_tests(pit[is_rest], shares[is_rest])
        size = effective_size(shares[is_rest])
        distance, outside = uniformity.ks.statistic, tails.outside.statistic
        rest_flaws = flaws(uniformity, tails, thresholds.TEST_FAMILIES)

    certainty = labels["certainty"]
    unbalanced = _unbalanced_features(trained) if has_survey else []
    doubts = {
        "fails_together": bool(rest_flaws),
        "flawed_labels": any(finding["obstacle"] for finding in labels["findings"]),
        "too_few": certainty * size < thresholds.FEWEST_TESTED,
        "unbalanced": bool(unbalanced),
    }
    distortions = [finding["distortion"] for finding in labels["findings"]]
    seen = (distance + chance_margin(size)) / max(certainty, 0.01)
    return {
        "by_weight": by_weight,
        "by_magnitude": by_magnitude,
        "overall_flaws": flaws(*pit_tests(pit, shares), thresholds.TEST_FAMILIES),
        "size": certainty * size,
        "distance": distance,
        "outside": outside,
        "bound": min(float(np.hypot(seen, sum(distortions))), 1.0),
        "unbalanced": unbalanced,
        "disowned": next((doubt for doubt, applies in doubts.items() if applies), ""),
    }


def grounds_of_truth(
    overall: Evaluation, by_weight: Sequence[Group], by_magnitude: Sequence[Group], cells: Cells
) -> GroundsRecord:
    """Weigh a result's own true redshifts. They leave nothing unseen, and nothing to chance."""

    def ranges(groups: Sequence[Group], edges: np.ndarray) -> RangesRecord:
        by_low = {group.low: group for group in groups}
        in_order = [by_low.get(low) for low in edges[:-1]]
        enough = thresholds.ENOUGH_TESTED
        return {
            "edges": edges[1:-1].tolist(),
            "fails": [bool(group and group.fails) for group in in_order],
            "tested": [float(not group or group.evaluation.count >= enough) for group in in_order],
        }

    overall_flaws = flaws(overall.uniformity, overall.tails, thresholds.TEST_FAMILIES)
    doubts = {
        "fails_together": bool(overall_flaws),
        "too_few": overall.count < thresholds.FEWEST_TESTED,
    }
    return {
        "by_weight": ranges(by_weight, cells.weight_edges),
        "by_magnitude": ranges(by_magnitude, cells.magnitude_edges),
        "overall_flaws": overall_flaws,
        "size": overall.effective_size,
        "distance": overall.uniformity.ks.statistic,
        "outside": overall.tails.outside.statistic,
        "bound": overall.uniformity.ks.statistic,
        "unbalanced": [],
        "disowned": next((doubt for doubt, applies in doubts.items() if applies), ""),
    }


def flagging(domain: Domain, grounds: GroundsRecord) -> Domain:
    """Return the domain that flags the galaxies which these grounds disown."""
    failing = _EVERYWHERE if grounds["disowned"] else failing_ranges(grounds["by_weight"])
    magnitudes = failing_ranges(grounds["by_magnitude"])
    return replace(domain, failing=failing, failing_magnitudes=magnitudes)


def chance_margin(size: float) -> float:
    """Return by how much the KS distance of so many galaxies may fall short of the true one."""
    return thresholds.BOUND_SIGMAS * 0.5 / max(size, 1) ** 0.5


def tested_ranges(
    pit: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    weights: np.ndarray,
    is_exact: np.ndarray,
) -> RangesRecord:
    """Test (n,) galaxies between `edges` of their `values`, which run from -inf to inf."""
    fails, tested = [], []
    for rows in bin_members(values, edges):
        if not rows.any():
            fails.append(False)
            tested.append(0.0)
            continue
        fails.append(bool(flaws(*pit_tests(pit[rows], weights[rows]), len(edges) - 1)))
        exact = weights[rows & is_exact]
        is_enough = effective_size(exact) >= thresholds.ENOUGH_TESTED
        tested.append(float(exact.sum() / weights[rows].sum()) if is_enough else 0.0)
    return {"edges": edges[1:-1].tolist(), "fails": fails, "tested": tested}


def failing_ranges(ranges: RangesRecord) -> np.ndarray:
    """Return the (k, 2) ranges [low, high) that fail, joined where they touch."""
    joined: list[list[float]] = []
    for low, high in compress(pairwise(all_edges(ranges)), ranges["fails"]):
        if joined and joined[-1][1] == low:
            joined[-1][1] = high
        else:
            joined.append([low, high])
    return np.reshape(joined, (-1, 2))


def _in_failing(values: np.ndarray, ranges: RangesRecord) -> np.ndarray:
    return np.isin(bin_index(values, all_edges(ranges)), np.flatnonzero(ranges["fails"]))


def _unbalanced_features(trained: TrainedModel) -> list[str]:
    """Return the features in which the weighted labeled galaxies differ from the covered survey."""
    labeled, survey = trained.labeled[:_BALANCE_ROWS], trained.covered_survey
    if not (len(survey) and labeled.weight.any()):
        return []
    names = trained.model.features.names
    columns = slice(len(names))
    health = weight_health(labeled.x[:, columns], survey.x[:, columns], labeled.weight, names=names)
    # The critical value of the two-sample Kolmogorov-Smirnov test.
    chance = thresholds.KS_CRITICAL_VALUE * (1 / health.effective_size + 1 / len(survey)) ** 0.5
    return [
        feature.name
        for feature in health.features
        if feature.after.ks_distance > thresholds.TOLERATED_IMBALANCE + chance
    ]
