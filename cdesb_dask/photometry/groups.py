"""Broad bands made of many narrow ones.

The colour of two narrow neighbours is mostly noise, and no kd-tree works in 40 dimensions.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_MOST_SINGLE, _N_GROUPS = 12, 8


@dataclass(frozen=True)
class BandGroups:
    """b bands, from blue to red, in g runs of about equal length. Bands run along the last axis."""

    n_bands: int
    n_groups: int

    @staticmethod
    def usual(n_bands: int) -> "BandGroups":
        return BandGroups(n_bands, n_bands if n_bands <= _MOST_SINGLE else _N_GROUPS)

    @property
    def are_single(self) -> bool:
        return self.n_groups == self.n_bands

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.arange(self.n_groups + 1) * self.n_bands // self.n_groups

    def names(self, bands: list[str]) -> list[str]:
        """A group is called after its middle band, in the brackets of a mean."""
        middles = (self._edges[:-1] + self._edges[1:]) // 2
        return bands if self.are_single else [f"⟨{bands[middle]}⟩" for middle in middles]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the (..., g) means of (..., b) values."""
        if self.are_single:
            return values
        sums = np.add.reduceat(values, self._edges[:-1], axis=-1, dtype=np.float32)
        return sums / np.diff(self._edges).astype(np.float32)

    def details(self, values: np.ndarray) -> np.ndarray:
        """Return how far each of (..., b) values lies from the mean of its group."""
        return values - np.repeat(self.means(values), np.diff(self._edges), axis=-1)
