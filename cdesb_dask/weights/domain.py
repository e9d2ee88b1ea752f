"""Which galaxies the labeled set can speak for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.numerics.flags import Flag
from cdesb_dask.numerics.neighbors import BallCounter, NeighborIndex

_COVERING_ROWS = 5  # fewer labeled galaxies than this above a weight do not cover it
# Survey galaxies are thinned to four for each labeled one that is due. That 45 of them come
# before the first labeled one then has a chance of (4/5)^45, or 1 in 23,000.
_PER_LABELED, _IN_A_HOLE = 4, 45
_MAX_BALLS = 128
_ERROR_UNIT = 0.3  # in ln error; a smaller difference hardly changes a density


@dataclass(frozen=True)
class Holes:
    """Balls that hold many survey galaxies and no labeled one, in the space `x @ projection`."""

    projection: np.ndarray
    centers: np.ndarray
    squared_radii: np.ndarray

    @staticmethod
    def find(
        labeled: np.ndarray,
        survey: np.ndarray,
        is_due: np.ndarray,
        projection: np.ndarray,
        least: float,
    ) -> "Holes":
        """Cover the holes of radius above `least`, largest first; `is_due` thins the survey."""
        points = survey @ projection
        radii = NeighborIndex(labeled @ projection).squared_radii(points, np.array([1]))
        counts = BallCounter(points[is_due]).count(points, radii)[:, 0]
        radii = 0.9 * radii[:, 0]  # the rim is as good as covered
        open_ = np.flatnonzero((counts >= _IN_A_HOLE) & (radii > least**2))
        open_ = open_[np.argsort(-counts[open_], kind="stable")]
        chosen: list[int] = []
        while len(open_) and len(chosen) < _MAX_BALLS:
            chosen.append(center := open_[0])
            open_ = open_[((points[open_] - points[center]) ** 2).sum(axis=1) >= radii[center]]
        return Holes(projection, points[chosen], radii[chosen])

    def contain(self, x: np.ndarray) -> np.ndarray:
        points = self.projection.T @ x.T
        reach = self.squared_radii - (self.centers**2).sum(axis=1)
        return (2 * self.centers @ points + reach[:, None]).max(axis=0) > (points**2).sum(axis=0)


@dataclass(frozen=True)
class Domain:
    """Where the labeled set gives grounds to trust a density.

    low, high: (features,) the labeled range of each standardised feature.
    max_weight: above this β̂ there is next to no labeled galaxy.
    failing: the ranges [low, high) of β̂ in which held-out galaxies fail the calibration tests.
    """

    low: np.ndarray
    high: np.ndarray
    max_weight: float
    failing: np.ndarray
    holes: Sequence[Holes] = ()

    @staticmethod
    def of(features: np.ndarray, weight: np.ndarray) -> "Domain":
        # The margin spares galaxies that merely share a weight with those labeled ones.
        max_weight = 1.05 * float(np.sort(weight)[-_COVERING_ROWS])
        return Domain(features.min(axis=0), features.max(axis=0), max_weight, np.empty((0, 2)))

    def with_holes(
        self,
        labeled: tuple[np.ndarray, np.ndarray],
        survey: tuple[np.ndarray, np.ndarray],
        error_scales: np.ndarray,
        uniform: np.ndarray,
    ) -> "Domain":
        """Look for holes in colour and in error, given each pool's (n, inputs) and (n,) weights.

        error_scales: the units of the log errors, which follow the features among the inputs.
        uniform: a random number for each survey galaxy.
        """
        (x, weight), (others, their_weight), n_features = labeled, survey, len(self.low)
        # A smooth β̂ rises over a hole, so it is capped at what labeled galaxies bear out.
        usual = np.quantile(weight, 0.8, weights=weight, method="inverted_cdf")
        is_due = uniform * their_weight.clip(1, max(usual, 1)) < _PER_LABELED * len(x) / len(others)
        inside = self.spans(others)
        if (is_due & inside).sum() < _IN_A_HOLE:
            return self
        columns = np.eye(x.shape[1], dtype=np.float32)
        spaces = [(columns[:, :n_features], 0.0)]
        if len(error_scales):
            errors = slice(n_features, n_features + len(error_scales))
            # What the magnitude and the colours do not predict of the errors.
            centered = others - others.mean(axis=0)
            slopes = np.linalg.lstsq(centered[:, :n_features], centered[:, errors])[0]
            excess = (columns[:, errors] - columns[:, :n_features] @ slopes) * error_scales
            spaces.append((np.c_[columns[:, 0], excess / _ERROR_UNIT].astype(np.float32), 1.0))
        holes = [Holes.find(x, others[inside], is_due[inside], *space) for space in spaces]
        return replace(self, holes=[own for own in holes if len(own.centers)])

    def spans(self, x: np.ndarray) -> np.ndarray:
        ranges = zip(x.T, self.low, self.high, strict=False)
        return np.logical_and.reduce([(own >= low) & (own <= high) for own, low, high in ranges])

    def covers(self, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        uncovered = ~self.spans(x) | (weight > self.max_weight)
        for holes in self.holes:
            uncovered |= holes.contain(x)
        return ~uncovered

    def flags(self, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the (n,) flag bits of (n, inputs)."""
        flags = Flag.NOT_COVERED * ~self.covers(x, weight)
        for low, high in self.failing:
            flags |= Flag.MISCALIBRATED * ((low <= weight) & (weight < high))
        return flags.astype(np.uint8)
