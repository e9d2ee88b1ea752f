"""Whole fits to flawed training sets, judged on the survey's true redshifts."""

import json

import numpy as np
import pytest
from scipy.special import expit

import cdesb_dask
from cdesb_dask import PhotoZ
from cdesb_dask.numerics.grid import cumulative_at
from tests.toy_survey import Z_MAX, catalog, distance_from_uniform

N = 2000
CHEAP = {"estimators": "kernn", "weights": "nearest", "z_max": Z_MAX, "z_points": 151}
CHEAP |= {"no_templates": True, "no_distill": True}
NETWORKS = CHEAP | {"estimators": "mdn", "no_templates": False, "no_distill": False}
SHALLOW = np.array([0.02, 0.1, 0.06, 0.2])
LABELED, SURVEY, WIDE = catalog(N, 1, brighter=0.7), catalog(4000, 2), catalog(4000, 2, SHALLOW)
Z, I_MAGNITUDE = LABELED["redshift"].to_numpy(), LABELED["mag_i"].to_numpy()
ALL_OPTIONS = {"second_redshift": "z_grism", "secure": "zflag == 4", "failed": "zflag == 0"}


@pytest.fixture
def random():
    return np.random.default_rng(3)


def fit(labeled, survey=SURVEY, recipe=CHEAP, **options):
    return PhotoZ(**recipe | options).fit(labeled, survey.drop(columns="redshift"))


def finding(model, topic):
    findings = model.record_["labels"]["findings"]
    (match,) = (entry for entry in findings if entry["topic"] == topic and entry["found"])
    return match


def scores(result, survey):
    """Return the true CDE loss, and the KS distance of the PIT."""
    pdf, z, truth = result["pdf"].values, result["z"].values, survey["redshift"].to_numpy()
    hits = [np.interp(true_z, z, density) for true_z, density in zip(truth, pdf, strict=True)]
    loss = np.trapezoid(pdf**2, z).mean() - 2 * np.mean(hits)
    return loss, distance_from_uniform(cumulative_at(pdf, z, truth))


def with_mistakes(doubtful, share, random):
    is_wrong = doubtful & (random.random(N) < share)
    mistakes = np.where(random.random(N) < 0.6, 1.25 * (1 + Z) - 1, random.uniform(0.02, 1.5, N))
    return LABELED.assign(redshift=np.where(is_wrong, mistakes, Z), zflag=4 - 2 * doubtful)


def with_failures(chance, random):
    succeeds = random.random(N) < chance
    return LABELED.assign(redshift=np.where(succeeds, Z, np.nan), zflag=4 * succeeds)


def with_every_flaw(random):
    table = with_mistakes(random.random(N) < 0.4, 0.3, random)
    table.loc[random.random(N) > np.interp(Z, [0.4, 1], [0.95, 0.5]), "zflag"] = 0
    is_observed = random.random(N) < 0.3 + 0.7 * expit((21.8 - I_MAGNITUDE) / 0.3)
    table.loc[~is_observed, ["redshift", "zflag"]] = np.nan, -1
    log_z = np.log1p(Z) + random.logistic(0, 0.008, N) + 0.3 * (random.random(N) < 0.1)
    has_grism = ~is_observed | (random.random(N) < 0.3)
    return table.assign(z_grism=np.where(has_grism, np.expm1(log_z), np.nan))


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    out, labeled = tmp_path_factory.mktemp("flawed"), with_every_flaw(np.random.default_rng(3))
    cdesb_dask.run(labeled, WIDE.drop(columns="redshift"), out, **NETWORKS, **ALL_OPTIONS)
    return out


def test_all_corrections_together_do_nearly_as_well_as_a_flawless_training_set(folder):
    loss, distance = scores(cdesb_dask.open_result(folder / "pz.zarr"), WIDE)
    flawless = fit(catalog(N, 1, SHALLOW, brighter=0.7), WIDE, NETWORKS)
    assert loss < 0.95 * scores(flawless.predict(WIDE), WIDE)[0]
    assert distance < 0.04
    summary = json.loads((folder / "summary.json").read_text())
    assert abs(summary["risk"] - loss) < 3 * summary["risk_se"]
    assert not any(entry["obstacle"] for entry in summary["labels"]["findings"])
    assert sum(summary["splits"]["labeled"].values()) <= N < N * summary["labels"]["draws"]
    assert {"depth", "second", "doubtful", "failed"} <= set(cdesb_dask.figures(folder))


