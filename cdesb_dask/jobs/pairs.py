"""Reading what is needed to find the labeled galaxies in the unlabeled catalogue.

The search rides on the pass that draws the unlabeled sample, in `samples.py`. The matching itself
is in `matching/crossmatch.py`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.catalogs.columns.positions import Positions
from cdesb_dask.catalogs.where import Where
from cdesb_dask.jobs.inputs import Catalog
from cdesb_dask.matching.crossmatch import ById, ByPosition, Crossmatch, Matches
from cdesb_dask.matching.pairs import FEWEST_PAIRS, Pairs, choose_pairs
from cdesb_dask.photometry.measurements import Photometry

log = logging.getLogger("cdesb")


@dataclass(frozen=True)
class Search:
    """One way to find pairs: an index of labeled galaxies, and the survey's columns to look up.

    positions: how to read those columns, if they are positions.
    """

    by: str
    index: Crossmatch
    columns: list[str]
    positions: Positions | None = None

    def of_rows(
        self, survey: Catalog, rows: slice, photometry: Photometry, passes_cut: np.ndarray
    ) -> Matches:
        """Match some rows of the survey, whose photometry and cut have been read already."""
        batch = survey.read(self.columns, rows)
        may_match = passes_cut | (not _limits_pairs(survey.cut, survey))
        keys = self.positions.degrees(batch) if self.positions else batch.values()
        return self.index.of_block(list(keys), photometry, may_match)


def with_positions(unlabeled: Catalog, labeled: Catalog) -> Catalog:
    """Have the unlabeled catalogue's positions staged, if pairs can be sought by them."""
    if labeled.columns.kind == "feature" or not labeled.find_positions():
        return unlabeled
    if not (positions := unlabeled.find_positions()):
        return unlabeled
    return replace(unlabeled, other_columns=(*unlabeled.other_columns, *positions.names))


def plan_searches(
    labeled: Catalog,
    unlabeled: Catalog,
    where: str | None,
    repeats: Sequence[int] | np.ndarray = (),
) -> list[Search]:
    """Index the labeled rows, with a redshift or not, by whatever both catalogues have.

    `repeats` are the numbers of the rows whose galaxy another row stands for.
    """
    table = labeled.table
    if labeled.columns.kind == "feature" or table is unlabeled.table:
        return []
    rows = np.arange(table.n_rows)
    cut = Where.on(table, where) if where else None
    if cut and _limits_pairs(cut, labeled):
        rows = rows[cut.mask(table.read(cut.names))]
    rows = rows[~np.isin(rows, repeats)]

    searches = []
    if (positions := labeled.find_positions()) and (in_survey := unlabeled.find_positions()):
        by_position = ByPosition(*positions.degrees(table.read(positions.names)), rows)
        searches.append(Search("position", by_position, list(in_survey.names), in_survey))
    if (id_column := labeled.columns.id) and (survey_id := unlabeled.columns.id):
        index = ById(table.read([id_column])[id_column], rows, unlabeled.table.columns[survey_id])
        searches.append(Search("id", index, [survey_id]))
    return [search for search in searches if len(search.index.rows) >= FEWEST_PAIRS]


def read_pairs(
    labeled: Catalog, searches: Sequence[Search], found: Sequence[Matches]
) -> Pairs | None:
    """Return the pairs of the search that found the most true ones, if any found enough."""
    if all(len(matches.galaxies) < FEWEST_PAIRS for matches in found):
        return None
    photometry = labeled.photometry(slice(0, labeled.table.n_rows))
    candidates = {
        search.by: Pairs(photometry[search.index.rows[matches.galaxies]], matches.survey)
        for search, matches in zip(searches, found, strict=True)
        if len(matches.galaxies) >= FEWEST_PAIRS
    }
    chosen = choose_pairs(candidates.values(), labeled.columns.kind)
    for by, pairs in candidates.items():
        count = f"{len(pairs):,}"
        if pairs is chosen:
            log.info("%s labeled galaxies are in the unlabeled catalogue too, by %s.", count, by)
        elif chosen is None:
            log.info(
                "%s rows of the two catalogues match by %s, but their photometry does not show "
                "them to be the same galaxies. They are not used for the zero points.",
                count,
                by,
            )
    return chosen


def _limits_pairs(cut: Where | None, catalog: Catalog) -> bool:
    """Whether pairs must pass a cut.

    Rows outside a cut on a region or a flag may have other zero points. But a cut on the photometry
    selects by one catalogue's noise, which would bias the pairs' differences.
    """
    measured = {*catalog.columns.values, *catalog.columns.read_errors}
    return cut is not None and measured.isdisjoint(cut.names)
