"""Find in a second catalogue the bands that were chosen in a first."""

from collections.abc import Sequence
from dataclasses import replace

from cdesb_dask.catalogs.columns import names
from cdesb_dask.catalogs.columns.additions import matching_further, with_extinction, with_further
from cdesb_dask.catalogs.columns.bands import split_band, template_of, wavelength
from cdesb_dask.catalogs.columns.choice import Columns
from cdesb_dask.catalogs.columns.choose import (
    read_as_bands,
    read_as_features,
    refuse_redshift_as_band,
)
from cdesb_dask.catalogs.columns.families import BARE, Family, find_families, pick_family
from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.part import listed
from cdesb_dask.errors import InputError
from cdesb_dask.options.columns import NONE, ColumnSettings

_OPTION = "--bands (--unlabeled-bands in fit and run)"


class LackingBandsError(InputError):
    """The second catalogue lacks some bands of the first. `lacking` has their labels."""

    lacking: tuple[str, ...] = ()


def match_columns(
    table: Table, like: Columns, options: ColumnSettings, earlier: Columns | None = None
) -> Columns:
    """Return the columns of `table` that give photometry with the bands and units of `like`.

    They are taken from the options, else by the same names, else by recognising the bands.

    earlier: the choice whose correction for extinction holds by default, if not that of `like`.
    """
    lookup = Lookup(table)
    if options.id is None and like.id is not None:
        options = options.but(id=lookup.find(like.id))
    if options.positions is None and like.positions and all(map(lookup.find, like.positions[:2])):
        options = options.but(positions=like.positions)
    # Letter case is ignored, so mag_y and mag_Y may find the same column. It counts only once.
    same_names = tuple(dict.fromkeys(filter(None, map(lookup.find, like.values))))
    if given := options.bands or options.features:
        offered = lookup.many(given, "--bands" if options.bands else "--features")
    elif len(same_names) == len(like.values):
        offered = same_names
        if like.kind != "feature" and options.kind is None:
            refuse_redshift_as_band(lookup, offered)
    else:
        offered = _recognised(lookup, like).columns
    indices = _indices(lookup, offered, like)
    if indices is None:
        raise InputError(
            f"{len(offered)} columns of {table.name} are given for the {len(like.bands)} that "
            f"are needed: {listed(like.bands)}. Give one for each, in that order."
        )
    values = tuple(offered[index] for index in indices)
    if options.errors and len(offered) == len(errors := _given_errors(lookup, options.errors)):
        options = options.but(errors=tuple(errors[index] for index in indices))
    if values == same_names and len(values) == len(like.values):
        options = _inherited(lookup, like, options)
    if like.kind == "feature":
        columns = read_as_features(lookup, values, options)
    else:
        if like.errors is None and not _has_sound_errors(lookup, values, options.errors):
            options = options.but(errors=())
        columns = _in_units_of(like, read_as_bands(lookup, values, options), table.name)
        for band, column, label in zip(like.bands, values, columns.bands, strict=True):
            if label != band and label in like.bands:
                doubt = f"{column} looks like the band {label}, but is taken as {band}."
                columns = columns.with_warning(doubt)
    if columns.bands != like.bands and values != same_names:
        pairing = f"{listed(values)} are taken, in this order, as {listed(like.bands)}."
        columns = columns.with_note(f"Matched by position: {pairing}")
    redshift = lookup.find(options.redshift) if options.redshift else None
    columns = replace(
        columns, bands=like.bands, reference=like.reference, dropped=like.dropped, redshift=redshift
    )
    columns = with_further(lookup, columns, matching_further(lookup, like, options.extra_features))
    columns = with_extinction(lookup, columns, options, earlier or like, offered if given else ())
    if like.kind != "feature" and (difference := _difference(like, columns, options)):
        columns = columns.with_warning(
            f"Unlike photometry is paired, which biases redshifts: {listed(values, 3)} here with "
            f"the labeled {listed(like.values, 3)}. {difference}"
        )
    return columns if like.errors else columns.without_errors()


def _has_sound_errors(lookup: Lookup, values: Sequence[str], given: Sequence[str] | None) -> bool:
    """Tell whether the errors are absent, or are complete, numeric and of one kind.

    Errors that would serve only to find blanks are dropped if they are unsound, and not refused.
    """
    errors = lookup.errors.of(values) if given is None else _given_errors(lookup, given)
    numeric = [error for error in errors if error and lookup.table.columns[error].kind != "O"]
    if given is None and not any(errors):
        return True
    return len(numeric) == len(values) and len(set(map(names.is_inverse_variance, numeric))) == 1


def _difference(like: Columns, columns: Columns, options: ColumnSettings) -> str:
    """Say how two sets of bands were measured differently, as far as their names tell."""
    pools = like, columns
    corrected = [
        bool(choice.extinction) or names.is_dereddened(choice.values[0]) for choice in pools
    ]
    # A user who gave --extinction for this catalogue has thought about the difference.
    is_intended = options.extinction and (corrected[0] or columns.extinction)
    if corrected[0] != corrected[1] and not is_intended:
        return (
            "Only one set seems corrected for extinction. Correct the other with --extinction "
            "(--unlabeled-extinction for the unlabeled catalogue of a fit), or choose other bands."
        )
    first, second = (_methods(choice) for choice in pools)
    # Photometry that does not name its method is seldom PSF or fibre photometry.
    are_both_named = first and second
    if first != second and (are_both_named or (first | second) & {"psf", "fiber"}):
        return f"They seem to be measured differently. If so, choose others with {_OPTION}."
    return ""


def _methods(columns: Columns) -> frozenset[str]:
    name = columns.values[columns.reference]
    return frozenset(["model"]) if template_of(name) == "dered_{}" else names.methods(name)


