"""The evidence of a run: held-out labeled galaxies stand for a catalogue of unknown redshifts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cdesb_dask.diagnostics import Evaluation, Group, bootstrap_spread, evaluate, evaluate_groups
from cdesb_dask.diagnostics.sums import Sums
from cdesb_dask.numerics.flags import Flag, count_flag_values
from cdesb_dask.record import GroundsRecord
from cdesb_dask.verdict.counting import Cells
from cdesb_dask.verdict.evidence.scores import Scored, describe_groups, describe_overall
from cdesb_dask.verdict.evidence.shift import count_weights
from cdesb_dask.verdict.summary import BootstrapSummary, RunDiagnostics

_BOOTSTRAP_BINS = 30


@dataclass(frozen=True)
class CatalogSums(Sums):
    """A block of the catalogue's galaxies, counted in `Cells`, in bins of β̂ and by flag."""

    in_cells: np.ndarray
    on_templates: np.ndarray
    by_weight: np.ndarray
    by_flag: np.ndarray

    @staticmethod
    def of(
        cells: Cells,
        flag: np.ndarray,
        weight: np.ndarray,
        magnitude: np.ndarray,
        template_share: np.ndarray,
    ) -> "CatalogSums":
        """Count (n,) rows. Those that fail --unlabeled-where count only by flag."""
        inside = flag & Flag.OUTSIDE_CUT.value == 0
        place = flag[inside], weight[inside], magnitude[inside]
        on_templates = cells.count(*place, np.nan_to_num(template_share[inside]))
        by_weight = count_weights(weight[inside])
        return CatalogSums(cells.count(*place), on_templates, by_weight, count_flag_values(flag))


@dataclass(frozen=True)
class HeldOutTests:
    """The tests of the held-out galaxies. `weighted` is None if all their weights are 0."""

    weighted: Evaluation | None
    unweighted: Evaluation
    by_weight: list[Group]
    by_magnitude: list[Group]

    @staticmethod
    def of(held_out: Scored, cells: Cells) -> "HeldOutTests":
        """Within a range of β̂ all galaxies count equally. Within one of magnitude, by β̂."""
        scores = held_out.scores
        return HeldOutTests(
            weighted=evaluate(scores, held_out.weight) if held_out.weight.any() else None,
            unweighted=evaluate(scores),
            by_weight=evaluate_groups(scores, held_out.weight, edges=cells.weight_edges),
            by_magnitude=evaluate_groups(
                scores, held_out.magnitude, usable_weights(held_out), edges=cells.magnitude_edges
            ),
        )

    def describe(
        self, held_out: Scored, grounds: GroundsRecord, counts: np.ndarray
    ) -> RunDiagnostics:
        """`counts` are the catalogue's, in the cells of the `grounds`."""
        return {
            "weighted": describe_overall(self.weighted) if self.weighted else None,
            "unweighted": describe_overall(self.unweighted),
            "by_weight": describe_groups(
                self.by_weight, held_out.weight, grounds["by_weight"], counts.sum(axis=(0, 2))
            ),
            "by_magnitude": describe_groups(
                self.by_magnitude,
                held_out.magnitude,
                grounds["by_magnitude"],
                counts.sum(axis=(0, 1)),
            ),
        }


def usable_weights(held_out: Scored) -> np.ndarray:
    """Return the galaxies' (n,) β̂, or equal weights if those are all 0."""
    return held_out.weight if held_out.weight.any() else np.ones(len(held_out.weight))


def describe_bootstrap(
    samples: Mapping[str, np.ndarray], weight: np.ndarray
) -> BootstrapSummary | None:
    """Describe the refits among a model's samples, if any. `weight` is every labeled row's β̂."""
    if "bootstrap_pit" not in samples:
        return None
    pit = samples["bootstrap_pit"]
    weights = weight[samples["bootstrap_rows"]]
    unweighted = bootstrap_spread(pit)
    largest = max(unweighted.spread.max(), 0.01)  # the histogram needs a range even if all are 0
    counts, edges = np.histogram(unweighted.spread, _BOOTSTRAP_BINS, (0, largest))
    return {
        "replicates": len(pit),
        "mean": unweighted.mean,
        "weighted_mean": bootstrap_spread(pit, weights).mean if weights.any() else None,
        "histogram": {"edges": edges, "counts": counts},
    }
