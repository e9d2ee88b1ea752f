"""Checks that turn a user's arrays into plain NumPy ones, or say what is wrong with them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cdesb_dask.errors import InputError


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """Return a float64 array, with NaN for masked values."""
    try:
        return np.ma.filled(np.asanyarray(values, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error


def as_column(
    values: ArrayLike, name: str, length: int | None = None, *, finite: bool = True
) -> np.ndarray:
    """Return (length,) float64 values."""
    column = as_floats(values, name)
    if column.ndim != 1 or length not in (None, len(column)):
        wanted = "n" if length is None else length
        raise InputError(f"{name} must have shape ({wanted},), not {column.shape}.")
    if finite and not np.isfinite(column).all():
        bad = np.count_nonzero(~np.isfinite(column))
        raise InputError(f"{name} has {bad} values that are NaN or infinite. Leave them out.")
    return column


def as_redshifts(redshift: ArrayLike, length: int | None = None) -> np.ndarray:
    column = as_column(redshift, "redshift", length)
    if np.any(column <= -1):
        raise InputError("redshift has values of -1 or less. Leave out galaxies that have none.")
    return column.copy()


def as_weights(weights: ArrayLike | None, length: int) -> np.ndarray:
    """Return (length,) weights, all 1 if none are given. Within one block, all may be 0."""
    if weights is None:
        return np.ones(length)
    column = as_column(weights, "weights", length)
    if np.any(column < 0):
        raise InputError("weights has negative values. Give weights of 0 or more.")
    return column


def require_weight(total: float) -> None:
    if not total > 0:
        raise InputError("There is nothing to assess: give a galaxy whose weight is above 0.")


def check_probabilities(pit: np.ndarray) -> np.ndarray:
    if not np.all((pit >= 0) & (pit <= 1)):
        raise InputError("PIT values must lie between 0 and 1. Normalise the densities first.")
    return pit


def as_edges(edges: ArrayLike, name: str = "edges", *, finite: bool = False) -> np.ndarray:
    column = as_column(edges, name, finite=finite)
    if len(column) < 2 or not np.all(column[1:] > column[:-1]):
        raise InputError(f"{name} must hold two or more values, in strictly increasing order.")
    return column


def as_grid(z: ArrayLike) -> np.ndarray:
    # A read-only or strided array would make numba compile every kernel again.
    return as_edges(z, "z", finite=True).copy()


def as_densities(pdf: Any, z: np.ndarray) -> np.ndarray:
    """Return (n, m) usable densities, not yet normalised, and copied only if need be."""
    if "z" in getattr(pdf, "dims", ()):
        pdf = pdf.transpose(..., "z").to_numpy()
    if type(pdf) is not np.ndarray or pdf.dtype != np.float32:
        pdf = as_floats(pdf, "pdf")
    if pdf.ndim != 2 or pdf.shape[1] != len(z):
        raise InputError(
            f"pdf must have shape (galaxies, {len(z)}), a column for each z, not {pdf.shape}."
        )
    peak = pdf.max(axis=1)
    unusable = np.flatnonzero(~((pdf.min(axis=1) >= 0) & (peak > 0) & (peak < np.inf)))
    if len(unusable):
        raise InputError(
            f"{len(unusable)} rows of pdf, first row {unusable[0]}, are all zero or have negative "
            "or non-finite values. Clip negative values to 0, and leave out empty rows."
        )
    return pdf
