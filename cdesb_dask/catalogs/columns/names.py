"""What a column's name and unit say about its contents.

Nothing here reads a value. Many rules work on a column's *template*, which is its name in lower
case with {} in place of the band: the template of `modelMag_g` is `modelmag_{}`.
"""

import contextlib
import functools
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from cdesb_dask.catalogs.columns.bands import split_band, template_of

BandKind = Literal["magnitude", "flux"]

_MAGNITUDE = re.compile(r"mag|dered|^\{\}(_m|_m_ext|mpro|_ab)$|^m_\{\}$")
_FLUX = re.compile(r"flux|nmgy|maggies|^f(nu)?_\{\}$")
_NOT_A_MEASUREMENT = re.compile(
    r"err|sig|ivar|unc|^[edqnlu]_.*\{\}|^f_\{\}mag|frac|flag|lim|depth|snr|s2n|extinc|rad|abs|mask"
    r"|zero|zp|weight|chi|cov|std|image|magnif|_e$|isnull|^(mu|sb)_"
)
_METHOD = re.compile(
    r"psf|cmodel|model|petro|kron|auto|isocor|(?<![a-z])iso|gaap|fib(?:er|re)|sersic|templfit|total"
    r"|aper_?\d*|(?<![a-z])ap\d*(?=[_.]|mag|flux|$)|circ\d|\dfwhm|true|(?<![a-z])(?:[sm]of|bdf|dev|exp)"
)
_DEREDDENED = re.compile(r"dered|corrected|unred|extcorr")

# As `squashed` spells them. A plain z is tried after these.
REDSHIFT_NAMES = (
    "redshift", "zspec", "specz", "zs", "zsp", "zspectro", "ztrue", "truez", "trueredshift",
    "redshifttrue", "specredshift", "speczredshift", "redshiftspec",
)  # fmt: skip
# The likeliest first.
ID_NAMES = (
    "id", "objid", "objectid", "coaddobjectid", "coaddobjectsid", "galaxyid", "galid", "lsid",
    "targetid", "sourceid", "photoid", "bestobjid", "specobjid", "cataid", "number", "seqnr",
    "designation", "name",
)  # fmt: skip
NOT_PHOTOMETRY = frozenset([*REDSHIFT_NAMES, *ID_NAMES, "ra", "dec", "raj2000", "dej2000"])

# AB zero points, from the definition of AB magnitudes: magnitude 0 is 3631 Jy, or one maggy.
NANOMAGGIES = 22.5
NANOJANSKYS = 31.4
_ZERO_POINT_BY_UNIT = {
    "nanomaggy": NANOMAGGIES, "nanomaggies": NANOMAGGIES, "nmgy": NANOMAGGIES,
    "maggy": 0.0, "maggies": 0.0, "mgy": 0.0,
    "njy": NANOJANSKYS, "nanojansky": NANOJANSKYS, "ujy": 23.9, "µjy": 23.9, "microjansky": 23.9,
    "mjy": 16.4, "jy": 8.9,
}  # fmt: skip
_SDSS_FLUX = re.compile(r"(c?model|petro|psf|fiber2?|dev|exp)flux(_[ugriz]|\[[0-4]\])")
_RUBIN_OR_HSC_FLUX = re.compile(
    r"[ugrizy]_((cmodel|psf|kron|sersic|gaap\w+|ap\d+)flux|cmodel_flux)"
)


def squashed(column: str) -> str:
    """Return a name in lower case, without whatever separates its words."""
    return re.sub(r"[-_. ]", "", column.lower())


def kind_from_name(column: str) -> BandKind | None:
    template = template_of(column)
    if _FLUX.search(template):
        return "flux"
    return "magnitude" if _MAGNITUDE.search(template) else None


def kind_from_unit(unit: str) -> BandKind | None:
    if unit_zero_point(unit) is not None:
        return "flux"
    return "magnitude" if unit.lower() in ("mag", "mag(ab)", "abmag") else None


