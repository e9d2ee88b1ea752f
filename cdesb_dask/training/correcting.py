"""From a flawed training set to draws of the one that the paper assumes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.labels.depth import FEWEST_GALAXIES, Depth
from cdesb_dask.labels.redshifts import Evidence, Flaws, Labels
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.neighbors import NeighborIndex
from cdesb_dask.photometry.features import FeatureMap, usable_rows
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.training.judging import Judge, far_from
from cdesb_dask.training.pools import MIN_ROWS

_MOST_DRAWS, _DRAWN_ROWS = 12, 400_000
_SURVEYED_ROWS = 10_000


@dataclass(frozen=True)
class Draw:
    """One version of the labeled galaxies: those that the survey would list, and the grid holds.

    members: (k,) their positions among the labels.
    """

    members: np.ndarray
    photometry: Photometry
    redshift: np.ndarray


@dataclass(frozen=True)
class Corrected:
    """Tuning and tests use the first draw alone, so that every galaxy counts once.

    depth: how the depths compare, if they can be compared.
    matched: the labeled photometry at the survey's depth, if it was drawn anew.
    evidence, flaws: what labels were judged by, and the fit of their flaws behind each draw.
    is_suspected: whether `flaws` only measure what undeclared failures would do.
    hopeless_share: of the survey, like failures that are too unlike any success to be drawn.
    magnitude: (n,) in the reference band.
    """

    labels: Labels
    draws: list[Draw]
    depth: Depth | None
    matched: Photometry | None
    evidence: Evidence | None
    flaws: list[Flaws]
    is_suspected: bool
    hopeless_share: float
    magnitude: np.ndarray


@dataclass(frozen=True)
class Corrector:
    """features_for: fits features to the labeled photometry as it is, beside any other."""

    features_for: Callable[[Photometry], FeatureMap]
    z: np.ndarray
    seed: int
    executor: Executor

    def correct(
        self,
        labels: Labels,
        photometry: Photometry,
        survey: Photometry,
        match_depth: bool,
        use_failures: bool,
    ) -> Corrected:
        features = self.features_for(photometry)
        n_draws = int(np.clip(_DRAWN_ROWS // len(labels), 2, _MOST_DRAWS))
        is_inexact = bool((~labels.exact & (use_failures | ~labels.failed)).any())
        evidence, flaws, redshifts = None, [], labels.spectrum[None]
        x = features.transform(photometry)
        if not labels.exact.all():
            judge = Judge(
                labels, x, *_magnitudes(features, photometry, x), self.seed, self.executor
            )
            evidence = judge.evidence(thorough=is_inexact)
            flaws = judge.flaws(evidence, n_draws if is_inexact else 1)
            used = flaws if use_failures else [replace(own, success=None) for own in flaws]
            redshifts = judge.redshifts(evidence, used) if is_inexact else redshifts

        places, hopeless_share = x[:, : features.n_features], 0.0
        hopeless = far_from(~labels.failed, labels.failed & use_failures, places)
        if hopeless.any():
            others = features.transform(survey[:_SURVEYED_ROWS])[:, : features.n_features]
            hopeless_share = float(hopeless[NeighborIndex(places).nearest(others, 1)].mean())

        depth, observed = None, [(photometry, np.ones(len(labels), bool))]
        has_errors = features.uses_errors and survey.errors is not None
        if has_errors and min(len(survey), len(labels)) >= FEWEST_GALAXIES:
            depth = Depth.compare(photometry, survey, features.kind, features.reference)
        if depth and depth.deeper.any() and match_depth:
            observed = [depth.observe(self.seed, draw, labels.rows) for draw in range(n_draws)]

        draws = []
        for draw in range(max(len(observed), len(redshifts))):
            seen, listed = observed[draw % len(observed)]
            redshift = redshifts[draw % len(redshifts)]
            on_grid = (redshift >= self.z[0]) & (redshift <= self.z[-1])
            kept = np.flatnonzero(listed & on_grid & ~hopeless & usable_rows(seen))
            draws.append(Draw(kept, seen[kept], redshift[kept]))
        matched = observed[0][0] if len(observed) > 1 else None
        if (n_left := len(draws[0].members)) < MIN_ROWS:
            limits = " and within the survey's limits at its depth" if matched else ""
            raise InputError(
                f"Only {n_left} labeled galaxies lie on the redshift grid{limits}, and a fit needs "
                f"{MIN_ROWS}. Check --z-min and --z-max, or give more galaxies like the survey's."
            )
        is_suspected = bool(labels.failed.any()) and not use_failures
        magnitude = features.in_units(x)[:, 0]
        return Corrected(
            labels, draws, depth, matched, evidence, flaws, is_suspected, hopeless_share, magnitude
        )


def _magnitudes(
    features: FeatureMap, photometry: Photometry, x: np.ndarray
) -> tuple[np.ndarray, int]:
    """Return (n, b) magnitudes less their medians, and the reference; plain columns stand in."""
    values, reference = x[:, : len(features.bands)].astype(float), 0
    if features.kind != "feature":
        values, reference = features.filled_magnitudes(photometry).astype(float), features.reference
    return values - np.median(values, axis=0), reference
