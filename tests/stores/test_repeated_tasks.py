"""Dask may run a task again, while its first copy is alive or after that has finished."""

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from cdesb_dask.numerics.executor import SERIAL
from cdesb_dask.stores.journal import Journal
from cdesb_dask.stores.manifest import is_intact
from cdesb_dask.stores.output import claim
from cdesb_dask.stores.shard_writer import CHUNK_ROWS
from cdesb_dask.stores.shards import ShardedStore, Variable

N_ROWS = CHUNK_ROWS + 50
ROWS = slice(0, N_ROWS)
# Each way of writing a file: streamed chunks, numbers, numbers of another type, and text.
VARIABLES = {
    "pdf": Variable("f4", across={"z": 3}),
    "z_mean": Variable("f8"),
    "bin_index": Variable("i2"),
    "id": Variable(object),
}


def arrays(seed=0):
    """Another seed stands for a processor that rounds differently."""
    random = np.random.default_rng(seed)
    return {
        "pdf": random.random((N_ROWS, 3), np.float32),
        "z_mean": random.random(N_ROWS),
        "bin_index": random.integers(-1, 5, N_ROWS),
        "id": np.array(["", *(f"é{number}" for number in random.permutation(N_ROWS - 1))], object),
    }


@pytest.fixture
def store(tmp_path):
    with claim(tmp_path, "result", "job", overwrite=False) as output:
        yield ShardedStore(output, VARIABLES, N_ROWS, 2 * CHUNK_ROWS)


def assert_holds(path, expected):
    assert is_intact(path, "job", SERIAL)
    assert not list(path.rglob("*.partial"))
    for name, values in expected.items():
        assert zarr.open_array(path / name)[:].tolist() == values.tolist()


def test_a_late_copy_changes_no_finished_shard(store, tmp_path):
    store.written = store.writer.write(ROWS, [arrays()])
    assert store.writer.write(ROWS, [arrays(1)]) == store.written
    store.finish(SERIAL)
    with pytest.raises(RuntimeError, match="taken over"):
        store.writer.write(ROWS, [arrays(2)])
    assert_holds(tmp_path, arrays())


def test_a_copy_that_is_overtaken_changes_nothing(store, tmp_path):
    def slow_pieces():
        yield {name: values[:CHUNK_ROWS] for name, values in arrays(1).items()}
        store.writer.write(ROWS, [arrays()])
        yield {name: values[CHUNK_ROWS:] for name, values in arrays(1).items()}

    store.written = store.writer.write(ROWS, slow_pieces())
    store.finish(SERIAL)
    assert_holds(tmp_path, arrays())


def test_a_copy_that_fails_as_it_writes_truncates_nothing(store, tmp_path, size_limit):
    store.written = store.writer.write(ROWS, [arrays()])
    Journal(tmp_path).remove(0)  # as if the first copy had yet to record it
    with pytest.raises(OSError, match="too large"), size_limit(100):
        store.writer.write(ROWS, [arrays(1)])
    store.finish(SERIAL)
    assert_holds(tmp_path, arrays())


def test_files_that_were_never_recorded_are_replaced(store, tmp_path):
    store.writer.write(ROWS, [arrays(1)])
    Journal(tmp_path).remove(0)
    store.writer.write(ROWS, [arrays()])
    assert_array_equal(zarr.open_array(tmp_path / "pdf")[:], arrays()["pdf"])