@functools.cache
def unit_zero_point(unit: str) -> float | None:
    """Return the AB magnitude of a unit of flux: as people spell it, or as astropy reads it."""
    if unit.lower() in _ZERO_POINT_BY_UNIT and unit != "MJy":
        return _ZERO_POINT_BY_UNIT[unit.lower()]
    if re.search("Jy|Hz|mgy|maggy", unit):
        from astropy import units  # slow to load, and seldom needed

        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on how it is spelled
            if isinstance(parsed := units.Unit(unit), units.UnitBase):  # unlike mag(Jy)
                janskys = parsed.to(units.Jy, equivalencies=units.zero_point_flux(3631 * units.Jy))
                return round(_ZERO_POINT_BY_UNIT["jy"] - 2.5 * math.log10(janskys), 3)
    return None


def is_measurement(template: str) -> bool:
    """Tell a magnitude or flux from its error, limit or flag."""
    return not _NOT_A_MEASUREMENT.search(template)


def qualifier(template: str) -> str:
    """Return what sets a kind of photometry apart: "psf" for psfMag_{}, nothing for mag_{}."""
    return re.sub(r"\{\}|magnitude|mag|flux|^f_|[_. ]", "", template)


def methods(column: str) -> frozenset[str]:
    """Return the words of a name that say how the light was measured, such as psf or kron."""
    return frozenset(_METHOD.findall(template_of(column).replace("{}", "_")))


def is_dereddened(column: str) -> bool:
    return bool(_DEREDDENED.search(column.lower()))


def describes_photometry(word: str) -> bool:
    """Tell a part of a name such as mag or psf from the name of a survey or a table."""
    is_short_form = squashed(word) in ("f", "m", "e")
    return bool(is_short_form or kind_from_name(word) or methods(word) or is_dereddened(word))


def is_inverse_variance(column: str) -> bool:
    return bool(re.search("ivar|inv_?var", column.lower()))


def zero_point(column: str, unit: str, columns: Iterable[str]) -> float | None:
    """Return the AB magnitude of one unit of a flux, where its unit or its survey is known."""
    if unit:
        return unit_zero_point(unit)
    name = column.lower()
    legacy_ivar = name.replace("flux_", "flux_ivar_")
    is_legacy = legacy_ivar != name and any(other.lower() == legacy_ivar for other in columns)
    if is_legacy or _SDSS_FLUX.fullmatch(name):
        return NANOMAGGIES
    return NANOJANSKYS if _RUBIN_OR_HSC_FLUX.fullmatch(name) else None


# ---- Positions on the sky ----

_RA = re.compile(r"right_?ascension|alpha|ra|r\.a\.|^x(?=(win)?_world)")
_DEC = re.compile(r"declination|delta|decl|dec|de|^y(?=(win)?_world)")
_ANGLE_UNITS = {
    "deg": r"d|deg|degs|degrees?",
    "rad": r"rad|rads|radians?",
    "hour": r"h|hr|hrs|hours?|hourangle|hms",
    "arcmin": r"arcmin",
    "arcsec": r"arcsec",
    "mas": r"mas",
}
# Words that do not set one pair of columns apart from another.
_OF_ANY_POSITION = frozenset(
    ["j2000", "2000", "icrs", "fk5", "coord", "plug", "target", "spec", "win", "dms"]
)
# Errors, motions and offsets; minutes and seconds; and the positions of other things.
_NO_POSITION = re.compile(
    r"err|sig|unc|var|cov|corr|std|rms|off|diff|delta|sep|resid|pm|flag|b1950|min$|max$|arcsec|mas$"
    r"|plate|tile|field|brick|pointing|bore|moon|^(e|d|s|m|mu|cos|sin)$"
)


def angle_unit(word: str) -> str:
    """Return the usual short name of a unit of angle, such as "deg", or else an empty string."""
    word = word.strip().lower()
    return next((unit for unit, known in _ANGLE_UNITS.items() if re.fullmatch(known, word)), "")


def unit_in_name(column: str) -> str:
    """Return the unit that the name of a position states, as ra_rad and RAdeg do, if any."""
    readings = [*_position_readings(column, _RA), *_position_readings(column, _DEC)]
    return next((unit for words in readings for unit in map(angle_unit, words) if unit), "")


