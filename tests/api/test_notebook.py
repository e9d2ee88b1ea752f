"""`PhotoZ` gives the verdict, the report and the N(z) of `run`, and calls take each other's."""

import json
import pickle
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import QTable, Table

import cdesb_dask
from cdesb_dask import InputError, PhotoZ

pytestmark = pytest.mark.usefixtures("client")


@pytest.fixture(scope="module")
def both(tmp_path_factory, simulated, quick):
    """The same catalogues through `run` and through `PhotoZ`. Some rows fail the cut."""
    run = tmp_path_factory.mktemp("both") / "run"
    labeled, truth = simulated(1500, True), simulated(3000, False)
    survey = truth.drop(columns="redshift")
    survey.loc[:9, ["mag_u", "mag_g", "mag_r", "mag_i"]] = np.nan
    options = quick | {"unlabeled_where": "id % 10 != 4"}
    stored = cdesb_dask.run(labeled, survey, run, chunk_rows=700, **options)
    model = PhotoZ(**options).fit(labeled, survey)
    summary = json.loads((run / "summary.json").read_text())
    return SimpleNamespace(**locals())


def test_the_verdict_is_that_of_a_run(both):
    assert both.model.verdict_ == both.summary["verdict"]
    assert both.model._summary["flags"] == cdesb_dask.info(both.run / "pz.zarr")["flags"]
    assert both.model._summary["flags"]["outside_cut"] == (both.survey["id"] % 10 == 4).sum() > 0


def test_the_report_has_the_text_of_a_run_s(both, tmp_path):
    def text(page):
        return re.sub(r'src="data:[^"]*"', "", page.read_text())

    page = both.model.report(tmp_path / "new" / "page.html")
    assert text(page) == text(both.run / "report.html")
    assert both.model.report(page) == page  # a cell may be run twice
    assert both.model.report(tmp_path) == tmp_path / "report.html"

    notes = tmp_path / "notes.html"
    notes.write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        both.model.report(notes)
    assert notes.read_text() == "mine"


def test_nz_in_memory_is_the_stored_one(both):
    stored = xr.open_zarr(both.run / "nz.zarr").load()
    for source in (both.survey, both.model.predict(both.survey), both.stored, both.run / "pz.zarr"):
        estimate = both.model.nz(source)
        xr.testing.assert_allclose(estimate, stored, rtol=1e-3, atol=1e-4)
        assert estimate["nz"].attrs == stored["nz"].attrs


def test_every_way_of_keeping_a_model_keeps_its_verdict(both, tmp_path):
    verdict = both.summary["verdict"]
    fitted = cdesb_dask.fit(both.labeled, both.survey, tmp_path / "fit", **both.options)
    for folder in (both.run, both.run / "model", fitted, both.model.save(tmp_path / "saved")):
        assert PhotoZ.load(folder).verdict_ == verdict
    assert pickle.loads(pickle.dumps(both.model)).verdict_ == verdict


def test_a_model_without_its_run_says_that_it_has_no_verdict(both, tmp_path):
    model = PhotoZ.load(shutil.copytree(both.run / "model", tmp_path / "model"))
    assert model.verdict_ is None and model._repr_html_() is None
    with pytest.raises(InputError, match=r"no verdict.*fit again"):
        model.report(tmp_path / "page.html")


def test_a_notebook_shows_the_verdict_and_users_text_stays_text(both, simulated, quick):
    assert both.model.verdict_["headline"] in repr(both.model)
    labeled = simulated(600, True).assign(**{"<b>x</b>": 1})
    shown = PhotoZ(**quick | {"weights": None}, where="`<b>x</b>` == 1").fit(labeled)._repr_html_()
    assert 'class="verdict' in shown and "&lt;b&gt;x" in shown and "<b>x" not in shown


def test_a_fit_without_a_survey_does_not_vouch_for_one(simulated, quick):
    verdict = PhotoZ(**quick | {"weights": None}).fit(simulated(600, True)).verdict_
    assert "only for galaxies like the labeled ones" in verdict["limits"]
    assert "unlabeled catalogue" in verdict["next_step"]


def test_wrong_densities_are_warned_of(simulated, quick, messages, caplog):
    survey = simulated(1000, False).drop(columns="redshift")
    survey[[f"mag_{band}" for band in "ugriz"]] += 4  # far fainter than any labeled galaxy
    model = PhotoZ(**quick).fit(simulated(600, True), survey)
    assert model.verdict_["level"] != "holds"
    warnings = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert any(model.verdict_["headline"] in warning for warning in warnings)


def test_the_verbs_take_what_other_calls_return(both, tmp_path):
    ingested = cdesb_dask.ingest(both.survey, tmp_path / "survey.zarr")
    lazy = cdesb_dask.predict(both.model, ingested, tmp_path / "pz.zarr")
    assert cdesb_dask.info(tmp_path / "pz.zarr")["inputs"]["catalog"]["name"].endswith(".zarr")
    in_memory = both.model.predict(ingested)
    saved = both.model.save(tmp_path / "model")

    expected = both.model.nz(both.survey)
    for number, pair in enumerate([(both.model, lazy), (saved, in_memory)]):
        estimate = cdesb_dask.nz(*pair, tmp_path / f"nz{number}.zarr")
        xr.testing.assert_allclose(estimate.load(), expected, rtol=1e-3, atol=1e-4)

    summary = cdesb_dask.assess(in_memory, both.truth, tmp_path / "a")
    from_store = cdesb_dask.assess(lazy, both.truth, tmp_path / "b")
    assert summary["cde_loss"] == pytest.approx(from_store["cde_loss"])
    assert from_store["inputs"]["result"]["name"].endswith("pz.zarr")
    assert "qq" in cdesb_dask.figures(summary)


