"""Which rows of a labeled catalogue are one galaxy, as in a compilation of several surveys.

A galaxy that is both trained and tested on makes a fit look better than it is. Two rows are linked
by an id, by a position, by nearly equal photometry, or as exact copies, and linked rows are one
galaxy.

Each of these can also agree by chance: ids may count each file's rows, and rounded magnitudes
collide in a large catalogue. So the candidate links are sorted into classes, by how well their
photometry and redshifts agree, and a class is accepted only if chance would give far fewer.

References
----------
Levina & Bickel (2004), NIPS 17, 777: the intrinsic dimension, from the distances to neighbours.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import gammainc

from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.numerics.sky import MATCH_RADIUS, is_on_the_sky, unit_vectors
from cdesb_dask.photometry.measurements import Kind, Photometry

# The constants of this file are judgements.
# A class of links must be this many times as large as chance expects, and as unlikely as this.
_EXCESS_OVER_CHANCE = 10
_FALSE_ALARM_RATE = 0.01

_SAME_REDSHIFT = 0.005
_CHANCE_OF_SAME_REDSHIFT = 0.3  # at most, for two galaxies of like photometry
# A value that more rows share, without agreeing on anything else, is a placeholder.
_MOST_ROWS_OF_A_GALAXY = 10
_BLANK_IDS = ("", "nan", "NaN", "NA", "None", "null", "NULL", "-", "--", "-1", "-99", "-999")

# A band's value stands for a non-detection if it is this many times as common as those around it.
_EXCESS_OF_FILL = 5
_VALUES_AROUND = 21

# Under one id or position, photometry is "close" or "alike" if no band differs by more than these
# magnitudes beyond so many errors. Otherwise it is clearly different.
_CLOSE, _ALIKE = 0.1, 0.5
_ERROR_SIGMAS = 3
_DIFFERENT, _N_CLASSES = 0, 6
_DECOYS = 50_000  # pairs of unrelated rows, which measure how often each class arises by chance

# With no id or position to go by, photometry must be this near, in magnitudes, and be nearer than
# this part of the distance to the neighbour that measures the density of galaxies.
_NEARLY_EQUAL = 0.1
_PART_OF_SPACING = 0.25
_CLEARLY_APART = 60 * MATCH_RADIUS  # further than two fibres on one galaxy
_NEIGHBORS = 16
_MOST_SEARCHED_BANDS = 6  # a tree is slow in more dimensions
_MISSING = 1000.0  # stands for a missing value in the tree, far from any magnitude
_ROUNDING_STEPS = (0.001, 0.01, 0.1, 1.0)
_RADIUS_OF_CELL = 0.7  # of the ball as large as a cube of side 1, in three to six dimensions

_BLOCK_ROWS = 200_000  # bounds the memory, and changes no result


class _Links(NamedTuple):
    """(k,) the two rows of each of k links."""

    first: np.ndarray
    second: np.ndarray

    def only(self, which: np.ndarray | slice) -> "_Links":
        return _Links(self.first[which], self.second[which])

    @staticmethod
    def joined(parts: list["_Links"]) -> "_Links":
        nothing = _Links(np.empty(0, int), np.empty(0, int))
        return _Links(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def components(self, n_rows: int) -> np.ndarray:
        """Return (n_rows,) numbers, which are equal for rows that a chain of links connects."""
        graph = coo_array((np.ones(len(self.first), bool), tuple(self)), shape=(n_rows, n_rows))
        return connected_components(graph, directed=False)[1]


def find_galaxies(
    labels: Labels,
    photometry: Photometry,
    kind: Kind,
    ids: np.ndarray | None = None,
    positions: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Return (n,) numbers from 0, which are equal for the rows of one galaxy.

    `ids` are (n,), and `positions` are (n,) right ascensions and declinations in degrees.
    """
    rows = _Rows.of(labels, photometry, kind)
    alike = _links_by_photometry(rows)
    links = [_exact_copies(photometry.values, labels.best)]
    if ids is not None:
        links.append(_confirmed(_same_id(ids, rows), rows))
    if positions is not None:
        together, directions = _same_position(*positions, rows)
        links.append(_confirmed(together, rows))
        separation = np.linalg.norm(directions[alike.first] - directions[alike.second], axis=1)
        alike = alike.only(~(separation > _CLEARLY_APART))
    return _Links.joined([*links, alike]).components(len(labels))


