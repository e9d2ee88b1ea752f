"""Rows of a result, read with Zarr alone, so that workers need not import xarray."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer

from cdesb_dask.catalogs.tables.values import plain_dtype
from cdesb_dask.catalogs.tables.zarr_codecs import CheckedStore
from cdesb_dask.density.gaussians import MIXTURE, draw_mixtures
from cdesb_dask.errors import InputError
from cdesb_dask.stores.manifest import (
    Manifest,
    damaged,
    find_manifest,
    fingerprint,
    is_unfinished,
    require_manifest,
)
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.stores.shards import choose_shard_rows

_BLOSC_HEADER = struct.Struct("<B11xI")  # the format's version, and the compressed size
_BLOSC_VERSION = 2


class _OurArray(CheckedStore):
    """The folder of an array that we wrote, and that therefore has a file for every shard.

    Zarr would read a lost or empty file as fill values, and Blosc may read past the end of a short
    one. A job might keep such values, and resume from them.
    """

    def _checked(self, key: str, content: Buffer | None) -> Buffer | None:
        if key.startswith("c.") and (content is None or _is_cut_short(content)):
            state = "missing" if content is None else "cut short"
            raise damaged(self.root.parent, f"'{self.root.name}/{key}' is {state}")
        return super()._checked(key, content)


def _is_cut_short(content: Buffer) -> bool:
    """Tell whether bytes are fewer than their Blosc header says, or than any chunk or index has."""
    header = content[: _BLOSC_HEADER.size].to_bytes()
    if len(header) < _BLOSC_HEADER.size:
        return True
    version, n_bytes = _BLOSC_HEADER.unpack(header)
    return version == _BLOSC_VERSION and len(content) < n_bytes


@dataclass(frozen=True)
class ResultReader(Result):
    """A result of ours, or any Zarr group with `pdf` (galaxy, z) and `z`, which has no manifest."""

    path: Path
    is_mixture: bool
    is_ours: bool

    @staticmethod
    def open(path: Path, checked: Manifest | None = None) -> "ResultReader":
        """Open a result, or raise `InputError`. No densities are read.

        `checked` is its manifest, if its files have just been checked or written.
        """
        is_ours = not path.exists() or bool(find_manifest(path)) or is_unfinished(path, None)
        manifest = (checked or require_manifest(path, "result")) if is_ours else None
        details = manifest.details if manifest else {}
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
            name=str(path),
            z=np.array(z[:], np.float64),
            n_rows=n_rows,
            shard_rows=shard_rows,
            dtypes=dtypes,
            has_pdf=is_mixture or "pdf" in arrays,
            kept=kept,
            inputs=details.get("inputs", {}),
            # The same job may round differently on another processor.
            identity=fingerprint(manifest.job, manifest.checksum) if manifest else "",
            path=path.absolute(),
            is_mixture=is_mixture,
            is_ours=is_ours,
        )

    @property
    def paths(self) -> list[Path]:
        return [self.path]

    def pdf(self, rows: slice | np.ndarray) -> np.ndarray:
        if not self.is_mixture:
            return self._read("pdf", rows)
        gaussians = np.array([self._read(name, rows).T for name in MIXTURE], np.float32)
        return draw_mixtures(gaussians, self.z)

    def _stored_column(self, name: str, rows: slice) -> np.ndarray:
        return self._read(name, rows)

    def _read(self, name: str, rows: slice | np.ndarray) -> Any:
        store = _OurArray if self.is_ours else CheckedStore
        try:
            return zarr.open_array(store(self.path / name), mode="r").oindex[rows]
        except InputError:
            raise
        except (FileNotFoundError, ValueError, RuntimeError) as error:  # the last is Blosc's
            raise damaged(self.path, f"'{name}' cannot be read ({error})") from error


def _arrays(path: Path) -> dict[str, Any]:
    try:
        return dict(zarr.open_group(CheckedStore(path), mode="r").arrays())
    except InputError:
        raise
    except (OSError, ValueError):
        return {}
