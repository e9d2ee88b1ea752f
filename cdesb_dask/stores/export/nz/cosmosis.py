"""The FITS extensions that the modules load_nz_fits and nz_multirank of CosmoSIS read."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.stores.export.fits_text import MAX_COLUMNS
from cdesb_dask.stores.export.nz.sample import Sample

_MAX_BINS = MAX_COLUMNS - 3  # beside the columns of redshift
_ZERO = 1e-8  # CosmoSIS takes a grid that starts below this to start at 0


def write_best(sample: Sample, out: Path) -> None:
    _write(sample, {}, out)


def write_realizations(sample: Sample, out: Path) -> None:
    # nz_multirank finds these by their names in lower case, and counts on from the one with 0.
    realizations = {
        f"nz_{sample.name}_realisation_{number}": curves
        for number, curves in enumerate(sample.realizations)
    }
    _write(sample, realizations, out)


def _write(sample: Sample, others: Mapping[str, np.ndarray], out: Path) -> None:
    """Write the best estimate, and then the `others`, (k, m) curves by their extensions' names."""
    from astropy.io import fits

    if len(sample.best) > _MAX_BINS:
        raise InputError(f"A FITS table holds at most {_MAX_BINS} bins. Export to qp.")
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for name, stored in {f"NZ_{sample.name.upper()}": sample.best, **others}.items():
        z, curves = _extended_to_zero(sample.z, stored)
        middles = (z[1:] + z[:-1]) / 2
        # With `upsampling`, a redshift below the first Z_LOW would get the value of the last row.
        edges = np.r_[min(2 * z[0] - middles[0], 0), middles, 2 * z[-1] - middles[-1]]
        columns = {"Z_LOW": edges[:-1], "Z_MID": z, "Z_HIGH": edges[1:]}
        columns |= {f"BIN{number}": curve for number, curve in enumerate(curves, 1)}
        table = fits.BinTableHDU.from_columns(
            [fits.Column(column, "D", array=values) for column, values in columns.items()]
        )
        table.header.update(EXTNAME=name, NZDATA=True, NBIN=len(curves), NZ=len(z))
        hdus.append(table)
    content = io.BytesIO()
    hdus.writeto(content)
    out.write_bytes(content.getvalue())


def _extended_to_zero(z: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue the grid down towards 0, with zeros, and keep each curve's integral and moments.

    CosmoSIS would otherwise draw a line from the first value down to n(0) = 0.
    """
    if z[0] <= _ZERO:
        return z, curves
    step = z[1] - z[0]
    n_added = int((z[0] + _ZERO) / step)
    added = (z[0] - step * np.arange(n_added, 0, -1)).clip(0)
    extended = np.pad(curves, ((0, 0), (n_added, 0)))
    # The first value now also slopes down to the node before it, so it stands for a wider range.
    extended[:, n_added] *= step / (step + min(step, z[0]))
    return np.r_[added, z], extended
