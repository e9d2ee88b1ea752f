"""Every test again within ranges of β̂, of magnitude or of any other value, and which ones fail."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cdesb_dask.diagnostics import inputs
from cdesb_dask.diagnostics.evaluation import Evaluation, ScoreSums, evaluate
from cdesb_dask.diagnostics.galaxies import GalaxyScores
from cdesb_dask.diagnostics.sums import bin_members
from cdesb_dask.diagnostics.uniformity import Uniformity, uniformity_tests

SMALLEST_GROUP = 50
GROUP_SHARE = 0.05

FALSE_ALARM_RATE = 0.05
# The KS distance of Gaussians that are a fifth too narrow, or off by an eighth of their width.
TOLERATED_DISTANCE = 0.05


@dataclass(frozen=True)
class Group:
    """The galaxies whose value lies in [low, high).

    fails: whether their calibration is off both significantly, given how many groups were
        tested, and by enough to matter.
    """

    low: float
    high: float
    evaluation: Evaluation
    fails: bool


def evaluate_groups(
    scores: GalaxyScores,
    values: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    edges: ArrayLike | None = None,
    seed: int = 0,
) -> list[Group]:
    """Evaluate galaxies in bins of their (n,) values, such as magnitudes.

    The `edges` are chosen from the values unless given. Galaxies with no finite value and bins
    with no weight are left out.
    """
    values = inputs.as_column(values, "values", len(scores), finite=False)
    weights = inputs.as_weights(weights, len(scores))
    edges = group_edges(values, weights) if edges is None else inputs.as_edges(edges)
    evaluations = [
        evaluate(scores[rows], weights[rows], seed=seed) if weights[rows].any() else None
        for rows in bin_members(values, edges)
    ]
    return _groups(edges, evaluations)


def evaluate_by_weight(scores: GalaxyScores, weights: ArrayLike, *, seed: int = 0) -> list[Group]:
    """Evaluate galaxies by their (n,) β̂. Within a group they count equally, even at β̂ = 0."""
    weights = inputs.as_weights(weights, len(scores))
    return evaluate_groups(scores, weights, edges=group_edges(weights, weights), seed=seed)


def failing_ranges(pit: ArrayLike, weights: ArrayLike) -> list[tuple[float, float]]:
    """Return the ranges [low, high) of β̂ where `evaluate_by_weight` fails, joined if adjacent.

    `pit` and `weights` are (n,), for held-out labeled galaxies. The outer ends are infinite.
    """
    pit = inputs.as_column(pit, "pit")
    weights = inputs.as_weights(weights, len(pit))
    if not len(pit):
        return []
    edges = group_edges(weights, weights)
    fails = failures([uniformity_tests(pit[rows]) for rows in bin_members(weights, edges)])
    turns = edges[np.diff(np.r_[False, fails, False])].tolist()
    return list(zip(turns[::2], turns[1::2], strict=True))


def group_edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return edges from -inf to inf that cut (n,) values into about 20 groups of 50 or more.

    A galaxy's share is half by number and half by weight, so that the few labeled galaxies which
    stand for most of the catalogue are resolved too. A populous value gets a group to itself.
    """
    known = np.isfinite(values)
    distinct, index, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    mass = np.bincount(index, weights[known])
    shares = (counts / counts.sum() + mass / mass.sum()) / 2 if mass.any() else counts / len(index)
    cuts = _cuts(counts, shares)
    # Halfway between two values, rounding to float32 cannot move either across the edge.
    return np.r_[-np.inf, (distinct[cuts - 1] + distinct[cuts]) / 2, np.inf]


@dataclass(frozen=True)
class GroupSums:
    """`ScoreSums` for each bin between fixed edges. Add blocks with `+`."""

    edges: np.ndarray
    bins: list[ScoreSums]

    @staticmethod
    def of(
        scores: GalaxyScores, values: ArrayLike, edges: ArrayLike, weights: ArrayLike | None = None
    ) -> "GroupSums":
        values = inputs.as_column(values, "values", len(scores), finite=False)
        weights, edges = inputs.as_weights(weights, len(scores)), inputs.as_edges(edges)
        members = bin_members(values, edges)
        return GroupSums(edges, [ScoreSums.of(scores[rows], weights[rows]) for rows in members])

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(self.edges, [a + b for a, b in zip(self.bins, other.bins, strict=True)])

    def evaluate(self, *, seed: int = 0) -> list[Group]:
        found = [sums.evaluate(seed=seed) if sums.total_weight else None for sums in self.bins]
        return _groups(self.edges, found)


def _cuts(counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the position of the first distinct value of every group after the first."""
    count_before, share_before = np.r_[0, np.cumsum(counts)], np.r_[0, np.cumsum(shares)]
    enough_share = GROUP_SHARE - 1e-9
    populous = np.flatnonzero((counts >= SMALLEST_GROUP) & (shares >= enough_share))
    cuts = [0]
    while True:
        large_enough = np.searchsorted(count_before, count_before[cuts[-1]] + SMALLEST_GROUP)
        full = np.searchsorted(share_before, share_before[cuts[-1]] + enough_share)
        cut = np.min(populous[populous >= large_enough], initial=max(large_enough, full))
        if cut >= len(counts) or count_before[-1] - count_before[cut] < SMALLEST_GROUP:
            return np.array(cuts[1:], np.intp)
        cuts.append(int(cut))


def _groups(edges: np.ndarray, evaluations: Sequence[Evaluation | None]) -> list[Group]:
    found = {
        bounds: evaluation
        for bounds, evaluation in zip(pairwise(edges.tolist()), evaluations, strict=True)
        if evaluation is not None
    }
    fails = failures([evaluation.uniformity for evaluation in found.values()])
    return [Group(*bounds, found[bounds], fail) for bounds, fail in zip(found, fails, strict=True)]


def failures(tests: Sequence[Uniformity]) -> list[bool]:
    """Anderson-Darling decides significance, since it sees wrong widths as well as shifts."""
    return [
        test.ad.p_value * len(tests) <= FALSE_ALARM_RATE and test.ks.statistic > TOLERATED_DISTANCE
        for test in tests
    ]