def _given_errors(lookup: Lookup, errors: Sequence[str]) -> tuple[str, ...]:
    return () if tuple(errors) == NONE else lookup.many(errors, "--errors")


def _indices(lookup: Lookup, offered: Sequence[str], like: Columns) -> list[int] | None:
    """Return which of the `offered` columns stands for each band: by label, else by position."""
    labels = tuple(offered) if like.kind == "feature" else lookup.labels(offered)
    if set(like.bands) <= set(labels):
        return [labels.index(band) for band in _wanted_labels(like, labels)]
    if len(offered) == len(like.bands):
        return list(range(len(offered)))
    return like.places if len(offered) == len(like.bands) + len(like.dropped) else None


def _wanted_labels(like: Columns, offered: Sequence[str]) -> Sequence[str]:
    """Return the labels to look for among the `offered` ones.

    A lone Y band is labelled y. If the first catalogue spells it Y and also has J, it is the
    infrared band, and so it is matched with Y where the second catalogue has both y and Y.
    """
    if "Y" in offered and "Y" not in like.bands and {"y", "J"} <= set(like.bands):
        band = split_band(like.values[like.bands.index("y")])
        if band and band.spelled == "Y":
            return ["Y" if label == "y" else label for label in like.bands]
    return like.bands


def _recognised(lookup: Lookup, like: Columns) -> Family:
    """Return the family of columns that has the bands of `like`, and is measured most alike."""
    families = [] if like.kind == "feature" else find_families(lookup)
    family_by_columns: dict[tuple[str, ...], Family] = {}
    for family in families:
        if set(like.bands) <= set(labels := lookup.labels(family.columns)):
            family_by_columns.setdefault(
                tuple(family.columns[labels.index(band)] for band in like.bands), family
            )
    fitting = list(family_by_columns.values())
    # Position decides only where one side does not say which bands it has.
    is_unnamed = not any(map(wavelength, like.bands))
    fitting = fitting or [
        family
        for family in families
        if (family.is_vector or (is_unnamed and "[" in like.values[0]))
        and len(family.columns) == len(like.bands) + len(like.dropped)
    ]
    if not fitting:
        raise _lacking(lookup, like, families)
    template = template_of(like.values[0]).partition("[")[0]
    alike = [family for family in fitting if family.qualifier == names.qualifier(template)]
    if not alike and (methods := names.methods(template)):
        alike = [family for family in fitting if names.methods(family.template) == methods]
    family = pick_family(lookup.table.name, alike or fitting)
    if family.template == BARE and "z" in like.bands:
        refuse_redshift_as_band(lookup, family.columns)
    return family


def _lacking(lookup: Lookup, like: Columns, families: Sequence[Family]) -> LackingBandsError:
    """Return the error that names the missing bands, for the set of columns that lacks fewest."""
    pairs = list(zip(like.bands, like.values, strict=True))
    absences = [[(band, column) for band, column in pairs if lookup.find(column) is None]]
    for family in families:
        labels = lookup.labels(family.columns)
        absences.append([(band, column) for band, column in pairs if band not in labels])
    fewest = min(filter(None, absences), key=len, default=pairs)
    lacking = listed(band if band == column else f"{band} ({column})" for band, column in fewest)
    what, option = ("feature", "--features") if like.kind == "feature" else ("band", _OPTION)
    error = LackingBandsError(
        f"{lookup.table.name} has no column for {what} {lacking}. Name the columns for "
        f"{listed(like.bands)} with {option}, or fit without what it lacks. "
        f"It has {listed(lookup.table.columns, 30)}."
    )
    error.lacking = tuple(band for band, _ in fewest)
    return error


def _inherited(lookup: Lookup, like: Columns, options: ColumnSettings) -> ColumnSettings:
    """Fill in the options from `like`, so that columns of the same names are read the same way.

    An option that was given, or a unit in the file, takes precedence.
    """
    before = like.as_options()
    if options.not_detected is None and options.not_observed is None:
        options = options.but(not_detected=before.not_detected, not_observed=before.not_observed)
    if (
        options.errors is None
        and before.errors is not None
        and all(map(lookup.find, before.errors))
    ):
        options = options.but(errors=before.errors)
    if names.kind_from_unit(lookup.table.units.get(lookup.find(like.values[0]) or "", "")):
        return options
    zero_point = before.zero_point if options.zero_point is None else options.zero_point
    return options.but(kind=options.kind or before.kind, zero_point=zero_point)


def _in_units_of(like: Columns, columns: Columns, table: str) -> Columns:
    """Arrange for `columns` to be converted to the kind and zero point of `like`."""
    if (columns.kind, columns.zero_point) == (like.kind, like.zero_point):
        is_assumed = like.kind == "flux" and like.zero_point is None
        note = "The fluxes of both catalogues are taken to be in the same unit."
        return columns.with_note(note) if is_assumed else columns
    if columns.kind == "flux" and columns.zero_point is None:
        raise InputError(
            f"The fluxes {listed(columns.values)} of {table} are in an unknown unit, so they "
            "cannot be compared with the labeled catalogue. Give --zero-point "
            "(--unlabeled-zero-point in fit and run), the AB magnitude of one unit: "
            "22.5 for nanomaggies, 23.9 for µJy, 31.4 for nJy."
        )
    if like.kind == "flux" and like.zero_point is None:
        raise InputError(
            f"The labeled fluxes {listed(like.values)} are in an unknown unit, so the bands of "
            f"{table} cannot be converted to it. Fit with --zero-point, the AB magnitude of "
            "one unit (--labeled-zero-point, if the other fluxes have another)."
        )
    return replace(
        columns,
        kind=like.kind,
        zero_point=like.zero_point,
        stored_kind=columns.kind,
        stored_zero_point=columns.zero_point,
    )
