"""The procedure's part of `fit.json`: what was chosen, from how many galaxies, and any warnings."""

from cdesb_dask.numerics.flags import Split
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.record import SplitSizes, TrainingRecord
from cdesb_dask.training.distillation.student import Distilled
from cdesb_dask.training.pools import Pool, Unlabeled
from cdesb_dask.training.selection import Densities
from cdesb_dask.training.weighting import Weighting


def training_record(
    features: FeatureMap,
    weighting: Weighting,
    unlabeled: Unlabeled,
    densities: Densities,
    covered_share: float,
    distilled: Distilled | None,
    importance: dict[str, float],
) -> TrainingRecord:
    notes = [*weighting.notes, *_edge_notes(weighting, densities)]
    if distilled:
        notes += distilled.notes
    record: TrainingRecord = {
        **densities.record,
        "recalibrated": densities.final.recalibration is not None,
        "cross_fitted": len(densities.held_out) == len(weighting.labeled),
        "risk_share": covered_share,
        "features": features.names,
        "weights": {"chosen": weighting.estimator.name, "candidates": weighting.candidates},
        "splits": {
            "labeled": _split_sizes(weighting.labeled),
            "unlabeled": _split_sizes(unlabeled.sample),
        },
        "notes": notes,
    }
    if distilled:
        record["student"] = distilled.record
    record["input_importance"] = importance
    return record


def _split_sizes(pool: Pool) -> SplitSizes:
    return {
        "train": int((pool.split == Split.TRAIN).sum()),
        "validation": int((pool.split == Split.VALIDATION).sum()),
        "test": int((pool.split == Split.TEST).sum()),
    }


def _edge_notes(weighting: Weighting, densities: Densities) -> list[str]:
    """Warn of each tuned value that a limit of its range may have held back."""
    chosen_weights = {
        name: candidate
        for name, candidate in weighting.candidates.items()
        if name == weighting.estimator.name
    }
    return [
        f"The best {parameter} of {name}, {curve['best']:.4g}, is at the edge of its range."
        for name, estimator in (chosen_weights | densities.record["estimators"]).items()
        for parameter, curve in estimator.get("curves", {}).items()
        if curve["at_edge"]
    ]
