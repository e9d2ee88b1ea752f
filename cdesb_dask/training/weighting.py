"""Importance weights: tuning, the choice among estimators, and the paper's Algorithm 2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.numerics.flags import Split
from cdesb_dask.numerics.risk import BlockSource, RiskSums
from cdesb_dask.options.settings import FitSettings
from cdesb_dask.training.pools import MIN_ROWS, Pool, Unlabeled, weight_risk_blocks
from cdesb_dask.training.tuning import Tuner
from cdesb_dask.weights import WEIGHT_ESTIMATORS
from cdesb_dask.weights.base import UniformWeights, WeightEstimator
from cdesb_dask.weights.given import GivenWeights

_TASK_ROWS = 8192


@dataclass(frozen=True)
class Weighting:
    """A fitted estimator, and the labeled sample split and weighted by `scale` times it."""

    estimator: WeightEstimator
    scale: float
    labeled: Pool
    candidates: dict[str, Any]
    notes: tuple[str, ...] = ()

    @property
    def is_shifted(self) -> bool:
        return not isinstance(self.estimator, UniformWeights)


@dataclass(frozen=True)
class Weigher:
    """names: the estimators to choose from. max_weight: where their risk cuts weights off."""

    unlabeled: Unlabeled
    n_features: int
    settings: FitSettings
    executor: Executor
    names: Sequence[str] = ()
    max_weight: float = np.inf

    def unestimated(self, sample: Pool) -> Weighting | None:
        """Return the weights, if they are given or there is no shift to estimate."""
        if self.settings.weight_column:
            sample = replace(sample, weight=sample.weight / sample.weight.mean())
            given = GivenWeights().remember(self._features(sample), sample.weight)
            return Weighting(given, 1.0, sample, {})
        if self.settings.no_shift:
            return Weighting(UniformWeights(), 1.0, sample, {})
        if len(self.unlabeled.sample) < MIN_ROWS:
            note = f"Every weight is 1: estimating them takes {MIN_ROWS} usable unlabeled rows."
            return Weighting(UniformWeights(), 1.0, sample, {}, (note,))
        return None

    def resample(self, pool: Pool, first: Pool, threshold: float) -> tuple[Pool, tuple[str, ...]]:
        """Algorithm 2: return, shuffled, the galaxies whose weight by `first` is high enough."""
        weight = self.predict(self.refit(self.choose(first)[0], first), pool)
        passed = pool.shuffled(self.settings.seed, "resample")
        passed = passed[np.isin(passed.rows, pool.rows[weight >= threshold * (1 - 1e-9)])]
        if len(passed) < MIN_ROWS:
            raise InputError(
                f"Only {len(passed)} labeled galaxies have a weight of {threshold:g} or more, "
                f"and a fit needs {MIN_ROWS}. Lower --threshold."
            )
        note = (
            f"Only {len(passed):,} labeled galaxies reach the weight threshold {threshold:g}, "
            f"not the {len(first):,} of the first sample; the fit goes on with those."
        )
        return passed, (note,) if len(passed) < len(first) else ()

    def weighted(self, estimator: WeightEstimator, sample: Pool) -> Pool:
        weight = self.predict(estimator, sample)
        if not weight.any():
            raise InputError(
                "No labeled galaxy resembles the unlabeled ones: every weight is 0. Check that "
                "both catalogues have the same bands and units, or pass --no-shift."
            )
        return replace(sample, weight=weight)

    def choose(self, labeled: Pool) -> tuple[WeightEstimator, dict[str, Any]]:
        """Tune every candidate. One displaces an earlier one if better by a standard error."""
        train = labeled.part(Split.TRAIN)
        blocks = weight_risk_blocks(labeled, self.unlabeled, Split.VALIDATION, self.max_weight)
        pools = self._features(train), self._features(self.unlabeled.sample.part(Split.TRAIN))
        fit = partial(self.executor.map, _fit, pools, label="Fitting weights")
        tuners, jobs = [], []
        for name in dict.fromkeys(self.settings.weights or self.names):
            estimator = WEIGHT_ESTIMATORS[name]().seeded(self.settings.seed)
            tuners.append(Tuner(estimator, fit, blocks, self.n_features, self.executor))
            jobs.append(partial(tuners[-1].tune, [estimator.search(len(train))]))
        tuned = self.executor.together(jobs)

        sums = self.executor.sum(_risk_sums, (tuned, self.n_features), blocks, "Comparing weights")
        alone, chosen = np.eye(len(tuned)), 0
        for rival in range(1, len(tuned)):
            gain = sums.risk(alone[chosen] - alone[rival])
            chosen = rival if gain.value > gain.error else chosen
        candidates = {
            tuner.estimator.name: sums.risk(only).as_record() | tuner.record()
            for tuner, only in zip(tuners, alone, strict=True)
        }
        return tuned[chosen], candidates

    def refit(self, estimator: WeightEstimator, labeled: Pool) -> WeightEstimator:
        pools = self._features(labeled), self._features(self.unlabeled.sample)
        return self.executor.map(_fit, pools, [estimator.unfitted()], "Fitting weights")[0]

    def halves(self, estimator: WeightEstimator, labeled: Pool) -> list[WeightEstimator]:
        """Return the estimator as fitted to each half of both samples, if it learns at all."""
        if isinstance(estimator, UniformWeights | GivenWeights):
            return []
        pools = self._features(labeled), self._features(self.unlabeled.sample)
        return self.executor.map(_fit_half, (*pools, estimator.unfitted()), [0, 1])

    def by_halves(self, halves: list[WeightEstimator], pool: Pool) -> np.ndarray:
        """Return the (n, 2) weights of `pool` according to the `halves`."""
        return np.column_stack([self.predict(half, pool) for half in halves] or [pool.weight] * 2)

    def predict(self, estimator: WeightEstimator, pool: Pool) -> np.ndarray:
        x = self._features(pool)
        blocks = [x[rows] for rows in row_blocks(len(x), _TASK_ROWS)]
        weights = self.executor.map(_weights, estimator, blocks, "Weighting galaxies")
        return np.concatenate([[], *weights])

    def _features(self, pool: Pool) -> np.ndarray:
        return np.ascontiguousarray(pool.x[:, : self.n_features])


def _fit(pools: tuple[np.ndarray, np.ndarray], estimator: WeightEstimator) -> WeightEstimator:
    return estimator.unfitted().fit(*pools)


def _fit_half(shared: tuple[np.ndarray, np.ndarray, WeightEstimator], half: int) -> WeightEstimator:
    return _fit((shared[0][half::2].copy(), shared[1][half::2].copy()), shared[2])


def _weights(estimator: WeightEstimator, x: np.ndarray) -> np.ndarray:
    return estimator.predict(x)


def _risk_sums(shared: tuple[list[WeightEstimator], int], source: BlockSource) -> RiskSums:
    estimators, n_features = shared
    block = source.load().with_inputs(n_features)
    return RiskSums.of(
        block, block.weight_terms(np.array([e.predict(block.x) for e in estimators]))
    )
