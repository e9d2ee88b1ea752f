"""An option's name stands in its group and in its `Settings`. These tests hold the two together."""

import dataclasses
import pickle

import pytest

from cdesb_dask.errors import InputError
from cdesb_dask.options import groups
from cdesb_dask.options.columns import ColumnSettings
from cdesb_dask.options.parsing import defaults, parsed
from cdesb_dask.options.settings import ClusterSettings, FitSettings, NzSettings, OutputSettings

SETTINGS = [ColumnSettings, FitSettings, OutputSettings, NzSettings, ClusterSettings]


@pytest.mark.parametrize("settings", SETTINGS)
def test_the_fields_are_the_declared_options_in_order_and_with_their_defaults(settings):
    assert list(vars(settings()).items()) == list(defaults(settings.group).items())


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_fields_type_allows_none_only_if_that_is_its_default(settings):
    for field in dataclasses.fields(settings):
        allows_none = type(None) in getattr(field.type, "__args__", ())
        assert allows_none == (field.default is None), field.name


def test_the_order_on_which_stored_fingerprints_depend_is_unchanged():
    assert " ".join(vars(FitSettings())) == (
        "seed preset estimators no_distill bootstrap where unlabeled_where second_redshift secure "
        "failed no_match_depth no_match_zero_points filters no_templates z_min z_max z_points "
        "weights weight_column no_shift threshold tune_rows"
    )
    assert " ".join(vars(NzSettings())) == "z_bins bin_by bin_column galaxy_weight realizations"


def test_settings_are_changed_only_by_copying_which_checks_them_again():
    settings = FitSettings.of({"z_max": 2.0, "storage": "compact"})
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.z_max = 3.0
    assert settings.but(seed=1) == FitSettings(z_max=2.0, seed=1)
    assert pickle.loads(pickle.dumps(settings)) == settings
    with pytest.raises(InputError, match="--z-max the larger"):
        settings.but(z_min=2.5)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("seed", "3", 3),
        ("seed", 3.0, 3),
        ("tune_rows", "all", "all"),
        ("bands", "g, r,", ("g", "r")),
        ("not_observed", -1, (-1.0,)),
        ("z_bins", "0,0.5", (0.0, 0.5)),
        ("no_shift", 1, True),
    ],
)
def test_a_value_gets_its_standard_form(name, given, expected):
    value = parsed(groups.RunOptions, {name: given})[name]
    assert value == expected
    assert type(value) is type(expected)


@pytest.mark.parametrize(
    ("name", "given"),
    [("seed", 3.5), ("seed", float("inf")), ("no_shift", "false"), ("no_shift", [True])],
)
def test_a_value_of_the_wrong_type_is_refused(name, given):
    with pytest.raises(InputError, match="cannot be"):
        parsed(groups.RunOptions, {name: given})


def test_only_column_options_reach_the_unlabeled_catalogues_settings():
    options = {"unlabeled_where": "mag_r < 21", "unlabeled_id": "name", "keep": ("ra",)}
    assert ColumnSettings.of_unlabeled(options) == ColumnSettings(id="name", keep=("ra",))
