"""Repeated galaxies are found, and galaxies that agree by chance are kept apart."""

import numpy as np
import pytest

from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.labels.repeats import best_rows, find_galaxies
from cdesb_dask.photometry.measurements import Photometry
from tests.toy_survey import galaxies, observe

N, K = 2000, 400
Z, FLUX = galaxies(N, 1)
SEEN = observe(FLUX, 0.02, 1)
TRUTH = np.r_[:N, :K]  # the galaxy of each row, if the first K come twice
REMEASURED = Photometry.concatenate([SEEN, observe(FLUX[:K], 0.02, 2)])
RA, DEC = np.random.default_rng(0).random((2, N)) - [[0.5], [0]]
RA %= 360


def labels_of(redshift):
    n = len(redshift)
    return Labels(np.arange(n), redshift, np.full(n, np.nan), np.zeros(n, bool))


def found(redshift, photometry, kind="magnitude", **keys):
    return find_galaxies(labels_of(redshift), photometry, kind, **keys)


def assert_repeats_found(galaxy, most_mistakes=0):
    assert (galaxy[N:] != galaxy[:K]).sum() <= most_mistakes
    assert N - len(np.unique(galaxy[:N])) <= most_mistakes


@pytest.mark.parametrize("kind", ["magnitude", "flux", "feature"])
@pytest.mark.parametrize("change", [0, np.nan, 0.3], ids=["agrees", "failed", "wrong"])
def test_a_rounded_copy_is_found_whatever_its_redshift(kind, change):
    values = observe(FLUX, 0.02, 1, "flux" if kind == "flux" else "magnitude").values
    copies = values[:K].round(4 if kind == "flux" else 3)
    galaxy = found(np.r_[Z, Z[:K] + change], Photometry(np.r_[values, copies]), kind)
    assert_repeats_found(galaxy)


