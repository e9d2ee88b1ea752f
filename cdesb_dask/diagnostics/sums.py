"""Weighted means, medians and histograms, from sums that can be added up over blocks of rows."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Sums:
    """The base of dataclasses of sums: `+` adds two of them field by field."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Moments(Sums):
    """Sums for a weighted mean and its error. With no weight, every property is NaN.

    linear: (3,) sums of w, w x and w x².
    quadratic: (3,) the same with w² for w.
    """

    linear: np.ndarray
    quadratic: np.ndarray

    @staticmethod
    def of(values: np.ndarray, weights: np.ndarray) -> "Moments":
        powers = np.array([np.ones(len(values)), values, values**2])
        return Moments(powers @ weights, powers @ weights**2)

    @property
    def total(self) -> float:
        return float(self.linear[0])

    @property
    def effective_size(self) -> float:
        """Kish's (Σw)² / Σw²: how many equal weights give as precise a mean."""
        return _ratio(self.total**2, self.quadratic[0])

    @property
    def mean(self) -> float:
        return _ratio(self.linear[1], self.total)

    @property
    def variance(self) -> float:
        return float(np.maximum(_ratio(self.linear[2], self.total) - self.mean**2, 0))

    @property
    def error(self) -> float:
        """The mean's standard error, √Σw²(x - mean)² / Σw, which lets x and w be correlated."""
        scatter = self.quadratic @ [self.mean**2, -2 * self.mean, 1]
        return _ratio(np.sqrt(np.maximum(scatter, 0)), self.total)


def effective_size(weights: np.ndarray) -> float:
    """Return (Σw)² / Σw² for (n,) weights (Kish 1965, Survey Sampling)."""
    return Moments.of(weights, weights).effective_size


def histogram(shares: np.ndarray, weights: np.ndarray, bins: int) -> np.ndarray:
    """Return the (bins,) weight in equal bins from 0 to 1. The end bins take what lies beyond."""
    index = np.clip(shares * bins, 0, bins - 1).astype(np.intp)
    return np.bincount(index, weights, bins).astype(np.float64)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the median, which for equal weights is `np.median`'s."""
    order = np.argsort(values, kind="stable")
    below = np.cumsum(weights[order])
    # These differ only if half the weight ends exactly at one value, as for an even count.
    lower, upper = np.searchsorted(below, below[-1] / 2 * np.array([1 - 1e-12, 1 + 1e-12]))
    return float(values[order[lower]] + values[order[upper]]) / 2


def two_sample_ks(
    first: np.ndarray, first_weights: np.ndarray, second: np.ndarray, second_weights: np.ndarray
) -> float:
    """Return the largest difference between the weighted CDFs of (n,) and of (k,) values."""
    # The difference steps up at each value of the first, and down at each of the second.
    _, rank = np.unique(np.concatenate([first, second]), return_inverse=True)
    steps = [first_weights / first_weights.sum(), -second_weights / second_weights.sum()]
    return float(np.abs(np.cumsum(np.bincount(rank, np.concatenate(steps)))).max())


def bin_index(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the (n,) bins [low, high), from 0. A value below them all, or not finite, gets -1."""
    return np.where(np.isfinite(values), np.searchsorted(edges, values, side="right"), 0) - 1


def bin_members(values: np.ndarray, edges: np.ndarray) -> list[np.ndarray]:
    """Return an (n,) mask for each bin [low, high). A value that is not finite is in none."""
    index = bin_index(values, edges)
    return [index == position for position in range(len(edges) - 1)]


def _ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator > 0 else np.nan
