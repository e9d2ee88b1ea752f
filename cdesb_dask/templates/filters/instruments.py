"""The curves of an instrument's bands, and nominal ones for bands of no known instrument."""

import re
from collections.abc import Sequence

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.templates.filters.curves import Filter, is_near, shipped_files, shipped_filter

# The names of each instrument's filters, with {} for the band. The first that exists is taken.
INSTRUMENTS = {
    "2mass": ("twomass-{}",),
    "bass": ("bass-{}", "mzls-{}"),
    "bessell": ("bessell-{}",),
    "cfht": (  # MegaCam's first filters, those of the CFHT Legacy Survey, and WIRCam's
        "cfht_megacam_{}s_9301", "cfht_megacam_{}s_9401", "cfht_megacam_{}s_9601",
        "cfht_megacam_{}s_9701", "cfht_megacam_{}s_9801",
        "cfht_wircam_{}_8101", "cfht_wircam_{}_8201", "cfht_wircam_{}_8302",
    ),
    "cfis": ("cfht_megacam-{}",),  # MegaCam's filters since 2015
    "des": ("decamdr1-{}", "decam2014-{}"),
    "euclid": ("euclid-{}",),
    "gaia": ("gaiadr3-{}",),
    "galex": ("galex-{}",),
    "hsc": ("hsc2017-{}",),
    "hst": ("acs_wfc_{}", "wfc3_ir_{}", "wfc3_uvis_{}"),
    "ibis": ("ibis-{}",),
    "isaac": ("vlt_isaac_{}",),
    "jwst": ("jwst_{}", "jwst_niriss_{}"),
    "lsst": ("lsst2023-{}",),
    "moircs": ("subaru_moircs_{}",),
    "niriss": ("jwst_niriss_{}",),
    "odin": ("odin-{}",),
    "panstarrs": ("panstarrs-{}",),
    "roman": ("roman_wfi_{}",),
    "sdss": ("sdss2010-{}",),
    "spitzer": ("spitzer_irac_{}",),
    "suprimecam": ("subaru_suprimecam_{}p", "subaru_suprimecam_{}", "suprime-{}"),
    "ukirt": ("ukirt_wfcam_{}",),
    "vista": ("vista_vircam_{}",),
    "wfc3": ("wfc3_ir_{}", "wfc3_uvis_{}"),
    "wise": ("wise2010-{}",),
}  # fmt: skip
SYNONYMS = {
    "acs": "hst", "decam": "des", "irac": "spitzer", "megacam": "cfht", "miri": "jwst",
    "mzls": "bass", "nircam": "jwst", "pan-starrs": "panstarrs", "ps1": "panstarrs",
    "rubin": "lsst", "twomass": "2mass", "vircam": "vista", "wfcam": "ukirt", "wircam": "cfht",
}  # fmt: skip
# Catalogues name Roman's filters by their old letters too.
_ROMAN_BANDS = {
    "y": "f106", "j": "f129", "h": "f158", "k": "f213", "r062": "f062", "z087": "f087",
    "y106": "f106", "j129": "f129", "w146": "f146", "h158": "f158", "k213": "f213",
}  # fmt: skip
# The first of these that has a band gives its nominal curve.
_NOMINAL_INSTRUMENTS = (
    "lsst", "vista", "bessell", "euclid", "galex", "wise", "spitzer", "hst", "jwst", "roman",
    "suprimecam", "odin", "ibis",
)  # fmt: skip
# Where y and Y are both present, these own the Y, and the others the y.
_INFRARED_INSTRUMENTS = ("euclid", "roman", "vista")

# Typical widths as a share of the wavelength: PAUS's bands, Subaru's IA series, and Hubble's W.
_NARROW, _MEDIUM, _WIDE = 0.02, 0.05, 0.25
_FEWEST_IN_SERIES = 5  # with fewer, the spacing of bands says little about their width
_CCD_LIMIT = 10_000.0  # Å, where a long-pass filter's response ends


def instrument_named(word: str) -> str | None:
    name = SYNONYMS.get(word.lower(), word.lower())
    return name if name in INSTRUMENTS else None


