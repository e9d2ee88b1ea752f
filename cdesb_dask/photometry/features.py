"""From photometry to the finite, standardised inputs of the estimators.

The inputs are the features (a magnitude, the adjacent colours and any further features, or
columns as they are), followed by extras that only some estimators use: log errors, indicators of
what is missing, and the other bands' magnitudes. Of many bands, the colours and errors are those of
groups, and the last extras are each band's departure from its group.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.photometry.fills import N_FILLS, Filler, choose_donors
from cdesb_dask.photometry.groups import BandGroups
from cdesb_dask.photometry.measurements import Kind, Photometry

_MIN_INDICATED = 50  # labeled rows needed to learn what an indicator means
_ERROR_RANGE = (1e-3, 2.0)  # mag; a non-detection gets the upper end
_MAX_INPUT = 1e4  # standard deviations; squared distances stay well within float32
_WILD = 5.0  # times the range of the central 98%
_DETAIL_UNIT = 0.3  # mag; at unit variance, details that are only noise would be learned by heart
_POGSON = 2.5 / np.log(10)


def usable_rows(photometry: Photometry) -> np.ndarray:
    """Return which rows have two measurements (or one, of one or two columns) to go on."""
    needed = 2 if photometry.values.shape[1] > 2 else 1
    return np.isfinite(photometry.values).sum(axis=1) >= needed


def photometry_flags(photometry: Photometry) -> np.ndarray:
    """Return the (n,) uint8 flag bits that the measurements alone decide."""
    flags = np.zeros(len(photometry), np.uint8)
    rows = np.unique(np.flatnonzero(~np.isfinite(photometry.values)) // photometry.values.shape[1])
    flawed = photometry[rows]
    flags[rows] = (
        Flag.NOT_DETECTED * flawed.not_detected.any(axis=1)
        | Flag.NOT_OBSERVED * flawed.not_observed.any(axis=1)
        | Flag.UNUSABLE * ~usable_rows(flawed)
    )
    flags[photometry.further_missing.any(axis=1)] |= np.uint8(Flag.NOT_OBSERVED)
    return flags


@dataclass
class FeatureMap:
    """Turns usable rows of b bands into inputs. Made by `FeatureMap.fit`.

    softening: (b,) fluxes below which asinh magnitudes turn linear; unused for other kinds.
    limits: (b,) magnitudes that stand in for non-detections.
    donors: (d, b or 2b, plus k) complete magnitudes, log errors and further features, which lend
        a value to what is missing.
    indicated: (2b + k,) which indicators are inputs: not detected, not observed, further missing.
    further: the names of the k features beside the bands.
    center, scale: of each input.
    n_groups: how many broad bands the b are averaged into; None is b.
    """

    kind: Kind
    bands: list[str]
    reference: int
    uses_errors: bool
    softening: np.ndarray
    limits: np.ndarray
    donors: np.ndarray
    indicated: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    further: list[str] = field(default_factory=list)
    n_groups: int | None = None

    @staticmethod
    def fit(
        labeled: Photometry,
        unlabeled: Photometry,
        kind: Kind,
        bands: list[str],
        reference: int,
        may_group: bool = True,
    ) -> "FeatureMap":
        """Learn from the usable rows of both pools; `unlabeled` is in random order."""
        both = Photometry.concatenate([unlabeled, labeled])
        missing = _gaps(labeled).sum(axis=0)
        indicated = (missing >= _MIN_INDICATED) & (missing < len(labeled))
        uses_errors = both.errors is not None and kind != "feature"
        empty = np.empty(0, np.float32)
        features = FeatureMap(
            kind, bands, reference, uses_errors, empty, empty, empty, indicated, empty, empty
        )
        features.further = list(labeled.further_names)
        if may_group and kind != "feature":
            features.n_groups = BandGroups.usual(len(bands)).n_groups
        _require_further(labeled, "labeled")
        _require_further(unlabeled, "unlabeled")
        if kind == "flux":
            features.softening = _softening(both)
        magnitudes = features.magnitudes(both)
        features.limits = np.nanquantile(_finite_or_nan(magnitudes), 0.99, axis=0)
        features.donors = choose_donors(features._measurements(both))
        inputs = features._unscaled(both, 1)[0]
        features.center, features.scale = _center_and_scale(inputs, features.names)
        # Scaled to unit variance, a rare indicator would dwarf every other input.
        features.scale[features.n_features + features.n_errors :][: indicated.sum()] = 1
        if not features.groups.are_single:
            features.scale[-len(bands) :] = _DETAIL_UNIT
        return features

    @cached_property
    def groups(self) -> BandGroups:
        return BandGroups(len(self.bands), self.n_groups or len(self.bands))

    @property
    def n_features(self) -> int:
        return self.groups.n_groups + len(self.further)

    @property
    def n_errors(self) -> int:
        """How many log errors follow the features among the inputs."""
        return self.groups.n_groups * self.uses_errors

    @property
    def names(self) -> list[str]:
        if self.kind == "feature":
            return self.bands
        colours = [f"{blue} − {red}" for blue, red in pairwise(self.groups.names(self.bands))]
        return [self.bands[self.reference], *colours, *self.further]

    def transform(self, photometry: Photometry) -> np.ndarray:
        """Return (n, inputs) float32; a missing band comes from the most similar donor."""
        return self.fills(photometry, 1)[0]

    def fills(self, photometry: Photometry, n_fills: int = N_FILLS) -> np.ndarray:
        """Return (fills, n, inputs): each row completed by each of its most similar donors.

        These sample the missing bands given the observed ones, so the mean of their densities
        is the density given the observed bands alone.
        """
        return self._scaled(self._unscaled(photometry, n_fills))

    def with_gaps(self, photometry: Photometry) -> np.ndarray:
        """Return (n, inputs + b + k): the inputs, and then which bands and features are missing.

        What is missing comes from a linear regression, so that no donor adds its own noise.
        """
        filled = self._filler.expected(self._measurements(photometry))
        inputs = self._scaled(self._arranged(filled[None], photometry))[0]
        return np.concatenate([inputs, photometry.gaps], axis=1, dtype=np.float32)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self.donors, self.groups, are_magnitudes=self.kind != "feature")

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        inputs = (inputs - self.center) / self.scale
        return np.clip(inputs, -_MAX_INPUT, _MAX_INPUT, out=inputs)

    def without_donors(self, photometry: Photometry) -> "FeatureMap":
        """Return a map in which these galaxies cannot lend their own values back to themselves."""
        is_own = np.isin(self.donors.sum(axis=1), self._measurements(photometry).sum(axis=1))
        return self if is_own.all() else replace(self, donors=self.donors[~is_own])

    def in_units(self, x: np.ndarray) -> np.ndarray:
        """Return the (n, features) magnitude, colours and further features behind (n, inputs)."""
        return (x * self.scale + self.center)[:, : self.n_features]

    def magnitudes(self, photometry: Photometry) -> np.ndarray:
        """Return (n, b) magnitudes; those of fluxes are asinh ones, 22.5 at unit flux."""
        if self.kind != "flux":
            return photometry.values
        offset = (22.5 - _POGSON * np.log(self.softening)).astype(np.float32)
        return offset - np.float32(_POGSON) * np.arcsinh(photometry.values / (2 * self.softening))

    def filled_magnitudes(self, photometry: Photometry) -> np.ndarray:
        """Return the (n, b) finite magnitudes from which `transform` makes the inputs."""
        return self._filler.borrowed(self._measurements(photometry), 1)[0, :, : len(self.bands)]

    def ab_magnitude(self, photometry: Photometry) -> np.ndarray:
        """Return the (n,) AB magnitudes in the reference band, NaN where there is none."""
        values = _finite_or_nan(photometry.values[:, self.reference])
        if self.kind == "magnitude":
            return values
        if photometry.zero_point is None:
            return np.full_like(values, np.nan)
        return photometry.zero_point - 2.5 * np.log10(np.where(values > 0, values, np.nan))

    def _measurements(self, photometry: Photometry) -> np.ndarray:
        """Return the columns of `donors`, with NaN for what a donor must supply."""
        bands = self._band_measurements(photometry)
        return bands if photometry.further is None else np.hstack([bands, photometry.further])

    def _band_measurements(self, photometry: Photometry) -> np.ndarray:
        magnitudes, errors = self.magnitudes(photometry), photometry.errors
        undetected = photometry.not_detected
        if undetected.any():
            limits = np.broadcast_to(self.limits, magnitudes.shape)
            if errors is not None and self.kind == "magnitude":
                # By a common convention the error column then holds the galaxy's own limit.
                limits = np.where(np.abs(errors - limits) < 5, errors, limits)
            magnitudes = np.where(undetected, limits, magnitudes).astype(np.float32)
        if not self.uses_errors:
            return magnitudes
        if errors is None:
            errors = np.full_like(magnitudes, np.nan)
        if self.kind == "flux":
            errors = np.float32(_POGSON) * errors / np.hypot(photometry.values, 2 * self.softening)
        errors = np.where(errors > 0, errors, np.nan)  # 0 is a placeholder, not a precision
        errors = np.where(undetected, _ERROR_RANGE[1], np.clip(errors, *_ERROR_RANGE))
        return np.hstack([magnitudes, np.where(np.isnan(magnitudes), np.nan, np.log(errors))])

    def _unscaled(self, photometry: Photometry, n_fills: int) -> np.ndarray:
        filled = self._filler.borrowed(self._measurements(photometry), n_fills)
        return self._arranged(filled, photometry)

    def _arranged(self, filled: np.ndarray, photometry: Photometry) -> np.ndarray:
        indicators = np.tile(_gaps(photometry)[:, self.indicated], (len(filled), 1, 1))
        parts = [filled, indicators]
        if self.kind != "feature":
            edges = [len(self.bands), filled.shape[2] - len(self.further)]
            magnitudes, errors, further = np.split(filled, edges, axis=2)
            broad = self.groups.means(magnitudes)
            features = [
                magnitudes[..., [self.reference]],
                broad[..., :-1] - broad[..., 1:],
                further,
            ]
            if self.groups.are_single:
                others = np.delete(magnitudes, self.reference, axis=2)
            else:
                errors = self.groups.means(errors) if self.uses_errors else errors
                others = self.groups.details(magnitudes)
            parts = [*features, errors, indicators, others]
        return np.concatenate(parts, axis=2, dtype=np.float32)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_filler"}


def _gaps(photometry: Photometry) -> np.ndarray:
    return np.hstack([photometry.not_detected, photometry.gaps])


def _require_further(photometry: Photometry, pool: str) -> None:
    is_absent = photometry.further_missing.all(axis=0) & bool(len(photometry))
    for name in np.array(photometry.further_names)[is_absent]:
        raise InputError(
            f"The extra feature '{name}' is missing in every {pool} row of the fit. "
            "Leave it out of --extra-features."
        )


def _finite_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _softening(fluxes: Photometry) -> np.ndarray:
    """Return each band's typical noise; without errors, the flux of its faintest galaxies."""
    noise = np.nanquantile(np.abs(_finite_or_nan(fluxes.values)), 0.05, axis=0)
    for band, errors in enumerate([] if fluxes.errors is None else fluxes.errors.T):
        if (errors > 0).any():
            noise[band] = np.median(errors[errors > 0])
    return np.where(noise > 0, noise, 1).astype(np.float32)


def _center_and_scale(inputs: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's mean and standard deviation, which no wild value may swamp."""
    low, high = np.quantile(inputs, [0.01, 0.99], axis=0)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    tame = (inputs >= low - reach) & (inputs <= high + reach)
    center, scale = inputs.mean(0, float, where=tame), inputs.std(0, float, where=tame)
    constant = scale <= 1e-6 * np.abs(center)
    for name, is_constant in zip(names, constant, strict=False):
        if is_constant:
            raise InputError(
                f"The feature '{name}' is constant, so it says nothing about redshift. "
                "Leave it out of --bands, --features or --extra-features."
            )
    return center.astype(np.float32), np.where(constant, 1, scale).astype(np.float32)
