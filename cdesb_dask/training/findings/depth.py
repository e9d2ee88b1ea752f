"""How the two catalogues' depths compare, and what was done about it."""

from itertools import compress

import numpy as np

from cdesb_dask.labels.depth import FEWEST_GALAXIES, scatter_ratio
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.training.correcting import Corrected
from cdesb_dask.training.findings.finding import Finding
from cdesb_dask.training.pools import Pool

_MORE_SCATTER = 1.18
_MOST_LISTED = 12


def depth_finding(
    corrected: Corrected, features: FeatureMap, labeled: Pool, survey: Pool
) -> Finding:
    depth, matched, bands = corrected.depth, corrected.matched, features.bands
    if depth is None or np.isnan(depth.ratio).all():
        return _without_errors(features, labeled, survey)
    ratios = f"the survey's noise over the labeled galaxies' is {_ratios(bands, depth.ratio)}"
    deeper, shallower, unknown = (
        _some_of(bands, which) for which in (depth.deeper, depth.shallower, np.isnan(depth.ratio))
    )
    if not (deeper or shallower):
        assumed = "Both catalogues' bands are measured in the same way."
        return Finding("depth", f"Both catalogues have the same depth: {ratios}.", assumed)

    found, obstacles = f"The depths differ: {ratios}.", []
    if matched:
        found += f" The labeled galaxies were given the survey's noise in {deeper}."
    elif deeper:
        obstacles.append(f"the labeled photometry is deeper than the survey's in {deeper}")
        found += (
            " The depth was not matched, so the densities are too narrow. Leave out "
            "--no-match-depth and --preset paper."
        )
    if shallower:
        obstacles.append(f"the labeled photometry is shallower than the survey's in {shallower}")
        found += (
            f" Noise cannot be taken out of {shallower}, so expect densities that are too "
            "wide. Errors are not used as inputs, since the survey's are unlike any labeled."
        )
    if unknown:
        obstacles.append(f"the depths differ, and could not be matched in {unknown}")
        found += f" Give both catalogues errors in {unknown}, or leave that out of --bands."
    assumed = (
        "Errors are the true, Gaussian noise in flux; noise is all that sets the two "
        "catalogues' measurements apart; and what chose the spectra varies little within it."
    )
    plot = {"bands": bands, "ratio": depth.ratio.tolist()}
    plot |= {name: own.tolist() for name, own in depth.five_sigma(matched).items()}
    return Finding("depth", found, assumed, next(iter(obstacles), ""), plot=plot)


def _ratios(bands: list[str], ratio: np.ndarray) -> str:
    if len(bands) > _MOST_LISTED:
        return f"{np.nanmin(ratio):.2f} to {np.nanmax(ratio):.2f}"
    return ", ".join(
        f"{band} {own:.2f}" if own > 0 else f"{band} unknown"
        for band, own in zip(bands, ratio, strict=True)
    )


def _some_of(bands: list[str], which: np.ndarray) -> str:
    is_every = len(bands) > _MOST_LISTED and which.all()
    return "every band" if is_every else ", ".join(compress(bands, which))


def _without_errors(features: FeatureMap, labeled: Pool, survey: Pool) -> Finding:
    assumed = (
        "Both catalogues have the same depth. Comparing them takes errors, and "
        f"{FEWEST_GALAXIES} galaxies, in both."
    )
    pools = (pool.x[:, : features.groups.n_groups] for pool in (labeled, survey))
    ratio = np.nan if features.kind == "feature" else scatter_ratio(*pools)
    if not (ratio > _MORE_SCATTER or ratio < 1 / _MORE_SCATTER):
        return Finding("depth", "The depths could not be compared, or matched.", assumed)
    found = (
        f"The survey's colours scatter {ratio:.1f} times as much as the labeled galaxies' at "
        "the same magnitude. To compare the depths, give the errors of both catalogues."
    )
    obstacle = f"the labeled photometry seems to be the {'deeper' if ratio > 1 else 'shallower'}"
    return Finding("depth", found, assumed, obstacle)
