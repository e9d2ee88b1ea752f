"""Recognise, by their names, the columns that may hold quality flags or other redshifts.

A fit reads them only to look for flaws that no option has declared.
"""

import re
from collections.abc import Collection

# Names that say "quality of a redshift", with any prefix or suffix: ZQUALITY (DEEP2), ZWARN (DESI),
# zflg (VIPERS), ZCONF (MUSE), q_zsp and f_z (VizieR), NQ (GAMA), QOP (OzDES) and the like.
_REDSHIFT_WORD = r"(z|redshift|z_?spec|z_?sp|spec_?z|spec|z_?best|z_?grism)"
_QUALITY_WORD = (
    r"(flags?|flg|qual|quality|q|qf|conf|confid|confidence|warn|warnings?|class_?flag|grade|rank"
    r"|qflag|reliability)"
)
_QUALITY_OF_REDSHIFT = re.compile(
    rf"(\w*_)?({_REDSHIFT_WORD}_?(\w+_)?{_QUALITY_WORD}|{_QUALITY_WORD}_?{_REDSHIFT_WORD}"
    r"|nq|qop)(_\w*|\d+)?|f_z(sp|spec)?(_\d)?"
)
# Names that say only "quality". With some affixes, as in flag_g, it is that of something else.
_QUALITY = re.compile(
    r"(?P<prefix>\w*_)?(?P<word>q|qf|qual|quality|qflag|conf|confid|confidence|grade|flag|cc)"
    r"(?P<suffix>_\w*|\d+)?"
)
_SHORT_WORDS = ("q", "flag", "cc")  # which count only beside a number or the name of a survey
_OF_SPECTRA = re.compile(
    r"\d*|[abxy]|vi|quality|spec\w*|2df\w*|6df\w*|3dhst|c3r2|deep\d|des|desi|e?boss|gama|homogenized"
    r"|legac|mosdef|muse|ozdes|primus|sdss|vandels|vipers|vuds|vvds|wigglez|z?cosmos"
)
_OF_IMAGES = re.compile(
    r"[ugrizyjhk]|ks|w\d|.*(mag|flux|phot|psf|model|kron|aper|image|shape|mask|pixel|star).*|ph|fit"
)

# Names such as redshift_bpz, z_grism, zbest and photo_z, but not z_phot_err or z_spec_68.
_INEXACT_WORD = r"phot|many_?band|grism|prism|peak|cosmos|pdf"
_REDSHIFT = re.compile(
    rf"(\w*_)?(redshift\w*|z_?({_INEXACT_WORD}|spec|sp|best)\w*|(spec|photo?)_?z\w*)", re.IGNORECASE
)
_UNCERTAINTY = re.compile(r"err|sig|unc|std|68|95|min|max|chi|^[ed]_", re.IGNORECASE)
_SPECTROSCOPIC = re.compile(r"spec|z_?sp", re.IGNORECASE)

_LONE_Z = re.compile(r"(?<![a-z])z(?![a-z])")
# These bound what is read of a catalogue that has many. A compilation has a flag for each survey.
_MAX_FLAGS, _MAX_REDSHIFTS = 32, 8


def find_label_hints(names: Collection[str], used: Collection[str | None]) -> list[str]:
    """Return those of a table's column `names` that are flags or redshifts, and are not `used`."""
    lowercase_names = {name.lower() for name in names}
    hints = [
        name
        for name in names
        if (is_quality_flag(name) or is_redshift(name))
        and name not in used
        and not _is_of_the_z_band(name.lower(), lowercase_names)
    ]
    flags = list(filter(is_quality_flag, hints))
    return flags[:_MAX_FLAGS] + [name for name in hints if name not in flags][:_MAX_REDSHIFTS]


def is_quality_flag(name: str) -> bool:
    name = re.sub(r"\W+", "_", name.lower())
    if _QUALITY_OF_REDSHIFT.fullmatch(name):
        return True
    if not (parts := _QUALITY.fullmatch(name)):
        return False
    affixes = f"{parts['prefix'] or ''}_{parts['suffix'] or ''}".split("_")
    if parts["word"] in _SHORT_WORDS:
        return all(map(_OF_SPECTRA.fullmatch, affixes))
    return not any(
        _OF_IMAGES.fullmatch(word) for word in affixes if not _OF_SPECTRA.fullmatch(word)
    )


def is_redshift(name: str) -> bool:
    return bool(_REDSHIFT.fullmatch(name)) and not (
        _UNCERTAINTY.search(name) or is_quality_flag(name)
    )


def is_spectroscopic(name: str) -> bool:
    return bool(_SPECTROSCOPIC.search(name))


def is_inexact(name: str) -> bool:
    return bool(re.search(_INEXACT_WORD, name.lower()))


def _is_of_the_z_band(name: str, names: set[str]) -> bool:
    """The z of "flags_z" is a band, and no redshift, if there is also a "flags_r", _i or _y."""
    in_other_bands = {_LONE_Z.sub(band, name) for band in "riy"} - {name}
    return not in_other_bands.isdisjoint(names)
