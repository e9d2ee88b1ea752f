"""`Columns`: the outcome of choosing a table's columns, which turns its rows into photometry."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdesb_dask.catalogs.columns import measurements
from cdesb_dask.catalogs.columns.bands import default_reference
from cdesb_dask.catalogs.columns.extinction import Extinction
from cdesb_dask.errors import InputError
from cdesb_dask.options.columns import ColumnSettings
from cdesb_dask.photometry.measurements import Kind, Photometry

_MARKERS = ("not_detected", "not_observed")


@dataclass(frozen=True)
class Columns:
    """The columns that are read from a table, and how they become `Photometry`.

    kind, zero_point: what `photometry` returns. A zero point is the AB magnitude of unit flux.
    stored_kind, stored_zero_point: what the table holds, if that has to be converted.
    bands: short labels, blue to red; `values` and `errors` are their columns.
    reference: index of the band whose magnitude is used beside the colours.
    keep: columns that are copied into the result.
    inverse_variance: whether the error columns hold 1/σ², and not σ.
    not_detected, not_observed: the user's markers of missing values, beyond the usual ones.
    dropped: the indices, in the list first chosen, of the bands that `select` has removed.
    marking_errors: error columns that are read only to tell which values are blanks or limits.
    seeks_errors: true if errors were looked for in vain, and false if the user declined them.
    further: the columns of the extra features, which are inputs beside the bands.
    positions: the two columns, and any unit, that --positions names.
    notes: remarks on the choice, for `describe`.
    warnings: doubts about the choice. Unlike the notes, they are not stored.
    """

    kind: Kind
    bands: tuple[str, ...]
    values: tuple[str, ...]
    errors: tuple[str, ...] | None = None
    reference: int = 0
    redshift: str | None = None
    id: str | None = None
    keep: tuple[str, ...] = ()
    inverse_variance: bool = False
    not_detected: tuple[float, ...] = ()
    not_observed: tuple[float, ...] = ()
    zero_point: float | None = None
    stored_kind: Kind | None = None
    stored_zero_point: float | None = None
    dropped: tuple[int, ...] = ()
    marking_errors: tuple[str, ...] | None = None
    seeks_errors: bool = dataclasses.field(default=False, compare=False)
    extinction: Extinction | None = None
    further: tuple[str, ...] = ()
    positions: tuple[str, ...] = ()
    notes: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @property
    def read_errors(self) -> tuple[str, ...]:
        """The error columns that are read, whether as errors or only to find blanks."""
        return self.errors or self.marking_errors or ()

    @property
    def photometry_names(self) -> tuple[str, ...]:
        """The table columns that `photometry` needs, each once."""
        extinction = self.extinction.columns if self.extinction else ()
        return tuple(dict.fromkeys((*self.values, *self.read_errors, *extinction, *self.further)))

    @property
    def names(self) -> tuple[str, ...]:
        """Every table column that is needed, each once."""
        names = (*self.photometry_names, self.redshift, self.id, *self.keep, *self.positions[:2])
        return tuple(dict.fromkeys(name for name in names if name is not None))

    @property
    def places(self) -> list[int]:
        """Where each band was in the list first chosen."""
        first_chosen = range(len(self.bands) + len(self.dropped))
        return [place for place in first_chosen if place not in self.dropped]

    def photometry(self, batch: Mapping[str, np.ndarray]) -> Photometry:
        """Return the (n, bands) measurements of a batch of rows, corrected and converted."""
        measured = self.uncorrected(batch)
        if self.extinction:
            measured = self.extinction.removed_from(measured, self.stored_kind or self.kind, batch)
        if self.stored_kind:
            measured = measurements.convert(measured, self.stored_zero_point, self.zero_point)
        further = None
        if self.further:
            further = measurements.without_markers(_stacked(batch, self.further), self.not_observed)
        errors = measured.errors if self.errors else None
        return Photometry(measured.values, errors, further, self.further, self.zero_point)

    def uncorrected(self, batch: Mapping[str, np.ndarray]) -> Photometry:
        """Return the (n, bands) stored measurements, with missing values in the standard form."""
        return measurements.with_uniform_markers(
            _stacked(batch, self.values),
            _stacked(batch, self.read_errors) if self.read_errors else None,
            kind=self.stored_kind or self.kind,
            inverse_variance=self.inverse_variance,
            not_detected=self.not_detected,
            not_observed=self.not_observed,
        )

    def redshifts(self, batch: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return (n,) float64 redshifts, with NaN for markers such as -1 and 99."""
        if self.redshift is None:
            raise InputError("The catalogue has no redshift column. Name it with --redshift.")
        redshift = np.asarray(batch[self.redshift], np.float64)
        return np.where((redshift > -1) & (redshift < 90), redshift, np.nan)

    def select(self, band_indices: Sequence[int] | np.ndarray) -> "Columns":
        """Return the choice with only these bands, in their present order."""
        kept = sorted({int(index) for index in band_indices})
        bands = tuple(self.bands[index] for index in kept)
        reference = 0 if self.kind == "feature" else default_reference(bands)
        lost = [place for index, place in enumerate(self.places) if index not in kept]
        return replace(
            self,
            bands=bands,
            values=tuple(self.values[index] for index in kept),
            errors=self.errors and tuple(self.errors[index] for index in kept),
            marking_errors=self.marking_errors and tuple(self.marking_errors[i] for i in kept),
            extinction=self.extinction and self.extinction.select(kept),
            reference=kept.index(self.reference) if self.reference in kept else reference,
            dropped=tuple(sorted([*self.dropped, *lost])),
        )

    def without_errors(self) -> "Columns":
        return replace(self, errors=None, marking_errors=self.read_errors or None)

    def with_note(self, note: str) -> "Columns":
        return replace(self, notes=(*self.notes, note))

    def with_warning(self, warning: str) -> "Columns":
        return replace(self, warnings=(*self.warnings, warning))

    def describe(self) -> list[str]:
        """Return lines that tell the user of the choice."""
        if self.kind == "feature":
            lines = [f"Features: {', '.join(self.values)}"]
        else:
            lines = self._describe_bands()
        if self.extinction:
            lines.append(f"Extinction: {self.extinction.describe()}")
        if self.further:
            lines.append(f"Extra features: {', '.join(self.further)}")
        if self.redshift:
            lines.append(f"Redshift: {self.redshift}")
        lines.append(f"Id: {self.id or 'the row number'}")
        if self.positions:
            lines.append(f"Positions: {', '.join(self.positions)}")
        if self.keep:
            lines.append(f"Kept: {', '.join(self.keep)}")
        for name in _MARKERS:
            if markers := ", ".join(f"{marker:g}" for marker in getattr(self, name)):
                lines.append(f"{name.replace('_', ' ').capitalize()}: {markers}")
        return [*lines, *self.notes]

    def as_options(self) -> ColumnSettings:
        """Return options that choose these columns of the same table again."""
        options = ColumnSettings(
            redshift=self.redshift,
            id=self.id,
            keep=self.keep,
            positions=self.positions or None,
            not_detected=self.not_detected or None,
            not_observed=self.not_observed or None,
        )
        kind = self.stored_kind or self.kind
        if kind == "feature":
            return options.but(features=self.values)
        if self.extinction:
            options = options.but(
                extinction=self.extinction.distinct_columns,
                extinction_coefficients=self.extinction.coefficients or None,
            )
        return options.but(
            bands=self.values,
            errors=None if self.seeks_errors else self.read_errors,
            extra_features=self.further or None,
            reference_band=self.values[self.reference],
            kind=kind,
            zero_point=self.stored_zero_point if self.stored_kind else self.zero_point,
        )

    def to_json(self) -> dict[str, Any]:
        """Return plain lists, strings and numbers. Markers are strings, as JSON has no NaN."""
        plain = {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in vars(self).items()
        }
        del plain["warnings"]
        if not self.positions:
            plain.pop("positions", None)  # so that earlier releases can read the store
        if self.extinction:
            plain["extinction"] = {key: list(value) for key, value in vars(self.extinction).items()}
        return plain | {name: [repr(float(marker)) for marker in plain[name]] for name in _MARKERS}

    @classmethod
    def from_json(cls, plain: Mapping[str, Any]) -> "Columns":
        fields: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in plain.items()
        }
        fields |= {name: tuple(map(float, fields.get(name, ()))) for name in _MARKERS}
        if extinction := fields.get("extinction"):
            fields["extinction"] = Extinction(
                **{key: tuple(value) for key, value in extinction.items()}
            )
        return cls(**fields)

    def _describe_bands(self) -> list[str]:
        units = _units(self.kind, self.zero_point)
        if self.stored_kind:
            units = f"{_units(self.stored_kind, self.stored_zero_point)}, converted to {units}"
        labels = "" if self.bands == self.values else f" as {' '.join(self.bands)}"
        errors = ", ".join(self.read_errors or ["none"])
        if self.marking_errors:
            errors += " (only to find blanks)"
        return [
            f"Bands: {', '.join(self.values)}{labels} ({units})",
            f"{'Inverse variances' if self.inverse_variance else 'Errors'}: {errors}",
            f"Reference band: {self.bands[self.reference]}",
        ]


def _units(kind: Kind, zero_point: float | None) -> str:
    if kind != "flux":
        return "magnitudes"
    return "fluxes" if zero_point is None else f"fluxes of zero point {zero_point:g}"


def _stacked(batch: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    with np.errstate(over="ignore"):  # a marker such as 1e300 becomes infinite
        return np.stack([batch[name] for name in names], axis=1, dtype=np.float32)
