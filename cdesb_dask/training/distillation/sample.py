"""The distillation sample: synthetic galaxies, and the quantiles of their teacher's densities.

The galaxies are those of both catalogues, each jittered, so that the student also learns the
teacher's answer between them and a little beyond them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdesb_dask.model import Model
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.executor import Executor, row_blocks
from cdesb_dask.photometry.features import FeatureMap, usable_rows
from cdesb_dask.photometry.measurements import Photometry

# All of these are judgements. `checks.py` tests their outcome in every fit.
_BATCH_ROWS = 12_288
_N_QUANTILES = 16
_LABELED_SHARE = 0.25  # of the rows, since a model may also be used on galaxies like those
_JITTER = 0.07  # the mean step, as a share of the difference between two random galaxies
_MAX_MAGNITUDE_STEP = 5
_MAX_LOG_ERROR_STEP = 3
# Besides the one input that every row loses, it loses each of the others at one of these rates.
_BLANKING_RATES = (0, 0.15, 0.4)
_SHARES_OF_BLANKING_RATES = (0.6, 0.25, 0.15)


class DistillationSample(NamedTuple):
    """What the student's two networks learn from.

    x: (n, inputs) of the galaxies as they are.
    quantiles: (n, q) redshifts, each of which stands for an equal share of the teacher's density.
    x_with_gaps: the inputs of the same galaxies with some bands blanked.
    quantiles_with_gaps: the quantiles for those. They are still given the blanked bands' values, so
        a network that learns from them finds the mean density over the values that those bands may
        have, which is the density given the other bands. They differ from `quantiles` only where
        the teacher has learned what a gap itself says about the redshift.
    """

    x: np.ndarray
    quantiles: np.ndarray
    x_with_gaps: np.ndarray
    quantiles_with_gaps: np.ndarray


def distillation_sample(
    teacher: Model,
    unlabeled: Photometry,
    labeled: Photometry,
    n_batches: int,
    seed: int,
    executor: Executor,
) -> DistillationSample:
    """Draw the sample from the two catalogues' galaxies, a batch in each task."""
    shared = teacher, unlabeled, labeled, seed
    batches = executor.map(_batch, shared, range(n_batches), "Distilling")
    return DistillationSample(*map(np.vstack, zip(*batches, strict=True)))


def with_random_gaps(photometry: Photometry, random: np.random.Generator) -> Photometry:
    """Blank one input of each complete row, and of some rows several, if the row stays usable."""
    n_rows = len(photometry)
    gaps = photometry.gaps
    rate = random.choice(_BLANKING_RATES, (n_rows, 1), p=_SHARES_OF_BLANKING_RATES)
    blank = random.random(gaps.shape) < rate
    blank[np.arange(n_rows), random.integers(gaps.shape[1], size=n_rows)] = True
    is_left_alone = gaps.any(axis=1) | ~usable_rows(photometry.blanked(blank))
    blank[is_left_alone] = False
    return photometry.blanked(blank)


def _batch(shared: tuple[Model, Photometry, Photometry, int], number: int) -> DistillationSample:
    teacher, unlabeled, labeled, seed = shared
    features = teacher.features
    random = np.random.default_rng([seed, number])
    n_labeled = int(_LABELED_SHARE * _BATCH_ROWS)
    photometry = Photometry.concatenate(
        [
            jittered(features, unlabeled, _BATCH_ROWS - n_labeled, random),
            jittered(features, labeled, n_labeled, random),
        ]
    )
    x = features.transform(photometry)
    quantiles = _quantiles(teacher, x, random)
    blanked = with_random_gaps(photometry, random)
    rows, marked = features.marked_as(x, blanked)
    quantiles_with_gaps = quantiles.copy()
    quantiles_with_gaps[rows] = _quantiles(teacher, marked, random)
    return DistillationSample(x, quantiles, features.with_gaps(blanked), quantiles_with_gaps)


def _quantiles(teacher: Model, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return (n, q) quantiles of the teacher's densities for (n, inputs)."""
    quantiles = np.empty((len(x), _N_QUANTILES), np.float32)
    for rows in row_blocks(len(x), grid.BLOCK_ROWS // 4):
        # Stratified sampling: one random level in each equal share, so that tails are reached too.
        levels = (np.arange(_N_QUANTILES) + random.random(_N_QUANTILES)) / _N_QUANTILES
        quantiles[rows] = grid.quantiles(teacher.density.pdf(x[rows]), teacher.z, levels)
    return quantiles


def jittered(
    features: FeatureMap, pool: Photometry, n_rows: int, random: np.random.Generator
) -> Photometry:
    """Draw galaxies, and move each by a small part of the difference between two others.

    Such steps follow the correlations between the bands, as independent noise would not.
    """
    galaxies, first, second = (pool[rows] for rows in random.integers(len(pool), size=(3, n_rows)))
    step = random.exponential(_JITTER, (n_rows, 1)).astype(np.float32)

    def part_of_difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return step * np.nan_to_num(one - other, posinf=0, neginf=0)

    with np.errstate(all="ignore"):
        shift = part_of_difference(features.magnitudes(first), features.magnitudes(second))
        if features.kind == "flux":
            shift = shift.clip(-_MAX_MAGNITUDE_STEP, _MAX_MAGNITUDE_STEP)
            values = galaxies.values * 10 ** (-0.4 * shift)
        else:
            values = galaxies.values + shift

        errors = galaxies.errors
        if errors is not None and first.errors is not None and second.errors is not None:
            is_measured = np.isfinite(values + first.values + second.values)
            log_ratio = is_measured * part_of_difference(
                np.log(first.errors), np.log(second.errors)
            )
            errors = errors * np.exp(log_ratio.clip(-_MAX_LOG_ERROR_STEP, _MAX_LOG_ERROR_STEP))

        further = galaxies.further
        if further is not None and first.further is not None and second.further is not None:
            further = further + part_of_difference(first.further, second.further)
    return replace(galaxies, values=values, errors=errors, further=further)
