"""A band's transmission curve, and the curves that astro-sedpy and speclite ship.

Their files are read directly, because importing either package takes a second or more.
"""

import functools
import importlib.util
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError

ANGSTROMS_PER_UNIT = {"Angstrom": 1.0, "nm": 10.0, "micron": 1e4}
# Filters of one name differ by up to 13% (SDSS's i and WFI's I); g and r differ by 29%.
_LARGEST_WAVELENGTH_RATIO = 1.2


@dataclass(frozen=True)
class Filter:
    """A band's transmission curve.

    Attributes
    ----------
    name
        The filter's name in its package, or the path of its file.
    wavelength : (w,)
        Increasing, in ångströms.
    transmission : (w,)
        Per photon, and non-negative. Its scale is arbitrary.
    """

    name: str
    wavelength: np.ndarray
    transmission: np.ndarray

    @property
    def mean_wavelength(self) -> float:
        """The log-mean wavelength in ångströms, exp(∫ T ln λ d ln λ / ∫ T d ln λ)."""
        log_wavelength = np.log(self.wavelength)
        moment = np.trapezoid(self.transmission * log_wavelength, log_wavelength)
        return math.exp(moment / np.trapezoid(self.transmission, log_wavelength))


def is_near(curve: Filter, rough: int | None) -> bool:
    """Tell whether a curve can be that of a band near `rough` nm."""
    if rough is None:
        return True
    ratio = curve.mean_wavelength / (10 * rough)
    # A very wide or long-pass filter is named for a wavelength far from its mean.
    at_rough = np.interp(10 * rough, curve.wavelength, curve.transmission, left=0, right=0)
    transmits_there = bool(at_rough > 0.1 * curve.transmission.max())
    return max(ratio, 1 / ratio) < _LARGEST_WAVELENGTH_RATIO or transmits_there


@functools.cache
def shipped_files() -> dict[str, Path]:
    """Return the file of every filter in the two packages, by its name in lower case."""
    files: dict[str, Path] = {}
    for package, pattern in (("speclite", "*.ecsv"), ("sedpy", "*.par")):
        spec = importlib.util.find_spec(package)
        paths = []
        if spec and spec.origin:
            paths = sorted(Path(spec.origin).parent.glob(f"data/filters/{pattern}"))
        if not paths:
            raise InputError(
                f"The filter curves of {package} were not found. Install them with "
                "`pip install astro-sedpy speclite`, or use --no-templates."
            )
        files |= {path.stem.lower(): path for path in paths}
    return files


@functools.cache
def shipped_filter(name: str) -> Filter:
    path = shipped_files()[name]
    text = path.read_text(encoding="utf-8", errors="replace")
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    unit = "Angstrom"
    if path.suffix == ".ecsv":
        # Such a table states its unit in a comment, and its columns' names in the first row.
        unit = re.findall(r"name: wavelength,.*?unit: (\w+)", text)[0]
        lines = lines[1:]
    table = np.loadtxt(lines, usecols=(0, 1))
    wavelength, transmission = table[np.isfinite(table).all(axis=1)].T
    return tidy_filter(path.stem, wavelength * ANGSTROMS_PER_UNIT[unit], transmission)


def tidy_filter(name: str, wavelength: np.ndarray, transmission: np.ndarray) -> Filter:
    """Return a read-only curve with increasing wavelengths and no negative transmission."""
    if wavelength[0] > wavelength[-1]:
        wavelength, transmission = wavelength[::-1], transmission[::-1]
    order = np.argsort(wavelength, kind="stable")
    wavelength, transmission = wavelength[order], np.maximum(transmission[order], 0.0)
    # A repeated wavelength marks a sharp edge. A tiny shift keeps both of its values.
    earlier_repeats = np.arange(len(wavelength)) - np.searchsorted(wavelength, wavelength)
    wavelength = wavelength * (1 + 1e-12 * earlier_repeats)
    wavelength.flags.writeable = transmission.flags.writeable = False
    return Filter(name, wavelength, transmission)
