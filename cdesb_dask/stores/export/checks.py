"""Whether a result can be exported as asked, and whether the export may replace its target."""

import importlib
import importlib.util
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from cdesb_dask.catalogs.columns.names import find_positions
from cdesb_dask.errors import InputError
from cdesb_dask.stores.export.contents import MATRIX_NAMES, Content, Contents
from cdesb_dask.stores.export.fits_text import MAX_COLUMNS
from cdesb_dask.stores.output import check_replaceable, replacing, replacing_folder

if TYPE_CHECKING:
    import xarray

Format = Literal["qp", "parquet", "fits", "netcdf", "hats"]

MIN_QUANTILES, MAX_QUANTILES = 3, 1000


def check_export(
    dataset: "xarray.Dataset",
    to: str,
    content: str = "pdf",
    n_quantiles: int = 32,
    added: Collection[str] = (),
) -> None:
    """Raise `InputError` if `export_result` could not write this, with the `added` columns."""
    for option, value, choices in (("--to", to, Format), ("--content", content, Content)):
        if value not in get_args(choices):
            raise InputError(f"{option} is one of {', '.join(get_args(choices))}, not {value!r}.")
    if not dataset.sizes.get("galaxy"):
        raise InputError("This is not a result with galaxies in it. Give the pz.zarr of a run.")
    if content == "quantiles" and not MIN_QUANTILES <= n_quantiles <= MAX_QUANTILES:
        raise InputError(
            f"--quantiles must be from {MIN_QUANTILES} to {MAX_QUANTILES}, not {n_quantiles}."
        )
    if content != "summaries" and "pdf" not in dataset:
        raise InputError(
            "This result has no densities. Export it to Parquet, FITS or NetCDF with "
            "--content summaries, or predict again and keep the densities."
        )
    if added and "pdf" not in dataset:
        raise InputError("--add needs densities, and this result has none. Predict with them.")
    if content == "mixture" and (to != "qp" or "component" not in dataset.dims):
        raise InputError(
            "--content mixture goes with --to qp, and a result that was predicted with "
            "--storage mixture. Otherwise export --content pdf or quantiles."
        )
    if to == "qp" and content == "summaries":
        raise InputError(
            "A qp file holds distributions, so it cannot hold summaries alone. Use "
            "--content quantiles for a small one, or export to Parquet, FITS or NetCDF."
        )
    names = list(dataset.variables)
    columns = Contents(dataset, "summaries", 0).columns
    n_columns = len(columns) + len(added) + (content in MATRIX_NAMES)
    if to == "fits" and n_columns > MAX_COLUMNS:
        raise InputError(
            f"FITS allows {MAX_COLUMNS} columns, and this export has {n_columns:,}. Export to "
            "Parquet, or keep fewer columns."
        )
    if content == "quantiles" and (taken := {"quantile", "z_quantiles"} & set(names)):
        raise InputError(
            f"The kept column {taken.pop()} has a name that quantiles need. Rename it."
        )
    if to == "hats":
        check_hats(columns)


def destination(
    to: str, out: Path, overwrite: bool, sources: Sequence[Path]
) -> AbstractContextManager[Path]:
    """Yield the file or folder to write, which becomes `out` only once it is whole."""
    if to == "hats":
        return replacing_catalog(out, overwrite, sources)
    check_replaceable(out, overwrite, sources)
    return replacing(out)


# ---- HATS ----

BUILDER = "cdesb-dask"
_OUR_ENTRIES = re.compile(
    r"(hats\.)?properties|partition_info\.csv|(point_|sky)map\.fits"
    r"|per_partition_statistics\.parquet"
    r"|dataset(/_(common_)?metadata|/Norder=\d+(/Dir=\d+(/Npix=\d+\.parquet)?)?)?"
)


def check_hats(columns: Mapping[str, np.dtype]) -> None:
    if importlib.util.find_spec("hats") is None:
        raise InputError("--to hats needs the extra hats: pip install 'cdesb-dask[hats]'.")
    positions(columns)


def positions(columns: Mapping[str, np.dtype]) -> list[str]:
    """Return the columns of right ascension and declination."""
    if found := find_positions(columns):
        return found
    raise InputError(
        "A HATS catalogue needs positions in degrees, and this result has none. Run or predict "
        "again with --keep ra,dec, or with your catalogue's names for them."
    )


def replacing_catalog(
    out: Path, overwrite: bool, sources: Sequence[Path]
) -> AbstractContextManager[Path]:
    """Yield a folder to write, which becomes `out` only once it is whole."""
    return replacing_folder(out, lambda: _check_replaceable(out, overwrite, sources))


def _check_replaceable(out: Path, overwrite: bool, sources: Sequence[Path]) -> None:
    if any(out.resolve().is_relative_to(source.resolve()) for source in sources):
        raise InputError(f"{out} is, or lies in, an input. Choose another --out.")
    is_file = out.exists() and not out.is_dir()
    if is_file or out.resolve() == Path.cwd():
        raise InputError(
            f"{out} is {'a file' if is_file else 'the current folder'}, and a HATS catalogue is "
            "a folder of its own. Choose another --out."
        )
    entries = (entry.relative_to(out).as_posix() for entry in out.rglob("*"))
    is_ours = _is_ours(out)
    foreign_entries = (name for name in entries if not (is_ours and _OUR_ENTRIES.fullmatch(name)))
    if foreign := next(foreign_entries, None):
        raise InputError(
            f"{out} exists and holds '{foreign}', which cdesb export did not write there and "
            "will not replace. Choose another --out."
        )
    if is_ours and not overwrite:
        raise InputError(f"{out} exists already. Choose another --out, or pass --overwrite.")


def _is_ours(folder: Path) -> bool:
    properties = folder / "hats.properties"
    return properties.is_file() and f"hats_builder={BUILDER}".encode() in properties.read_bytes()