def position_pairs(columns: Mapping[str, np.dtype]) -> list[tuple[str, str]]:
    """Return the columns that may be a right ascension and its declination, plainest first.

    Their names are alike but for those words and their units, as RA_1 and DEC_1 are.
    """

    def by_affix(coordinate: re.Pattern[str]) -> dict[tuple[str, ...], str]:
        found: dict[tuple[str, ...], str] = {}
        for column in sorted(columns, key=lambda column: not _is_in_degrees(column, columns)):
            for words in _position_readings(column, coordinate):
                rest = tuple(w for w in words if w not in _OF_ANY_POSITION and not angle_unit(w))
                is_piece = words in (["h"], ["d"]) and f"{column[:-1]}m" in columns  # RAh, RAm, RAs
                is_offset = words[:1] == ["d"] and column[0] in "dD" and coordinate is _RA  # dRA
                is_other = is_piece or is_offset or any(map(_NO_POSITION.search, rest))
                if columns[column].kind in "fO" and not is_other:
                    found.setdefault(rest, column)
        return found

    ras, decs = by_affix(_RA), by_affix(_DEC)
    affixes = sorted((affix for affix in ras if affix in decs), key=len)
    return [(ras[affix], decs[affix]) for affix in affixes if ras[affix] != decs[affix]]


def find_positions(columns: Mapping[str, np.dtype]) -> list[str]:
    """Return the columns of right ascension and declination, or [] unless both are in degrees."""
    for pair in position_pairs(columns):
        if all(_is_in_degrees(name, columns) for name in pair):
            return list(pair)
    return []


def _is_in_degrees(column: str, columns: Mapping[str, np.dtype]) -> bool:
    return columns[column].kind == "f" and unit_in_name(column) in ("", "deg")


def _position_readings(column: str, coordinate: re.Pattern[str]) -> list[list[str]]:
    """Return the other words of a name, for each place at which it may name this coordinate."""
    name = column.lower()
    readings = (
        re.findall(r"[a-z0-9]+", f"{name[: word.start()]} {name[word.end() :]}")
        for word in coordinate.finditer(name)
    )
    # The "ra" in dec_rad names no coordinate.
    return [words for words in readings if {"ra", "dec", "de", "decl"}.isdisjoint(words)]


# ---- Affixes: the prefix or suffix by which a cross-match marks each table's columns ----

# The share of the columns that must have an affix. It is a judgement, and is below 1 because a
# cross-match adds a few columns of its own, such as the separation.
_MARKED_SHARE = 0.7
_OF_A_VALUE = re.compile(r"err|flag|abs", re.IGNORECASE)
_ELEMENT = re.compile(r"\[\d+\]$")


@functools.lru_cache(maxsize=8)
def plain_names(columns: tuple[str, ...]) -> dict[str, tuple[str, str]]:
    """Return each column's name without its affix, and that affix, which may be empty."""
    stems = {column: _ELEMENT.sub("", column) for column in columns}
    distinct = list(dict.fromkeys(stems.values()))
    cuts = max((_split_affixes(distinct, is_prefix) for is_prefix in (False, True)), key=len)
    if len(cuts) < _MARKED_SHARE * len(distinct):
        cuts = {}
    plain = {}
    for column, stem in stems.items():
        rest, affix = cuts.get(stem, (stem, ""))
        plain[column] = rest + column.removeprefix(stem), affix
    return plain


def _split_affixes(columns: list[str], is_prefix: bool) -> dict[str, tuple[str, str]]:
    """Return (rest of the name, affix) for each column that has a prefix, or each with a suffix.

    Text counts as an affix if several columns share it and one of them is an id, a position or a
    redshift, or else if all columns share it. For a prefix most columns are enough, since a prefix
    that is missed would hide the band in a name such as gmag.
    """
    enough = len(columns) * (_MARKED_SHARE if is_prefix else 1)
    rests: dict[str, dict[str, str]] = {}
    for column in columns:
        for gap in re.finditer(r"(?<=[^_. ])[_. ]+(?=[^_. ])", column):
            head, tail = column[: gap.start()], column[gap.end() :]
            affix, rest = (head + gap[0], tail) if is_prefix else (gap[0] + tail, head)
            rests.setdefault(affix, {})[column] = rest
    cuts: dict[str, tuple[str, str]] = {}
    for affix in sorted(rests, key=len):
        rest_by_column = rests[affix]
        if len(rest_by_column) < 2 or describes_photometry(affix) or _OF_A_VALUE.search(affix):
            continue
        has_key_column = any(squashed(rest) in NOT_PHOTOMETRY for rest in rest_by_column.values())
        if len(rest_by_column) >= enough or has_key_column:
            cuts |= {column: (rest, affix) for column, rest in rest_by_column.items()}
    return cuts


