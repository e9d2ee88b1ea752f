import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

import cdesb_dask
from cdesb_dask import InputError, PhotoZ


@pytest.fixture(scope="module")
def frame(small_job):
    return pd.read_parquet(small_job.unlabeled)


@pytest.fixture(scope="module")
def model(small_job, frame, quick):
    return PhotoZ(**quick).fit(small_job.labeled, frame)


def test_it_gives_the_result_of_the_job(model, small_job, frame):
    expected = cdesb_dask.open_result(small_job.result).load()
    predicted = model.predict(frame)
    xr.testing.assert_allclose(predicted, expected)
    for name, variable in expected.variables.items():
        assert (predicted[name].dtype, predicted[name].attrs) == (variable.dtype, variable.attrs)
    assert model.risk_ == pytest.approx(cdesb_dask.info(small_job.model)["risk"])


def test_it_writes_no_file_and_starts_no_cluster(small_job, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distributed.Client.__init__", None)
    monkeypatch.setattr("pathlib.Path.mkdir", None)
    fitted = PhotoZ(**quick).fit(small_job.labeled, small_job.unlabeled)
    assert fitted.predict(small_job.unlabeled).sizes == {"galaxy": 900, "z": 61}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("n_rows", [0, 1, 10])
def test_any_number_of_rows_keeps_its_order_and_columns(model, frame, n_rows):
    named = frame.assign(name=[f"g{row}" for row in range(len(frame))])
    few = model.predict(named[::-1][:n_rows], keep="name")
    whole = model.predict(named, keep="name").isel(galaxy=slice(None, None, -1))
    xr.testing.assert_allclose(few, whole.isel(galaxy=slice(n_rows)))


def test_either_side_reads_the_others_model(client, model, small_job, frame, tmp_path):
    expected = model.predict(frame)
    stored = cdesb_dask.predict(model.save(tmp_path / "model"), frame, tmp_path / "pz")
    xr.testing.assert_allclose(stored.load(), expected)
    loaded = PhotoZ.load(small_job.model)
    xr.testing.assert_allclose(loaded.predict(frame), expected)
    xr.testing.assert_allclose(clone(loaded).fit(small_job.labeled, frame).predict(frame), expected)
    with pytest.raises(InputError, match="exists already"):
        model.save(tmp_path / "model")
    loaded.save(tmp_path / "model", overwrite=True)


def test_without_an_unlabeled_catalogue_there_is_no_shift(small_job, frame, quick, caplog):
    with caplog.at_level(logging.WARNING, "cdesb"):
        fitted = PhotoZ(**quick | {"weights": None}).fit(small_job.labeled)
    assert "no shift" in caplog.text
    assert "no shift" in repr(fitted)
    assert (fitted.predict(frame)["weight"] == 1).all()
    with pytest.raises(InputError, match="need an unlabeled catalogue"):
        PhotoZ(**quick).fit(small_job.labeled)


def test_it_behaves_as_scikit_learn_expects(model, frame):
    check_is_fitted(model)
    fresh = clone(model)
    assert fresh.get_params() == model.get_params()
    assert fresh.set_params(seed=3).get_params()["seed"] == 3
    assert repr(PhotoZ(z_max=2)) == "PhotoZ(z_max=2)"
    assert f"600 labeled galaxies for 900 unlabeled ones; risk {model.risk_:.2f}" in repr(model)
    for error in (NotFittedError, InputError):
        with pytest.raises(error, match="not fitted"):
            fresh.predict(frame)
    model.predict(frame)
    xr.testing.assert_equal(pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame))


def test_bad_input_gets_the_command_lines_words(model, frame, monkeypatch):
    for misspelt in (lambda: PhotoZ(zmax=1), lambda: PhotoZ().set_params(zmax=1)):
        with pytest.raises(InputError, match="Did you mean z_max"):
            misspelt()
    with pytest.raises(InputError, match="--z-points must be from 11"):
        PhotoZ(z_points=3).fit(frame)
    with pytest.raises(InputError, match="--bands"):
        model.predict(frame.drop(columns="mag_g"))
    with pytest.raises(InputError, match="not a catalogue"):
        model.predict(np.zeros((3, 5)))
    monkeypatch.setattr("cdesb_dask.api.photoz.available_memory", lambda: 100_000)
    with pytest.raises(InputError, match=r"cdesb_dask\.predict"):
        model.predict(frame)


def test_mypy_checks_a_users_options(tmp_path, pytestconfig):
    lines = [
        "import cdesb_dask",
        "cdesb_dask.PhotoZ(z_max=1.5, bands=['g', 'r'], estimators='mdn')",
        "cdesb_dask.PhotoZ(z_max='a')",
        "cdesb_dask.run('a', 'b', 'out', z_max='a')",
        "cdesb_dask.predict('a', 'b', 'out', storag='full')",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    shown = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    errors = [line.split(":")[1] for line in shown.stdout.splitlines() if ": error:" in line]
    assert errors == ["3", "4", "5"], shown.stdout


def test_the_columns_to_keep_are_those_of_the_fit_unless_predict_names_others(
    small_job, frame, quick
):
    placed = frame.assign(ra=1.0, dec=2.0)
    model = PhotoZ(**quick, keep="ra").fit(small_job.labeled, placed)
    assert {"ra", "dec"} & set(model.predict(placed)) == {"ra"}
    assert {"ra", "dec"} & set(model.predict(placed, keep="dec")) == {"dec"}
    assert "ra" not in model.predict(frame)


def test_a_notebook_shows_no_diagram_in_place_of_the_verdict(model):
    assert model._repr_mimebundle_ is None and PhotoZ()._repr_html_() is None
