"""Parquet is read where it is, and gives what a staged copy gives."""

import os

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

import cdesb_dask
from cdesb_dask import InputError
from cdesb_dask.catalogs.tables import open_table, parquet
from cdesb_dask.jobs import ingest


def test_files_are_not_copied_unless_their_row_groups_are_huge(
    small_job, client, tmp_path, monkeypatch
):
    frame = pd.read_parquet(small_job.unlabeled)
    (tmp_path / "parts").mkdir()
    for number, rows in enumerate(np.split(np.arange(len(frame)), [1, 310, 311, 700])):
        frame.iloc[rows].to_parquet(tmp_path / f"parts/{number}.parquet", row_group_size=130)
    copies, write = [], ingest.write_catalog
    monkeypatch.setattr(ingest, "write_catalog", lambda *given: copies.append(write(*given)))

    results = []
    for name, largest_group, n_copies in [("direct", 130, 0), ("staged", 129, 1)]:
        monkeypatch.setattr(parquet, "_MAX_ADDRESSABLE_GROUP", largest_group)
        source, out = tmp_path / "parts", tmp_path / name
        results.append(cdesb_dask.predict(small_job.model, source, out, chunk_rows=97).load())
        assert len(copies) == n_copies
    xr.testing.assert_equal(*results)
    np.testing.assert_array_equal(results[0]["id"], frame["id"])


def test_a_reading_goes_on_from_the_last_and_any_range_is_right(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_READ_ROWS", 64)
    values = np.arange(2000)
    pd.DataFrame({"a": values, "b": -values}).to_parquet(tmp_path / "t.parquet", row_group_size=700)
    table = open_table(tmp_path / "t.parquet")
    opened, open_file = [], pq.ParquetFile
    monkeypatch.setattr(pq, "ParquetFile", lambda *a, **k: opened.append(1) or open_file(*a, **k))
    for start in range(0, 2000, 50):
        for name, sign in (("a", 1), ("b", -1)):
            assert (table.read([name], start, start + 50)[name] == sign * values[start:][:50]).all()
    assert len(opened) == 2

    random = np.random.default_rng(0)
    for start, length in random.integers(1, [2000, 900], (200, 2)).tolist():
        assert table.read(["a"], start, start + length)["a"].tolist() == [*values[start:][:length]]


def test_a_file_that_changes_during_a_job_is_noticed(tmp_path):
    path = tmp_path / "t.parquet"
    pd.DataFrame({"a": np.arange(100)}).to_parquet(path)
    table = open_table(path)
    table.read(["a"], 0, 50)
    pd.DataFrame({"a": np.arange(100)[::-1]}).to_parquet(path)
    os.utime(path, (0, 0))
    with pytest.raises(InputError, match="changed while it was being read"):
        table.read(["a"], 50, 100)
