"""The whole statistical procedure, from two samples of galaxies to a model: see `fit_model`.

It estimates p(z|x), the density of a galaxy's redshift z given its photometry x, so as to minimise

    CDE loss = mean over the survey's galaxies of [∫ f(z'|x)² dz' − 2 f(z|x)].

Only labeled galaxies have a z, and they are distributed unlike the survey. Importance weights
β(x) = f_U(x) / f_L(x) turn a mean over them into a mean over the survey (Freeman, Izbicki & Lee
2017, arXiv:1703.09242). docs/method.md explains each step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cdesb_dask.density import DENSITY_ESTIMATORS
from cdesb_dask.density.stack import Stack
from cdesb_dask.errors import InputError
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.matching.measurement import MeasurementModel
from cdesb_dask.matching.pairs import Pairs
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.numerics.flags import Split
from cdesb_dask.numerics.grid import BLOCK_ROWS, normalize
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.options.parsing import defaults
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Kind, Photometry
from cdesb_dask.record import TrainingRecord
from cdesb_dask.templates.filters import Filter
from cdesb_dask.tomography.calibrators import QUANTILE_LEVELS
from cdesb_dask.training import default, paper
from cdesb_dask.training.distillation.student import distill
from cdesb_dask.training.importance import input_importance
from cdesb_dask.training.imputation import Imputation, ImputedTrainingSet, impute_training_set
from cdesb_dask.training.kept_samples import as_calibrators, plotted_samples
from cdesb_dask.training.pools import MIN_ROWS, FurtherImputations, Pool, Streams, Unlabeled
from cdesb_dask.training.probing import PROBED_ROWS, probe
from cdesb_dask.training.recipe import Recipe
from cdesb_dask.training.recording import training_record
from cdesb_dask.training.selection import Densities
from cdesb_dask.training.templates import (
    Reach,
    TemplateFit,
    TemplatesUnusableError,
    find_reach,
    fit_templates,
    widened_grid,
)
from cdesb_dask.training.trainer import Trainer
from cdesb_dask.training.weighting import Weigher, Weighting
from cdesb_dask.weights import WEIGHT_ESTIMATORS
from cdesb_dask.weights.domain import Domain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# How many random galaxies each of these takes. They are judgements, between noise and time.
_COVERAGE_ROWS = 30_000  # of the survey, to find where labeled galaxies are lacking
_POPULATION_ROWS = 4096  # of the survey, for its mean density
_DISTILLATION_ROWS = 50_000  # labeled ones, about which the distillation sample is drawn


@dataclass(frozen=True)
class TrainingSet:
    """The n labeled galaxies as they were read, and the problem that they pose.

    weight: (n,) the weights of --weight-column, or else 1.
    field: for each row of the whole labeled catalogue, its patch of sky or -1.
    z: (m,) the redshift grid, which templates may yet widen if --z-max was not given.
    kind, bands, reference: whether the photometry is in magnitudes, fluxes or plain features, the
        names of its bands, and the position of the reference band. They hold for the survey too.
    filters: each band's transmission curve, or None where that is unknown.
    """

    labels: Labels
    photometry: Photometry
    weight: np.ndarray
    field: np.ndarray
    z: np.ndarray
    kind: Kind
    bands: list[str]
    reference: int
    filters: Sequence[Filter | None] = ()


@dataclass(frozen=True)
class SurveySample:
    """A sample of the unlabeled catalogue, in random order.

    rows: (n,) row numbers in the catalogue.
    stream_rest: with `--tune-rows all`, a function that returns streams of all the other rows.
    pairs: the labeled galaxies that are in the unlabeled catalogue too, by id or position.
    """

    rows: np.ndarray
    photometry: Photometry
    stream_rest: Callable[[FeatureMap], Streams] | None = None
    pairs: Pairs | None = None


@dataclass(frozen=True)
class TrainedModel:
    """A model, and the evidence by which it can be judged.

    by_fold: the model, not distilled, as fitted without each fold. If the record says that it was
        not cross-fitted, all are the fit to the training split.
    imputed: the imputations of the training set, and what was learnt in making them.
    labeled: the first imputation of the labeled sample, with its splits and weights.
    held_out, pit: the labeled galaxies that have held-out densities, and their (n,) PIT values.
    covered_survey: a sample of the survey's galaxies that the labeled ones cover.
    reach: what templates say of the spectra's reach; or why they were not used, if they were
        asked for.
    samples: the arrays of `samples.npz`, from which the report's figures and N(z) are made.
    """

    model: Model
    by_fold: dict[int, Model]
    imputed: ImputedTrainingSet
    labeled: Pool
    held_out: Pool
    pit: np.ndarray
    covered_survey: Pool
    reach: Reach | str
    record: TrainingRecord
    samples: dict[str, np.ndarray]

    def with_domain(self, domain: Domain) -> "TrainedModel":
        by_fold = {fold: replace(model, domain=domain) for fold, model in self.by_fold.items()}
        return replace(self, model=replace(self.model, domain=domain), by_fold=by_fold)


def fit_model(
    training_set: TrainingSet, survey: SurveySample, settings: FitSettings, executor: Executor
) -> TrainedModel:
    """Fit p(z|x) for the survey's galaxies. Nothing here reads or writes a file of its own."""
    recipe = recipe_for(settings)
    seed = settings.seed

    # 1. Find how the survey would have measured the labeled galaxies. Then impute what the training
    #    set lacks: that photometry, and true redshifts.
    measurement = _on_a_worker(
        executor,
        "Matching the photometry",
        MeasurementModel.fit,
        training_set.photometry,
        survey.photometry,
        training_set.kind,
        training_set.reference,
        pairs=survey.pairs,
        match_zero_points=recipe.MATCHES_PHOTOMETRY and not settings.no_match_zero_points,
        match_depth=recipe.MATCHES_PHOTOMETRY and not settings.no_match_depth,
        seed=seed,
    )
    imputed = impute_training_set(
        training_set.labels,
        measurement,
        _fit_features(training_set, measurement.labeled, measurement.labeled, recipe),
        training_set.z,
        seed=seed,
        executor=executor,
    )

    # 2. Fit templates to both catalogues. They tell how far the grid must reach.
    templates: TemplateFit | str = ""
    if recipe.USES_TEMPLATES and not settings.no_templates:
        arguments = training_set.filters, measurement, imputed.imputations[0], seed
        templates = _on_a_worker(executor, "Fitting templates", _templates_or_reason, *arguments)
    z = training_set.z
    if isinstance(templates, TemplateFit) and settings.z_max is None:
        z = widened_grid(templates, z, settings.z_points == defaults(settings.group)["z_points"])

    # 3. Turn the photometry of both samples into standardised features.
    features = _features_after_imputation(training_set, imputed, survey, recipe)
    n_trained = len(imputed.imputations)
    first, *further = _as_pools(imputed.imputations + imputed.of_subsample, training_set, features)
    survey_pool = Pool.of(survey.rows, features.transform(survey.photometry))
    streams = survey.stream_rest(features) if survey.stream_rest else {}
    unlabeled = Unlabeled(recipe.split(survey_pool, seed), streams)

    # 4. Split the labeled galaxies, and estimate their importance weights.
    weigher = Weigher(unlabeled, features.n_features, settings, executor)
    weighting = recipe.fit_weights(first.shuffled(seed, "sample"), weigher, settings)
    labeled = weighting.labeled
    weighted_further = _weight_further_imputations(further, first, weigher, weighting)

    # 5. Tune, combine and choose the density estimators. Two lesser jobs use the idle workers.
    trainer = Trainer(
        labeled,
        features.n_features,
        z,
        executor,
        weighted_further.before(n_trained),
        measurement.adds_noise,
    )
    jobs: list[Callable[[], Any]] = [
        partial(recipe.fit_densities, trainer, unlabeled, weighting.is_shifted, settings),
        partial(weigher.fit_halves, weighting.estimator, labeled),
        partial(_covered_domain, features, weigher, weighting, z),
    ]
    densities: Densities
    domain: Domain
    densities, weight_halves, (domain, is_covered) = executor.together(jobs)

    # 6. Summarise the held-out densities, by which the model will be judged. Their first
    #    imputations lead `tested`.
    held_out = densities.held_out
    positions = np.flatnonzero(np.isin(labeled.rows, held_out.rows))
    tested = replace(trainer, further=weighted_further).with_imputations(positions)
    summaries = trainer.summarize(densities.by_fold, tested, QUANTILE_LEVELS)
    pit = summaries.pit[: len(held_out)]

    # 7. Let the templates add what lies beyond the reach of the spectra. No test can see that part.
    final = densities.final
    reach: Reach | str
    if isinstance(templates, TemplateFit):
        reach = _on_a_worker(
            executor, "Looking for gaps", find_reach, templates, features, final, seed
        )
        final = replace(final, gap=reach.gap)
    else:
        reach = templates

    # 8. Put the model together.
    population = _mean_density(final, unlabeled.sample, labeled, executor)
    model = Model(features, weighting.estimator, weighting.scale, final, domain, population)
    by_fold = {fold: replace(model, density=fit) for fold, fit in densities.by_fold.items()}

    # 9. Keep the galaxies that the report and N(z) will need.
    samples = plotted_samples(features, labeled, unlabeled.sample)
    halves = weigher.predict_halves(weight_halves, tested)
    calibrators = as_calibrators(tested, summaries, halves, features, training_set.field, n_trained)
    samples |= calibrators[domain.covers(tested.x, tested.weight)].as_samples()
    if settings.bootstrap:
        tested_fit = densities.by_fold[0]
        samples["bootstrap_pit"] = trainer.bootstrap_pit(tested_fit, settings.bootstrap, seed)
        samples["bootstrap_rows"] = labeled.part(Split.TEST).rows

    # 10. Distil the model into one small network, which predicts in its place if it is as good.
    #     N(z) needs to know how what predicts differs from what was tested.
    distilled = None
    if distills(settings):
        labeled_rows = _rows_to_distill(imputed.imputations[0], seed)
        distilled = distill(model, survey.photometry, labeled_rows, trainer, seed)
        model = distilled.model
    probed = survey.photometry[:PROBED_ROWS]
    samples |= probe(probed, model, trainer, densities.by_fold, reach).as_samples()

    # 11. Measure how much each band matters, and record how the model was chosen.
    importance = input_importance(model, survey.photometry, executor)
    record = training_record(
        features, weighting, unlabeled, densities, float(is_covered.mean()), distilled, importance
    )
    covered = unlabeled.sample[np.flatnonzero(is_covered)]
    return TrainedModel(
        model, by_fold, imputed, labeled, held_out, pit, covered, reach, record, samples
    )


