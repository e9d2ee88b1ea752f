"""N(z) in HDF5: qp ensembles as RAIL and TXPipe read them, and the table of the galaxies' bins."""

from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from cdesb_dask.catalogs.tables.values import TEXT
from cdesb_dask.stores.export.contents import Contents, encoded
from cdesb_dask.stores.export.hdf5 import guarded_file, write_qp_meta
from cdesb_dask.stores.export.nz.sample import Sample

if TYPE_CHECKING:
    from xarray import Dataset


def write_best(sample: Sample, out: Path) -> None:
    bins = np.arange(len(sample.best))
    with guarded_file(out) as disk, h5py.File(disk, "w") as file:
        _fill(file, sample.z, sample.best, n_objects=sample.count, bin_idx=bins)


def write_realizations(sample: Sample, out: Path) -> None:
    by_bin = sample.realizations.swapaxes(0, 1)
    bins, numbers = np.indices(by_bin.shape[:2]).reshape(2, -1)
    ancil = {"bin_idx": bins, "i_realization": numbers, "n_objects": sample.count[bins]}
    with guarded_file(out) as disk, h5py.File(disk, "w") as file:
        _fill(file, sample.z, by_bin.reshape(len(bins), -1), **ancil)


def write_txpipe(sample: Sample, out: Path) -> None:
    """Write TXPipe's QPNOfZFile: an ensemble in the group qp, whose last row is of all the bins."""
    whole = sample.combined()
    curves = np.vstack([sample.best, whole.best])
    with guarded_file(out) as disk, h5py.File(disk, "w") as file:
        _fill(file.create_group("qp"), sample.z, curves, n_objects=np.r_[sample.count, whole.count])
        file["meta"] = file["qp/meta"]  # a second name: its get_z looks for the grid at the root


def _fill(group: h5py.Group, z: np.ndarray, curves: np.ndarray, **ancil: np.ndarray) -> None:
    write_qp_meta(group, "interp", xvals=z)
    group["data/yvals"] = curves
    for name, values in ancil.items():
        group[f"ancil/{name}"] = values


def write_bin_table(nz: "Dataset", out: Path) -> None:
    names = {"id": "object_id", "bin_index": "tomo_bin_index"}
    contents = Contents(nz.reset_coords()[list(names)], "summaries", 0)
    with guarded_file(out) as disk, h5py.File(disk, "w") as file:
        for name, stored_name in names.items():
            dtype = contents.columns[name]
            stored = f"S{contents.text_width(name)}" if dtype == TEXT else dtype
            file.create_dataset(stored_name, (contents.n_rows,), stored)
        for rows, block in contents.blocks():
            for name, stored_name in names.items():
                values = block[name]
                file[stored_name][rows] = encoded(values) if values.dtype == TEXT else values
            disk.check()
