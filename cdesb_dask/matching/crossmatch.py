"""Which rows of a survey are labeled galaxies too, by id or by position.

An index of the labeled galaxies goes to every worker. `Crossmatch.of_block` looks up a block of the
survey in it, and the blocks' `Matches` add up with `+`. A galaxy that is matched more than once is
ambiguous and is dropped, wherever its matches lie, so the pairs do not depend on the blocks.

Nearly all of a survey's rows match nothing. A `_Sieve` turns those away before any search.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cdesb_dask.numerics.sampling import shuffled
from cdesb_dask.numerics.sky import MATCH_RADIUS, is_on_the_sky, unit_vectors
from cdesb_dask.photometry.measurements import Photometry

_RADIUS_DEGREES = np.degrees(MATCH_RADIUS)
# A judgement that bounds the index and the matches. Far fewer pairs reach the offsets' error floor.
_MOST_SOUGHT = 250_000

# The sieve's cells of sky. Up to `_POLAR_DEGREES` of declination, one is wider than a match's
# circle, which so lies in the cells of the four corners of its bounding box.
_CELLS_PER_DEGREE = 100
_CELLS_AROUND = 360 * _CELLS_PER_DEGREE
_POLAR_DEGREES = 85

_SLOTS_PER_KEY = 16  # at least; so the sieve lets through at most one stranger in 16
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # in units of 2^-64, for Fibonacci hashing


@dataclass(frozen=True)
class Matches:
    """Labeled galaxies that were found in some of the survey's rows.

    galaxies: (n,) their increasing numbers in the index. survey: their photometry in the survey.
    ambiguous: the increasing numbers of the other galaxies, which were found more than once.
    """

    galaxies: np.ndarray
    survey: Photometry
    ambiguous: np.ndarray

    @staticmethod
    def of(galaxies: np.ndarray, survey: Photometry, ambiguous: np.ndarray) -> "Matches":
        """Sort matches, and add the galaxies that repeat to those known to be `ambiguous`."""
        distinct, first, counts = np.unique(galaxies, return_index=True, return_counts=True)
        ambiguous = np.union1d(ambiguous, distinct[counts > 1])
        is_single = ~np.isin(distinct, ambiguous)
        return Matches(distinct[is_single], survey[first[is_single]], ambiguous)

    def __add__(self, other: "Matches") -> "Matches":
        if not (len(other.galaxies) or len(other.ambiguous)):
            return self
        return Matches.of(
            np.concatenate([self.galaxies, other.galaxies]),
            Photometry.concatenate([self.survey, other.survey]),
            np.concatenate([self.ambiguous, other.ambiguous]),
        )


class Crossmatch:
    """An index of labeled galaxies. `rows` are their (n,) numbers in the labeled catalogue."""

    rows: np.ndarray

    def of_block(
        self, keys: list[np.ndarray], survey: Photometry, may_match: np.ndarray
    ) -> Matches:
        """Match m rows of the survey, or those that `may_match`, by their (m,) key columns."""
        found, galaxies = self._find(*keys)
        is_kept = may_match[found]
        return Matches.of(galaxies[is_kept], survey[found[is_kept]], np.empty(0, int))

    def _find(self, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of a block that match, and their galaxies' numbers in the index."""
        raise NotImplementedError