# ---- Which column holds the error of which measurement ----

# Replacing one of these in an error's name gives the name of its measurement.
_ERROR_MARKS = dict.fromkeys(
    ("error", "err", "sigma", "sig", "uncertainty", "unc", "ivar", "^e", "^d", "_e(?![^_])"), ""
) | {r"^e(?=[_\d])": "f"}
# Errors that are not named after their measurement, by the template of the measurement.
_OTHER_ERRORS = {
    "dered_{}": ("modelmagerr_{}", "err_{}"),
    "modelmag_{}": ("err_{}",),
    "mag_{}": ("err_{}", "e_{}", "{}_err"),
    "{}mag": ("{}err", "{}_err"),
    "{}_mag": ("{}_err",),
    "{}": ("modelmagerr_{}", "magerr_{}", "mag_err_{}"),
    "{}_m": ("{}_msigcom", "{}_cmsig"),
}


class ErrorNames:
    """Finds the error column of a measurement by its name.

    A *scheme* is one way of naming errors, such as adding "err" or a leading "e".

    plain: each column's name without its affix, and the affix, which its error must share.
    """

    def __init__(self, plain: Mapping[str, tuple[str, str]]) -> None:
        self._plain = plain
        self._by_name: dict[tuple[str, str], list[str]] = {}
        self._by_stem: dict[tuple[str, str, str], list[str]] = {}
        for column, (name, affix) in plain.items():
            self._by_name.setdefault((name.lower(), affix), []).append(column)
            for mark, replacement in _ERROR_MARKS.items():
                stem, is_marked = re.subn(mark, replacement, name.lower(), count=1)
                if is_marked:
                    self._by_stem.setdefault((mark, _stem(stem), affix), []).append(column)

    def of(self, values: Sequence[str]) -> list[str | None]:
        """Return the column that holds the error of each of `values`, where there is one."""
        schemes = list(zip(*(self._by_scheme(value, values) for value in values), strict=True))
        # Prefer the scheme that covers most bands: beside eu, eg, er and ez, a column zErr is the
        # error of the redshift, and not of the z band.
        schemes.sort(key=lambda errors: errors.count(None))
        return [next(filter(None, choices), None) for choices in zip(*schemes, strict=True)]

    def exists(self, value: str) -> bool:
        return any(self._by_scheme(value, ()))

    def _by_scheme(self, value: str, values: Sequence[str]) -> list[str | None]:
        """Return the error column of `value` under each scheme, which is never one of `values`."""
        name, affix = self._plain[value]
        band, stem = split_band(name), _stem(name)
        spelled = band.spelled if band else name
        others = [
            column
            for other in _OTHER_ERRORS.get(band.template if band else "", ())
            for column in self._by_name.get((other.format(spelled.lower()), affix), ())
        ]
        # Beside mag_y there may be a mag_Y, and then only the letter's case tells their errors.
        has_twin = len(self._by_name[name.lower(), affix]) > 1
        errors = []
        for columns in (
            *(self._by_stem.get((mark, stem, affix), []) for mark in _ERROR_MARKS),
            others,
        ):
            free = [column for column in columns if column not in values]
            if has_twin:
                free = [column for column in free if _spells(self._plain[column][0], spelled)]
            errors.append(free[0] if free else None)
        return errors


def _spells(error: str, band: str) -> bool:
    """Tell whether an error's name has the band in just this letter case."""
    return band in re.sub(r"(?i)err(or)?|ivar|sig(ma)?|mag|flux", "_", error)


def _stem(name: str) -> str:
    return squashed(re.sub(r"_dered|_corrected", "", name.lower()))
