"""No store or file can make a reader unpickle, and the usual codecs are all read."""

import json
import os
import pickle
import shutil

import dask.base
import numcodecs
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from numpy.testing import assert_array_equal

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.catalogs.tables import open_table
from cdesb_dask.catalogs.tables.zarr_codecs import open_dataset
from cdesb_dask.stores.model_samples import FITTED_FEATURES, load_fitted_features
from cdesb_dask.stores.models import load_samples
from cdesb_dask.stores.nz import open_nz
from cdesb_dask.stores.result_reader import ResultReader

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore:Failed to open Zarr store with consolidated"
)

VALUES = np.arange(1.0, 9.0)
READERS = [open_table, ResultReader.open, open_dataset]


class Trace:
    """Unpickling this makes a folder."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def write_group(path, zarr_format, name="z", **options):
    group = zarr.create_group(path, zarr_format=zarr_format)
    if zarr_format == 2:
        options["attributes"] = options.get("attributes", {}) | {"_ARRAY_DIMENSIONS": ["z"]}
    else:
        options["dimension_names"] = ["z"]
    group.create_array(name, data=VALUES, chunks=(2,), **options)
    return path


def replace_in(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize(
    ("zarr_format", "options", "codec"),
    [
        (2, {"compressors": numcodecs.Zlib()}, "zlib"),
        (2, {"filters": [numcodecs.Delta("f8")]}, "delta"),
        (3, {}, "zstd"),
        (3, {}, "bytes"),
        (3, {"shards": (4,)}, "zstd"),
        (3, {"shards": (4,)}, "crc32c"),
    ],
)
def test_pickle_is_refused_in_every_role(tmp_path, read, consolidated, zarr_format, options, codec):
    store = write_group(tmp_path / "a.zarr", zarr_format, **options)
    file = store / "z" / (".zarray" if zarr_format == 2 else "zarr.json")
    if consolidated:  # the array's own metadata stays innocent
        zarr.consolidate_metadata(store)
        file = store / (".zmetadata" if zarr_format == 2 else "zarr.json")
    name = "pickle" if zarr_format == 2 else "numcodecs.pickle"
    replace_in(file, f'"{codec}"', f'"{name}"')
    with pytest.raises(InputError, match=f"names the codec '{name}'"):
        read(store)


@pytest.mark.parametrize("consolidated", [False, True])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unknown_codec_is_refused_in_a_group_within(tmp_path, zarr_format, consolidated):
    store = write_group(tmp_path / "a.zarr", zarr_format, "attributes/inner/z", compressors="auto")
    file = store / "attributes/inner/z" / (".zarray" if zarr_format == 2 else "zarr.json")
    if consolidated:
        zarr.consolidate_metadata(store)
        file = store / (".zmetadata" if zarr_format == 2 else "zarr.json")
    replace_in(file, '"blosc"' if zarr_format == 2 else '"zstd"', '"from_a_plugin"')
    with pytest.raises(InputError, match="names the codec 'from_a_plugin'"):
        open_table(store)


def test_a_known_name_cannot_hide_another_id(tmp_path):
    store = write_group(tmp_path / "a.zarr", 3)
    metadata = json.loads((store / "z/zarr.json").read_text())
    metadata["codecs"][1] = {"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}
    (store / "z/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="names the codec 'pickle'"):
        open_table(store)


def test_our_own_stores_are_checked_too(small_job, tmp_path):
    result = shutil.copytree(small_job.result, tmp_path / "pz.zarr")
    reader = ResultReader.open(result)
    replace_in(result / "id/zarr.json", '"blosc"', '"numcodecs.pickle"')
    with pytest.raises(InputError, match="names the codec"):
        reader.ids(slice(0, 5))
    replace_in(result / "zarr.json", '"blosc"', '"numcodecs.pickle"')
    with pytest.raises(InputError, match="names the codec"):
        cdesb_dask.open_result(result)
    replace_in(result / "zarr.json", '"cdesb_kind": "result"', '"cdesb_kind": "nz"')
    with pytest.raises(InputError, match="names the codec"):
        open_nz(result)


@pytest.mark.parametrize(
    ("zarr_format", "options"),
    [
        *((2, {"compressors": {"id": name}}) for name in ("bz2", "gzip", "lz4", "lzma", "zstd")),
        (2, {"filters": [numcodecs.FixedScaleOffset(0, 10, "f8", "i2"), numcodecs.Shuffle(2)]}),
        (3, {"shards": (4,), "filters": [zarr.codecs.TransposeCodec(order=[0])]}),
        (3, {"compressors": {"name": "numcodecs.zlib", "configuration": {}}}),
    ],
)
def test_usual_codecs_are_read_and_attributes_are_no_codecs(tmp_path, zarr_format, options):
    attributes = {"filters": ["u", "g"], "compressor": {"id": "pickle"}}
    store = write_group(tmp_path / "a.zarr", zarr_format, attributes=attributes, **options)
    zarr.consolidate_metadata(store)
    assert_array_equal(open_table(store).read(["z"])["z"], VALUES)
    assert_array_equal(open_dataset(store)["z"], VALUES)


def test_a_dataset_knows_its_folder_and_dask_tells_it_from_an_earlier_one(tmp_path):
    store = write_group(tmp_path / "a.zarr", 3, "x")
    zarr.consolidate_metadata(store)
    earlier = open_dataset(store, {})
    assert earlier.encoding["source"] == str(store)
    os.utime(store, (0, 0))
    assert dask.base.tokenize(open_dataset(store, {})["x"]) != dask.base.tokenize(earlier["x"])
    assert_array_equal(pickle.loads(pickle.dumps(earlier))["x"], VALUES)


@pytest.mark.filterwarnings("ignore")  # older releases of Arrow say that they decline
def test_a_pickled_type_in_parquet_is_not_loaded(tmp_path):
    extension = {
        "ARROW:extension:name": "arrow.py_extension_type",
        "ARROW:extension:metadata": pickle.dumps(Trace(tmp_path / "trace"), protocol=0),
    }
    schema = pa.schema([pa.field("z", pa.float64(), metadata=extension)])
    pq.write_table(pa.table([VALUES], schema=schema), tmp_path / "a.parquet")
    assert_array_equal(open_table(tmp_path / "a.parquet").read(["z"])["z"], VALUES)
    assert not (tmp_path / "trace").exists()


def test_pickled_samples_of_a_model_are_not_loaded(tmp_path):
    np.savez(tmp_path / "samples.npz", **{FITTED_FEATURES: np.array([Trace(tmp_path / "trace")])})
    assert load_fitted_features(tmp_path) is None
    with pytest.raises(InputError, match="damaged"):
        load_samples(tmp_path)
    assert not (tmp_path / "trace").exists()