class ById(Crossmatch):
    """The galaxies whose id is their own, in the order of the ids.

    The labeled `ids` are converted to the survey's dtype, so that 17, 17.0 and "17" all agree.
    `rows` are those that may be sought.
    """

    def __init__(self, ids: np.ndarray, rows: np.ndarray, survey_dtype: np.dtype) -> None:
        rows = rows[_is_unrepeated(ids[rows])]
        rows = _at_most_sought(rows)
        rows = rows[np.argsort(ids[rows], kind="stable")]
        row_of_id = dict(_converted(ids[rows], rows, survey_dtype))
        self.rows = np.array(list(row_of_id.values()), int)
        self._number_of_text: dict[str | float, int] | None = None
        if survey_dtype.kind == "O":
            self._number_of_text = {text: number for number, text in enumerate(row_of_id)}
        else:
            keys = _bits(np.array(list(row_of_id), survey_dtype))
            self._order = np.argsort(keys)
            self._keys = keys[self._order]
            self._sieve = _Sieve(keys)

    def _find(self, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (ids,) = keys
        if (numbers := self._number_of_text) is not None:
            found = np.flatnonzero(np.fromiter(map(numbers.__contains__, ids), bool, len(ids)))
            return found, np.array([numbers[text] for text in ids[found]], int)
        bits = _bits(ids)
        found = np.flatnonzero(self._sieve.may_hold(bits))
        places = np.searchsorted(self._keys, bits[found]).clip(None, len(self._keys) - 1)
        is_equal = self._keys[places] == bits[found]
        return found[is_equal], self._order[places[is_equal]]


class ByPosition(Crossmatch):
    """The galaxies so far from all other labeled ones that no row of the survey can match two.

    `ra` and `dec` are in degrees, and `rows` are those that may be sought.
    """

    def __init__(self, ra: np.ndarray, dec: np.ndarray, rows: np.ndarray) -> None:
        ra, dec = ra.astype(float), dec.astype(float)
        rows = rows[is_on_the_sky(ra[rows], dec[rows])]
        # A placeholder such as (0, 0) enters the tree once, or each search would meet all of them.
        _, first, counts = np.unique(
            ra[rows] + 1j * dec[rows], return_index=True, return_counts=True
        )
        distinct = rows[first]
        everyone = KDTree(unit_vectors(ra[distinct], dec[distinct]), balanced_tree=False)
        rows = _at_most_sought(distinct[counts == 1])
        points = unit_vectors(ra[rows], dec[rows])
        distances, _ = everyone.query(points, 2, distance_upper_bound=2 * MATCH_RADIUS)
        is_isolated = np.isinf(distances[:, 1])
        self.rows = rows[is_isolated]
        self._tree = KDTree(points[is_isolated])

        ra, dec = ra[self.rows], dec[self.rows]
        half_width = _RADIUS_DEGREES / np.cos(np.radians(np.abs(dec) + _RADIUS_DEGREES))
        corners = [
            _sky_cells(ra + east * half_width, dec + north * _RADIUS_DEGREES)
            for east in (-1, 1)
            for north in (-1, 1)
        ]
        self._sieve = _Sieve(np.unique(corners))

    def _find(self, *keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ra, dec = (np.asarray(degrees, float) for degrees in keys)
        with np.errstate(invalid="ignore", over="ignore"):  # an unknown position gets any cell
            cells = _sky_cells(ra, dec)
        found = np.flatnonzero(self._sieve.may_hold(cells) | (np.abs(dec) > _POLAR_DEGREES))
        found = found[is_on_the_sky(ra[found], dec[found])]
        points = unit_vectors(ra[found], dec[found])
        distances, galaxies = self._tree.query(points, distance_upper_bound=MATCH_RADIUS)
        is_near = np.isfinite(distances)
        return found[is_near], galaxies[is_near]


class _Sieve:
    """A Bloom filter with one hash: it lets through all of some uint64 keys, and few others."""

    def __init__(self, keys: np.ndarray) -> None:
        n_bits = (_SLOTS_PER_KEY * (len(keys) + 1)).bit_length()
        self._shift = np.uint64(64 - n_bits)
        self._is_taken = np.zeros(2**n_bits, bool)
        self._is_taken[self._slots(keys)] = True

    def may_hold(self, keys: np.ndarray) -> np.ndarray:
        return self._is_taken[self._slots(keys)]

    def _slots(self, keys: np.ndarray) -> np.ndarray:
        return ((keys * _GOLDEN_RATIO) >> self._shift).view(np.int64)


def _at_most_sought(rows: np.ndarray) -> np.ndarray:
    return np.sort(shuffled(0, "sought", rows)[:_MOST_SOUGHT])


def _is_unrepeated(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind == "O":
        ids = ids.astype(np.dtypes.StringDType())  # which sorts much faster
    _, inverse, counts = np.unique(ids, return_inverse=True, return_counts=True)
    return counts[inverse] == 1


def _converted(
    ids: np.ndarray, rows: np.ndarray, dtype: np.dtype
) -> Iterator[tuple[str | float, int]]:
    """Yield (id as `dtype` would hold it, row), but no id that is missing or would be changed."""
    if ids.dtype == dtype:
        is_present = ids != "" if dtype.kind == "O" else ~np.isnan(ids)
        yield from zip(ids[is_present].tolist(), rows[is_present].tolist(), strict=True)
        return
    least, greatest = _exact_range(dtype)
    least_given, greatest_given = _exact_range(ids.dtype)
    least, greatest = max(least, least_given), min(greatest, greatest_given)
    for value, row in zip(ids.tolist(), rows.tolist(), strict=True):
        try:
            number = int(value)
        except (ValueError, OverflowError):  # other text, NaN or infinity
            continue
        if least <= number <= greatest and (isinstance(value, str) or number == value):
            yield (str(number) if dtype.kind == "O" else number), row


def _exact_range(dtype: np.dtype) -> tuple[float, float]:
    """Return the range within which a dtype holds every integer."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    if dtype.kind == "f":
        largest = 2 ** (np.finfo(dtype).nmant + 1) - 1
        return -largest, largest
    return (0, 1) if dtype.kind == "b" else (-np.inf, np.inf)


def _bits(ids: np.ndarray) -> np.ndarray:
    """Return a uint64 for each numeric id, which is equal where the ids are."""
    return ids.astype(float).view(np.uint64) if ids.dtype.kind == "f" else ids.astype(np.uint64)


def _sky_cells(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    column = np.floor(ra * _CELLS_PER_DEGREE).astype(np.int64) % _CELLS_AROUND
    strip = np.floor(dec * _CELLS_PER_DEGREE).astype(np.int64)
    return (strip * _CELLS_AROUND + column).view(np.uint64)