def recipe_for(settings: FitSettings) -> Recipe:
    if settings.preset == "paper":
        return paper
    return default


def distills(settings: FitSettings) -> bool:
    """Whether a fit with these settings will try to distil its model."""
    return recipe_for(settings).DISTILLS and not settings.no_distill


def check_estimators(settings: FitSettings) -> None:
    """Refuse an estimator's name that is not known, before any work is done."""
    for option, names, known in (
        ("--estimators", settings.estimators or (), DENSITY_ESTIMATORS),
        ("--weights", settings.weights or (), WEIGHT_ESTIMATORS),
    ):
        for name in names:
            if name not in known:
                raise InputError(f"{option} has no '{name}'. Choose from {', '.join(known)}.")


def _on_a_worker(
    executor: Executor,
    label: str,
    function: Callable[Arguments, Result],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Result:
    """Call a function on a worker, where one thread does the sums, so that they round alike."""
    (result,) = executor.map(_call, partial(function, *args, **kwargs), [None], label)
    return result


def _call(function: Callable[[], Result], _: None) -> Result:
    return function()


def _templates_or_reason(
    filters: Sequence[Filter | None], measurement: MeasurementModel, first: Imputation, seed: int
) -> TemplateFit | str:
    try:
        return fit_templates(filters, measurement, first, seed)
    except TemplatesUnusableError as reason:
        return str(reason)


def _fit_features(
    training_set: TrainingSet, labeled: Photometry, unlabeled: Photometry, recipe: Recipe
) -> FeatureMap:
    return FeatureMap.fit(
        labeled,
        unlabeled,
        training_set.kind,
        training_set.bands,
        training_set.reference,
        recipe.GROUPS_BANDS,
    )


def _features_after_imputation(
    training_set: TrainingSet, imputed: ImputedTrainingSet, survey: SurveySample, recipe: Recipe
) -> FeatureMap:
    """Fit the model's features to the first imputation and the survey together."""
    unlabeled = survey.photometry
    depth = imputed.measurement.depth
    if depth and depth.shallower.any():
        # The survey's errors are smaller than any that a network could train on, and would only
        # mislead it. Errors are inputs only if both samples have them.
        unlabeled = replace(unlabeled, errors=None)
    return _fit_features(training_set, imputed.imputations[0].photometry, unlabeled, recipe)


def _as_pools(
    imputations: Sequence[Imputation], training_set: TrainingSet, features: FeatureMap
) -> list[Pool]:
    return [
        Pool.of(
            training_set.labels.rows[imputation.members],
            features.transform(imputation.photometry),
            imputation.redshift,
            training_set.weight[imputation.members],
            number,
        )
        for number, imputation in enumerate(imputations)
    ]


def _weight_further_imputations(
    further: Sequence[Pool], first: Pool, weigher: Weigher, weighting: Weighting
) -> FurtherImputations:
    """Give the further imputations their galaxies' splits, and weights on the first one's scale."""
    attached = FurtherImputations.of(further, first, weighting.labeled)
    if weigher.settings.weight_column:
        weight = attached.pool.weight / first.weight.mean()
    else:
        weight = weighting.scale * weigher.predict(weighting.estimator, attached.pool)
    return replace(attached, pool=replace(attached.pool, weight=weight))


def _covered_domain(
    features: FeatureMap, weigher: Weigher, weighting: Weighting, z: np.ndarray
) -> tuple[Domain, np.ndarray]:
    """Return the region that labeled galaxies cover, and which of the survey's first are in it."""
    labeled = weighting.labeled[weighting.labeled.is_on_grid(z)]
    survey = weigher.unlabeled.sample[:_COVERAGE_ROWS]
    survey_weight = weighting.scale * weigher.predict(weighting.estimator, survey)
    log_errors = slice(features.n_features, features.n_features + features.n_errors)
    domain = Domain.of(labeled.x[:, : features.n_features], labeled.weight).with_holes(
        (labeled.x, labeled.weight),
        (survey.x, survey_weight),
        features.scale[log_errors],
        row_uniform(weigher.settings.seed, "holes", survey.rows),
    )
    return domain, domain.covers(survey.x, survey_weight)


def _mean_density(ensemble: Stack, survey: Pool, labeled: Pool, executor: Executor) -> np.ndarray:
    """Return the survey's (m,) mean density, which a row with too few measurements gets."""
    sample = survey if len(survey) >= MIN_ROWS else labeled
    x = sample.x[:_POPULATION_ROWS]
    blocks = [x[rows] for rows in row_blocks(len(x), BLOCK_ROWS)]
    return normalize(executor.sum(_summed_pdf, ensemble, blocks), ensemble.z)[0]


def _summed_pdf(ensemble: Stack, x: np.ndarray) -> np.ndarray:
    return ensemble.pdf(x).sum(axis=0, keepdims=True)


def _rows_to_distill(imputation: Imputation, seed: int) -> Photometry:
    order = np.argsort(row_uniform(seed, "distil", imputation.members))
    return imputation.photometry[order[:_DISTILLATION_ROWS]]
