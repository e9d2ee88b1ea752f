"""From catalogues to what a fit holds in memory: the labeled rows and an unlabeled sample."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cdesb_dask.engine.census import Catalog
from cdesb_dask.errors import InputError
from cdesb_dask.executor import Executor
from cdesb_dask.features import FeatureMap, usable_rows
from cdesb_dask.flags import Split
from cdesb_dask.io.where import Where
from cdesb_dask.photometry import Photometry
from cdesb_dask.sampling import row_uniform
from cdesb_dask.settings import FitSettings
from cdesb_dask.training.pools import MIN_ROWS, Stream

_MAX_REDSHIFT = 9.9  # 9.999, 99 and the like mark an unknown redshift, as do 0 and -1
_IDENTIFYING_COLUMNS = 3  # in fewer, different galaxies agree by chance
_SAME_Z = 0.005
_USUAL_MARKERS = (-9999, -999, -99, 99, 999, 9999)
log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class LabeledRows:
    """The (n,) rows fit for training, the (m,) grid, and how many rows were left out, and why."""

    rows: np.ndarray
    photometry: Photometry
    redshift: np.ndarray
    weight: np.ndarray
    z: np.ndarray
    left_out: dict[str, int]


def is_valid_redshift(redshift: np.ndarray) -> np.ndarray:
    return (redshift > 0) & (redshift < _MAX_REDSHIFT)


def read_labeled(catalog: Catalog, settings: FitSettings) -> LabeledRows:
    columns, table = catalog.columns, catalog.table
    where = Where(settings.where, table.columns) if settings.where else None
    given = [settings.weight_column] if settings.weight_column else []
    batch = table.read([*columns.photometry_names, str(columns.redshift), *given])
    photometry, redshift = columns.photometry(batch), columns.redshifts(batch)
    weight = batch[given[0]].astype(float) if given else np.ones(table.n_rows)

    valid = is_valid_redshift(redshift)
    if not valid.any():
        raise InputError(
            f"{catalog.name} has no usable redshift in '{columns.redshift}': none is between 0 "
            f"and {_MAX_REDSHIFT}. Name the right column with --redshift."
        )
    passes = where.mask(table.read(where.names)) if where else np.ones(table.n_rows, bool)
    z = _grid(redshift[valid & passes], settings)
    tests = {
        "fail --where": passes,
        "have no valid redshift": valid,
        "have too few measurements": usable_rows(photometry),
        "have no valid weight": np.isfinite(weight) & (weight >= 0),
        "lie outside the grid (see --z-min and --z-max)": (redshift >= z[0]) & (redshift <= z[-1]),
        "repeat another row's photometry and redshift": ~_repeats(
            photometry, redshift, passes & valid
        ),
    }
    kept, left_out = np.ones(table.n_rows, bool), {}
    for cause, passed in tests.items():
        if count := int((kept & ~passed).sum()):
            left_out[cause] = count
        kept &= passed
    causes = "; ".join(f"{count:,} {cause}" for cause, count in left_out.items())
    if kept.sum() < MIN_ROWS:
        raise InputError(
            f"{catalog.name} has too few labeled rows: {kept.sum()} can be used, and a fit needs "
            f"{MIN_ROWS}{causes and f' ({causes})'}. Give more galaxies with redshifts."
        )
    if not weight[kept].any():
        raise InputError(f"Every weight in '{given[0]}' is 0. Check --weight-column.")
    if left_out:
        log.warning("%s: labeled rows left out of training: %s.", catalog.name, causes)
    return LabeledRows(
        np.flatnonzero(kept), photometry[kept], redshift[kept], weight[kept], z, left_out
    )


def sample_unlabeled(
    catalog: Catalog, n_usable: int, settings: FitSettings, executor: Executor
) -> tuple[np.ndarray, Photometry]:
    """Return the row numbers and photometry of the usable rows with the lowest seeded draws."""
    wanted = settings.sample_rows
    # Ten standard deviations more than needed, so that the sample never falls short.
    rate = (wanted + 10 * math.sqrt(wanted)) / n_usable
    shared = catalog, settings.seed, rate
    parts = executor.map(_draw, shared, catalog.chunks, "Sampling unlabeled rows")
    rows = np.concatenate([rows for rows, _ in parts])
    order = np.argsort(row_uniform(settings.seed, "unlabeled", rows))[:wanted]
    return rows[order], Photometry.concatenate([photometry for _, photometry in parts])[order]


def stream_unsampled(
    catalog: Catalog, sampled: np.ndarray, features: FeatureMap, seed: int, executor: Executor
) -> dict[Split, Sequence[Stream]]:
    """Share every row beyond the sample between validation and test, without reading it here."""
    rest = _Unsampled(catalog, features, seed, row_uniform(seed, "unlabeled", sampled).max())
    streams: dict[Split, Sequence[Stream]] = {}
    for split in (Split.VALIDATION, Split.TEST):
        counts = executor.map(_count, (rest, split), catalog.chunks)
        streams[split] = [
            Stream(partial(rest.inputs, split, rows), count)
            for rows, count in zip(catalog.chunks, counts, strict=True)
            if count
        ]
    return streams


@dataclass(frozen=True)
class _Unsampled:
    catalog: Catalog
    features: FeatureMap
    seed: int
    last_draw: float

    def photometry(self, split: Split, rows: slice) -> Photometry:
        photometry, numbers = self.catalog.photometry(rows), np.arange(rows.start, rows.stop)
        beyond = row_uniform(self.seed, "unlabeled", numbers) > self.last_draw
        is_test = row_uniform(self.seed, "split", numbers) < 0.5
        return photometry[beyond & (is_test == (split == Split.TEST)) & usable_rows(photometry)]

    def inputs(self, split: Split, rows: slice) -> np.ndarray:
        return self.features.transform(self.photometry(split, rows))


def _count(shared: tuple[_Unsampled, Split], rows: slice) -> int:
    return len(shared[0].photometry(shared[1], rows))


def _draw(shared: tuple[Catalog, int, float], rows: slice) -> tuple[np.ndarray, Photometry]:
    catalog, seed, rate = shared
    numbers = np.arange(rows.start, rows.stop)
    drawn = row_uniform(seed, "unlabeled", numbers) < rate
    photometry = catalog.photometry(rows)[drawn]
    usable = usable_rows(photometry)
    return numbers[drawn][usable], photometry[usable]


def _repeats(photometry: Photometry, redshift: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Mark further spectra of one galaxy: on both sides of a split, they would fake a good fit."""
    repeats = np.zeros(len(redshift), bool)
    if photometry.values.shape[1] < _IDENTIFYING_COLUMNS:
        return repeats
    rows = np.flatnonzero(candidates)
    bits = photometry.values[rows].view(np.uint32)
    order = np.lexsort([redshift[rows], *bits.T])
    rows, bits = rows[order], bits[order]
    repeats[rows[1:]] = (bits[1:] == bits[:-1]).all(axis=1) & (np.diff(redshift[rows]) < _SAME_Z)
    return repeats


def warn_of_markers(catalog: Catalog, photometry: Photometry) -> None:
    """Plain columns are used as they are, so a marker in one would count as a measurement."""
    for name, values in zip(catalog.columns.values, photometry.values.T, strict=True):
        others = values[~np.isin(values, _USUAL_MARKERS) & np.isfinite(values)]
        for marker in np.intersect1d(values, _USUAL_MARKERS):
            if len(others) and abs(marker - others.mean()) > 2 * np.ptp(others):
                advice = f"If that marks a missing value, pass --not-observed={marker:g}."
                log.warning("%s: %s has the value %g. %s", catalog.name, name, marker, advice)


def _grid(redshift: np.ndarray, settings: FitSettings) -> np.ndarray:
    z_max = settings.z_max
    if z_max is None:
        # Beyond nearly every redshift, but a few quasars do not get to coarsen the grid.
        top = min(redshift.max(), 1.5 * np.quantile(redshift, 0.998)) if len(redshift) else 0
        z_max = max(math.ceil(10.5 * top) / 10, settings.z_min + 0.1)
        log.info("Redshift grid: %g to %g (set it with --z-min and --z-max)", settings.z_min, z_max)
    return np.linspace(settings.z_min, z_max, settings.z_points)
