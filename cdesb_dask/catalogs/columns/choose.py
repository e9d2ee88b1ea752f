"""Choose a catalogue's columns, from the options and the names that surveys use."""

import shlex
from collections.abc import Sequence
from dataclasses import replace

from cdesb_dask.catalogs.columns import names
from cdesb_dask.catalogs.columns.additions import with_extinction, with_further
from cdesb_dask.catalogs.columns.bands import default_reference, wavelength
from cdesb_dask.catalogs.columns.choice import Columns
from cdesb_dask.catalogs.columns.families import BARE, find_families, pick_family
from cdesb_dask.catalogs.columns.leftovers import offered_bands, unused_bands
from cdesb_dask.catalogs.columns.lookup import Lookup
from cdesb_dask.catalogs.columns.positions import named_positions
from cdesb_dask.catalogs.columns.units import errors_in_other_units, find_kind, find_zero_point
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.part import listed
from cdesb_dask.errors import InputError
from cdesb_dask.options.columns import NONE, ColumnSettings


class NoBandsError(InputError):
    """No option names the bands, and no columns are clearly photometry."""


def choose_columns(
    table: Table, options: ColumnSettings, *, labeled: bool | None, earlier: Columns | None = None
) -> Columns:
    """Choose the bands, errors, redshift and id of a table, or raise `InputError`.

    labeled: True requires a redshift, False ignores it, and None takes one if it is there.
    earlier: a choice whose correction for extinction holds, unless an option says otherwise.
    """
    lookup = Lookup(table)
    if options.features:
        columns = read_as_features(lookup, lookup.many(options.features, "--features"), options)
    elif options.bands:
        columns = read_as_bands(lookup, lookup.many(options.bands, "--bands"), options)
        wavelengths = [length for length in map(wavelength, columns.bands) if length]
        if wavelengths != sorted(wavelengths):
            columns = columns.with_note("The bands are not in order from blue to red.")
    else:
        columns = _recognised(lookup, options)
    if options.reference_band is not None and columns.kind != "feature":
        columns = replace(columns, reference=_reference(columns, options.reference_band))
    columns = with_further(lookup, columns, options.extra_features)
    columns = with_extinction(lookup, columns, options, None if options.features else earlier)
    if labeled is False:
        return columns
    inputs = *columns.values, *columns.further
    return replace(columns, redshift=_redshift(lookup, options, inputs, bool(labeled)))


def choose_truth_columns(table: Table, options: ColumnSettings) -> tuple[str | None, str]:
    """Return the id and redshift columns of a table that needs no bands."""
    lookup = Lookup(table)
    return choose_id(lookup, options.id), str(_redshift(lookup, options, (), required=True))


def read_as_features(lookup: Lookup, values: tuple[str, ...], options: ColumnSettings) -> Columns:
    """Take the columns `values` as plain features, which have no bands, units or errors."""
    lookup.require_numbers(values)
    return Columns(
        kind="feature",
        bands=values,
        values=values,
        id=choose_id(lookup, options.id),
        keep=lookup.many(options.keep, "--keep"),
        positions=named_positions(lookup, options.positions),
        not_detected=tuple(options.not_detected or ()),
        not_observed=tuple(options.not_observed or ()),
    )


def read_as_bands(lookup: Lookup, values: tuple[str, ...], options: ColumnSettings) -> Columns:
    """Settle the kind, units and errors of the bands in the columns `values`."""
    labels = lookup.labels(values)
    columns = read_as_features(lookup, values, options)
    kind = options.kind or find_kind(lookup, values)
    columns = replace(columns, kind=kind, bands=labels, reference=default_reference(labels))
    if kind == "flux":
        stated = options.zero_point is not None
        zero_point = options.zero_point if stated else find_zero_point(lookup, values)
        columns = replace(columns, zero_point=zero_point)
    return _with_errors(lookup, columns, options.errors)


def refuse_redshift_as_band(lookup: Lookup, values: Sequence[str]) -> None:
    """Stop where a column named z has a band's place and a redshift's values."""
    for z in (column for column in values if lookup.plain(column).lower() == "z"):
        others = [column for column in values if column != z]
        if not lookup.could_be_magnitudes(z) and all(map(lookup.could_be_magnitudes, others)):
            raise InputError(
                f"In {lookup.table.name}, {z} is named like a band, but its values are not like "
                f"magnitudes. Say which it is:\n  --bands {','.join(others)} --redshift {z}\n"
                f"  --bands {','.join(values)} --kind magnitude"
            )


