"""The unlabeled rows of a fit: a sample in memory, and streams of the rest.

Every row has a random key between 0 and 1, which depends only on the seed and its row number. The
sample is the usable rows with the lowest keys, so it does not depend on chunks or workers. The
pass that draws it also looks for the labeled galaxies among all the rows.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.jobs.pairs import Search
from cdesb_dask.matching.crossmatch import Matches
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Split
from cdesb_dask.numerics.sampling import row_uniform
from cdesb_dask.photometry.features import FeatureMap, usable_rows
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.training.pools import MIN_ROWS, Stream, Streams

_USUAL_MARKERS = (-9999, -999, -99, 99, 999, 9999)  # by which catalogues mark missing values
_MARKER_DISTANCE = 2  # from a column's other values, in units of their range; a judgement
log = logging.getLogger("cdesb")


def sample_and_search(
    catalog: Catalog,
    n_usable: int,
    wanted: int,
    seed: int,
    executor: Executor,
    searches: Sequence[Search],
) -> tuple[np.ndarray, Photometry, list[Matches]]:
    """Return the row numbers and photometry of the `wanted` usable rows of lowest key.

    With them comes what each search finds in the same pass.
    """
    if catalog.cut:
        n_usable = executor.sum(
            _count_passing, catalog, catalog.chunks, seconds=catalog.chunk_seconds
        )
        if n_usable < MIN_ROWS:
            raise InputError(
                f"--unlabeled-where leaves {n_usable} usable rows of {catalog.name}, and a fit "
                f"needs {MIN_ROWS}. Loosen the cut."
            )
        log.info("%s: the fit is for the %s rows of the cut.", catalog.name, f"{n_usable:,}")
    # Workers return the rows below a key that, on average, lets through ten standard deviations
    # more than are wanted, so that the sample never falls short.
    max_key = (wanted + 10 * math.sqrt(wanted)) / n_usable
    shared = catalog, seed, max_key, searches
    drawn = executor.sum(
        _draw, shared, catalog.chunks, "Sampling unlabeled rows", catalog.chunk_seconds
    )
    rows = np.concatenate(drawn.rows)
    order = np.argsort(row_uniform(seed, "unlabeled", rows))[:wanted]
    return rows[order], Photometry.concatenate(drawn.photometry)[order], drawn.matches


def stream_unsampled(
    catalog: Catalog, sampled: np.ndarray, features: FeatureMap, seed: int, executor: Executor
) -> Streams:
    """Share every row beyond the sample between validation and test, without reading it here."""
    last_sampled_key = row_uniform(seed, "unlabeled", sampled).max()
    rest = _Unsampled(catalog, features, seed, last_sampled_key)
    streams: Streams = {}
    for split in (Split.VALIDATION, Split.TEST):
        counts = executor.map(
            _count_unsampled, (rest, split), catalog.chunks, seconds=catalog.chunk_seconds
        )
        streams[split] = [
            Stream(partial(rest.inputs, split, rows), count)
            for rows, count in zip(catalog.chunks, counts, strict=True)
            if count
        ]
    return streams


@dataclass(frozen=True)
class _Unsampled:
    """The usable rows that pass the cut and are not in the sample."""

    catalog: Catalog
    features: FeatureMap
    seed: int
    last_sampled_key: float

    def photometry(self, split: Split, rows: slice) -> Photometry:
        photometry = self.catalog.photometry(rows)
        numbers = np.arange(rows.start, rows.stop)
        is_unsampled = row_uniform(self.seed, "unlabeled", numbers) > self.last_sampled_key
        is_test = row_uniform(self.seed, "split", numbers) < 0.5
        in_split = is_test if split == Split.TEST else ~is_test
        is_wanted = self.catalog.passes_cut(rows) & usable_rows(photometry)
        return photometry[is_unsampled & in_split & is_wanted]

    def inputs(self, split: Split, rows: slice) -> np.ndarray:
        return self.features.transform(self.photometry(split, rows))


def _count_unsampled(shared: tuple[_Unsampled, Split], rows: slice) -> int:
    unsampled, split = shared
    return len(unsampled.photometry(split, rows))


def _count_passing(catalog: Catalog, rows: slice) -> int:
    return int((catalog.passes_cut(rows) & usable_rows(catalog.photometry(rows))).sum())


@dataclass(frozen=True)
class _Drawn:
    """Some chunks' row numbers and photometry below the key, and each search's matches in them."""

    rows: list[np.ndarray]
    photometry: list[Photometry]
    matches: list[Matches]

    def __add__(self, other: "_Drawn") -> "_Drawn":
        matches = [ours + theirs for ours, theirs in zip(self.matches, other.matches, strict=True)]
        return _Drawn(self.rows + other.rows, self.photometry + other.photometry, matches)


def _draw(shared: tuple[Catalog, int, float, Sequence[Search]], rows: slice) -> _Drawn:
    catalog, seed, max_key, searches = shared
    numbers = np.arange(rows.start, rows.stop)
    photometry, passes_cut = catalog.photometry(rows), catalog.passes_cut(rows)
    drawn = np.flatnonzero((row_uniform(seed, "unlabeled", numbers) < max_key) & passes_cut)
    drawn = drawn[usable_rows(photometry[drawn])]
    matches = [search.of_rows(catalog, rows, photometry, passes_cut) for search in searches]
    return _Drawn([numbers[drawn]], [photometry[drawn]], matches)


def warn_of_markers(catalog: Catalog, photometry: Photometry) -> None:
    """Plain columns are used as they are, so a marker in one would count as a measurement."""
    for name, values in zip(catalog.columns.values, photometry.values.T, strict=True):
        others = values[~np.isin(values, _USUAL_MARKERS) & np.isfinite(values)]
        for marker in np.intersect1d(values, _USUAL_MARKERS):
            if len(others) and abs(marker - others.mean()) > _MARKER_DISTANCE * np.ptp(others):
                advice = f"If that marks a missing value, pass --not-observed={marker:g}."
                log.warning("%s: %s has the value %g. %s", catalog.name, name, marker, advice)
