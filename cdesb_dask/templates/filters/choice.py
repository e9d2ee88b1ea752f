"""What `--filters` means for each band, or why it cannot be used."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path

from cdesb_dask.errors import InputError
from cdesb_dask.templates.filters.curves import Filter, is_near, shipped_files, shipped_filter
from cdesb_dask.templates.filters.instruments import (
    INSTRUMENTS,
    SYNONYMS,
    filters_of,
    first_filter,
    instrument_filters,
    instrument_named,
    with_nominal,
)
from cdesb_dask.templates.filters.user_files import read_filter


def choose_filters(
    bands: Sequence[str], rough_wavelengths: Sequence[int | None], given: Sequence[str] | None
) -> list[Filter | None]:
    """Return each band's filter, or None for a band that the templates must leave out.

    Parameters
    ----------
    bands : (b,)
        The bands' labels, such as g, K or F814W.
    rough_wavelengths : (b,)
        What each label says of its wavelength, in nm, or None.
    given
        The value of `--filters`. None asks for nominal curves. Instruments give their curves to
        the bands that they have, the first winning, and the rest stay nominal. Otherwise there
        is an entry for each band: a filter's name, a file, an instrument, or `none`.
    """
    if given is None:
        return with_nominal([None] * len(bands), bands, rough_wavelengths)
    entries = _split_entries(given)
    names = [instrument_named(entry) for entry in entries]
    instruments = [name for name in names if name]
    # As many instruments as bands are meant band by band, if they repeat or each has its band.
    is_per_band = len(instruments) == len(bands) and (
        len(set(instruments)) < len(instruments)
        or all(map(_has_band, instruments, bands, rough_wavelengths))
    )
    if instruments and len(instruments) == len(entries) and not is_per_band:
        return instrument_filters(instruments, bands, rough_wavelengths)

    for entry in entries:
        _require_known(entry)
    if len(entries) != len(bands):
        raise InputError(
            f"--filters names {len(entries)}, but there are {len(bands)} bands: "
            f"{', '.join(bands)}. Give a filter's name, a file or `none` for each band in that "
            "order, or give instruments only. To fit without templates, use --no-templates."
        )
    return [
        _entry_filter(entry, band, rough)
        for entry, band, rough in zip(entries, bands, rough_wavelengths, strict=True)
    ]


def _has_band(instrument: str, band: str, rough: int | None) -> bool:
    return first_filter([instrument], band, rough, [band]) is not None


def _split_entries(given: Sequence[str]) -> list[str]:
    entries = []
    for word in map(str, [given] if isinstance(given, str) else given):
        entries += [word] if _is_file(word) else word.split(",")
    return [entry.strip() for entry in entries if entry.strip()]


def _is_file(entry: str) -> bool:
    try:
        return Path(entry).expanduser().is_file()
    except (OSError, RuntimeError):  # too long for a path, or an unknown user's home
        return False


def _entry_filter(entry: str, band: str, rough: int | None) -> Filter | None:
    if entry.lower() == "none":
        return None
    if instrument := instrument_named(entry):
        if curve := first_filter([instrument], band, rough, [band]):
            return curve
        raise InputError(
            f"--filters gives {entry} for band {band}, which it does not have. Give one of its "
            f"filters ({', '.join(filters_of(instrument))}), another, a file or `none`."
        )
    is_shipped = entry.lower() in shipped_files()
    curve = shipped_filter(entry.lower()) if is_shipped else read_filter(entry, rough)
    if not is_near(curve, rough):
        raise InputError(
            f"--filters gives {entry} for band {band}, but that curve lies at "
            f"{curve.mean_wavelength / 10:.0f} nm and the band near {rough} nm. List the filters "
            "in the order of the bands, with a file's wavelengths in Å, nm or µm. If the column's "
            "name suggests the wrong band, rename it."
        )
    return curve


def _require_known(entry: str) -> None:
    """Raise an error that lists the choices, unless the entry names something."""
    name = entry.lower()
    if name == "none" or name in shipped_files() or instrument_named(name) or _is_file(entry):
        return
    spellings = {key: path.stem for key, path in shipped_files().items()}
    choices = {instrument: instrument for instrument in (*INSTRUMENTS, *SYNONYMS)} | spellings
    sentences = [f"--filters: {entry!r} is not an instrument, a filter's name or a file."]
    if close := difflib.get_close_matches(name, choices, n=4, cutoff=0.7):
        sentences.append(f"Did you mean {' or '.join(choices[key] for key in close)}?")
    family = re.split(r"[-_. ]", name)[0]
    relatives = [spellings[key] for key in spellings if len(family) > 2 and key.startswith(family)]
    if instrument := instrument_named(family):
        relatives = filters_of(instrument)
    if relatives:
        sentences.append(f"The filters of {family} are {', '.join(relatives)}.")
    sentences.append(
        f"Give instruments ({', '.join(INSTRUMENTS)}), or for each band a filter's name in "
        "astro-sedpy or speclite, the path of a two-column file, or `none`."
    )
    raise InputError(" ".join(sentences))