def best_rows(
    galaxy: np.ndarray, labels: Labels, is_eligible: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Return (n,) for each row, the row that stands for its galaxy. All arguments are (n,).

    Of the rows that a fit could use, those of positive weight are preferred. Of those, a secure
    spectrum comes first, then a doubtful one, a second redshift and a failure. Among equals, a
    redshift that another row confirms wins, and else the first row.
    """
    by_redshift = np.lexsort([labels.best, galaxy])
    agrees = (np.diff(galaxy[by_redshift]) == 0) & (
        np.diff(labels.best[by_redshift]) < _SAME_REDSHIFT
    )
    is_confirmed = np.zeros(len(galaxy), bool)
    is_confirmed[by_redshift[1:][agrees]] = is_confirmed[by_redshift[:-1][agrees]] = True

    merits = [is_confirmed, ~labels.failed, labels.doubtful, labels.exact, weight > 0, is_eligible]
    order = np.lexsort([*(~merit for merit in merits), galaxy])  # the last key decides first
    _, starts = np.unique(galaxy[order], return_index=True)
    return order[starts][galaxy]


def with_shared_seconds(labels: Labels, best_row: np.ndarray, is_eligible: np.ndarray) -> Labels:
    """Give a galaxy's best row the second redshift of another of its rows, if it has none."""
    second = labels.second.copy()
    donors = np.flatnonzero(is_eligible & np.isfinite(second) & np.isnan(second[best_row]))
    receivers, first = np.unique(best_row[donors], return_index=True)
    second[receivers] = second[donors[first]]
    return Labels(labels.rows, labels.spectrum, second, labels.doubtful)


@dataclass(frozen=True)
class _Rows:
    """What n rows are compared by.

    magnitudes, errors: (n, b). Fluxes become asinh magnitudes, and features are standardised.
        A missing magnitude, or one that stands for a non-detection, is NaN, and
        a missing error is 0.
    resolution: (n,) the step to which a row's magnitudes are rounded.
    redshift, is_exact: (n,) the best label or NaN, and whether it is a secure spectrum.
    """

    magnitudes: np.ndarray
    errors: np.ndarray
    resolution: np.ndarray
    redshift: np.ndarray
    is_exact: np.ndarray

    @staticmethod
    def of(labels: Labels, photometry: Photometry, kind: Kind) -> "_Rows":
        values = np.where(np.isfinite(photometry.values), photometry.values, np.nan)
        values[_are_fills(values)] = np.nan
        is_measured = np.isfinite(values)
        magnitudes, slopes = values.copy(), np.ones_like(values)
        steps = np.maximum(_decimal_steps(values)[:, None], np.spacing(np.abs(values)))
        for band, column in enumerate(values.T):
            distinct = np.unique(column[is_measured[:, band]])
            if len(distinct) < 2:
                magnitudes[:, band] = np.nan  # it tells no galaxy from another
                continue
            if 2 * len(distinct) < is_measured[:, band].sum():  # it may be rounded in other steps
                steps[:, band] = np.maximum(steps[:, band], np.diff(distinct).min())
            if kind == "flux":
                softening = np.quantile(np.abs(distinct[distinct != 0]), 0.1)
                magnitudes[:, band] = np.arcsinh(column / softening)
                slopes[:, band] = 1 / np.hypot(column, softening)
            elif kind == "feature":
                slopes[:, band] = 1 / distinct.std(dtype=float)
                magnitudes[:, band] = (column - np.median(distinct)) * slopes[:, band]

        is_known = np.isfinite(magnitudes)
        errors = np.zeros_like(values)
        if photometry.errors is not None:
            errors = np.nan_to_num(photometry.errors * slopes, posinf=0)
        resolution = np.sum(steps * slopes, axis=1, where=is_known) / is_known.sum(axis=1).clip(1)
        return _Rows(magnitudes, errors, resolution, labels.best, labels.exact)

    def __len__(self) -> int:
        return len(self.redshift)

    def have_same_redshift(self, links: _Links) -> np.ndarray:
        return np.abs(self.redshift[links.first] - self.redshift[links.second]) < _SAME_REDSHIFT

    def seem_one_galaxy(self, crowd: np.ndarray, by_photometry: bool) -> bool:
        """Return whether the middle half of a crowd's redshifts agree, or most of its photometry.

        Errors excuse no difference here, or all the faintest galaxies would agree.
        """
        redshift = self.redshift[crowd]
        redshift = np.sort(redshift[np.isfinite(redshift)])
        quarter = len(redshift) // 4
        if quarter and redshift[-1 - quarter] - redshift[quarter] < _SAME_REDSHIFT:
            return True
        if not by_photometry:
            return False
        magnitudes = self.magnitudes[crowd]
        typical = np.ma.median(np.ma.masked_invalid(magnitudes), axis=0).filled(np.nan)
        difference = np.fmax.reduce(np.abs(magnitudes - typical), axis=1)
        return bool(np.mean(difference <= _CLOSE) > 0.75)

    def classes(self, links: _Links) -> np.ndarray:
        """Return (k,) how well the rows of each link agree, as a number under `_N_CLASSES`."""
        excess = np.empty(len(links.first), np.float32)
        for block in row_blocks(len(excess), _BLOCK_ROWS):
            first, second = links.only(block)
            difference = np.abs(self.magnitudes[first] - self.magnitudes[second])
            allowed = _ERROR_SIGMAS * np.hypot(self.errors[first], self.errors[second])
            excess[block] = np.fmax.reduce(difference - allowed, axis=1)
        is_close, is_alike = excess <= _CLOSE, excess <= _ALIKE
        agree = self.have_same_redshift(links)
        may_agree = ~(self.is_exact[links.first] & self.is_exact[links.second])
        classes = [
            agree & is_close,
            agree & is_alike,
            may_agree & is_close,
            may_agree & is_alike,
            is_close,
        ]
        return np.select(classes, list(range(1, _N_CLASSES)), _DIFFERENT)


def _as_keys(values: np.ndarray) -> np.ndarray:
    """Return (n,) keys that can be sorted, and are equal for equal rows of (n, b) values."""
    values = np.ascontiguousarray(np.nan_to_num(values, nan=_MISSING))
    return values.view(f"S{values.itemsize * values.shape[1]}")[:, 0]


def _are_fills(values: np.ndarray) -> np.ndarray:
    """Return which of (n, b) values are constants for non-detections, as a limit or a flux of 0.

    Rows that share one are much closer to each other than the density of galaxies suggests.
    """
    is_fill = np.zeros(values.shape, bool)
    if values.shape[1] > 2:  # hardly any galaxy has one value in so many bands
        flat = np.flatnonzero((values == values[:, :1]).all(axis=1))
        _, level, counts = np.unique(values[flat, 0], return_inverse=True, return_counts=True)
        is_fill[flat[counts[level] > _MOST_ROWS_OF_A_GALAXY]] = True
    is_counted = np.zeros(len(values), bool)  # the copies of a galaxy count once
    is_counted[np.unique(_as_keys(values), return_index=True)[1]] = True
    # Rounded values are common too, so rows are compared with those that are rounded alike.
    steps = _decimal_steps(values)
    for step in np.unique(steps):
        for band, column in enumerate(values[is_counted & (steps == step)].T):
            distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
            usual = median_filter(counts, _VALUES_AROUND, mode="mirror")
            fills = distinct[counts > _EXCESS_OF_FILL * usual + _MOST_ROWS_OF_A_GALAXY]
            is_fill[:, band] |= np.isin(values[:, band], fills)
    return is_fill


def _decimal_steps(values: np.ndarray) -> np.ndarray:
    """Return (n,) the largest usual step of which all a row's values are multiples, or else 0."""
    steps = np.zeros(len(values), np.float32)
    precision = np.spacing(np.abs(values))
    for step in _ROUNDING_STEPS:
        remainder = np.abs(values - step * np.round(values / step))
        steps[~(remainder > 2 * precision).any(axis=1)] = step
    return steps


def _exceeds_chance(
    observed: np.ndarray, expected: np.ndarray, n_surer: np.ndarray | int = 0
) -> np.ndarray:
    """Return which classes have far more links than the Poisson counts that chance would give.

    `n_surer` counts the links of surer classes, of which a class may be the thin tail.
    """
    is_significant = gammainc((observed + n_surer).clip(1), expected) < _FALSE_ALARM_RATE
    return is_significant & (observed > _EXCESS_OVER_CHANCE * expected)


def _sharing(
    keys: np.ndarray, among: np.ndarray, rows: _Rows, keys_are_photometry: bool = False
) -> tuple[_Links, np.ndarray]:
    """Link the rows, `among` some, whose `keys` are equal and are no placeholder.

    Also return, for each of all n rows, the first row that has its key, or else -1.
    """
    order = np.argsort(keys, kind="stable")
    keys, members = keys[order], among[order]
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    starts, group = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    sizes = np.bincount(group)

    is_real = sizes <= _MOST_ROWS_OF_A_GALAXY
    for crowd in np.flatnonzero(~is_real):
        its_rows = members[starts[crowd] : starts[crowd] + sizes[crowd]]
        is_real[crowd] = rows.seem_one_galaxy(its_rows, by_photometry=not keys_are_photometry)

    links = []
    places = np.flatnonzero(is_real[group])
    for offset in range(1, _MOST_ROWS_OF_A_GALAXY):
        places = places[places - offset >= starts[group[places]]]
        links.append(_Links(members[places - offset], members[places]))
    leader = np.full(len(rows), -1)
    leader[members] = np.where(is_real[group], members[starts[group]], -1)
    return _Links.joined(links), leader


def _same_id(ids: np.ndarray, rows: _Rows) -> _Links:
    if ids.dtype.kind == "O":
        ids = ids.astype(np.dtypes.StringDType())  # which sorts much faster
        is_blank = np.logical_or.reduce([ids == blank for blank in _BLANK_IDS])
    else:
        is_blank = np.isnan(ids) | (ids == -1) | (ids == -99) | (ids == -999)
    links, leader = _sharing(ids[~is_blank], np.flatnonzero(~is_blank), rows)
    # If the rows of a typical repeated id are different galaxies, the column identifies none.
    _, id_number, sizes = np.unique(leader[links.first], return_inverse=True, return_counts=True)
    different_shares = np.bincount(id_number, rows.classes(links) == _DIFFERENT) / sizes
    return links if 2 * different_shares.sum() < len(sizes) else _Links.joined([])


def _same_position(ra: np.ndarray, dec: np.ndarray, rows: _Rows) -> tuple[_Links, np.ndarray]:
    """Return the links, and (n, 3) unit vectors, which are NaN if unknown or a placeholder."""
    known = np.flatnonzero(is_on_the_sky(ra, dec) & ((ra != 0) | (dec != 0)))
    identical, leader = _sharing(ra[known] + 1j * dec[known], known, rows)
    distinct = np.flatnonzero(leader == np.arange(len(rows)))
    directions = np.full((len(rows), 3), np.nan)
    directions[leader >= 0] = unit_vectors(ra[leader >= 0], dec[leader >= 0])
    points = directions[distinct]
    tree = KDTree(points, balanced_tree=False)
    links = [identical]
    for block in row_blocks(len(points), _BLOCK_ROWS):
        _, neighbors = tree.query(points[block], 4, distance_upper_bound=MATCH_RADIUS)
        own = np.broadcast_to(np.arange(block.start, block.stop)[:, None], neighbors.shape)
        is_found = (neighbors > own) & (neighbors < len(points))
        links.append(_Links(distinct[own[is_found]], distinct[neighbors[is_found]]))
    return _Links.joined(links), directions


def _confirmed(candidates: _Links, rows: _Rows) -> _Links:
    """Keep the links by id or position whose rows agree better than unrelated rows would.

    In a decoy, a nearby row of the file takes the place of a link's second row. So decoys agree as
    often as false links do, even if the files of a compilation were each sorted by magnitude.
    """
    n_links = len(candidates.first)
    if not n_links:
        return candidates
    classes = rows.classes(candidates)
    observed = np.bincount(classes, minlength=_N_CLASSES)

    random = np.random.default_rng(0)
    first, second = candidates.only(random.integers(n_links, size=_DECOYS))
    reach = max(_MOST_ROWS_OF_A_GALAXY, _DECOYS // (100 * n_links))
    second = (second + random.integers(-reach, reach + 1, _DECOYS)) % len(rows)
    component = candidates.components(len(rows))
    decoys = _Links(first, second).only(component[first] != component[second])
    by_chance = np.bincount(rows.classes(decoys), minlength=_N_CLASSES) + 1

    # The links that clearly differ tell how many of all the links are false.
    expected = by_chance * observed[_DIFFERENT] / by_chance[_DIFFERENT]
    is_accepted = _exceeds_chance(observed, expected)
    is_accepted[_DIFFERENT] = False
    return candidates.only(is_accepted[classes])


def _exact_copies(values: np.ndarray, redshift: np.ndarray) -> _Links:
    """Link the rows of identical (n, b) values and (n,) redshift, however coarse the values are.

    Rounded or gridded redshifts also collide by chance. Such rows have the same photometry as often
    as rows of neighbouring redshifts do. Links are classed by how many rows share their redshift.
    """
    known = np.flatnonzero(np.isfinite(redshift) & np.isfinite(values).any(axis=1))
    _, cell = np.unique(_as_keys(values[known]), return_inverse=True)
    _, one_row, rank, sizes = np.unique(
        redshift[known], return_index=True, return_inverse=True, return_counts=True
    )
    chance = (np.sum(np.diff(cell[one_row]) == 0) + 1) / max(len(one_row), 1)

    order = np.lexsort([cell, rank])
    is_copy = (np.diff(rank[order]) == 0) & (np.diff(cell[order]) == 0)
    copies = _Links(order[:-1], order[1:]).only(is_copy)
    size_class = np.log2(sizes).astype(int)
    expected = chance * np.bincount(size_class, sizes * (sizes - 1) / 2)
    classes = size_class[rank[copies.first]]
    is_accepted = _exceeds_chance(np.bincount(classes, minlength=len(expected)), expected)
    return _Links(known[copies.first], known[copies.second]).only(is_accepted[classes])


def _links_by_photometry(rows: _Rows) -> _Links:
    """Link the rows whose photometry is far closer than the density of galaxies explains.

    If a row's k-th neighbour is at a distance R, in d dimensions, chance puts k (r / R)^d galaxies
    within a distance r. Links are classed by that number's power of ten.
    """
    is_known = np.isfinite(rows.magnitudes)
    bands = np.argsort(-is_known.sum(axis=0), kind="stable")[:_MOST_SEARCHED_BANDS]
    n_known = is_known[:, bands].sum(axis=1)
    points = np.ascontiguousarray(np.nan_to_num(rows.magnitudes[:, bands], nan=_MISSING))
    measured = np.flatnonzero(n_known)
    keys = _as_keys(points[measured])
    identical, leader = _sharing(keys, measured, rows, keys_are_photometry=True)
    distinct = np.flatnonzero(leader == np.arange(len(rows)))
    if len(distinct) <= _NEIGHBORS:
        return _Links.joined([])

    near, spacing, dimension = _neighborhoods(points, distinct)
    links = _Links.joined([identical, near])
    distance = np.linalg.norm(points[links.first] - points[links.second], axis=1)
    # Rounded values that are equal are only known to lie in one cell.
    cell = np.minimum(rows.resolution[links.first], rows.resolution[links.second])
    distance = np.maximum(distance, _RADIUS_OF_CELL * cell)
    ratio = distance / spacing[leader[links.first]]
    is_near = (distance < _NEARLY_EQUAL) & (ratio < _PART_OF_SPACING)
    is_near &= rows.classes(links) != _DIFFERENT  # in the bands that were not searched
    links, ratio = links.only(is_near), ratio[is_near].astype(float)

    by_chance = _NEIGHBORS * ratio ** np.minimum(dimension, n_known[links.first])
    power = np.ceil(np.log10(by_chance.clip(1e-30)))
    share = np.where(rows.have_same_redshift(links), _CHANCE_OF_SAME_REDSHIFT, 1)
    expected, classes, observed = np.unique(
        len(measured) / 2 * share * 10**power, return_inverse=True, return_counts=True
    )
    is_accepted = _exceeds_chance(observed, expected, np.cumsum(observed) - observed)[classes]
    return links.only(is_accepted | _are_borne_out_by_redshifts(links, power, rows))


def _are_borne_out_by_redshifts(links: _Links, power: np.ndarray, rows: _Rows) -> np.ndarray:
    """Return (k,) which links are of a `power` at which the redshifts nearly always agree.

    The density overrates chance at distances within the noise or the rounding. But photometry says
    no more of redshift there, so most links by chance would have different redshifts.
    """
    first, second = links
    difference = np.abs(rows.magnitudes[first] - rows.magnitudes[second])
    rounding = np.maximum(rows.resolution[first], rows.resolution[second])[:, None]
    is_rounded_copy = ~(difference > 0.51 * rounding).any(axis=1)
    is_unresolved = is_rounded_copy | ~(difference > rows.errors[first] / 2).any(axis=1)
    agree = is_unresolved & rows.have_same_redshift(links)
    conflict = is_unresolved & ~agree & np.isfinite(rows.redshift[first] + rows.redshift[second])

    _, classes = np.unique(2 * power + is_rounded_copy, return_inverse=True)
    odds = _CHANCE_OF_SAME_REDSHIFT / (1 - _CHANCE_OF_SAME_REDSHIFT)
    expected = odds * (np.bincount(classes, conflict) + 1)
    is_accepted = _exceeds_chance(np.bincount(classes, agree), expected)
    return is_accepted[classes] & is_unresolved & ~conflict


def _neighborhoods(points: np.ndarray, distinct: np.ndarray) -> tuple[_Links, np.ndarray, float]:
    """Search among the `distinct` rows of (n, b) points.

    Return the links between unusually near rows, (n,) the distance from each of those searched to
    its furthest neighbour, and the number of dimensions that the points fill.
    """
    from pykdtree.kdtree import KDTree as FastTree

    # Queries are several times faster if each is near the last.
    distinct = distinct[KDTree(points[distinct], leafsize=256, balanced_tree=False).indices]
    searched = points[distinct]
    tree = FastTree(searched)
    spacing = np.full(len(points), np.inf, np.float32)
    links, growths = [], []
    for block in row_blocks(len(distinct), _BLOCK_ROWS):
        distances, neighbors = tree.query(searched[block], _NEIGHBORS + 1)
        # Rows that lack a band which nearly all others have are not as sparse as they seem.
        spacing[distinct[block]] = distances[:, -1].clip(None, 1)
        own, rank = np.nonzero(distances < _PART_OF_SPACING * distances[:, -1:].clip(None, 1))
        found = _Links(distinct[block][own], distinct[neighbors[own, rank]])
        links.append(found.only(found.first < found.second))
        growths.append(distances[:, -1] / distances[:, _NEIGHBORS // 2].clip(1e-30))
    growth = max(float(np.median(np.concatenate(growths))), 2 ** (1 / points.shape[1]))
    return _Links.joined(links), spacing, 1 / np.log2(growth)
