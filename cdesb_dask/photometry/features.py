"""From photometry to the finite, standardised inputs of the estimators.

The columns of the inputs are, in this order:

1. the features, which every estimator uses: the reference magnitude, the adjacent colours and any
   further features; or else plain columns as they are;
2. the log error of each band, if the catalogues have errors;
3. indicators, 0 or 1, of the kinds of missing value that are common among labeled galaxies;
4. the magnitudes of the other bands.

Parts 2 to 4 are the "extras", which only some estimators use. Where many bands are averaged into
groups, the colours and errors are those of the groups, and part 4 is each band's residual from its
group.

Fluxes f become asinh magnitudes (Lupton, Gunn & Szalay 1999), which stay finite at zero and
negative flux. With the softening b, and 22.5 as the magnitude of unit flux,

    m = 22.5 − (2.5 / ln 10) (asinh(f / 2b) + ln b).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.photometry.groups import BandGroups
from cdesb_dask.photometry.imputation import N_IMPUTATIONS, Imputer, choose_donors
from cdesb_dask.photometry.measurements import Kind, Photometry

_POGSON = 2.5 / np.log(10)  # magnitudes for each e-fold of flux
_UNIT_FLUX_MAGNITUDE = 22.5  # the convention of nanomaggies; standardising removes it again
_MAX_INPUT = 1e4  # standard deviations; squared distances then stay well within float32

# The remaining values are judgements.
_MIN_INDICATED = 50  # labeled rows that are needed to learn what an indicator means
_ERROR_RANGE = (1e-3, 2.0)  # mag; errors are clipped to it, and a non-detection gets the upper end
_LIMIT_QUANTILE = 0.99  # of a band's magnitudes, which is taken for its limiting magnitude
_LIMIT_TOLERANCE = 5  # mag; an "error" this close to the band's limit is itself a limit
_FAINT_FLUX_QUANTILE = 0.05  # of |flux|, which stands for the noise if there are no errors
_OUTLIER_FENCE = 5.0  # how far outside the central 98% an outlier lies, in units of that range
# The scale of a band's residual from its group, in mag. Scaled to unit variance, residuals that
# are only noise would be overfitted.
_RESIDUAL_SCALE = 0.3


def usable_rows(photometry: Photometry) -> np.ndarray:
    """Return which rows have two measurements, or one if there are at most two columns."""
    needed = 2 if photometry.values.shape[1] > 2 else 1
    return np.isfinite(photometry.values).sum(axis=1) >= needed


def incomplete_rows(photometry: Photometry) -> np.ndarray:
    """Return the numbers of the rows in which a band is not detected or not observed."""
    # Flat indices find them fastest, since NumPy is slow along short rows.
    n_bands = photometry.values.shape[1]
    return np.unique(np.flatnonzero(~np.isfinite(photometry.values)) // n_bands)


def photometry_flags(photometry: Photometry) -> np.ndarray:
    """Return the (n,) uint8 flag bits that the measurements alone decide."""
    flags = np.zeros(len(photometry), np.uint8)
    rows = incomplete_rows(photometry)  # most rows are complete, so only the others are examined
    incomplete = photometry[rows]
    flags[rows[incomplete.not_detected.any(axis=1)]] |= np.uint8(Flag.NOT_DETECTED)
    flags[rows[incomplete.not_observed.any(axis=1)]] |= np.uint8(Flag.NOT_OBSERVED)
    flags[rows[~usable_rows(incomplete)]] |= np.uint8(Flag.UNUSABLE)
    flags[photometry.further_missing.any(axis=1)] |= np.uint8(Flag.NOT_OBSERVED)
    return flags


@dataclass
class FeatureMap:
    """Turns usable rows of b bands into inputs. Made by `FeatureMap.fit`.

    Attributes
    ----------
    kind, bands
        What the values are, and the names of the b bands.
    reference
        The position of the band whose magnitude is a feature.
    uses_errors
        Whether log errors are among the inputs.
    softening : (b,)
        The fluxes below which asinh magnitudes turn linear. Empty unless the values are fluxes.
    limits : (b,)
        The limiting magnitudes, which stand in for non-detections.
    donors : (donors, b + k) or, with errors, (donors, 2b + k)
        Complete magnitudes, log errors and further features, to impute missing ones from.
    indicated : (2b + k,) bool
        Which indicators are inputs: band not detected, band not observed, feature missing.
    center, scale : (inputs,)
        What standardises each input.
    further
        The names of the k features beside the bands.
    n_groups
        How many broad bands the b are averaged into. None means b.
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
        n_missing = _missing_indicators(labeled).sum(axis=0)
        indicated = (n_missing >= _MIN_INDICATED) & (n_missing < len(labeled))
        # The arrays are learned one after another, each by a map that has the earlier ones.
        not_yet = np.empty(0, np.float32)
        features = FeatureMap(
            kind,
            bands,
            reference,
            uses_errors=both.errors is not None and kind != "feature",
            softening=not_yet,
            limits=not_yet,
            donors=not_yet,
            indicated=indicated,
            center=not_yet,
            scale=not_yet,
            further=list(labeled.further_names),
        )
        if may_group and kind != "feature":
            features.n_groups = BandGroups.usual(len(bands)).n_groups
        _require_further(labeled, "labeled")
        _require_further(unlabeled, "unlabeled")
        if kind == "flux":
            features.softening = _softening(both)
        magnitudes = features.magnitudes(both)
        features.limits = np.nanquantile(_finite_or_nan(magnitudes), _LIMIT_QUANTILE, axis=0)
        features.donors = choose_donors(features._measurements(both))
        inputs = features._unscaled(both, 1)[0]
        features.center, features.scale = _center_and_scale(inputs, features.names)
        # Scaled to unit variance, a rare indicator would dwarf every other input.
        first_indicator = features.n_features + features.n_errors
        features.scale[first_indicator : first_indicator + indicated.sum()] = 1
        if not features.groups.are_single:
            features.scale[-len(bands) :] = _RESIDUAL_SCALE
        return features

    @cached_property
    def groups(self) -> BandGroups:
        return BandGroups(len(self.bands), self.n_groups or len(self.bands))

    @property
    def n_features(self) -> int:
        """How many of the inputs, from the first on, are features."""
        return self.groups.n_groups + len(self.further)

    @property
    def n_errors(self) -> int:
        """How many log errors follow the features among the inputs."""
        return self.groups.n_groups if self.uses_errors else 0

    @property
    def names(self) -> list[str]:
        """The features' names, such as "r" and "g − r"."""
        if self.kind == "feature":
            return self.bands
        colours = [f"{blue} − {red}" for blue, red in pairwise(self.groups.names(self.bands))]
        return [self.bands[self.reference], *colours, *self.further]

    def transform(self, photometry: Photometry) -> np.ndarray:
        """Return (n, inputs) float32; a missing band comes from the most similar donor."""
        return self.imputations(photometry, 1)[0]

    def imputations(self, photometry: Photometry, n_imputations: int = N_IMPUTATIONS) -> np.ndarray:
        """Return (imputations, n, inputs): each row completed by each of its nearest donors.

        These sample the missing bands given the observed ones, so the mean of their densities
        is the density given the observed bands alone.
        """
        return self._scaled(self._unscaled(photometry, n_imputations))

    def with_gaps(self, photometry: Photometry) -> np.ndarray:
        """Return (n, inputs + b + k): the inputs, and then which bands and features are missing.

        What is missing is imputed by its conditional mean, so that no donor adds noise.
        """
        imputed = self._imputer.conditional_mean(self._measurements(photometry))
        inputs = self._scaled(self._arranged(imputed[None], photometry))[0]
        return np.concatenate([inputs, photometry.gaps], axis=1, dtype=np.float32)

    def marked_as(self, x: np.ndarray, blanked: Photometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of (n, inputs) `x` in which blanking sets an indicator, and their inputs.

        Those keep their values, and take the indicators of `blanked`.
        """
        first = self.n_features + self.n_errors
        columns = slice(first, first + self.indicated.sum())
        indicators = _missing_indicators(blanked)[:, self.indicated]
        indicators = (indicators - self.center[columns]) / self.scale[columns]
        rows = np.flatnonzero((indicators > x[:, columns]).any(axis=1))
        marked = x[rows]
        marked[:, columns] = indicators[rows]
        return rows, marked

    @cached_property
    def _imputer(self) -> Imputer:
        return Imputer(self.donors, self.groups, are_magnitudes=self.kind != "feature")

    def _scaled(self, inputs: np.ndarray) -> np.ndarray:
        inputs = (inputs - self.center) / self.scale
        return np.clip(inputs, -_MAX_INPUT, _MAX_INPUT, out=inputs)

    def without_donors(self, photometry: Photometry) -> "FeatureMap":
        """Return a map without these galaxies among its donors, unless that would leave none.

        A test that blanks their bands would otherwise get the true values back.
        """
        # A row's sum serves as its fingerprint.
        is_excluded = np.isin(self.donors.sum(axis=1), self._measurements(photometry).sum(axis=1))
        return self if is_excluded.all() else replace(self, donors=self.donors[~is_excluded])

    def in_units(self, x: np.ndarray) -> np.ndarray:
        """Return the (n, features) magnitude, colours and further features behind (n, inputs)."""
        return (x * self.scale + self.center)[:, : self.n_features]

    def magnitudes(self, photometry: Photometry) -> np.ndarray:
        """Return (n, b) magnitudes; those of fluxes are asinh ones, 22.5 at unit flux."""
        if self.kind != "flux":
            return photometry.values
        offset = (_UNIT_FLUX_MAGNITUDE - _POGSON * np.log(self.softening)).astype(np.float32)
        return offset - np.float32(_POGSON) * np.arcsinh(photometry.values / (2 * self.softening))

    def reference_magnitude(self, photometry: Photometry) -> np.ndarray:
        """Return the (n,) float32 `magnitudes` in the reference band, NaN where there is none."""
        return _finite_or_nan(self.magnitudes(photometry)[:, self.reference]).astype(np.float32)

    def filled_magnitudes(self, photometry: Photometry) -> np.ndarray:
        """Return the (n, b) finite magnitudes from which `transform` makes the inputs."""
        imputed = self._imputer.hot_deck(self._measurements(photometry), 1)[0]
        return imputed[:, : len(self.bands)]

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
        """Return (n, b) magnitudes or, with errors, (n, 2b) magnitudes and their log errors."""
        magnitudes = self.magnitudes(photometry)
        errors = photometry.errors
        undetected = photometry.not_detected
        if undetected.any():
            limits = np.broadcast_to(self.limits, magnitudes.shape)
            if errors is not None and self.kind == "magnitude":
                # By a common convention the error column then holds the galaxy's own limit.
                limits = np.where(np.abs(errors - limits) < _LIMIT_TOLERANCE, errors, limits)
            magnitudes = np.where(undetected, limits, magnitudes).astype(np.float32)
        if not self.uses_errors:
            return magnitudes
        if errors is None:
            errors = np.full_like(magnitudes, np.nan)
        if self.kind == "flux":
            # The flux error times the slope of the asinh magnitude.
            errors = np.float32(_POGSON) * errors / np.hypot(photometry.values, 2 * self.softening)
        errors = np.where(errors > 0, errors, np.nan)  # 0 is a placeholder, not a precision
        errors = np.where(undetected, _ERROR_RANGE[1], np.clip(errors, *_ERROR_RANGE))
        log_errors = np.where(np.isnan(magnitudes), np.nan, np.log(errors))
        return np.hstack([magnitudes, log_errors])

    def _unscaled(self, photometry: Photometry, n_imputations: int) -> np.ndarray:
        """Return (imputations, n, inputs), not yet standardised."""
        imputed = self._imputer.hot_deck(self._measurements(photometry), n_imputations)
        return self._arranged(imputed, photometry)

    def _arranged(self, imputed: np.ndarray, photometry: Photometry) -> np.ndarray:
        """Turn complete (imputations, n, d) measurements into the columns of the inputs."""
        indicators = np.zeros((len(imputed), len(photometry), self.indicated.sum()), bool)
        if self.indicated.any():
            indicators[:] = _missing_indicators(photometry)[:, self.indicated]
        if self.kind == "feature":
            return np.concatenate([imputed, indicators], axis=2, dtype=np.float32)

        first_error = len(self.bands)
        first_further = imputed.shape[2] - len(self.further)
        magnitudes, log_errors, further = np.split(imputed, [first_error, first_further], axis=2)
        reference = magnitudes[..., [self.reference]]
        broad = self.groups.means(magnitudes)
        colours = broad[..., :-1] - broad[..., 1:]
        if self.uses_errors:
            log_errors = self.groups.means(log_errors)
        if self.groups.are_single:
            other_bands = np.delete(magnitudes, self.reference, axis=2)
        else:
            other_bands = self.groups.residuals(magnitudes)
        columns = [reference, colours, further, log_errors, indicators, other_bands]
        return np.concatenate(columns, axis=2, dtype=np.float32)

    def __getstate__(self) -> dict[str, Any]:
        # The imputer holds kd-trees, which cannot be pickled. It is rebuilt on first use.
        return {name: value for name, value in vars(self).items() if name != "_imputer"}


def _missing_indicators(photometry: Photometry) -> np.ndarray:
    """Return (n, 2b + k) booleans: band not detected, band not observed, feature missing."""
    return np.hstack([photometry.not_detected, photometry.gaps])


def _require_further(photometry: Photometry, pool: str) -> None:
    """Refuse a further feature that no row of a pool has."""
    is_absent = photometry.further_missing.all(axis=0)
    if len(photometry) and is_absent.any():
        name = photometry.further_names[is_absent.argmax()]
        raise InputError(
            f"The extra feature '{name}' is missing in every {pool} row of the fit. "
            "Leave it out of --extra-features."
        )


def _finite_or_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _softening(fluxes: Photometry) -> np.ndarray:
    """Return each band's typical noise; without errors, the flux of its faintest galaxies."""
    noise = np.nanquantile(np.abs(_finite_or_nan(fluxes.values)), _FAINT_FLUX_QUANTILE, axis=0)
    if fluxes.errors is not None:
        for band, errors in enumerate(fluxes.errors.T):
            if (errors > 0).any():
                noise[band] = np.median(errors[errors > 0])
    return np.where(noise > 0, noise, 1).astype(np.float32)


def _center_and_scale(inputs: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's mean and standard deviation, without outliers such as -9999.

    A constant feature is an error. A constant extra, which has no name, gets a scale of 1.
    """
    low, high = np.quantile(inputs, [0.01, 0.99], axis=0)
    fence = np.where(high > low, _OUTLIER_FENCE * (high - low), np.inf)
    is_inlier = (inputs >= low - fence) & (inputs <= high + fence)
    center = inputs.mean(axis=0, dtype=float, where=is_inlier)
    scale = inputs.std(axis=0, dtype=float, where=is_inlier)
    constant = scale <= 1e-6 * np.abs(center)  # to within float32's rounding
    for name, is_constant in zip(names, constant, strict=False):
        if is_constant:
            raise InputError(
                f"The feature '{name}' is constant, so it says nothing about redshift. "
                "Leave it out of --bands, --features or --extra-features."
            )
    return center.astype(np.float32), np.where(constant, 1, scale).astype(np.float32)
