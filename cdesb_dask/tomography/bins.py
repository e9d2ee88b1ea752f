"""Which tomographic bin each galaxy is in, and the sums over a catalogue that N(z) needs.

An axis of length 1 + bins holds the whole sample first, and then each bin. The whole sample
includes the galaxies beyond the outer edges, but not those that are left out for another reason.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cdesb_dask.diagnostics.nz import StackSums, membership
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.numerics.grid import trapezoid_weights
from cdesb_dask.tomography.calibrators import Calibrators

# Why a galaxy is in no bin. One with several reasons is counted under the first.
REASONS = ("outside_cut", "unusable", "not_covered", "invalid_weight", "outside_edges")

_DEFAULT_BINS = 4  # a convention: current lensing surveys use four or five
_N_STRATA = 5  # ranges of magnitude in which calibrators are matched to a bin; a judgement


def default_edges(z_mean: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return round edges, spanning the grid `z`, that share (n,) weighted galaxies about evenly."""
    inner = even_cuts(z_mean, weights, _DEFAULT_BINS).round(2).clip(z[0], z[-1])
    return np.unique([z[0], *inner, z[-1]])


@dataclass(frozen=True)
class BinSums(StackSums):
    """The sums of the stacked N(z), and the further ones that its correction needs.

    redshift, squared_redshift: (1 + bins,) Σ w z and Σ w z², as each galaxy's density expects them.
    strata: (1 + bins, strata) Σ w in each range of magnitude.
    unweighted: (3,) Σ 1, Σ z_mean and Σ z_mean² over the galaxies that count in the whole sample.
    left_out: how many galaxies are in no bin, for each of the `REASONS`.
    """

    redshift: np.ndarray
    squared_redshift: np.ndarray
    strata: np.ndarray
    unweighted: np.ndarray
    left_out: np.ndarray

    def has_densities(self, z: np.ndarray) -> bool:
        """Return whether every galaxy's density was added. A result may store none."""
        area = self.densities[0] @ trapezoid_weights(z)
        return bool(np.isclose(area, self.weight[0], rtol=1e-3, atol=0))  # weights have any unit


