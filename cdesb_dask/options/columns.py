"""The options that say what a catalogue's columns are."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypedDict

from cdesb_dask.errors import InputError
from cdesb_dask.options.parsing import (
    DECLARED,
    Names,
    Number,
    Numbers,
    Option,
    Requirement,
    Settings,
    Text,
    one_of,
)

NONE = ("none",)  # the value of an option that takes columns, if there are none

_COLUMNS = "Columns (usual names need no option)"  # the panel of --help
# These bounds are generous judgements. They only catch a number of the wrong kind.
_ZERO_POINT = Requirement("a magnitude, such as 22.5", lambda magnitude: abs(magnitude) < 60)
_COEFFICIENTS = Requirement(
    "numbers from 0 to 20", lambda factors: all(0 <= factor <= 20 for factor in factors)
)
_KIND = one_of("magnitude", "flux")
# The column options of a fit that apply to both of its catalogues.
_FOR_BOTH_CATALOGS = ("id", "keep", "not_detected", "not_observed", "zero_point", "table")


class TruthOptions(TypedDict, total=False):
    """The columns of a catalogue of which only the ids and redshifts are read."""

    redshift: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The column of spectroscopic redshifts. By default it is recognised by a usual name, "
            "such as redshift, zspec or z_true.",
        ),
    ]
    id: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The column that identifies each galaxy. A result carries it along, and is matched "
            "with true redshifts by it. By default it is recognised by a usual name, such as id "
            "or objectId; without one, the row number is used.",
        ),
    ]
    table: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The FITS extension, HDF5 group or table of a VOTable to read, for a file that holds "
            "several.",
        ),
    ]


class ColumnOptions(TruthOptions, total=False):
    """The columns of a catalogue of photometry, and what their values mean."""

    bands: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The columns of magnitudes or fluxes, in order from blue to red, or one vector column "
            "that holds them all. By default they are recognised by names such as mag_g or "
            "FLUX_G.",
        ),
    ]
    errors: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The columns of the bands' errors or inverse variances, in the order of the bands. "
            "Give 'none' to use no errors. By default they are found from the bands' names.",
        ),
    ]
    reference_band: Annotated[
        Text,
        Option(
            _COLUMNS,
            "BAND",
            "The band whose magnitude is an input of the model, beside the colours. By default it "
            "is i if there is a y band, and otherwise r or the nearest equivalent.",
        ),
    ]
    features: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "Columns to use as the model's inputs just as they are, in place of bands. No colours "
            "are formed from them. This excludes --bands, --errors and --extra-features.",
        ),
    ]
    keep: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "Other columns to copy into the output unchanged, such as ra and dec.",
            default=(),
        ),
    ]
    positions: Annotated[
        Names,
        Option(
            _COLUMNS,
            "RA,DEC",
            "The columns of right ascension and declination, and then deg, rad or hour if the "
            "file does not state their unit. A fit uses them to find repeated galaxies, those in "
            "both catalogues, and sample variance. By default they are recognised by their names.",
        ),
    ]
    kind: Annotated[
        Text,
        Option(
            _COLUMNS,
            "KIND",
            "Whether the bands hold a magnitude or a flux. By default this is inferred from the "
            "columns' names, units and values.",
            must=_KIND,
        ),
    ]
    zero_point: Annotated[
        Number,
        Option(
            _COLUMNS,
            "MAG",
            "The AB magnitude of one unit of flux, such as 22.5 for nanomaggies or 31.4 for "
            "nanojanskys. By default it is taken from the file's units, or from the column names "
            "of a known survey.",
            must=_ZERO_POINT,
        ),
    ]
    not_detected: Annotated[
        Numbers,
        Option(
            _COLUMNS,
            "X,Y,…",
            "Further values, such as nan, that mark a band in which a galaxy was observed but was "
            "too faint to detect. Magnitudes from 50 to 100 are read in this way already.",
        ),
    ]
    not_observed: Annotated[
        Numbers,
        Option(
            _COLUMNS,
            "X,Y,…",
            "Further values that mark a band in which a galaxy was not observed, so that nothing "
            "is known of its flux. NaN and usual markers such as -99 are read in this way "
            "already.",
        ),
    ]
    extinction: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The columns with which to correct for Galactic extinction. Give one column for each "
            "band, or one column of E(B-V) together with --extinction-coefficients. Give 'none' "
            "to turn off a correction that a model or a store remembers. By default nothing else "
            "is corrected.",
        ),
    ]
    extinction_coefficients: Annotated[
        Numbers,
        Option(
            _COLUMNS,
            "R,R,…",
            "Each band's extinction in magnitudes divided by E(B-V), in the order of the bands. "
            "It is needed when --extinction names a column of E(B-V).",
            must=_COEFFICIENTS,
        ),
    ]
    extra_features: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "Columns to use as inputs beside the bands, such as a size. They must be measured "
            "alike in both catalogues. Give a very skewed quantity as its logarithm.",
        ),
    ]


class UnlabeledOptions(TypedDict, total=False):
    """Each sets the column option that its name ends with, for one catalogue of a fit alone."""

    unlabeled_bands: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The unlabeled catalogue's bands or features, in the order of the labeled ones. They "
            "are needed only if they cannot be matched by name.",
        ),
    ]
    unlabeled_errors: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The unlabeled catalogue's errors or inverse variances, if their names do not follow "
            "from those of its bands. Give 'none' to use no errors.",
        ),
    ]
    unlabeled_id: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The column that identifies each unlabeled galaxy, if it differs from --id.",
        ),
    ]
    unlabeled_positions: Annotated[
        Names,
        Option(
            _COLUMNS,
            "RA,DEC",
            "The unlabeled catalogue's right ascension and declination, and perhaps their unit, "
            "if they differ from --positions.",
        ),
    ]
    unlabeled_extra_features: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "The unlabeled catalogue's columns for --extra-features, in the same order, if it "
            "names them differently.",
        ),
    ]
    unlabeled_extinction: Annotated[
        Names,
        Option(
            _COLUMNS,
            "A,B,…",
            "This replaces --extinction for the unlabeled catalogue. Give 'none' if that "
            "catalogue is corrected already.",
        ),
    ]
    unlabeled_extinction_coefficients: Annotated[
        Numbers,
        Option(
            _COLUMNS,
            "R,R,…",
            "This replaces --extinction-coefficients for the unlabeled catalogue.",
            must=_COEFFICIENTS,
        ),
    ]
    unlabeled_kind: Annotated[
        Text,
        Option(
            _COLUMNS,
            "KIND",
            "Whether the unlabeled catalogue's bands hold a magnitude or a flux. They are "
            "converted to the kind of the labeled catalogue.",
            must=_KIND,
        ),
    ]
    unlabeled_zero_point: Annotated[
        Number,
        Option(
            _COLUMNS,
            "MAG",
            "The AB magnitude of one unit of flux in the unlabeled catalogue, if the two "
            "catalogues have different units.",
            must=_ZERO_POINT,
        ),
    ]
    unlabeled_table: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The FITS extension or HDF5 group to read, for the unlabeled catalogue alone.",
        ),
    ]
    labeled_zero_point: Annotated[
        Number,
        Option(
            _COLUMNS,
            "MAG",
            "The AB magnitude of one unit of flux in the labeled catalogue, if the two catalogues "
            "have different units.",
            must=_ZERO_POINT,
        ),
    ]
    labeled_table: Annotated[
        Text,
        Option(
            _COLUMNS,
            "NAME",
            "The FITS extension or HDF5 group to read, for the labeled catalogue alone.",
        ),
    ]


@dataclass(frozen=True, kw_only=True)
class ColumnSettings(Settings):
    """The column options of one catalogue.

    None leaves a choice to the columns' names, and `errors=()` reads no errors.
    """

    group = ColumnOptions

    redshift: str | None = DECLARED
    id: str | None = DECLARED
    table: str | None = DECLARED
    bands: tuple[str, ...] | None = DECLARED
    errors: tuple[str, ...] | None = DECLARED
    reference_band: str | None = DECLARED
    features: tuple[str, ...] | None = DECLARED
    keep: tuple[str, ...] = DECLARED
    positions: tuple[str, ...] | None = DECLARED
    kind: Literal["magnitude", "flux"] | None = DECLARED
    zero_point: float | None = DECLARED
    not_detected: tuple[float, ...] | None = DECLARED
    not_observed: tuple[float, ...] | None = DECLARED
    extinction: tuple[str, ...] | None = DECLARED
    extinction_coefficients: tuple[float, ...] | None = DECLARED
    extra_features: tuple[str, ...] | None = DECLARED

    def __post_init__(self) -> None:
        if self.features and self.bands:
            raise InputError("--bands and --features exclude each other. Give one of them.")
        if self.features and self.errors:
            raise InputError("--errors go with --bands: --features are used as they are.")
        if self.features and self.extra_features:
            raise InputError(
                "--extra-features go beside bands. Add the columns to --features instead."
            )
        # Markers are compared as text, since NaN does not equal itself.
        not_detected = {str(float(marker)) for marker in self.not_detected or ()}
        not_observed = {str(float(marker)) for marker in self.not_observed or ()}
        if in_both := not_detected & not_observed:
            raise InputError(
                f"{min(in_both)} is in both --not-detected and --not-observed. Remove it from one."
            )

    @classmethod
    def of_labeled(cls, options: Mapping[str, Any]) -> Self:
        """Return the settings of a fit's labeled catalogue, or of a verb's only catalogue."""
        overrides = _with_prefix_removed("labeled_", options)
        if "unlabeled_extinction" in options and options.get("extinction", NONE) == NONE:
            overrides["extinction_coefficients"] = None  # they are meant for the other catalogue
        return cls.of({**options, **overrides})

    @classmethod
    def of_unlabeled(cls, options: Mapping[str, Any]) -> Self:
        """Return the settings of a fit's unlabeled catalogue."""
        shared = {name: options[name] for name in _FOR_BOTH_CATALOGS if name in options}
        names_reddening = len(options.get("unlabeled_extinction", ())) == 1
        if names_reddening and options.get("extinction", NONE) == NONE:
            shared["extinction_coefficients"] = options.get("extinction_coefficients")
        return cls.of(shared | _with_prefix_removed("unlabeled_", options))


def _with_prefix_removed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options whose names start with `prefix`, under the rest of their names."""
    return {
        name.removeprefix(prefix): value
        for name, value in options.items()
        if name.startswith(prefix)
    }