def test_a_changed_dataset_is_not_taken_for_its_store(both, tmp_path):
    some = both.stored.isel(galaxy=slice(100, 900))
    assert cdesb_dask.assess(some, both.truth, tmp_path / "a")["match"]["result_rows"] == 800
    reversed_rows = both.model.nz(both.stored.isel(galaxy=slice(None, None, -1)))
    np.testing.assert_array_equal(reversed_rows["id"], both.survey["id"][::-1])
    weighted = both.model.nz(both.stored.assign(w=2 + 0 * both.stored["z_std"]), galaxy_weight="w")
    np.testing.assert_allclose(weighted["total_weight"], 2 * weighted["count"])


def test_nz_warns_of_a_selection_that_the_labeled_galaxies_do_not_share(both):
    def notes(result):
        estimate = both.model.nz(result.assign(w=result["weight"]), galaxy_weight="w")
        return " ".join(json.loads(estimate.attrs["details"])["notes"])

    pz = both.model.predict(both.survey)
    assert "bin it here" in notes(pz.sel(galaxy=pz["z_mean"] > pz["z_mean"].median()))
    middle = abs(pz["z_mean"] - pz["z_mean"].mean()) < pz["z_mean"].std() / 2
    assert "bin it here" in notes(pz.where(middle, drop=True))
    assert "bin it here" not in notes(pz.isel(galaxy=slice(None, None, 7)))


def test_masked_rows_are_in_no_bin_and_other_cuts_of_a_result_are_refused(both):
    pz = both.model.predict(both.survey)
    is_kept = xr.DataArray(np.arange(3000) % 2 == 0, dims="galaxy")
    masked = both.model.nz(pz.where(is_kept).drop_vars("id"))
    xr.testing.assert_allclose(masked["nz"], both.model.nz(pz.sel(galaxy=is_kept))["nz"], atol=1e-3)
    assert (masked["bin_index"][1::2] == -1).all() and masked["id"][-1] == 2999
    for part in (pz.sel(z=slice(0, 0.5)), pz.drop_vars("magnitude")):
        with pytest.raises(InputError, match="Select only among its galaxies"):
            both.model.nz(part)


def test_given_weights_stand_for_a_survey_that_is_not_there(simulated, quick):
    labeled = simulated(3000, True)
    labeled["w"] = np.exp(0.8 * labeled["mag_r"].clip(upper=21) - 15)
    model = PhotoZ(**quick | {"weights": None}, weight_column="w").fit(labeled)
    assert not model.record_["grounds"]["disowned"]
    whole = model._summary["nz"]["whole"]["best"]
    weighted = np.average(labeled["redshift"], weights=labeled["w"])
    assert abs(whole["mean"] - weighted) < (weighted - labeled["redshift"].mean()) / 4


def test_one_table_may_hold_both_catalogues(simulated, quick):
    table = pd.concat([simulated(800, True).assign(spec=1), simulated(800, False).assign(spec=0)])
    model = PhotoZ(**quick, where="spec == 1", unlabeled_where="spec == 0").fit(table, table)
    assert "like the labeled ones" not in model.verdict_["limits"]


def test_what_is_of_another_kind_is_refused_with_a_remedy(both, small_job, tmp_path):
    for call, message in [
        (lambda: cdesb_dask.predict(both.stored, both.survey, tmp_path / "x"), "Give a fitted"),
        (lambda: cdesb_dask.predict(PhotoZ(), both.survey, tmp_path / "x"), "not fitted"),
        (lambda: cdesb_dask.nz(both.model, both.survey, tmp_path / "x"), "is not a result"),
        (lambda: cdesb_dask.nz(both.model, both.model.nz(both.stored), tmp_path / "x"), "not a re"),
        (lambda: both.model.nz(small_job.result), "not predicted by this model"),
        (lambda: cdesb_dask.figures(both.stored), "holds no report"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


class ArrowFrame:
    """Like a frame of polars or DuckDB, it is known only by Arrow's stream interface."""

    def __init__(self, table):
        self.__table = table

    def __arrow_c_stream__(self, requested_schema=None):
        return self.__table.__arrow_c_stream__(requested_schema)


def test_any_arrow_stream_is_a_table(both):
    frame = both.survey[10:30].assign(id=[f"g{number}" for number in range(20)])
    table = pa.Table.from_pandas(frame, preserve_index=False)
    position = table.schema.get_field_index("id")
    viewed = table.set_column(position, "id", table["id"].cast(pa.string_view()))  # as polars has
    for source in (ArrowFrame(viewed), table.to_reader(7), table.to_struct_array()):
        xr.testing.assert_equal(both.model.predict(source), both.model.predict(frame))
    with pytest.raises(InputError, match="Give a whole frame"):
        both.model.predict(ArrowFrame(table["mag_r"]))


def test_one_row_of_any_table_is_a_table(both):
    frame = both.survey[20:23].reset_index(drop=True)
    with_units = QTable.from_pandas(frame, units={"mag_r": "mag"})
    expected = both.model.predict(frame[2:])
    for row in (
        frame.iloc[2],
        frame.to_dict("records")[2] | {"apertures": [1.0, 2.0]},
        list(frame.itertuples(index=False))[2],
        frame.to_records(index=False)[2],
        Table.from_pandas(frame)[-1],
        with_units[2],
        dict(with_units[2]),
        pa.Table.from_pandas(frame).to_struct_array()[2],
        frame.to_xarray().isel(index=2),
    ):
        np.testing.assert_allclose(both.model.predict(row)["pdf"], expected["pdf"], atol=1e-4)
