"""N(z) in the forms that cosmology codes read."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cdesb_dask.errors import InputError
from cdesb_dask.stores.export.nz import cosmosis, qp, sacc
from cdesb_dask.stores.export.nz.sample import Sample, check_all_rows

if TYPE_CHECKING:
    from xarray import Dataset

__all__ = ["check_all_rows", "choose_writer"]

_CURVE_WRITERS: dict[str, dict[str, Callable[[Sample, Path], None]]] = {
    "qp": {"nz": qp.write_best, "realizations": qp.write_realizations},
    "sacc": {"nz": sacc.write},
    "cosmosis": {"nz": cosmosis.write_best, "realizations": cosmosis.write_realizations},
    "txpipe": {"nz": qp.write_txpipe},
}
_NAMING_FORMATS = "sacc", "cosmosis"


def choose_writer(
    nz: "Dataset",
    to: str,
    content: str | None,
    *,
    file_name: str,
    sample: str | None,
    tracer: str | None,
    combine_bins: bool,
) -> Callable[[Path], None]:
    """Return the function that writes this format and content to a file, or raise `InputError`."""
    if to not in _CURVE_WRITERS:
        raise InputError(f"For N(z), --to is one of {', '.join(_CURVE_WRITERS)}, not {to!r}.")
    contents = [*_CURVE_WRITERS[to], *(["bins"] if to == "qp" else [])]
    if (content or "nz") not in contents:
        raise InputError(f"For N(z) to {to}, --content is one of {', '.join(contents)}.")
    if tracer is not None and to not in _NAMING_FORMATS:
        raise InputError(f"A {to} file has no names of tracers. Leave out --tracer.")
    if to == "sacc" and file_name.endswith(".hdf5"):
        raise InputError("SACC would take this FITS file for HDF5. End --out in .sacc or .fits.")
    if content == "bins":
        if combine_bins:
            raise InputError("--combine-bins combines curves, so it cannot go with --content bins.")
        if not (nz.sizes.get("galaxy") and {"id", "bin_index"} <= set(nz.variables)):
            raise InputError("--content bins needs id and bin_index, for at least one galaxy.")
        return partial(qp.write_bin_table, nz)
    curves = Sample.of(nz, sample, tracer)
    if combine_bins:
        curves = curves.combined()
    curves.check_filled()
    return partial(_CURVE_WRITERS[to][content or "nz"], curves)