def filters_of(instrument: str) -> list[str]:
    pattern = "|".join(name.format("[a-z0-9]+") for name in INSTRUMENTS[instrument])
    return [path.stem for name, path in shipped_files().items() if re.fullmatch(pattern, name)]


def instrument_filters(
    instruments: Sequence[str], bands: Sequence[str], rough_wavelengths: Sequence[int | None]
) -> list[Filter | None]:
    chosen = [
        first_filter(instruments, band, rough, bands)
        for band, rough in zip(bands, rough_wavelengths, strict=True)
    ]
    if not any(chosen):
        available = [name for instrument in instruments for name in filters_of(instrument)]
        raise InputError(
            f"--filters {','.join(instruments)} has none of the bands {', '.join(bands)}. Its "
            f"filters are {', '.join(available)}. Name another instrument "
            f"({', '.join(INSTRUMENTS)}), or a filter or a file for each band."
        )
    return with_nominal(chosen, bands, rough_wavelengths)


def first_filter(
    instruments: Sequence[str], band: str, rough: int | None, bands: Sequence[str]
) -> Filter | None:
    """Return the band's filter in the first instrument that has it."""
    is_one_of_two_y = band in ("y", "Y") and "y" in bands and "Y" in bands
    for instrument in instruments:
        if is_one_of_two_y and (band == "Y") != (instrument in _INFRARED_INSTRUMENTS):
            continue
        for name in _possible_names(instrument, band.lower()):
            if name in shipped_files() and is_near(shipped_filter(name), rough):
                return shipped_filter(name)
    return None


def _possible_names(instrument: str, band: str) -> list[str]:
    if instrument == "roman":
        band = _ROMAN_BANDS.get(band, band)
    spellings = ("k", "ks") if band in ("k", "ks") else (band,)
    return [name.format(spelling) for name in INSTRUMENTS[instrument] for spelling in spellings]


def with_nominal(
    chosen: Sequence[Filter | None], bands: Sequence[str], rough_wavelengths: Sequence[int | None]
) -> list[Filter | None]:
    """Give a nominal curve to each band of known wavelength that has no filter yet."""
    filters = list(chosen)
    without_curve = {}
    for index, (band, rough) in enumerate(zip(bands, rough_wavelengths, strict=True)):
        if filters[index] or rough is None:
            continue
        filters[index] = first_filter(_NOMINAL_INSTRUMENTS, band, rough, bands)
        if filters[index] is None:
            without_curve[band] = 10.0 * rough
    return [
        _top_hat(band, without_curve) if band in without_curve else curve
        for band, curve in zip(bands, filters, strict=True)
    ]


def _top_hat(band: str, centres: dict[str, float]) -> Filter:
    """Return a flat curve, given the wavelength in Å of every band that needs one."""
    centre = centres[band]
    if band.endswith("LP") and centre < _CCD_LIMIT:  # numbered by its blue edge
        blue_edge, red_edge = centre, _CCD_LIMIT
    else:
        half_width = _top_hat_width(band, centres) / 2
        blue_edge, red_edge = centre - half_width, centre + half_width
    wavelength = np.linspace(blue_edge, red_edge, 101)
    transmission = np.pad(np.ones(len(wavelength) - 2), 1)
    return Filter(f"top-hat {band}", wavelength, transmission)


def _top_hat_width(band: str, centres: dict[str, float]) -> float:
    """Return the width in Å that a band's name suggests, or else the spacing of its series."""
    centre = centres[band]
    series_name = re.sub(r"\d+", "#", band)
    if series_name in ("NB#", "N#", "F#N"):
        return _NARROW * centre
    if series_name in ("IA#", "IB#", "MB#", "M#", "F#M"):
        return _MEDIUM * centre
    series = {centres[other] for other in centres if re.sub(r"\d+", "#", other) == series_name}
    if len(series) >= _FEWEST_IN_SERIES:
        # Bands touch where the series is dense; its larger steps are gaps, as in J-PLUS.
        spacing = float(np.quantile(np.diff(sorted(series)), 0.25))
        return min(max(spacing, _NARROW * centre), _WIDE * centre)
    return (_WIDE if series_name.startswith(("F#W", "F#X")) else _MEDIUM) * centre
