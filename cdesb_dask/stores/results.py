"""The variables of a result, declared once; how densities are stored; and reading results."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cdesb_dask.catalogs.tables.zarr_codecs import open_dataset
from cdesb_dask.density.gaussians import MIXTURE, N_GAUSSIANS
from cdesb_dask.numerics.elementary import as_float16
from cdesb_dask.numerics.flags import Flag, Split
from cdesb_dask.stores.manifest import require_manifest
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.shard_writer import COMPRESSOR
from cdesb_dask.stores.shards import Variable

if TYPE_CHECKING:
    import xarray as xr

Storage = Literal["full", "compact", "mixture", "summaries"]

# These trade size against precision, and are judgements. docs/results.md states their effect.
_KEPT_BITS = 7  # of a density's 23 bits of mantissa: a relative error of at most 2^-8
_KEPT_BITS_OF_MEANS = 15  # of a Gaussian's mean: a relative error of at most 2^-16
_NEGLIGIBLE = 1e-3  # densities below this share of a flat density's height become 0


def _described(dtype: Any, long_name: str, fill: Any = None, **attributes: Any) -> Variable:
    return Variable(dtype, {"long_name": long_name, **attributes}, fill)


GALAXY_VARIABLES = {
    "z_mean": _described("f4", "mean redshift"),
    "z_median": _described("f4", "median redshift"),
    "z_mode": _described("f4", "grid node of highest density"),
    "z_std": _described("f4", "standard deviation of redshift"),
    "z_lo68": _described("f4", "lower end of the central 68% interval"),
    "z_hi68": _described("f4", "upper end of the central 68% interval"),
    "weight": _described("f4", "importance weight"),
    "magnitude": _described("f4", "magnitude in the reference band, or the first feature"),
    "magnitude_ab": _described("f4", "AB magnitude in the reference band, where it is known"),
    "template_share": _described("f4", "part of the density that rests on templates"),
    "flag": _described(
        "u1",
        "quality flag",
        fill=Flag.UNFINISHED.value,
        flag_masks=[bit.value for bit in Flag],
        flag_meanings=" ".join(str(bit.name).lower() for bit in Flag),
    ),
}

_PDF = {"long_name": "density of redshift"}
_MIXTURE_VARIABLES = {
    name: Variable(dtype, {"long_name": f"{what} of a Gaussian"}, across={"component": N_GAUSSIANS})
    for name, dtype, what in zip(
        MIXTURE, ("f2", "f4", "f2"), ("share", "mean", "standard deviation"), strict=True
    )
}

LABELED_VARIABLES = {
    "redshift": _described("f8", "spectroscopic redshift"),
    "label": _described("f8", "the redshift that the fit used: drawn, if the given one is inexact"),
    "split": _described(
        "i1",
        "part in the fit",
        fill=Split.UNUSED.value,
        flag_values=[split.value for split in Split],
        flag_meanings=" ".join(split.name.lower() for split in Split),
    ),
    "held_out": _described("u1", "1 if the galaxy was in the fit, and its density is held out"),
}


def id_variable(dtype: Any) -> Variable:
    return _described(dtype, "the input's id, or else its row number")


def result_variables(n_nodes: int, id_dtype: Any, storage: Storage) -> dict[str, Variable]:
    """Declare the per-galaxy variables of a result, for a grid of `n_nodes` redshifts."""
    variables = {"id": id_variable(id_dtype)}
    if storage == "mixture":
        variables |= _MIXTURE_VARIABLES
    elif storage != "summaries":
        variables["pdf"] = Variable("f4", _PDF, across={"z": n_nodes})
    return variables | GALAXY_VARIABLES


def compact(pdf: np.ndarray, z: np.ndarray) -> None:
    """Round (n, m) float32 densities in place so that they compress well.

    The probability of any range of redshift moves by at most 2^-8 of itself, plus 0.001.
    """
    pdf *= pdf >= np.float32(_NEGLIGIBLE / np.ptp(z))
    _round(pdf, _KEPT_BITS)


def shorten_mixture(piece: dict[str, np.ndarray]) -> None:
    """Round the float32 Gaussians among a result's arrays to what is stored, in place."""
    shares, means, widths = MIXTURE
    _round(piece[means], _KEPT_BITS_OF_MEANS)  # so that their last byte compresses away
    for name in (shares, widths):
        piece[name] = as_float16(piece[name])


def _round(values: np.ndarray, kept_bits: int) -> None:
    """Round float32 values in place, to the nearest with `kept_bits` bits of mantissa."""
    bits = values.view(np.uint32)
    dropped = 23 - kept_bits
    bits += np.uint32(1 << (dropped - 1))  # half of the last bit that is kept
    bits &= np.uint32(0xFFFFFFFF >> dropped << dropped)


def open_result(path: str | Path, is_chunked: bool = False) -> "xr.Dataset":
    """Open a finished, undamaged result without reading it; with Dask arrays if `is_chunked`."""
    manifest = require_manifest(Path(path), "result")
    chunks = {"galaxy": manifest.details["shard_rows"]} if is_chunked else None
    result = open_dataset(path, chunks)
    if "component" in result.dims:
        from cdesb_dask.stores.lazy_pdf import lazy_pdf

        pdf = lazy_pdf(ResultReader.open(Path(path), manifest), _PDF)
        result["pdf"] = pdf.chunk(chunks) if chunks else pdf
    return result


def stored_row_bytes(arrays: Mapping[str, np.ndarray]) -> float:
    """Estimate the bytes that a row takes on disk, by compressing a few rows."""
    n_bytes = 0
    for values in arrays.values():
        plain = values.astype(str) if values.dtype == object else values
        n_bytes += len(COMPRESSOR.encode(np.ascontiguousarray(plain)))
    return n_bytes / len(arrays["flag"])
