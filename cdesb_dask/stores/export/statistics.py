"""The columns that an export computes from each density, on request.

All are exact for a density that is linear between the nodes of its grid.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.sampling import row_uniform

# BPZ (Benítez 2000, ApJ 536, 571) integrates over 1.96 times MIN_RMS, whose default is 0.05.
_ODDS_HALF_WIDTH = 0.098


@dataclass(frozen=True)
class Densities:
    """(n, m) normalised densities on the (m,) grid `z`, with their (n,) modes and row numbers."""

    pdf: np.ndarray
    z: np.ndarray
    mode: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Statistic:
    long_name: str
    of: Callable[[Densities], np.ndarray]


def choose_statistics(asked: str | Iterable[str] | None, seed: int) -> dict[str, Statistic]:
    """Return the statistics of --add, by the names of their columns."""
    items = asked if isinstance(asked, list | tuple) else [] if asked is None else [asked]
    words = dict.fromkeys(word.strip() for item in items for word in str(item).split(","))
    statistics = {}
    for word in filter(None, words):
        name = word.partition("=")[0]
        if name in statistics:
            raise InputError(f"--add names {name} twice. Give it once.")
        statistics[name] = _statistic(word, seed)
    return statistics


def _statistic(word: str, seed: int) -> Statistic:
    if word == "z_draw":
        return Statistic(f"random draw from the density, with seed {seed}", partial(_draw, seed))
    if limit := re.fullmatch(r"z_(lo|hi)([1-9][0-9]?)", word):
        end, sign = ("lower", -1) if limit[1] == "lo" else ("upper", 1)
        level = 0.5 + sign * int(limit[2]) / 200
        return Statistic(f"{end} end of the central {limit[2]}% interval", partial(_limit, level))
    if odds := re.fullmatch(r"odds(?:=(0?\.[0-9]*[1-9][0-9]*))?", word):
        half_width = float(odds[1] or _ODDS_HALF_WIDTH)
        long_name = f"probability within {half_width:g} (1 + z_mode) of z_mode"
        return Statistic(long_name, partial(_odds, half_width))
    raise InputError(
        f"--add cannot make {word!r}. It takes z_draw, limits such as z_lo95 and z_hi95, and odds, "
        "which may have a half-width between 0 and 1, as in odds=0.03."
    )


def _limit(level: float, densities: Densities) -> np.ndarray:
    return grid.quantiles(densities.pdf, densities.z, np.array([level]))[:, 0]


def _odds(half_width: float, densities: Densities) -> np.ndarray:
    reach = half_width * (1 + densities.mode)
    ends = np.array([densities.mode - reach, densities.mode + reach])
    below, above = grid.cumulative_at(densities.pdf, densities.z, ends)
    return above - below


def _draw(seed: int, densities: Densities) -> np.ndarray:
    """Invert each CDF at its own row's uniform number. `grid.quantiles` takes shared levels."""
    pdf, z = densities.pdf, densities.z
    cdf = grid.cumulative(pdf, z)
    target = row_uniform(seed, "exported draw", densities.rows) * cdf[:, -1]
    cell = (cdf[:, 1:-1] < target[:, np.newaxis]).sum(axis=1)
    rows = np.arange(len(pdf))
    left, right, step = pdf[rows, cell], pdf[rows, cell + 1], np.diff(z)[cell]
    remaining = target - cdf[rows, cell]
    # The CDF is quadratic within the cell, so the probability up to the draw is a trapezoid's area.
    height = np.sqrt((left**2 + 2 * (right - left) / step * remaining).clip(0))
    return z[cell] + np.minimum(2 * remaining / (left + height), step)
