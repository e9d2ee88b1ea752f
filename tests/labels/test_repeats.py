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


def test_a_redshift_that_another_spectrum_confirms_wins():
    labels = labels_of(np.array([0.9, 0.5, 0.5001, 0.3]))
    assert best_rows(np.array([0, 0, 0, 1]), labels, np.ones(4, bool)).tolist() == [1, 1, 1, 3]
