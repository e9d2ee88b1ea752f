"""The health of importance weights: do they make the labeled pool look like the unlabeled?

True weights β(x) = p_unlabeled(x) / p_labeled(x) average 1 over the labeled galaxies, and give each
feature its unlabeled distribution. These are the usual checks of covariate balance (Austin & Stuart
2015, Statistics in Medicine 34, 3661).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cdesb_dask.diagnostics import inputs
from cdesb_dask.diagnostics.sums import Moments, effective_size, two_sample_ks
from cdesb_dask.errors import InputError


@dataclass(frozen=True)
class Imbalance:
    """How far one feature's labeled distribution is from its unlabeled one.

    Attributes
    ----------
    mean_difference : float
        The labeled mean less the unlabeled one, in the unlabeled pool's standard deviations.
    ks_distance : float
        The largest difference between the two cumulative distributions.
    """

    mean_difference: float
    ks_distance: float


@dataclass(frozen=True)
class FeatureBalance:
    """One feature's imbalance.

    Attributes
    ----------
    name : str
        The name of the feature.
    before, after : Imbalance
        Without the weights, and with them.
    """

    name: str
    before: Imbalance
    after: Imbalance


@dataclass(frozen=True)
class WeightHealth:
    """How well a set of importance weights does its work, as `weight_health` returns it.

    Attributes
    ----------
    count : int
        The number of labeled galaxies.
    effective_size : float
        (Σw)² / Σw²: how many unweighted galaxies would be as informative.
    mean, mean_se : float
        The mean weight and its standard error. The mean is 1 for true weights, and less if part
        of the catalogue has no labeled galaxies.
    features : tuple of FeatureBalance
        For each feature, its `name`, and its `mean_difference` and `ks_distance` both `before`
        and `after` weighting.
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
    """Measure how closely weighted labeled galaxies resemble the unlabeled ones.

    Parameters
    ----------
    labeled : array_like of shape (n, d)
        The features of the labeled galaxies, such as magnitudes and colours. Values that are not
        finite are left out, feature by feature.
    unlabeled : array_like of shape (k, d)
        The same features for a sample of the unlabeled catalogue.
    weights : array_like of shape (n,), optional
        Weights of 0 or more. With the importance weights β̂, labeled galaxies stand for the
        unlabeled catalogue. By default all count equally.
    names : sequence of str, optional
        The names of the d features. The default is x0, x1, and so on.

    Returns
    -------
    WeightHealth
        The weights' effective size and mean, and each feature's balance. What cannot be measured
        is NaN.

    Examples
    --------
    >>> health = weight_health([[0], [1]], [[0], [1], [1], [1]], weights=[0.5, 1.5])
    >>> health.features[0].before.ks_distance, health.features[0].after.ks_distance
    (0.25, 0.0)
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
    weights = inputs.as_weights(weights, count)
    equal = np.ones(count)
    inputs.require_weight(weights.sum())

    features = tuple(
        FeatureBalance(name, _imbalance(values, equal, target), _imbalance(values, weights, target))
        for name, values, target in zip(names, labeled.T, unlabeled.T, strict=True)
    )
    moments = Moments.of(weights, equal)
    return WeightHealth(count, effective_size(weights), moments.mean, moments.error, features)


def _imbalance(values: np.ndarray, weights: np.ndarray, target: np.ndarray) -> Imbalance:
    known = np.isfinite(values)
    values = values[known]
    weights = weights[known]
    target = target[np.isfinite(target)]
    if not weights.any() or not len(target):
        return Imbalance(np.nan, np.nan)
    difference = np.average(values, weights=weights) - target.mean()
    standardised = difference / target.std() if np.ptp(target) else np.nan
    distance = two_sample_ks(values, weights, target, np.ones(len(target)))
    return Imbalance(float(standardised), distance)