def test_fit_and_photoz_correct_alike_with_the_papers_preset(client, random, tmp_path):
    labeled, survey = with_every_flaw(random)[:500], WIDE.drop(columns="redshift")[:500]
    options = CHEAP | ALL_OPTIONS | {"preset": "paper"}
    stored = PhotoZ.load(cdesb_dask.fit(labeled, survey, tmp_path / "model", **options))
    model = PhotoZ(**options).fit(labeled, survey)
    np.testing.assert_allclose(
        stored.predict(survey)["pdf"], model.predict(survey)["pdf"], atol=1e-3
    )
    assert "deeper than the survey's in r, i, z" in finding(stored, "depth")["obstacle"]
    assert all(finding(stored, topic)["plot"] for topic in ("second", "doubtful", "failed"))


@pytest.mark.parametrize("kind", ["magnitude", "flux"])
def test_matching_the_depth_mends_what_leaving_it_is_blamed_for(kind):
    labeled, survey = catalog(N, 1, kind=kind), catalog(4000, 2, SHALLOW, kind=kind)
    matched, unmatched = (fit(labeled, survey, no_match_depth=off) for off in (False, True))
    (loss, distance), worse = (
        scores(model.predict(survey), survey) for model in (matched, unmatched)
    )
    assert loss < worse[0]
    assert distance < 0.035 < worse[1]
    assert "noise in r, i, z" in finding(matched, "depth")["found"]
    assert "but" not in repr(matched)
    assert "these densities: the labeled photometry is deeper" in repr(unmatched)


def _without_errors(table):
    return table.loc[:, ~table.columns.str.contains("err")]


@pytest.mark.parametrize(
    ("labeled", "survey", "obstacle"),
    [
        (LABELED, SURVEY, ""),
        (LABELED, _without_errors(SURVEY), ""),
        (_without_errors(LABELED), WIDE, ""),
        (LABELED.assign(mag_err_r=np.nan), WIDE, "could not be matched in r"),
    ],
)
def test_a_depth_that_cannot_be_matched_is_an_obstacle(labeled, survey, obstacle):
    stated = finding(fit(labeled, survey[:N]), "depth")["obstacle"]
    assert stated.endswith(obstacle)
    assert bool(stated) == bool(obstacle)


@pytest.mark.parametrize("has_errors", [True, False])
def test_a_much_noisier_labeled_set_does_not_hold(has_errors):
    labeled = catalog(N, 1, 0.08) if has_errors else _without_errors(catalog(N, 1, 0.08))
    model = fit(labeled, SURVEY[:N])
    # The true KS distance is 0.053. At equal depths it is 0.027, and the bound is 0.036.
    assert model.record_["grounds"]["bound"] > 0.05
    assert ("If the errors are right" in finding(model, "depth")["found"]) == has_errors


def test_corrections_do_no_harm_where_their_flaws_are_absent(random):
    table = with_failures(0.8, random)
    table.loc[(table["zflag"] == 4) & (random.random(N) < 0.4), "zflag"] = 2
    table.loc[I_MAGNITUDE > 21.8, ["redshift", "zflag"]] = np.nan, -1
    has_grism = (I_MAGNITUDE > 21.8) | (table["zflag"] == 4)
    table["z_grism"] = np.where(has_grism, Z + random.normal(0, 0.005, N), np.nan)
    model = fit(table, **ALL_OPTIONS)
    loss, distance = scores(model.predict(SURVEY), SURVEY)
    assert loss < 0.97 * scores(fit(LABELED).predict(SURVEY), SURVEY)[0]
    assert distance < 0.035
    assert finding(model, "doubtful")["plot"]["wrong"] < 0.03
    assert np.mean(finding(model, "second")["plot"]["stray"]) < 0.04
    assert "but" not in repr(model)


@pytest.mark.parametrize("share", [0, 0.4])
def test_a_quality_flag_suggests_its_option_and_is_an_obstacle_if_it_tells(share, random):
    entry = finding(fit(with_mistakes(random.random(N) < 0.5, share, random)), "doubtful")
    assert "'zflag'" in entry["found"]
    assert "--secure" in entry["found"]
    assert bool(entry["obstacle"]) == bool(share)


