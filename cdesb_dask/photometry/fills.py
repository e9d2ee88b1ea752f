"""Likely values for what a galaxy lacks, learned from galaxies that lack nothing.

Measurements are (n, d): b magnitudes or plain columns first, then anything else. NaN is a gap.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.numerics.linear import solve_in_place
from cdesb_dask.numerics.neighbors import NeighborIndex
from cdesb_dask.photometry.groups import BandGroups

N_FILLS = 16  # likely values of a missing band over which a density is averaged
_MAX_DONORS = 20_000
_KEPT_TREES = 256  # each is for one set of observed bands, and takes about a megabyte
_COMPLETIONS = 5


def choose_donors(measurements: np.ndarray) -> np.ndarray:
    n_gaps = np.isnan(measurements).sum(axis=1)
    donors = measurements[n_gaps == 0][:_MAX_DONORS]
    if len(donors) >= 10 * max(N_FILLS, measurements.shape[1]):
        return donors
    # Next to no galaxy is complete, so the most complete ones complete each other, in rounds.
    gapped = measurements[np.argsort(n_gaps, kind="stable")[:_MAX_DONORS]]
    typical = np.ma.median(np.ma.masked_invalid(measurements), axis=0).filled(0)
    donors = np.where(np.isnan(gapped), typical, gapped)
    for _ in range(_COMPLETIONS):
        donors = _regressed(np.array(gapped, np.float32, order="C"), *_moments(donors))
    return donors


class Filler:
    """donors: complete measurements. are_magnitudes: whether they start with those."""

    def __init__(self, donors: np.ndarray, groups: BandGroups, are_magnitudes: bool) -> None:
        self.donors, self.groups, self.are_magnitudes = donors, groups, are_magnitudes
        self._trees: dict[bytes, NeighborIndex] = {}

    def borrowed(self, measurements: np.ndarray, n_fills: int) -> np.ndarray:
        """Return (fills, n, d): each row completed by each of its most similar donors."""
        n_fills, b = min(n_fills, len(self.donors)), self.groups.n_bands
        filled, gaps = np.tile(measurements, (n_fills, 1, 1)), np.isnan(measurements)
        if not gaps.any():
            return filled
        incomplete = np.flatnonzero(gaps.any(axis=1))
        own, gaps = measurements[incomplete], gaps[incomplete]
        whole, seen = own if self.groups.are_single else self.expected(own), ~gaps[:, :b]
        lenders = np.empty((n_fills, len(own)), int)
        for observed, rows in _patterns(self.groups.means(seen) > 0):
            places = self._likeness(whole[rows], observed)
            lenders[:, rows] = self._tree(observed).nearest(places, n_fills).T
        lent = self.donors[lenders]
        if self.are_magnitudes:
            # A donor lends its colours; the brightness stays the galaxy's own.
            lent[..., :b] += (own[:, :b] - lent[..., :b]).mean(axis=2, keepdims=True, where=seen)
        filled[:, incomplete] = np.where(gaps, lent, own)
        return filled

    def expected(self, measurements: np.ndarray) -> np.ndarray:
        """Return (n, d) rows completed by a linear regression, to which no donor adds its noise."""
        return _regressed(np.array(measurements, np.float32, order="C"), *self._donor_moments)

    @cached_property
    def _donor_moments(self) -> tuple[np.ndarray, np.ndarray]:
        return _moments(self.donors)

    def _tree(self, observed: np.ndarray) -> NeighborIndex:
        if (tree := self._trees.get(key := observed.tobytes())) is None:
            tree = NeighborIndex(self._likeness(self.donors, observed))
            # Sets come in the same order every time, so making room would evict the next one.
            if len(self._trees) < _KEPT_TREES:
                self._trees[key] = tree
        return tree

    def _likeness(self, measurements: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return coordinates, from the observed groups, in which similar galaxies are close."""
        columns = np.flatnonzero(observed)
        values = self.groups.means(measurements[:, : self.groups.n_bands])[:, columns]
        if not self.are_magnitudes:
            spread = self.donors[:, columns].std(axis=0)
            return np.clip(values / np.where(spread > 0, spread, 1), -1e15, 1e15)
        # Magnitudes spread about four times as widely as colours.
        return np.c_[values.mean(axis=1) / 4, np.diff(values, axis=1)]


def _moments(donors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (d,) mean, and the (d, d) inverse of the covariance."""
    tame = donors.clip(*np.quantile(donors, [0.001, 0.999], axis=0))
    covariance = np.atleast_2d(np.cov(tame.T, ddof=0))
    ridge = np.diag(1e-4 * np.diag(covariance) + 1e-12)
    return tame.mean(axis=0).astype(float), np.linalg.inv(covariance + ridge)


def _patterns(marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct row of (n, d) booleans, with the numbers of the rows that equal it."""
    keys = np.packbits(marks, axis=1)
    order = np.lexsort(keys.T)
    starts = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, starts):
        yield marks[rows[0]], rows


@kernel
def _regressed(rows: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Put into each row's gaps, in place, the mean of a Gaussian given the rest of the row."""
    size = len(mean)
    gaps, offsets, system = np.empty(size, np.int64), np.empty(size), np.empty((size, size + 1))
    for row in rows:
        k = 0
        for column in range(size):
            is_gap = np.isnan(row[column])
            gaps[k], offsets[column] = column, 0.0 if is_gap else row[column] - mean[column]
            k += is_gap
        for a in range(k):
            pull = 0.0
            for column in range(size):
                pull -= precision[gaps[a], column] * offsets[column]
            for b in range(k):
                system[a, b] = precision[gaps[a], gaps[b]]
            system[a, k] = pull
        solve_in_place(system, k)
        for a in range(k):
            row[gaps[a]] = mean[gaps[a]] + system[a, k]
    return rows
