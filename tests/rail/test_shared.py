"""Each of RAIL's shared options is honoured, or else warned of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rail.core.common_params import SHARED_PARAMS

from cdesb_dask import PhotoZ
from cdesb_dask.rail import CDESBEstimator, CDESBInformer

BY_BOTH = {
    *("hdf5_groupname", "zmin", "zmax", "nzbins", "bands", "err_bands", "ref_band", "mag_limits"),
    *("nondetect_val", "nonobserved_val", "redshift_col", "id_col", "object_id_col"),
}
HONOURED = {
    CDESBInformer: BY_BOTH,
    CDESBEstimator: BY_BOTH
    | {"chunk_size", "calc_summary_stats", "calculated_point_estimates"}
    | {"recompute_point_estimates"},
}


@pytest.fixture
def ignored(caplog):
    """Return the options that the stages have said they ignore."""
    caplog.set_level("WARNING", "cdesb")
    return lambda: [
        message.split(" ignores ")[1].split(". ")[0]
        for message in caplog.messages
        if " ignores " in message
    ]


def estimate(survey, table, **options):
    stage = CDESBEstimator.make_stage(**survey.shared | {"model": survey.model} | options)
    return stage.estimate({"photometry": table}).data.ancil


def with_marker(table, marker):
    return table | {"mag_u": np.where(table["mag_u"] == 99, marker, table["mag_u"])}


@pytest.mark.parametrize("stage", HONOURED)
def test_every_other_option_is_warned_of_if_it_is_given(stage, ignored):
    stage.make_stage()
    assert not ignored()
    stage.make_stage(**{name: SHARED_PARAMS[name] for name in SHARED_PARAMS})
    assert set(ignored()) == set(SHARED_PARAMS) - HONOURED[stage]


@pytest.mark.parametrize("stage", HONOURED)
def test_every_default_follows_a_catalogue_tag(stage, monkeypatch):
    tagged = {"zmax": 6.0, "hdf5_groupname": "", "redshift_col": "z", "nonobserved_val": -5.0}
    for name, value in tagged.items():
        monkeypatch.setattr(SHARED_PARAMS.get(name), "_default", value)
    config = stage.make_stage().config
    assert {name: config[name] for name in tagged} == tagged


@pytest.mark.parametrize(
    ("options", "option"),
    [
        ({"ref_band": "mag_i"}, "ref_band"),
        ({"mag_limits": {"mag_u": 22}, "err_bands": []}, "mag_limits"),
        ({"mag_limits": {"u": 22}}, "mag_limits"),
        ({"nondetect_val": np.nan, "nonobserved_val": np.nan}, "nonobserved_val"),
        ({"id_col": "absent"}, "id_col"),
        ({"id_col": "mag_g", "object_id_col": "mag_r"}, "object_id_col"),
        ({"calculated_point_estimates": ["peak"]}, "'peak' in calculated_point_estimates"),
    ],
)
def test_an_option_that_cannot_take_effect_is_warned_of(survey, ignored, options, option):
    estimate(survey, {name: values[:5] for name, values in survey.unlabeled.items()}, **options)
    assert ignored() == [option]


@pytest.mark.parametrize("marker", [30.0, 99.0])
def test_nonobserved_val_marks_a_band_that_was_not_observed(survey, marker):
    ancil = estimate(survey, with_marker(survey.unlabeled, marker), nonobserved_val=marker)
    expected = survey.model.predict(with_marker(survey.unlabeled, np.nan))
    assert_array_equal(ancil["flag"], expected["flag"])
    assert_allclose(ancil["zmean"], expected["z_mean"], atol=1e-5)


def test_a_models_markers_hold_unless_the_stage_sets_its_own(survey, quick):
    table, is_marked = with_marker(survey.unlabeled, np.nan), survey.unlabeled["mag_u"] == 99
    model = PhotoZ(**quick, not_detected=[np.nan]).fit(with_marker(survey.labeled, np.nan), table)
    ancil = estimate(survey, table, model=model)
    assert_allclose(ancil["zmean"], model.predict(table)["z_mean"], atol=1e-5)
    assert_array_equal(ancil["flag"] & 6, 2 * is_marked)
    for options in {"nondetect_val": 30.0}, {"nonobserved_val": np.nan}:
        flag = estimate(survey, table, model=model, **options)["flag"]
        assert_array_equal(flag & 6, 4 * is_marked)


@pytest.mark.parametrize("option", ["id_col", "object_id_col"])
def test_both_stages_take_the_named_ids_and_markers(survey, option, ignored):
    options = {option: "serial", "nonobserved_val": 30.0, "weights": None}
    labeled = with_marker(survey.labeled, 30.0) | {"serial": np.arange(600)}
    informer = CDESBInformer.make_stage(**survey.informing | options)
    model = informer.inform({"photometry": labeled}).data
    result = model.predict(labeled)
    assert_array_equal(result["id"], labeled["serial"])
    assert_array_equal(result["flag"] & 6, 4 * (labeled["mag_u"] == 30))
    assert_array_equal(estimate(survey, labeled, **options)["id"], labeled["serial"])
    assert not ignored()
