"""Steps 5 and 6 of the paper's Algorithm 1: tune the density estimators, combine them, choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cdesb_dask.density import DENSITY_ESTIMATORS, DensityEstimator
from cdesb_dask.density.recalibration import Recalibration, fit_recalibration
from cdesb_dask.density.stack import Stack, best_shares, is_better, mixture_risk, thrifty_shares
from cdesb_dask.flags import Split
from cdesb_dask.risk import BlockSource, RiskSums
from cdesb_dask.settings import FitSettings
from cdesb_dask.training.members import Trainer
from cdesb_dask.training.pools import (
    N_FOLDS,
    Pool,
    Unlabeled,
    normalized_risk_blocks,
    paper_risk_blocks,
)

COMBINED = "combined"
_MAX_CROSS_FITTED = 60_000  # with more labeled rows, the validation split is enough
_DECISIVE = 0.02  # of the risk

# For each fold, every estimator as fitted without it.
Members = Mapping[int, list[DensityEstimator]]


@dataclass(frozen=True)
class Densities:
    """The winner as it will be used, and as it was judged on each fold."""

    final: Stack
    by_fold: dict[int, Stack]
    record: dict[str, Any]


@dataclass(frozen=True)
class DensityFit:
    """shifted: whether the labeled galaxies' weights differ from 1."""

    trainer: Trainer
    unlabeled: Unlabeled
    settings: FitSettings
    shifted: bool

    def run(self) -> Densities:
        tuned, estimators = self._tune()
        members, held = self._hold_out(tuned)
        shares = self._shares(members, held[held.split != Split.TEST])
        by_fold, final_recalibration = self._combine(members, shares, held)

        test, names = held.part(Split.TEST), [*estimators, COMBINED]
        rivals = {0: [*self.trainer.alone(members[0]), by_fold[0]]}
        sums = self.trainer.risk_sums(rivals, self._blocks(test, Split.TEST), "Testing")
        for name, only in zip(names, np.eye(len(names)), strict=True):
            estimators[name] = mixture_risk(sums, only).as_record() | estimators.get(name, {})
        winner = self._choose(sums, len(names))
        if names[winner] != COMBINED:
            by_fold = {fold: self.trainer.alone(own)[winner] for fold, own in members.items()}
            final_recalibration = None

        final = self._refit(replace(by_fold[0], recalibration=final_recalibration))
        record = {
            **mixture_risk(sums, np.eye(len(names))[winner]).as_record(),
            "risk_form": "paper" if self._uses_paper_risk else "normalized",
            **self._paper_risk(by_fold[0], test),
            "estimators": estimators,
            "stack": dict(zip(names, shares.tolist(), strict=False)),
            "chosen": names[winner],
            "recalibrated": final.recalibration is not None,
            "cross_fitted": len(held) == len(self.trainer.labeled),
        }
        return Densities(final, by_fold, record)

    @property
    def _uses_paper_risk(self) -> bool:
        return self.settings.is_paper and self.shifted

    def _blocks(self, held: Pool, split: Split) -> Sequence[BlockSource]:
        if self._uses_paper_risk:
            return paper_risk_blocks(held, self.unlabeled, split)
        return normalized_risk_blocks(held)

    def _tune(self) -> tuple[list[DensityEstimator], dict[str, Any]]:
        labeled, settings = self.trainer.labeled, self.settings
        validation = labeled.part(Split.VALIDATION)
        tune = partial(
            self.trainer.tune,
            train=np.flatnonzero(labeled.split == Split.TRAIN),
            watched=validation,
            validation=self._blocks(validation, Split.VALIDATION),
            fixed={"weight_power": 1.0} if settings.is_paper or not self.shifted else {},
        )
        untuned = [DENSITY_ESTIMATORS[n]().seeded(settings.seed) for n in settings.estimator_names]
        tuners = self.trainer.executor.together([partial(tune, e) for e in untuned])
        return [t.estimator for t in tuners], {t.estimator.name: t.record() for t in tuners}

    def _hold_out(self, tuned: list[DensityEstimator]) -> tuple[Members, Pool]:
        """Return fits, and the labeled galaxies for which their fold's fits are held-out ones."""
        labeled, is_paper = self.trainer.labeled, self.settings.is_paper
        if not is_paper and len(labeled) <= _MAX_CROSS_FITTED:
            others = [np.flatnonzero(labeled.fold != fold) for fold in range(N_FOLDS)]
            return dict(enumerate(self.trainer.fit(tuned, others, "Cross-fitting"))), labeled
        is_train = labeled.split == Split.TRAIN
        if not is_paper:
            (tuned,) = self.trainer.fit(tuned, [np.flatnonzero(is_train)], "Fitting")
        return dict.fromkeys(range(N_FOLDS), tuned), labeled[~is_train]

    def _shares(self, members: Members, held: Pool) -> np.ndarray:
        if len(members[0]) == 1:
            return np.ones(1)
        stacks = {fold: self.trainer.alone(own) for fold, own in members.items()}
        sums = self.trainer.risk_sums(stacks, self._blocks(held, Split.VALIDATION), "Stacking")
        if self.settings.is_paper:
            return best_shares(sums, np.array([member.name != "nn" for member in members[0]]))
        return thrifty_shares(sums, np.array([member.cost for member in members[0]]))

    def _combine(
        self, members: Members, shares: np.ndarray, held: Pool
    ) -> tuple[dict[int, Stack], Recalibration | None]:
        """Return stacks recalibrated without the test rows, and a recalibration with them."""
        kept = np.flatnonzero(shares)
        stacks = {
            fold: Stack([own[i] for i in kept], shares[kept].tolist(), self.trainer.n_features)
            for fold, own in members.items()
        }
        if self.settings.is_paper:
            return stacks, None
        evidence = np.vstack([self.trainer.pit_and_mean(stacks, held), held.redshift, held.weight])
        judged = fit_recalibration(*evidence[:, held.split != Split.TEST])
        stacks = {fold: replace(stack, recalibration=judged) for fold, stack in stacks.items()}
        return stacks, fit_recalibration(*evidence)

    def _choose(self, sums: RiskSums, n_rivals: int) -> int:
        """Return the position of the winner on the test rows; the combination is last."""
        only, combined = np.eye(n_rivals), n_rivals - 1
        best = combined - int(np.argmin([mixture_risk(sums, one).value for one in only[::-1]]))
        # The combination has already won on more rows than these, so noise must not unseat it.
        decisive = is_better(sums, only[best], than=only[combined], price=_DECISIVE)
        return best if decisive or self.settings.is_paper else combined

    def _paper_risk(self, stack: Stack, test: Pool) -> dict[str, float]:
        if not self.shifted:
            return {}
        blocks = paper_risk_blocks(test, self.unlabeled, Split.TEST)
        sums = self.trainer.risk_sums({0: [stack]}, blocks, "Testing")
        return mixture_risk(sums, np.ones(1)).as_record("paper_risk")

    def _refit(self, stack: Stack) -> Stack:
        if self.settings.is_paper:
            return stack
        everything = [np.arange(len(self.trainer.labeled))]
        (members,) = self.trainer.fit(stack.members, everything, "Refitting", final=True)
        return replace(stack, members=members)
