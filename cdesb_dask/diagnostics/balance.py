"""The health of importance weights: do they make the labeled pool look like the unlabeled?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cdesb_dask.diagnostics import inputs
from cdesb_dask.diagnostics.sums import Moments, effective_size
from cdesb_dask.errors import InputError


@dataclass(frozen=True)
class Imbalance:
    """How far one feature's labeled distribution is from its unlabeled one.

    mean_difference: labeled less unlabeled, in the unlabeled pool's standard deviations.
    ks_distance: the largest difference between the two CDFs.
    """

    mean_difference: float
    ks_distance: float


@dataclass(frozen=True)
class FeatureBalance:
    name: str
    before: Imbalance
    after: Imbalance


@dataclass(frozen=True)
class WeightHealth:
    """The weights of `count` labeled galaxies.

    effective_size: how many unweighted galaxies would be as informative.
    mean, mean_se: 1 for true weights, and less if part of the catalogue has no labeled galaxies.
    features: each feature's balance, before and after weighting.
    """

    count: int
    effective_size: float
    mean: float
    mean_se: float
    features: tuple[FeatureBalance, ...]


def weight_health(
    labeled: ArrayLike,
    unlabeled: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
) -> WeightHealth:
    """Compare (n, d) labeled features with (n,) weights to a (k, d) unlabeled sample.

    Values that are not finite are left out, feature by feature. What cannot be measured is NaN.
    """
    labeled = inputs.as_floats(labeled, "labeled")
    unlabeled = inputs.as_floats(unlabeled, "unlabeled")
    if labeled.ndim != 2 or unlabeled.shape[1:] != labeled.shape[1:]:
        raise InputError(
            "labeled and unlabeled must have shape (galaxies, features), with the same features, "
            f"not {labeled.shape} and {unlabeled.shape}."
        )
    count, n_features = labeled.shape
    names = [f"x{column}" for column in range(n_features)] if names is None else names
    if len(names) != n_features:
        raise InputError(f"names must have one entry for each of the {n_features} features.")
    weights, equal = inputs.as_weights(weights, count), np.ones(count)
    inputs.require_weight(weights.sum())

    features = tuple(
        FeatureBalance(name, _imbalance(values, equal, target), _imbalance(values, weights, target))
        for name, values, target in zip(names, labeled.T, unlabeled.T, strict=True)
    )
    moments = Moments.of(weights, equal)
    return WeightHealth(count, effective_size(weights), moments.mean, moments.error, features)


def _imbalance(values: np.ndarray, weights: np.ndarray, target: np.ndarray) -> Imbalance:
    known = np.isfinite(values)
    values, weights, target = values[known], weights[known], target[np.isfinite(target)]
    if not weights.any() or not len(target):
        return Imbalance(np.nan, np.nan)
    difference = np.average(values, weights=weights) - target.mean()
    standardised = difference / target.std() if np.ptp(target) else np.nan

    _, index = np.unique(np.r_[values, target], return_inverse=True)
    signed = np.r_[weights / weights.sum(), np.full(len(target), -1 / len(target))]
    distance = np.abs(np.cumsum(np.bincount(index, signed))).max()
    return Imbalance(float(standardised), float(distance))
