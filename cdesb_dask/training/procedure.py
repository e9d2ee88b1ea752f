"""The whole fit, from features to a model and a record of how it was chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from cdesb_dask.density import DENSITY_ESTIMATORS
from cdesb_dask.density.stack import Stack
from cdesb_dask.diagnostics.groups import failing_ranges
from cdesb_dask.errors import InputError
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.numerics.flags import Split
from cdesb_dask.numerics.grid import BLOCK_ROWS, normalize
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.tomography.calibrators import QUANTILE_LEVELS, Calibrators
from cdesb_dask.training import default, paper
from cdesb_dask.training.bootstrap import bootstrap_pit
from cdesb_dask.training.correcting import Corrected
from cdesb_dask.training.members import Trainer
from cdesb_dask.training.pools import MIN_ROWS, Copies, Pool, Unlabeled
from cdesb_dask.training.weighting import Weigher
from cdesb_dask.weights import WEIGHT_ESTIMATORS
from cdesb_dask.weights.domain import Domain

_RECORDED_ROWS = 20_000  # of each pool, for the figures of covariate shift
_POPULATION_ROWS = 4096
_COVERED_ROWS = 30_000


@dataclass(frozen=True)
class Fit:
    """by_fold: the model as fitted without each fold or, unless cross-fitted, on `Split.TRAIN`.

    labeled: the labeled sample, with its weights and splits.
    tested, pit: those of its galaxies whose densities are held out, and their PIT values.
    record: tuned values, risks and notes, as JSON values.
    samples: arrays of evidence for a report.
    """

    model: Model
    by_fold: dict[int, Model]
    labeled: Pool
    tested: Pool
    pit: np.ndarray
    record: dict[str, Any]
    samples: dict[str, np.ndarray]
    corrected: Corrected | None = None


def recipe_for(settings: FitSettings) -> ModuleType:
    """Return the module whose constants, `split`, `weigh` and `fit_densities` apply."""
    return paper if settings.preset == "paper" else default


def distils(settings: FitSettings) -> bool:
    return recipe_for(settings).DISTILS and not settings.no_distill


def check_estimators(settings: FitSettings) -> None:
    for option, names, known in (
        ("--estimators", settings.estimators or (), DENSITY_ESTIMATORS),
        ("--weights", settings.weights or (), WEIGHT_ESTIMATORS),
    ):
        for name in names:
            if name not in known:
                raise InputError(f"{option} has no '{name}'. Choose from {', '.join(known)}.")


def fit_model(
    features: FeatureMap,
    draws: Sequence[Pool],
    unlabeled: Unlabeled,
    z: np.ndarray,
    field: np.ndarray,
    settings: FitSettings,
    executor: Executor,
) -> Fit:
    """Follow a recipe on draws of the labeled galaxies, and the already split unlabeled rows.

    field: for each row of the labeled catalogue, its patch of sky or -1.
    """
    recipe, pool = recipe_for(settings), draws[0].shuffled(settings.seed, "sample")
    weighting = recipe.weigh(pool, unlabeled, features.n_features, settings, executor)
    labeled = weighting.labeled

    weigher = Weigher(unlabeled, features.n_features, settings, executor)

    def weigh(pool: Pool) -> Pool:
        return replace(pool, weight=weighting.scale * weigher.predict(weighting.estimator, pool))

    copies = Copies.of(draws[1:], draws[0], labeled)
    if settings.weight_column:
        weighted = replace(copies.pool, weight=copies.pool.weight / draws[0].weight.mean())
    else:
        weighted = weigh(copies.pool)
    trainer = Trainer(labeled, features.n_features, z, executor, replace(copies, pool=weighted))

    def cover() -> tuple[Domain, float]:
        survey = weigh(unlabeled.sample[:_COVERED_ROWS])
        domain = Domain.of(labeled.x[:, : features.n_features], labeled.weight).with_holes(
            (labeled.x, labeled.weight),
            (survey.x, survey.weight),
            features.scale[features.n_features :][: features.n_errors],
            row_uniform(settings.seed, "holes", survey.rows),
        )
        return domain, float(np.mean(domain.covers(survey.x, survey.weight)))

    # The lesser jobs take the workers that tuning leaves idle.
    jobs: list[Callable[[], Any]] = [
        partial(recipe.fit_densities, trainer, unlabeled, weighting.is_shifted, settings),
        partial(weigher.halves, weighting.estimator, labeled),
        cover,
    ]
    densities, halves, (domain, covered_share) = executor.together(jobs)

    test, held = labeled.part(Split.TEST), densities.tested
    drawn = trainer.with_copies(np.flatnonzero(np.isin(labeled.rows, held.rows)))
    described = trainer.describe(densities.by_fold, drawn, QUANTILE_LEVELS)
    pit = described[0, : len(held)]
    failing = np.array(failing_ranges(pit, held.weight), float).reshape(-1, 2)
    domain = replace(domain, failing=failing)
    x = (unlabeled.sample if len(unlabeled.sample) >= MIN_ROWS else labeled).x[:_POPULATION_ROWS]
    blocks = [x[rows] for rows in row_blocks(len(x), BLOCK_ROWS)]
    population = normalize(executor.sum(_summed_pdf, densities.final, blocks), z)[0]
    model = Model(
        features, weighting.estimator, weighting.scale, densities.final, domain, population
    )

    samples = {
        "labeled_features": features.in_units(labeled.x[:_RECORDED_ROWS]),
        "labeled_weight": labeled.weight[:_RECORDED_ROWS],
        "unlabeled_features": features.in_units(unlabeled.sample.x[:_RECORDED_ROWS]),
    }
    calibrators = Calibrators(
        galaxy=drawn.rows,
        draw=drawn.draw,
        redshift=drawn.redshift,
        z_mean=described[1].astype(np.float32),
        z_std=described[2].astype(np.float32),
        quantiles=described[3:].T.astype(np.float16),
        magnitude=features.in_units(drawn.x)[:, 0],
        weight=drawn.weight.astype(np.float32),
        halves=weigher.by_halves(halves, drawn).astype(np.float32),
        field=field[drawn.rows],
    )
    samples |= calibrators[domain.covers(drawn.x, drawn.weight)].as_samples()
    if settings.bootstrap:
        stack = densities.by_fold[0]
        samples["bootstrap_pit"] = bootstrap_pit(trainer, stack, settings.bootstrap, settings.seed)
        samples["bootstrap_rows"] = test.rows
    record = densities.record | {
        "recalibrated": densities.final.recalibration is not None,
        "cross_fitted": len(held) == len(labeled),
        "risk_share": covered_share,
        "features": features.names,
        "weights": {"chosen": weighting.estimator.name, "candidates": weighting.candidates},
        "splits": {"labeled": _split_sizes(labeled), "unlabeled": _split_sizes(unlabeled.sample)},
    }
    record["notes"] = [*weighting.notes, *_edge_notes(record)]
    by_fold = {fold: replace(model, density=stack) for fold, stack in densities.by_fold.items()}
    return Fit(model, by_fold, labeled, held, pit, record, samples)


def _summed_pdf(stack: Stack, x: np.ndarray) -> np.ndarray:
    return stack.pdf(x).sum(axis=0, keepdims=True)


def _split_sizes(pool: Pool) -> dict[str, int]:
    splits = Split.TRAIN, Split.VALIDATION, Split.TEST
    return {split.name.lower(): int((pool.split == split).sum()) for split in splits}


def _edge_notes(record: dict[str, Any]) -> list[str]:
    weights = record["weights"]
    tuned = {weights["chosen"]: weights["candidates"].get(weights["chosen"], {})}
    tuned |= record["estimators"]
    return [
        f"The best {parameter} of {name}, {curve['best']:.4g}, is at the edge of its range."
        for name, its_record in tuned.items()
        for parameter, curve in its_record.get("curves", {}).items()
        if curve["at_edge"]
    ]
