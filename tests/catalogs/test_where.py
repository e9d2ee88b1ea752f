import pickle

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

from cdesb_dask.catalogs.tables import open_table
from cdesb_dask.catalogs.where import Where
from cdesb_dask.errors import InputError

BATCH = {
    "r": np.array([18, 20.1, 22, np.nan], np.float32),
    "u-g": np.array([-9.99, 1, 2, 3], np.float32),
    "MAG[2]": np.array([1.0, 2, 3, 4]),
    "class": np.array(["GALAXY", "QSO", "a and b", "GALAXY"], object),
    "flags": np.array([0, 4, 5, 200], np.uint8),
    "id": 2**60 + np.arange(4),
    "unsigned": 2**60 + np.arange(4, dtype=np.uint64),
    "spectra.quality": np.array([4, 3, 4, 1]),
    "size(arcsec)": np.ones(4),
    "clean": np.array([True, False, True, True]),
}
DTYPES = {name: values.dtype for name, values in BATCH.items()}


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("r <= 20.1", [0, 1]),
        ("19 < R < 23", [1, 2]),
        ("r > 19 AND not class == 'QSO'", [2]),
        ("(r < 19) | ~(flags < 100)", [0, 3]),
        ("r > 19 & flags > 4 | r < 19", [0, 2]),
        ("clean & r < 20", [0]),
        ("flags & 4 == 0", [0, 3]),
        ("flags & 2**2 == 0", [0, 3]),
        ("unsigned % 2 == 1", [1, 3]),
        ("(flags & 5) != 0 and clean", [2]),
        ("flags + flags > 300 or flags - 1 < 0", [0, 3]),
        ("abs(MAG[2] - 2.5) ** 2 / 2 < 1e0", [1, 2]),
        ("`u-g` == -9.99", [0]),
        ("class in ('QSO', \"a and b\")", [1, 2]),
        ("flags not in (0, 4)", [2, 3]),
        (f"id == {2**60 + 1}", [1]),
        ("floor(r) == 20", [1]),
        ("r // 10 == 2 and floor(r) % 10 >= 1", [2]),
        ("unsigned // 2 % 2 == 1", [2, 3]),
        ("isnan(r)", [3]),
        ("Spectra.quality == 4 and r>18.5", [2]),
    ],
)
def test_mask(expression, rows):
    where = pickle.loads(pickle.dumps(Where(expression, DTYPES)))
    assert np.flatnonzero(where.mask({name: BATCH[name] for name in where.names})).tolist() == rows


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("", "cannot be read"),
        ("r = 3", "Compare with =="),
        ("flag == 0", "Did you mean flags"),
        ("class == GALAXY", "text needs quotes"),
        ("class == 3", "compares text with a number"),
        ("class * 2 == 'a'", "text cannot be used in arithmetic"),
        ("r + 1", "where a condition should"),
        ("1 < 2", "names no column"),
        ("(r & 1) == 0", "does not apply"),
        ("print(r)", "not one of the functions"),
        ("r.r > 0", "no column 'r.r'"),
        ("(r).r > 0", "may hold only"),
        ("r > 0 and U-G > 0", "in backticks, as `u-g`"),
        ("size(arcsec) > 1", r"in backticks, as `size\(arcsec\)`"),
        ("[r][0] > 0", "may hold only"),
        pytest.param("r" + "+r" * 3000, "longer than", id="long"),
        pytest.param("-" * 3000 + "r > 0", "--where", id="deep"),
    ],
)
def test_anything_else_is_refused_at_once(expression, message):
    with pytest.raises(InputError, match=message):
        Where(expression, DTYPES)


# Row 2 had no match in a left join.
JOINED = pd.DataFrame(
    {
        "flags": pd.array([0, 4, None, 5], "Int32"),
        "long": pd.array([2**62, 2**62 + 1, None, 1], "Int64"),
        "clean": pd.array([True, False, None, True], "boolean"),
        "kind": pd.array(["QSO", "GALAXY", None, "STAR"], "string"),
        "r": [18.0, 19, 20, 21.5],
    }
)


@pytest.fixture(scope="module", params=["pandas", "astropy", "parquet", "csv", "ecsv", "fits"])
def joined(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("joined") / f"table.{request.param}"
    masked = Table.from_pandas(JOINED)
    match request.param:
        case "pandas":
            return open_table(JOINED)
        case "astropy":
            return open_table(masked)
        case "parquet" | "csv":
            getattr(JOINED, f"to_{request.param}")(path, index=False)
        case "ecsv":
            masked.write(path)
        case "fits":  # it has TNULL for integers alone
            masked["clean"] = masked["clean"].astype(np.int16)
            masked["clean"].fill_value = -1
            masked["kind"] = JOINED["kind"].fillna("").to_numpy(str)
            masked.write(path)
    return open_table(path)


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("flags & 4 == 0", [0]),
        ("(flags | 1) != 5", [0, 2]),
        ("long & 1 == 1", [1, 3]),
        (f"long == {2**62 + 1}", [1]),
        ("isnan(long) and isnan(flags & 4) and isnan(clean) and isnan(kind)", [2]),
        ("clean", [0, 3]),
        ("clean & (r < 21)", [0]),
        ("clean == False", [1]),
        ("~clean and isfinite(clean)", [1]),
        ("kind < 'R'", [0, 1]),
        ("kind != 'QSO' and clean", [3]),
    ],
)
def test_a_null_is_like_nan_in_any_type_and_format(joined, expression, rows):
    where = pickle.loads(pickle.dumps(Where.on(joined, expression)))
    assert np.flatnonzero(where.mask(joined.read(where.names))).tolist() == rows


@pytest.mark.parametrize("expression", ["r & 1 == 0", "r", "flags", "kind == 3", "r == 'a'"])
def test_nulls_excuse_no_mistake(joined, expression):
    with pytest.raises(InputError, match="--where"):
        Where.on(joined, expression)


def test_a_column_of_text_may_be_null_throughout():
    table = open_table(JOINED.assign(kind=np.nan))
    where = Where.on(table, "kind == 'QSO' or r > 21")
    assert where.mask(table.read(where.names)).tolist() == [False, False, False, True]
