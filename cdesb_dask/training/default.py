"""The default recipe: the paper's, on every labeled galaxy, cross-fitted and recalibrated."""

from dataclasses import replace
from functools import partial

import numpy as np

from cdesb_dask.density import DensityEstimator
from cdesb_dask.density.recalibration import fit_recalibration
from cdesb_dask.density.stack import is_better, thrifty_shares
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Split
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.training.densities import COMBINED, Densities, DensitySteps, Members
from cdesb_dask.training.members import Trainer
from cdesb_dask.training.pools import N_FOLDS, Pool, Unlabeled
from cdesb_dask.training.weighting import Weigher, Weighting

UNLABELED_ROWS = 100_000
GROUPS_BANDS = MATCHES_DEPTH = DISTILS = True
_ESTIMATORS, _WEIGHTS = ("mdn", "local-linear", "kernn"), ("classifier", "ulsif", "nearest")
_MAX_HELD_OUT = 30_000  # in each of validation and test; more would only slow the tuning
_MAX_CROSS_FITTED = 60_000  # with more labeled rows, the validation split is enough
_MAX_JUDGED_WEIGHT = 50.0
_NETWORKS_OF_DRAWS = 10  # networks differ more when each sees other draws
_DECISIVE = 0.02  # of the risk


def split(sample: Pool, seed: int) -> Pool:
    n_held = min(len(sample) // N_FOLDS, _MAX_HELD_OUT)
    return sample.with_splits(seed, n_validation=n_held, n_test=n_held)


def weigh(
    pool: Pool, unlabeled: Unlabeled, n_features: int, settings: FitSettings, executor: Executor
) -> Weighting:
    weigher = Weigher(unlabeled, n_features, settings, executor, _WEIGHTS, _MAX_JUDGED_WEIGHT)
    sample = split(pool, settings.seed)
    if given := weigher.unestimated(sample):
        return given
    notes: tuple[str, ...] = ()
    if settings.threshold:
        passed, notes = weigher.resample(pool, sample, settings.threshold)
        sample = split(passed, settings.seed)

    estimator, candidates = weigher.choose(sample)
    estimator = weigher.refit(estimator, sample)
    weight = weigher.weighted(estimator, sample).weight
    scale = float(1 / weight.mean())  # true weights average 1; estimated ones fall short
    return Weighting(estimator, scale, replace(sample, weight=scale * weight), candidates, notes)


def fit_densities(
    trainer: Trainer, unlabeled: Unlabeled, shifted: bool, settings: FitSettings
) -> Densities:
    steps = DensitySteps(trainer, unlabeled, shifted, paper_form=False)
    fixed: dict[str, float] = {} if shifted else {"weight_power": 1.0}
    if trainer.variety:
        fixed["n_networks"] = _NETWORKS_OF_DRAWS
    estimators, tuned = steps.tune(settings.estimators or _ESTIMATORS, settings.seed, **fixed)
    members, is_held = _hold_out(trainer, estimators)

    # Stack on held-out densities, but not on those of the test rows.
    thrifty = partial(thrifty_shares, costs=np.array([member.cost for member in estimators]))
    held = trainer.labeled[is_held]
    shares = steps.shares(members, held[held.split != Split.TEST], thrifty)
    stacks = steps.combine(members, shares)

    # Each fold is recalibrated by the others, and the final model by all.
    drawn = trainer.with_copies(np.flatnonzero(is_held))
    evidence = np.vstack(
        [trainer.describe(stacks, drawn)[:2], drawn.redshift, drawn.weight, drawn.rows]
    )
    recalibration = fit_recalibration(*evidence)
    for fold, stack in stacks.items():
        stacks[fold] = replace(
            stack, recalibration=fit_recalibration(*evidence[:, drawn.fold != fold])
        )

    # The combination has already won on more rows than the test has, so noise must not unseat it.
    contest, winner = steps.test(members[0], stacks[0]), COMBINED
    if is_better(contest.sums, contest.only(contest.best), contest.only(COMBINED), _DECISIVE):
        winner, recalibration, at = contest.best, None, contest.names.index(contest.best)
        stacks = {fold: trainer.alone(own)[at] for fold, own in members.items()}

    everything = [np.arange(len(trainer.labeled))]
    (refitted,) = trainer.fit(stacks[0].members, everything, "Refitting", final=True)
    final = replace(stacks[0], members=refitted, recalibration=recalibration)
    return Densities(final, stacks, held, steps.record(tuned, shares, contest, winner, stacks[0]))


def _hold_out(trainer: Trainer, tuned: list[DensityEstimator]) -> tuple[Members, np.ndarray]:
    """Return fits, and (n,) whether a labeled galaxy is held out of its fold's fits."""
    labeled = trainer.labeled
    if len(labeled) <= _MAX_CROSS_FITTED:
        others = [np.flatnonzero(labeled.fold != fold) for fold in range(N_FOLDS)]
        return dict(enumerate(trainer.fit(tuned, others, "Cross-fitting"))), np.ones(
            len(labeled), bool
        )
    is_train = labeled.split == Split.TRAIN
    (fitted,) = trainer.fit(tuned, [np.flatnonzero(is_train)], "Fitting")
    return dict.fromkeys(range(N_FOLDS), fitted), ~is_train