def test_two_decimals_are_enough_if_the_redshifts_agree():
    galaxy = found(Z[TRUTH], Photometry(np.r_[SEEN.values, SEEN.values[:K].round(2)]))
    assert_repeats_found(galaxy, most_mistakes=K // 20)


@pytest.mark.parametrize("ids", [TRUTH, 2**62 + TRUTH, TRUTH.astype(str).astype(object)])
def test_an_id_links_rows_that_were_measured_again(ids):
    redshift = np.r_[Z, np.where(np.arange(K) % 2, Z[:K], np.nan)]
    assert_repeats_found(found(redshift, REMEASURED, ids=ids))


def test_a_position_links_them_too_but_not_close_pairs():
    # The next K galaxies each have another one half an arcsecond away.
    ra, dec = RA[TRUTH], DEC[TRUTH]
    ra[2 * K : 3 * K], dec[2 * K : 3 * K] = RA[K : 2 * K], DEC[K : 2 * K] + 0.5 / 3600
    dec[N:] += 0.3 / 3600
    # Ignoring positions would miss K repeats, and trusting them would join K pairs.
    assert_repeats_found(found(Z[TRUTH], REMEASURED, positions=(ra, dec)), most_mistakes=K // 40)


@pytest.mark.parametrize("order", [np.arange(N), np.argsort(SEEN.values[:, 2]), np.argsort(Z)])
@pytest.mark.parametrize("n_files", [2, 5, 20])
def test_the_row_numbers_of_several_files_are_no_ids(order, n_files):
    files = [order[number::n_files] for number in range(n_files)]
    rows, ids = np.concatenate(files), np.concatenate([np.arange(len(file)) for file in files])
    assert found(Z[rows], SEEN[rows], ids=ids).max() == N - 1


@pytest.mark.parametrize("placeholder", [0, -1, 7, np.nan])
def test_placeholders_link_nothing(placeholder):
    ids, ra, dec = (np.where(np.arange(N) % 3, values, placeholder) for values in (Z, RA, DEC))
    assert found(Z, SEEN, ids=ids, positions=(ra, dec)).max() == N - 1


@pytest.mark.parametrize(
    ("n_bands", "step"), [(1, 1e-4), (2, 0.001), (3, 0.01), (4, 0.05), (4, 0.1)]
)
def test_rounded_magnitudes_that_collide_by_chance_are_kept_apart(n_bands, step):
    z, flux = galaxies(20_000, 2)
    values = (observe(flux, 0.02, 3).values[:, -n_bands:].astype(float) / step).round() * step
    assert len(np.unique(values, axis=0)) < len(z)
    assert found(z, Photometry(values.astype(np.float32))).max() == len(z) - 1


def test_a_galaxy_may_have_many_spectra():
    rows = np.r_[:N, np.zeros(40, int)]
    galaxy = found(Z[rows], SEEN[rows])
    assert galaxy.max() == N - 1
    assert (galaxy[N:] == galaxy[0]).all()


@pytest.mark.parametrize(("kind", "fill"), [("magnitude", 27), ("flux", 0)])
@pytest.mark.parametrize("n_bands", [3, 4])
def test_a_constant_for_non_detections_links_nothing(kind, fill, n_bands):
    z, flux = galaxies(10_000, 2)
    values = observe(flux, 0.02, 3, kind).values
    values[::5, :n_bands] = fill
    assert found(z, Photometry(values), kind, ids=np.arange(len(z))).max() == len(z) - 1


def test_the_common_values_of_a_rounded_survey_are_no_such_constants():
    rows = np.r_[:N, :N]
    photometry = Photometry(np.r_[SEEN.values, SEEN.values.round(1)])
    galaxy = found(Z[rows], photometry, ids=rows)
    np.testing.assert_array_equal(galaxy[:N], galaxy[N:])


def test_photometry_does_not_link_rows_that_are_far_apart():
    dec = DEC[TRUTH]
    dec[N:] += np.resize([3 / 3600, 0.1, np.nan], K)
    galaxy = found(np.r_[Z, Z[:K] + 0.3], SEEN[TRUTH], positions=(RA[TRUTH], dec))
    np.testing.assert_array_equal(galaxy[N:] == galaxy[:K], np.arange(K) % 3 != 1)


@pytest.mark.parametrize("key", ["ids", "positions"])
@pytest.mark.parametrize("changes", [[np.nan] * 11, [0] * 5 + [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]])
def test_many_rows_of_one_galaxy_need_not_agree_on_a_redshift(key, changes):
    rows = np.r_[:N, np.repeat(np.arange(20), 11)]
    redshift = Z[rows] + np.r_[np.zeros(N), np.tile(changes, 20)]
    keys = {"ids": rows, "positions": (RA[rows], DEC[rows])}
    galaxy = found(redshift, SEEN[rows], **{key: keys[key]})
    np.testing.assert_array_equal(galaxy, rows)


def test_a_placeholder_id_with_placeholder_photometry_links_nothing():
    is_matched = np.arange(N) % 10 > 0
    photometry = Photometry(np.where(is_matched[:, None], SEEN.values, 0))
    assert found(Z, photometry, ids=np.arange(N) * is_matched).max() == N - 1


@pytest.mark.parametrize("n_copies", [1, K])
def test_exact_copies_are_found_however_coarse_the_photometry(n_copies):
    rows = np.r_[:N, :n_copies]
    galaxy = found(Z[rows], Photometry(SEEN.values[rows, 1:].round(1)))
    np.testing.assert_array_equal(galaxy, rows)


@pytest.mark.parametrize("step", [1e-4, 1e-3, np.pi / 300])
def test_coarse_redshifts_that_collide_by_chance_make_no_copies(step):
    z, flux = galaxies(10_000, 2)
    z, values = (z / step).round() * step, observe(flux, 0.02, 3).values[:, 1:].round(1)
    assert len(np.unique(np.column_stack([z, values]), axis=0)) < len(z)
    assert found(z, Photometry(values)).max() == len(z) - 1


def test_a_redshift_that_another_spectrum_confirms_wins():
    labels = labels_of(np.array([0.9, 0.5, 0.5001, 0.3]))
    best = best_rows(np.array([0, 0, 0, 1]), labels, np.ones(4, bool), np.ones(4))
    assert best.tolist() == [1, 1, 1, 3]