@dataclass(frozen=True)
class Binning:
    """The rule that puts galaxies in bins, and in strata of magnitude.

    z: (m,) the grid.
    edges: (bins + 1,) the redshifts between which the bins lie.
    by_probability: whether a galaxy goes where its density has the most mass, or else by its mean.
    magnitudes: (strata - 1,) the inner edges of the strata.
    """

    z: np.ndarray
    edges: np.ndarray
    by_probability: bool
    magnitudes: np.ndarray

    @staticmethod
    def of(
        calibrators: Calibrators, z: np.ndarray, edges: Sequence[float] | None, by_probability: bool
    ) -> "Binning":
        """Choose the strata, and the edges unless they are given, from the weighted calibrators."""
        weight = calibrators.weight + 1e-12  # they may all be 0
        chosen = np.array(edges) if edges else default_edges(calibrators.z_mean, weight, z)
        magnitudes = even_cuts(calibrators.magnitude, weight, _N_STRATA)
        return Binning(z, chosen, by_probability, magnitudes)

    @property
    def n_bins(self) -> int:
        return len(self.edges) - 1

    @property
    def variables(self) -> tuple[str, ...]:
        """What `sums` reads of a result, beside `pdf` if the result has that."""
        return "z_mean", "z_std", "magnitude", "flag"

    @property
    def centers(self) -> np.ndarray:
        """(strata,) a typical magnitude of each stratum."""
        edges = np.pad(self.magnitudes, 1, "reflect", reflect_type="odd")
        return (edges[:-1] + edges[1:]) / 2

    def sums(
        self, result: Mapping[str, np.ndarray], weight: np.ndarray
    ) -> tuple[np.ndarray, BinSums]:
        """Return the (n,) bins of n rows of a result, from 0 or else -1, and their sums.

        `weight` is (n,), the catalogue's own weight for each galaxy, such as a lensing weight.
        """
        z_mean = result["z_mean"].astype(float)
        flag = result["flag"]
        interval = self._interval_of_galaxies(result)
        applies = {
            "outside_cut": flag & Flag.OUTSIDE_CUT.value > 0,
            "unusable": flag & Flag.UNUSABLE.value > 0,
            "not_covered": flag & Flag.NOT_COVERED.value > 0,
            "invalid_weight": ~(np.isfinite(weight) & (weight >= 0)),
            "outside_edges": (interval == 0) | (interval > self.n_bins),
        }
        # The position in REASONS of each galaxy's first reason, or -1 if it has none.
        reason = np.select([applies[name] for name in REASONS], range(len(REASONS)), default=-1)
        is_binned = reason < 0
        in_whole_sample = is_binned | (reason == REASONS.index("outside_edges"))
        bin_index = np.where(is_binned, interval - 1, -1).astype(np.int16)

        members = membership(bin_index, self.n_bins) & in_whole_sample
        weight = np.where(in_whole_sample, weight, 0).astype(float)
        weight_in_bin = members * weight
        counted = z_mean[weight > 0]
        # A galaxy with no magnitude is faint if it was not detected, but not if it was unobserved.
        has_stratum = np.isfinite(result["magnitude"]) | (flag & Flag.NOT_DETECTED.value > 0)
        return bin_index, BinSums(
            **vars(StackSums.of_members(members, weight, result.get("pdf"), self.z)),
            redshift=weight_in_bin @ np.nan_to_num(z_mean),
            squared_redshift=weight_in_bin @ np.nan_to_num(z_mean**2 + result["z_std"] ** 2),
            strata=(weight_in_bin * has_stratum) @ self.strata(result["magnitude"]),
            unweighted=np.array([len(counted), counted.sum(), counted @ counted]),
            left_out=np.bincount(reason[~is_binned], minlength=len(REASONS)),
        )

    def members(self, calibrators: Calibrators) -> np.ndarray:
        """Return (1 + bins, n) whether each calibrator is in the whole sample, and in each bin."""
        interval = self._interval(calibrators.z_mean)
        if self.by_probability:
            # Each quantile of a density is a vote, and half a vote from its mean breaks ties.
            of_quantiles = self._interval(calibrators.quantiles)
            votes = [
                (of_quantiles == candidate).sum(axis=1) + (interval == candidate) / 2
                for candidate in range(self.n_bins + 2)
            ]
            interval = np.argmax(votes, axis=0)
        return membership(interval - 1, self.n_bins)

    def members_by_redshift(self, redshift: np.ndarray) -> np.ndarray:
        """Return the same for galaxies of which only (n,) typical redshifts are known."""
        return membership(self._interval(redshift) - 1, self.n_bins)

    def strata(self, magnitude: np.ndarray) -> np.ndarray:
        """Return (n, strata) whether each galaxy is in each. An unknown magnitude is faintest."""
        return np.searchsorted(self.magnitudes, magnitude)[:, None] == np.arange(_N_STRATA)

    def _interval_of_galaxies(self, result: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the (n,) `_interval` of each row of a result."""
        if self.by_probability:
            probabilities = result["pdf"] @ self._interval_weights().astype(np.float32)
            return probabilities.argmax(axis=1)
        return self._interval(result["z_mean"].astype(float))

    def _interval(self, redshift: np.ndarray) -> np.ndarray:
        """Return 0 below the first edge, 1 + the bin between the edges, and 1 + bins above them."""
        return np.searchsorted(self.edges, redshift, side="right")

    def _interval_weights(self) -> np.ndarray:
        """Return the (m, bins + 2) weights that integrate a density over each interval.

        A density that is linear between nodes is a sum of triangles, one centred on each node. The
        area of one, from its centre to x steps away, is x - x|x|/2 steps for |x| ≤ 1.
        """
        z = self.z
        step = z[1] - z[0]
        ends = np.array([z[0], *self.edges.clip(z[0], z[-1]), z[-1]])
        x = np.clip((ends - z[:, None]) / step, -1, 1)
        return step * np.diff(x - x * np.abs(x) / 2, axis=1)


def even_cuts(values: np.ndarray, weights: np.ndarray, n_parts: int) -> np.ndarray:
    """Return the (n_parts - 1,) quantiles that cut weighted values into equal parts."""
    levels = np.arange(1, n_parts) / n_parts
    return np.quantile(values, levels, weights=weights, method="inverted_cdf").astype(float)