def test_wrong_spectra_with_no_secure_ones_near_are_an_obstacle(random):
    model = fit(with_mistakes(I_MAGNITUDE > 21.7, 0.3, random)[:1000], secure="zflag == 4")
    assert "no secure ones" in finding(model, "doubtful")["obstacle"]


@pytest.mark.parametrize(
    ("n_spectra", "words"), [(0, "there are 0, so it was assumed"), (200, "repeats that")]
)
def test_a_scatter_that_no_pairs_measure_is_an_obstacle(n_spectra, words, random):
    has_spectrum = np.arange(N) < n_spectra
    table = LABELED.assign(
        redshift=np.where(has_spectrum, Z, np.nan),
        z_best=np.where(has_spectrum, Z, Z + random.normal(0, 0.02, N)),
    )
    entry = finding(fit(table[:500], second_redshift="z_best"), "second")
    assert words in entry["found"]
    assert entry["obstacle"]


@pytest.mark.parametrize("succeeds", [Z < 0.85, np.abs(Z - 0.6) > 0.05], ids=["edge", "desert"])
def test_nothing_can_be_recovered_where_success_is_near_zero(succeeds, random):
    entry = finding(fit(with_failures(0.95 * succeeds, random), failed="zflag == 0"), "failed")
    assert "Nothing can be recovered" in entry["found"]
    assert entry["obstacle"]


@pytest.mark.parametrize("at_high_z", [0.9, 0.2])
def test_undeclared_failures_suggest_their_option(at_high_z, random):
    model = fit(with_failures(np.interp(Z, [0.4, 0.9], [0.9, at_high_z]), random))
    assert "--failed" in finding(model, "failed")["found"]
    assert bool(finding(model, "failed")["obstacle"]) == (at_high_z < 0.9)
    assert cdesb_dask.trusted(model.predict(SURVEY)).any() == (at_high_z == 0.9)


@pytest.mark.parametrize("follows", ["redshift", "magnitude", "nothing"])
def test_rows_that_where_removes_are_an_obstacle_only_if_redshift_chose_them(follows, random):
    value = {"redshift": Z, "magnitude": I_MAGNITUDE, "nothing": random.random(N)}[follows]
    is_low = random.random(N) < 0.8 * expit((value - np.median(value)) / (0.3 * value.std()))
    guess = random.uniform(0.02, 1.5, N)
    table = LABELED.assign(redshift=np.where(is_low, guess, Z), zflag=np.where(is_low, 1, 4))
    entry = finding(fit(table, where="zflag > 2"), "failed")
    assert bool(entry["obstacle"]) == (follows == "redshift")
    assert "--failed 'not (zflag > 2)'" in entry["remedy"]


def test_a_cut_that_the_survey_may_share_disowns_nothing(random):
    size = 1 + Z + random.normal(0, 0.2, N)
    labeled, survey = LABELED.assign(size=size), SURVEY.assign(size=2.0)
    entry = finding(fit(labeled, survey, where="size > 1.6"), "failed")
    assert (entry["obstacle"], entry["needs_action"]) == ("", True)
    assert "--unlabeled-where" in entry["remedy"]
    shared = fit(labeled, survey, where="size > 1.6", unlabeled_where="size > 1.6")
    assert not any("--where" in entry["found"] for entry in shared.record_["labels"]["findings"])


def test_a_generous_cut_of_secure_is_found_out(random):
    table = with_mistakes(random.random(N) < 0.5, 0.4, random)
    table.loc[random.random(N) < 0.1, "zflag"] = 1
    findings = fit(table, secure="zflag >= 2").record_["labels"]["findings"]
    (entry,) = (entry for entry in findings if entry["obstacle"])
    assert "the values 2 of 'zflag'" in entry["obstacle"]
    assert "--secure" in entry["remedy"]


def test_spectra_beyond_the_grid_fail_the_galaxies_like_them():
    model = fit(LABELED, z_max=1.2)
    is_beyond = SURVEY["redshift"].to_numpy() > 1.2
    kept = cdesb_dask.trusted(model.predict(SURVEY))
    assert "--z-max" in finding(model, "grid")["remedy"]
    assert not any(entry["obstacle"] for entry in model.record_["labels"]["findings"])
    assert kept.mean() > 0.3
    assert is_beyond[kept].mean() < 0.5 * is_beyond.mean()
    assert model.record_["grounds"]["by_magnitude"]["fails"][-1]
