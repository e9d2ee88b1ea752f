"""Rows of a result, read with Zarr alone, so that workers need not import xarray."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from cdesb_dask.catalogs.tables.values import as_dtype, plain_dtype
from cdesb_dask.catalogs.tables.zarr_codecs import CheckedStore
from cdesb_dask.density.gaussians import MIXTURE, draw_mixtures
from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.stores.manifest import find_manifest, is_unfinished, require_manifest
from cdesb_dask.stores.shards import choose_shard_rows


@dataclass(frozen=True)
class ResultReader:
    """A result of ours, or any Zarr group with `pdf` (galaxy, z) and `z`. It can be pickled."""

    path: Path
    z: np.ndarray
    n_rows: int
    shard_rows: int
    dtypes: dict[str, np.dtype]  # of the (n,) variables
    has_pdf: bool
    is_mixture: bool
    kept: dict[str, str]  # for each column of --keep, the name of its variable

    @staticmethod
    def open(path: Path) -> "ResultReader":
        """Open a result, or raise `InputError`. No densities are read."""
        is_ours = not path.exists() or find_manifest(path) or is_unfinished(path, None)
        details = require_manifest(path, "result").details if is_ours else {}
        arrays = _arrays(path)
        z = arrays.pop("z", None)
        # A result of ours may have no `pdf`, and another program's may have no `id`.
        per_galaxy = arrays.get("id" if is_ours else "pdf")
        if z is None or per_galaxy is None or not (is_ours or per_galaxy.shape[1:] == z.shape):
            raise InputError(
                f"{path} is not a result. Give the pz.zarr of a run, or any Zarr store with the "
                "arrays pdf (galaxy, z), z and id."
            )
        n_rows = per_galaxy.shape[0]
        dtypes = {
            name: dtype
            for name, array in arrays.items()
            if array.shape == (n_rows,) and (dtype := plain_dtype(array.dtype)) is not None
        }
        kept = {
            column: name for name in dtypes if (column := arrays[name].attrs.get("column_name"))
        }
        shard_rows = details.get("shard_rows") or choose_shard_rows(n_rows, None, 4 * z.shape[0])
        is_mixture = details.get("storage") == "mixture"
        return ResultReader(
            path=path.absolute(),
            z=np.array(z[:], np.float64),
            n_rows=n_rows,
            shard_rows=shard_rows,
            dtypes=dtypes,
            has_pdf=is_mixture or "pdf" in arrays,
            is_mixture=is_mixture,
            kept=kept,
        )

    @property
    def shards(self) -> list[slice]:
        return row_blocks(self.n_rows, self.shard_rows)

    def column(self, name: str, rows: slice = slice(None), absent: float = np.nan) -> np.ndarray:
        """Return (n,) values, which are all `absent` if there is no such variable."""
        if name not in self.dtypes:
            return np.full(len(range(self.n_rows)[rows]), absent)
        return as_dtype(self._array(name)[rows], self.dtypes[name], name)

    def ids(self, rows: slice) -> np.ndarray:
        return self.column("id", rows) if "id" in self.dtypes else np.arange(rows.start, rows.stop)

    def pdf(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the (n, m) densities of a slice, or of some row numbers."""
        if not self.is_mixture:
            return self._array("pdf").oindex[rows]
        gaussians = np.array([self._array(name).oindex[rows].T for name in MIXTURE], np.float32)
        # A missing shard reads as NaN, and must not pass for a density.
        lost = np.isnan(gaussians).any(axis=(0, 1))
        pdf = draw_mixtures(np.nan_to_num(gaussians, nan=1), self.z)
        pdf[lost] = np.nan
        return pdf

    def _array(self, name: str) -> Any:
        return zarr.open_array(CheckedStore(self.path / name), mode="r")


def _arrays(path: Path) -> dict[str, Any]:
    try:
        return dict(zarr.open_group(CheckedStore(path), mode="r").arrays())
    except InputError:
        raise
    except (OSError, ValueError):
        return {}