def _recognised(lookup: Lookup, options: ColumnSettings) -> Columns:
    """Choose the bands by the columns' names, when no option gives them."""
    table = lookup.table
    taken = [lookup.find(name) for name in (options.redshift, options.id) if name]
    all_families = find_families(lookup, taken)
    families = [
        family for family in all_families if not options.kind or family.kind in (options.kind, None)
    ]
    families = families or all_families
    if not families:
        message = (
            f"No columns of {table.name} are named for several known bands. Name them with "
            f"--bands, blue to red, or with --features. It has {listed(table.columns, 30)}."
        )
        if offers := offered_bands(lookup, taken):
            message += " These may be its bands:" + "".join(f"\n  {offer}" for offer in offers)
        raise NoBandsError(message)
    try:
        family = pick_family(table.name, families)
        if family.template == BARE and options.kind != "flux":
            refuse_redshift_as_band(lookup, family.columns)
        columns = read_as_bands(lookup, family.columns, options)
    except InputError as error:
        # Columns that are named neither as photometry nor by a letter may not be bands at all.
        # That is a NoBandsError, on which `ingest` keeps every column instead of stopping.
        if options.errors or any(
            family.kind or len(family.columns[0]) == 1 for family in all_families
        ):
            raise
        raise NoBandsError(str(error)) from None
    if family.is_vector:
        columns = columns.with_note(f"{family.as_argument} is taken to run from blue to red.")
    used = [*taken, *columns.read_errors, *map(lookup.find, options.extra_features or ())]
    notes, warnings = unused_bands(lookup, family, all_families, used)
    return replace(columns, notes=(*columns.notes, *notes), warnings=(*columns.warnings, *warnings))


def _with_errors(lookup: Lookup, columns: Columns, option: Sequence[str] | None) -> Columns:
    """Add the error columns that --errors names, or else those that the names suggest."""
    if option is None:
        error_by_band = lookup.errors.of(columns.values)
        errors = tuple(filter(None, error_by_band))
        columns = replace(columns, seeks_errors=len(errors) < len(error_by_band))
        if 0 < len(errors) < len(error_by_band):
            lacking = listed(
                value
                for value, error in zip(columns.values, error_by_band, strict=True)
                if error is None
            )
            return columns.with_note(f"No errors are used, since none is found for {lacking}.")
    else:
        errors = () if tuple(option) == NONE else lookup.many(option, "--errors")
    if not errors:
        return columns
    if len(errors) != len(columns.values):
        raise InputError(
            f"--errors names {len(errors)} columns for the {len(columns.values)} bands "
            f"{listed(columns.values)}. Give one for each band, in the same order."
        )
    lookup.require_numbers(errors)
    are_inverse_variances = set(map(names.is_inverse_variance, errors))
    if len(are_inverse_variances) > 1:
        raise InputError(
            f"{listed(errors)} mix errors and inverse variances. Give --errors of one kind."
        )
    if unlike := errors_in_other_units(lookup, columns.values, errors):
        columns = columns.with_warning(
            f"The errors {listed(unlike)} are in another unit than their bands, and are not "
            "converted. Convert them, or give --errors none."
        )
    return replace(columns, errors=errors, inverse_variance=are_inverse_variances.pop())


def _reference(columns: Columns, wanted: str) -> int:
    for choices in (columns.values, columns.bands):
        if wanted in choices:
            return choices.index(wanted)
    for choices in (columns.values, columns.bands):
        if wanted.lower() in (lowered := [choice.lower() for choice in choices]):
            return lowered.index(wanted.lower())
    raise InputError(f"--reference-band {wanted} is not among the bands {listed(columns.bands)}.")


def _named_as_redshifts(lookup: Lookup, spellings: dict[str, str]) -> list[str]:
    """Return the columns with a redshift's name, or else a plain z that has a redshift's values."""
    named = [
        column for column, name in spellings.items() if names.squashed(name) in names.REDSHIFT_NAMES
    ]
    plain_z = (column for column, name in spellings.items() if name.lower() == "z")
    return named or list(filter(lookup.could_be_redshifts, plain_z))


def _redshift(
    lookup: Lookup, options: ColumnSettings, values: Sequence[str], required: bool
) -> str | None:
    table = lookup.table
    if options.redshift is not None:
        candidates = [lookup.one(options.redshift, "--redshift")]
        if candidates[0] in values:
            raise InputError(
                f"{candidates[0]} is given both as the redshift and as a band or feature. "
                "Remove it from one of them."
            )
    else:
        free = [column for column in table.columns if column not in values]
        candidates = _named_as_redshifts(lookup, {column: column for column in free})
        if not candidates:
            without_affixes = {column: lookup.plain(column) for column in free}
            candidates = _named_as_redshifts(lookup, without_affixes)
    if len(candidates) > 1:
        choices = "".join(f"\n  --redshift {shlex.quote(column)}" for column in candidates)
        raise InputError(f"{table.name} has several redshift columns. Choose one:{choices}")
    if not candidates and required:
        z = lookup.find("z")
        why = f" ({z} is taken for a band, not the redshift)" if z else ""
        raise InputError(
            f"{table.name} has no column that looks like a redshift{why}. Name it with "
            f"--redshift. The columns are {listed(table.columns, 30)}."
        )
    lookup.require_numbers(candidates)
    return candidates[0] if candidates else None


def choose_id(lookup: Lookup, option: str | None) -> str | None:
    """Return the column that --id names, or else the one with the likeliest name, if any."""
    if option is not None:
        return lookup.one(option, "--id")
    for spelling in (str, lookup.plain):  # first as they are, then without a cross-match's affix
        by_name = {names.squashed(spelling(name)): name for name in reversed(lookup.table.columns)}
        if "brickid" in by_name:  # the Legacy Surveys count OBJID afresh in each brick
            by_name.pop("objid", None)
        for name in names.ID_NAMES:
            if name in by_name:
                return by_name[name]
    return None
