"""Algorithms 1 and 2 of Freeman, Izbicki & Lee (2017), step by step: `--preset paper`."""

from functools import partial

import numpy as np

from cdesb_dask.density.stack import best_shares
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Split
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.training.densities import COMBINED, Densities, DensitySteps
from cdesb_dask.training.members import Trainer
from cdesb_dask.training.pools import N_FOLDS, Pool, Unlabeled
from cdesb_dask.training.weighting import Weigher, Weighting

LABELED_ROWS = UNLABELED_ROWS = 15_000
GROUPS_BANDS = MATCHES_DEPTH = DISTILS = False
_ESTIMATORS = ("nn", "kernn", "series")
_THRESHOLD = 0.3


def split(sample: Pool, seed: int) -> Pool:
    """7,000 galaxies to train, 3,000 to validate and 5,000 to test, or fewer in proportion."""
    return sample.with_splits(seed, n_validation=len(sample) // 5, n_test=len(sample) // 3)


def weigh(
    pool: Pool, unlabeled: Unlabeled, n_features: int, settings: FitSettings, executor: Executor
) -> Weighting:
    weigher = Weigher(unlabeled, n_features, settings, executor, ["nearest"])
    sample = split(pool[:LABELED_ROWS], settings.seed)
    if given := weigher.unestimated(sample):
        return given

    # Algorithm 2: draw the sample again, from the galaxies that resemble unlabeled ones.
    notes: tuple[str, ...] = ()
    if threshold := _THRESHOLD if settings.threshold is None else settings.threshold:
        passed, notes = weigher.resample(pool, sample, threshold)
        sample = split(passed[:LABELED_ROWS], settings.seed)

    # β̂ from the training rows, with the number of neighbours of least validation risk.
    estimator, candidates = weigher.choose(sample)
    return Weighting(estimator, 1.0, weigher.weighted(estimator, sample), candidates, notes)


def fit_densities(
    trainer: Trainer, unlabeled: Unlabeled, shifted: bool, settings: FitSettings
) -> Densities:
    steps = DensitySteps(trainer, unlabeled, shifted, paper_form=shifted)

    # Each estimator learns from the training rows with their whole weights, and is tuned on the
    # validation risk.
    members, tuned = steps.tune(settings.estimators or _ESTIMATORS, settings.seed, weight_power=1.0)
    by_fold = dict.fromkeys(range(N_FOLDS), members)

    # The quadratic programme combines them, NN-CS apart.
    combine = partial(best_shares, allowed=np.array([member.name != "nn" for member in members]))
    shares = steps.shares(by_fold, trainer.labeled.part(Split.VALIDATION), combine)
    combined = steps.combine(by_fold, shares)[0]

    # The least test risk wins. Nothing is refitted or recalibrated.
    contest = steps.test(members, combined)
    rivals = dict(zip(tuned, trainer.alone(members), strict=True)) | {COMBINED: combined}
    winner = rivals[contest.best]
    record = steps.record(tuned, shares, contest, contest.best, winner)
    tested = trainer.labeled.part(Split.TEST)
    return Densities(winner, dict.fromkeys(by_fold, winner), tested, record)
