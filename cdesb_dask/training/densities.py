"""Steps 5 and 6 of the paper's Algorithm 1: tune the density estimators, combine them, choose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cdesb_dask.density import DENSITY_ESTIMATORS, DensityEstimator
from cdesb_dask.density.recalibration import fit_recalibration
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

Members = Mapping[int, list[DensityEstimator]]


@dataclass(frozen=True)
class Densities:
    """The winner as it will be used, and, for each fold, as fitted without the test rows."""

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
        trainer, labeled, is_paper = self.trainer, self.trainer.labeled, self.settings.is_paper
        tuned, record = self._tune()
        if is_paper or len(labeled) > _MAX_CROSS_FITTED:
            members: Members = dict.fromkeys(range(N_FOLDS), tuned)
            if not is_paper:
                train = np.flatnonzero(labeled.split == Split.TRAIN)
                members = dict.fromkeys(members, trainer.fit(tuned, [train], "Fitting")[0])
            held = labeled.part(Split.VALIDATION)
        else:
            others = [np.flatnonzero(labeled.fold != fold) for fold in range(N_FOLDS)]
            members = dict(enumerate(trainer.fit(tuned, others, "Cross-fitting")))
            held = labeled[labeled.split != Split.TEST]

        shares = self._shares(members, held)
        combined = self._stacks(members, shares, held)
        rivals = {0: [*trainer.alone(members[0]), combined[0]]}
        test = labeled.part(Split.TEST)
        sums = trainer.risk_sums(rivals, self._blocks(test, Split.TEST), "Testing")
        only = np.eye(len(tuned) + 1)
        names = [*record, COMBINED]
        for name, its_shares in zip(names, only, strict=True):
            record[name] = mixture_risk(sums, its_shares).as_record() | record.get(name, {})

        winner = self._choose(sums, only)
        by_fold = combined
        if names[winner] != COMBINED:
            by_fold = {fold: trainer.alone(own)[winner] for fold, own in members.items()}
        final = by_fold[0] if is_paper else self._refit(by_fold[0])
        summary = mixture_risk(sums, only[winner]).as_record() | {
            "risk_form": "paper" if self._uses_paper_risk else "normalized",
            "estimators": record,
            "stack": dict(zip(names, shares.tolist(), strict=False)),
            "chosen": names[winner],
            "recalibrated": final.recalibration is not None,
            "cross_fitted": members[0] is not members[1],
        }
        if self.shifted:
            blocks = paper_risk_blocks(test, self.unlabeled, Split.TEST)
            paper = trainer.risk_sums({0: [by_fold[0]]}, blocks, "Testing")
            summary |= mixture_risk(paper, np.ones(1)).as_record("paper_risk")
        return Densities(final, by_fold, summary)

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

    def _shares(self, members: Members, held: Pool) -> np.ndarray:
        if len(members[0]) == 1:
            return np.ones(1)
        stacks = {fold: self.trainer.alone(own) for fold, own in members.items()}
        sums = self.trainer.risk_sums(stacks, self._blocks(held, Split.VALIDATION), "Stacking")
        if self.settings.is_paper:
            return best_shares(sums, np.array([member.name != "nn" for member in members[0]]))
        return thrifty_shares(sums, np.array([member.cost for member in members[0]]))

    def _stacks(self, members: Members, shares: np.ndarray, held: Pool) -> dict[int, Stack]:
        kept = np.flatnonzero(shares)
        stacks = {
            fold: Stack([own[i] for i in kept], shares[kept].tolist(), self.trainer.n_features)
            for fold, own in members.items()
        }
        if self.settings.is_paper:
            return stacks
        factors = fit_recalibration(self.trainer.pit(stacks, held), held.weight)
        return {fold: replace(stack, recalibration=factors) for fold, stack in stacks.items()}

    def _choose(self, sums: RiskSums, only: np.ndarray) -> int:
        """Return the position of the winner on the test rows; the combination is last."""
        risks, combined = [mixture_risk(sums, shares).value for shares in only], len(only) - 1
        best = combined - int(np.argmin(risks[::-1]))
        # The combination has already won on more rows than these, so noise must not unseat it.
        decisive = self.settings.is_paper or is_better(sums, only[best], than=only[combined])
        return best if decisive else combined

    def _refit(self, stack: Stack) -> Stack:
        everything = [np.arange(len(self.trainer.labeled))]
        members = self.trainer.fit(stack.members, everything, "Refitting", final=True)[0]
        return replace(stack, members=members)
