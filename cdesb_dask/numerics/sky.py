"""Positions on the sky, given in degrees."""

import numpy as np

# One arcsecond, as a chord of the unit sphere. It is the usual radius of a match between optical
# surveys, whose astrometry agrees to about a tenth of it.
MATCH_RADIUS = np.radians(1 / 3600)


def is_on_the_sky(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Return which of (n,) positions are neither NaN nor a marker such as -99."""
    return (np.abs(ra) <= 360) & (np.abs(dec) <= 90)


def unit_vectors(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Return the (n, 3) points of the unit sphere at (n,) positions."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
