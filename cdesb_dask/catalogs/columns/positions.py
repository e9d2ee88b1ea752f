"""Which columns hold the positions on the sky, and in which unit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.columns.names import angle_unit, position_pairs, unit_in_name
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.sky import is_on_the_sky

_DEGREES_PER_UNIT = {"deg": 1.0, "rad": 180 / math.pi, "hour": 15.0, "arcmin": 1 / 60}
_DEGREES_PER_UNIT |= {"arcsec": 1 / 3600, "mas": 1 / 3_600_000}
_SEXAGESIMAL = (
    r"^\s*(?P<sign>[-+−]?)(?P<whole>\d+)[:hd° ]\s*(?P<minutes>\d+)[:m' ]\s*"
    r"""(?P<seconds>\d+\.?\d*)[s"]?\s*$"""
)
_PEEK_ROWS = 2000  # from which one of several pairs of columns is chosen


@dataclass(frozen=True)
class Positions:
    """The columns of right ascension and declination, and the degrees in one unit of each."""

    names: tuple[str, ...]
    scales: tuple[float, ...]

    @staticmethod
    def find(table: Table, named: Sequence[str] = ()) -> "Positions | None":
        """Return the positions that --positions has `named`, or else those with usual names.

        Of several pairs, as after a cross-match, the one that is filled most often is taken.
        """
        if named:
            return Positions._of(table, named[:2], *named[2:])
        choices = [Positions._of(table, pair) for pair in position_pairs(table.columns)]
        batch = table.read([name for choice in choices for name in choice.names], stop=_PEEK_ROWS)
        known = {choice: is_on_the_sky(*choice.degrees(batch)).sum() for choice in choices}
        # Numbers may be missing from the first rows alone, but text must show what it is.
        choices = [
            choice
            for choice in choices
            if known[choice] or all(table.columns[name].kind == "f" for name in choice.names)
        ]
        return max(choices, key=known.__getitem__, default=None)

    @staticmethod
    def _of(table: Table, names: Sequence[str], given_unit: str = "") -> "Positions":
        units = [angle_unit(table.units.get(name, "")) or unit_in_name(name) for name in names]
        if given_unit:
            units = [given_unit, "deg" if given_unit == "hour" else given_unit]
        if "rad" in units:  # one name often speaks for both
            units = [unit or "rad" for unit in units]
        if table.columns[names[0]].kind == "O":
            units[0] = given_unit or "hour"
        return Positions(tuple(names), tuple(_DEGREES_PER_UNIT[unit or "deg"] for unit in units))

    def degrees(self, batch: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return (n,) right ascensions and declinations, which are NaN if they cannot be read."""
        ra, dec = (
            scale * _as_numbers(batch[name])
            for name, scale in zip(self.names, self.scales, strict=True)
        )
        return ra, dec


def named_positions(lookup: Lookup, option: Sequence[str] | None) -> tuple[str, ...]:
    """Check the value of --positions, and return its two columns and any unit."""
    if not option:
        return ()
    units = [angle_unit(word) for word in option[2:]]
    names = lookup.many(option[:2], "--positions")
    if len(names) != 2 or len(units) > 1 or not all(units):
        raise InputError(
            f"--positions {','.join(option)} is not two columns and perhaps a unit. Give the right "
            "ascension and the declination, as in RA,DEC, and then deg, rad or hour if needed."
        )
    positions = Positions._of(lookup.table, names, *units)
    batch = lookup.table.read(names, stop=_PEEK_ROWS)
    ra, dec = positions.degrees(batch)
    is_filled = batch[names[0]] != "" if batch[names[0]].dtype == object else np.abs(ra) >= 0
    if (is_filled & ~(dec <= -99)).any() and not is_on_the_sky(ra, dec).any():
        raise InputError(
            f"--positions: {' and '.join(names)} of {lookup.table.name} hold no position on the "
            "sky. Give the right ascension first, and check the unit."
        )
    return (*names, *units)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    """Return (n,) float64 values. Text is read as sexagesimal, such as -02:30:15.1."""
    if values.dtype.kind != "O":
        return values.astype(float)
    import pyarrow.compute as pc  # slow to import, and few catalogues need it

    parts = pc.extract_regex(pa.array(values, pa.string()), _SEXAGESIMAL)
    whole, minutes, seconds = (
        pc.struct_field(parts, name).cast(pa.float64()).to_numpy(zero_copy_only=False)
        for name in ("whole", "minutes", "seconds")
    )
    is_negative = pc.is_in(pc.struct_field(parts, "sign"), pa.array(["-", "−"]))
    sign = np.where(is_negative.to_numpy(zero_copy_only=False), -1, 1)
    return sign * (whole + minutes / 60 + seconds / 3600)
