"""Fitting density estimators on the workers, and judging the fits on held-out rows."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cdesb_dask.density.base import DensityEstimator, Problem
from cdesb_dask.density.stack import Stack, mixture_sums
from cdesb_dask.numerics.executor import SERIAL, Executor, row_blocks
from cdesb_dask.numerics.grid import BLOCK_ROWS, cumulative_at, moments, quantiles
from cdesb_dask.numerics.risk import Block, BlockSource, RiskSums, weight_shares
from cdesb_dask.training.pools import Copies, Pool
from cdesb_dask.training.tuning import Tuner

_WATCHED_ROWS = 10_000
_NEW_NOISE = 1 / 3  # the variety of a copy with other noise but the same redshift
_WORTH_OF_DRAWS = 3.0  # a galaxy's further draws, if they differ, teach as much as so many others

# For each fold, the stacks that did not train on it.
ByFold = Mapping[int, Sequence[Stack]]


@dataclass(frozen=True)
class Trainer:
    """Fits estimators on subsets of one labeled sample, each given as positions in it."""

    labeled: Pool
    n_features: int
    z: np.ndarray
    executor: Executor
    copies: Copies | None = None

    @property
    def variety(self) -> float:
        """How much the copies differ from their galaxies' first draws, from 0 to 1."""
        moved, remeasured = self._changes
        return float(np.maximum(moved, _NEW_NOISE * remeasured).sum() / max(len(moved), 1))

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each of some copies has another redshift, and other inputs."""
        if self.copies is None:
            return np.zeros(0), np.zeros(0)
        copies, first = self.copies.pool[::16], self.labeled[self.copies.owner[::16]]
        return np.abs(copies.redshift - first.redshift) > 1e-3, np.any(copies.x != first.x, axis=1)

    def with_copies(self, positions: np.ndarray) -> Pool:
        """Return these labeled galaxies, and then their further draws."""
        own = self.labeled[positions]
        if self.copies is None:
            return own
        return Pool.concatenate([own, self.copies.pool[self.copies.of_sample(positions)]])

    def tune(
        self,
        estimator: DensityEstimator,
        train: np.ndarray,
        watched: Pool,
        validation: Sequence[BlockSource],
        fixed: Mapping[str, Any],
    ) -> Tuner[DensityEstimator]:
        """Tune all but the `fixed` parameters; a stepwise learner stops on `watched`."""
        watched = watched[:_WATCHED_ROWS]
        share = weight_shares(watched.weight)
        x = estimator.select_inputs(watched.x, self.n_features)
        block = Block(x, share, share, share, watched.redshift)

        def fit(candidates: list[DensityEstimator]) -> list[DensityEstimator]:
            shared = self._for([estimator]), [train], block
            tasks = [(candidate, 0) for candidate in candidates]
            return self.executor.map(_fit, shared, tasks, f"Fitting {estimator.name}")

        fixed = {name: value for name, value in fixed.items() if name in estimator.get_params()}
        tuner = Tuner(estimator.unfitted(**fixed), fit, validation, x.shape[1], self.executor)
        stages = estimator.search(Problem(len(train), self.n_features, self.z))
        tuner.tune([{n: axis for n, axis in stage.items() if n not in fixed} for stage in stages])
        return tuner

    def fit(
        self,
        estimators: Sequence[DensityEstimator],
        subsets: Sequence[np.ndarray],
        label: str,
        final: bool = False,
    ) -> list[list[DensityEstimator]]:
        """Fit every estimator on every subset. Only a `final` fit spares no expense."""
        parts = [[e.parts(number, final) for e in estimators] for number in range(len(subsets))]
        tasks = [(part, n) for n, row in enumerate(parts) for part in itertools.chain(*row)]
        shared = self._for(estimators), subsets, None
        fitted = iter(self.executor.map(_fit, shared, tasks, label))
        return [
            [e.join([next(fitted) for _ in own]) for e, own in zip(estimators, row, strict=True)]
            for row in parts
        ]

    def alone(self, members: Sequence[DensityEstimator]) -> list[Stack]:
        return [Stack([member], [1.0], self.n_features) for member in members]

    def risk_sums(self, stacks: ByFold, blocks: Sequence[BlockSource], label: str) -> RiskSums:
        """Return the sums from which follows the risk of any mixture of the stacks."""
        return self.executor.sum(_risk_sums, stacks, blocks, label)

    def describe(
        self, stacks: Mapping[int, Stack], held: Pool, levels: Sequence[float] | np.ndarray = ()
    ) -> np.ndarray:
        """Return held-out densities' (3 + levels, n) PIT values, means, widths and quantiles."""
        order = np.argsort(held.fold, kind="stable")
        pieces = [held[order[rows]] for rows in row_blocks(len(held), 2 * BLOCK_ROWS)]
        found = self.executor.map(
            _describe, (stacks, np.array(levels)), pieces, "Checking calibration"
        )
        return np.hstack(found)[:, np.argsort(order)]

    def _for(self, estimators: Sequence[DensityEstimator]) -> "Trainer":
        """Return what a worker needs in order to fit these."""
        uses_draws = any(estimator.uses_draws for estimator in estimators)
        return replace(self, executor=SERIAL, copies=self.copies if uses_draws else None)


def _fit(
    shared: tuple[Trainer, Sequence[np.ndarray], Block | None], task: tuple[DensityEstimator, int]
) -> DensityEstimator:
    trainer, subsets, watched = shared
    estimator, positions, n_features = task[0].unfitted(), subsets[task[1]], trainer.n_features
    train = trainer._for([estimator]).with_copies(positions)
    estimator.z_ = trainer.z
    if len(train) > len(positions):
        estimator.worth_ = (1 + _WORTH_OF_DRAWS * trainer.variety) * len(positions) / len(train)
        estimator.remeasured_ = bool(trainer._changes[1].mean() > 0.5)
    data = estimator.select_inputs(train.x, n_features), train.redshift, train.weight
    return estimator.fit(*data) if watched is None else estimator.fit_and_watch(*data, watched)


def _risk_sums(stacks: ByFold, source: BlockSource) -> RiskSums:
    block = source.load()
    own = stacks[block.fold]
    pieces = (block[rows] for rows in row_blocks(len(block.x), BLOCK_ROWS))
    sums = [mixture_sums(piece, [s.pdf(piece.x) for s in own], own[0].z) for piece in pieces]
    return sum(sums[1:], sums[0])


def _describe(shared: tuple[Mapping[int, Stack], np.ndarray], held: Pool) -> np.ndarray:
    stacks, levels = shared
    found = np.empty((3 + len(levels), len(held)))
    for fold in np.unique(held.fold):
        z, own = stacks[fold].z, held.fold == fold
        pdf = stacks[fold].pdf(held.x[own])
        found[:3, own] = cumulative_at(pdf, z, held.redshift[own]), *moments(pdf, z)
        found[3:, own] = quantiles(pdf, z, levels).T
    return found
