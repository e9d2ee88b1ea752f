"""Surveys of Gaussian densities that are biased on purpose, so that the truth is known."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from cdesb_dask.numerics.flags import Flag
from cdesb_dask.tomography.bins import REASONS, Binning
from cdesb_dask.tomography.calibrators import QUANTILE_LEVELS, Calibrators
from cdesb_dask.tomography.estimate import SOURCES, _realizable, estimate
from cdesb_dask.tomography.fields import find_fields
from cdesb_dask.tomography.moments import N_MOMENTS, MomentBasis
from cdesb_dask.tomography.probes import Probes

Z, EDGES, WIDTH = np.linspace(0, 2, 101), (0.5, 0.9, 1.5), 0.08


def galaxies(random, n, bias=0.02):
    z_mean = random.uniform(0.5, 1.5, n)
    return z_mean, z_mean + bias + WIDTH * random.normal(size=n)


def calibrators(z_mean, redshift, field=-1, copies=1):
    n = len(z_mean) * copies
    z_mean, redshift = np.tile(z_mean, copies), np.resize(redshift, n)
    galaxy, draw = np.arange(n) % (n // copies), np.arange(n) // (n // copies)
    quantiles = z_mean[:, None] + WIDTH * stats.norm.ppf(QUANTILE_LEVELS)
    ones = np.ones(n)
    shapes = z_mean, WIDTH * ones, quantiles, z_mean
    return Calibrators(
        galaxy, draw, redshift, *shapes, ones, np.c_[ones, ones], np.resize(field, n)
    )


def result_of(z_mean):
    pdf = stats.norm.pdf(Z, z_mean[:, None], WIDTH).astype("f4")
    flag = np.zeros(len(pdf), "u1")
    return {
        "pdf": pdf,
        "z_mean": z_mean,
        "z_std": WIDTH + 0 * z_mean,
        "magnitude": z_mean,
        "flag": flag,
    }


def estimated(labeled, z_mean, n_realizations=2):
    binning = Binning.of(labeled, Z, EDGES, False)
    index, sums = binning.sums(result_of(z_mean), np.ones(len(z_mean)))
    return index, estimate(binning, sums, labeled, n_realizations, seed=0)


def means(curves):
    return np.trapezoid(curves * Z, Z)


def variances(curves):
    return np.trapezoid(curves * Z**2, Z) - means(curves) ** 2


def pulls(make_labeled, n_surveys=60, seed=0):
    """Return the RMS, over surveys and bins, of the mean redshift's miss over its stated error."""
    random = np.random.default_rng(seed)
    misses = []
    for _ in range(n_surveys):
        z_mean, truth = galaxies(random, 3000)
        index, nz = estimated(make_labeled(random), z_mean)
        true = [truth[index == number].mean() for number in range(2)]
        misses.append((means(nz.best[1:]) - true) / np.sqrt(nz.variances[:, 1:].sum(axis=0)))
    return np.sqrt(np.mean(np.square(misses)))


def test_a_bias_of_the_densities_is_removed_and_the_error_is_honest():
    # The RMS of 120 right pulls is 1 ± 0.065. Errors off by √2 give 0.71 or 1.41, and the bias,
    # if it stayed, about 4.
    assert 0.8 < pulls(lambda random: calibrators(*galaxies(random, 800))) < 1.2


def test_walls_and_voids_of_small_fields_are_in_the_error():
    def clustered(random, known):
        z_mean, redshift = galaxies(random, 12_000)
        field, shell = random.integers(3, size=12_000), (np.log1p(redshift) / 0.025).astype(int)
        density = np.exp(0.6 * random.normal(size=(3, shell.max() + 1)))
        kept = random.random(12_000) < density[field, shell] / 4
        return calibrators(z_mean[kept], redshift[kept], field[kept] if known else -1)

    known, unknown = (pulls(partial(clustered, known=known), 30) for known in (True, False))
    # Both see the same surveys, so their ratio is steady: 1.54 ± 0.05 over five seeds, against
    # exactly 1 if sample variance is left out. The pulls themselves have an RMS of 0.84 ± 0.12.
    assert unknown / known > 1.25
    assert 0.5 < known < 1.3


def test_the_realisations_have_the_analytic_error_and_copies_count_once():
    random = np.random.default_rng(1)
    labeled, z_mean = galaxies(random, 1000), galaxies(random, 20_000)[0]
    for copies in (1, 4):
        _, nz = estimated(calibrators(*labeled, copies=copies), z_mean, 300)
        expected = WIDTH * np.sqrt((1 / 1000 + 1 / 20_000) / np.array([1, 0.4, 0.6]))
        np.testing.assert_allclose(means(nz.realizations).std(axis=0), expected, rtol=0.15)
        np.testing.assert_allclose(np.trapezoid(nz.realizations, Z), 1)
        assert nz.realizations.min() >= 0
        assert nz.variances[SOURCES.index("corrections")] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_realisations_of_a_very_uncertain_width_are_curves_and_not_spikes(seed):
    random = np.random.default_rng(seed)
    z_mean = random.uniform(0.95, 1.05, 5000)
    labeled = calibrators(z_mean[:100], z_mean[:100] + WIDTH * random.normal(size=100))
    _, nz = estimated(labeled, z_mean, 200)
    curves = nz.realizations[:, 0]
    widths = np.sqrt(variances(curves))
    assert widths.std() > 0.25 * WIDTH
    # A curve with one peak rises and falls by twice its height. Over ten seeds the median is 2.5 to
    # 3.0 times, since the cosines have errors too. Plain Gaussian draws of the width give over 4.2.
    wiggles = np.abs(np.diff(curves)).sum(axis=1) / curves.max(axis=1)
    assert np.median(wiggles) < 3.6


def test_a_pure_shift_leaves_the_errors_of_mean_and_width_uncorrelated():
    random = np.random.default_rng(0)
    z_mean = random.uniform(0.95, 1.25, 2000)
    labeled = calibrators(z_mean, z_mean + 0.1 + WIDTH * random.normal(size=2000))
    curves = estimated(labeled, z_mean, 1000)[1].realizations[:, 0]
    # Chance gives ± 0.04. Counting the mean's error in the width as well gives 0.3.
    assert abs(np.corrcoef(means(curves), variances(curves))[0, 1]) < 0.15


def test_a_very_uncertain_variance_is_drawn_log_normally_about_the_best():
    basis = MomentBasis(Z, stats.norm.pdf(Z, 1, WIDTH))
    covariance = np.diag([0, 1.0, *[0] * (N_MOMENTS - 2)])
    errors = np.outer([-2, 0, 2], covariance[1])
    drawn = _realizable(basis, np.zeros(N_MOMENTS), errors, covariance)
    expected = stats.lognorm(np.sqrt(np.log(2))).ppf(stats.norm.cdf([-2, 0, 2]))
    np.testing.assert_allclose(1 + drawn[:, 1], expected)


@pytest.mark.parametrize(("z_max", "error"), [(1, 12**-0.5), (6, 0.3 * 1.5)])
def test_an_unseen_outlier_is_off_by_no_more_than_a_random_redshift(z_max, error):
    z = np.linspace(0, z_max, 601)
    basis = MomentBasis(z, stats.norm.pdf(z, 0.5, WIDTH))
    assert WIDTH * np.sqrt(basis.outlier[1]) == pytest.approx(error, rel=0.01)


def test_a_correction_that_moves_every_label_correlates_the_bins():
    random = np.random.default_rng(2)
    z_mean, redshift = galaxies(random, 2000)
    drawn = np.concatenate([redshift + shift for shift in 0.01 * stats.norm.ppf(QUANTILE_LEVELS)])
    _, nz = estimated(calibrators(z_mean, drawn, copies=16), galaxies(random, 5000)[0], 100)
    doubt = np.sqrt(nz.variances[SOURCES.index("corrections"), 1:])
    np.testing.assert_allclose(doubt, 0.01, rtol=0.15)
    assert np.corrcoef(means(nz.realizations[:, 1:]).T)[0, 1] > 0.8


def test_galaxies_in_no_bin_are_counted_by_reason():
    labeled = calibrators(*galaxies(np.random.default_rng(3), 100))
    result = result_of(np.array([0.6, 1.0, 0.3, 0.6, 0.6, 0.6, 0.6, 0.6, 1.0]))
    result["flag"][[3, 4, 7, 8]] = 1, 8, 64, 16
    weight = np.array([2, 1, 1, 1, 1, -1, np.nan, 1, 3])
    index, sums = Binning.of(labeled, Z, EDGES, False).sums(result, weight)
    assert index.tolist() == [0, 1, -1, -1, -1, -1, -1, -1, 1]
    assert dict(zip(REASONS, sums.left_out, strict=True)) == {
        "outside_cut": 1,
        "unusable": 1,
        "not_covered": 1,
        "invalid_weight": 2,
        "outside_edges": 1,
    }
    np.testing.assert_allclose(sums.densities[1:], np.c_[[2, 4]] * result["pdf"][:2], atol=1e-5)


def test_the_most_probable_bin_is_not_always_that_of_the_mean():
    labeled, result = (
        calibrators(*galaxies(np.random.default_rng(3), 100)),
        result_of(np.array([0.95])),
    )
    result["pdf"][0] = 0.6 * stats.norm.pdf(Z, 0.7, 0.03) + 0.4 * stats.norm.pdf(Z, 1.325, 0.03)
    bins = [
        Binning.of(labeled, Z, EDGES, by).sums(result, np.ones(1))[0][0] for by in (False, True)
    ]
    assert bins == [1, 0]


def test_fields_are_found_across_zero_and_at_the_pole():
    ra = np.array([359.8, 0.2, 150.0, 150.4, 10, 200, np.nan])
    field = find_fields(ra, np.array([1, 1, 2, 2.3, 89.8, 89.8, 0]))
    assert field[-1] == -1
    assert (field[:6:2] == field[1:6:2]).all() and len(set(field)) == 4


def test_tiny_weights_do_not_hide_that_there_are_no_densities():
    random = np.random.default_rng(0)
    labeled, result = calibrators(*galaxies(random, 500)), result_of(galaxies(random, 500)[0])
    binning = Binning.of(labeled, Z, EDGES, False)
    assert binning.sums(result, np.full(500, 1e-15))[1].has_densities(Z)
    del result["pdf"]
    assert not binning.sums(result, np.full(500, 1e-15))[1].has_densities(Z)


def test_a_galaxy_without_a_magnitude_is_faint_only_if_it_was_not_detected():
    binning = Binning.of(calibrators(*galaxies(np.random.default_rng(0), 500)), Z, EDGES, False)
    result = result_of(np.full(3, 0.55))
    result["magnitude"] = np.array([0.55, np.nan, np.nan])
    result["flag"][1:] = Flag.NOT_DETECTED, Flag.NOT_OBSERVED
    index, sums = binning.sums(result, np.array([1, 2, 4]))
    assert index.tolist() == [0, 0, 0]
    assert sums.strata[1].tolist() == [1, 0, 0, 0, 2]


def probes(z_mean, tested_offset=0.0, beyond_share=0.0):
    ones = np.ones(len(z_mean))
    tested = z_mean + tested_offset, WIDTH * ones
    return Probes(z_mean, WIDTH * ones, *tested, z_mean, beyond_share * ones, 3 * ones)


def test_the_bias_of_a_student_is_removed_and_counts_as_an_error():
    """The tested models are right, and the model that predicts is 0.03 too low."""
    random = np.random.default_rng(4)
    labeled = calibrators(*galaxies(random, 4000, bias=0))
    z_mean, truth = galaxies(random, 20_000, bias=0.03)
    binning = Binning.of(labeled, Z, EDGES, False)
    _, sums = binning.sums(result_of(z_mean), np.ones(len(z_mean)))
    nz = estimate(binning, sums, labeled, 2, 0, probes=probes(z_mean, tested_offset=0.03))
    assert means(nz.best[0]) == pytest.approx(truth.mean(), abs=0.006)
    np.testing.assert_allclose(nz.variances[SOURCES.index("student")], 0.015**2, rtol=1e-3)


def test_galaxies_beyond_the_grid_are_in_the_error():
    random = np.random.default_rng(5)
    labeled, z_mean = calibrators(*galaxies(random, 1000)), galaxies(random, 5000)[0]
    binning = Binning.of(labeled, Z, EDGES, False)
    _, sums = binning.sums(result_of(z_mean), np.ones(len(z_mean)))
    nz = estimate(binning, sums, labeled, 2, 0, probes=probes(z_mean, beyond_share=0.01))
    # A hundredth of the galaxies at z = 3 would move means of 1, 0.7 and 1.2 by these amounts.
    errors = np.sqrt(nz.variances[SOURCES.index("beyond_grid")])
    np.testing.assert_allclose(errors, [0.02, 0.023, 0.018], rtol=0.02)


def test_noisy_labels_do_not_hide_the_walls_and_voids():
    random = np.random.default_rng(6)
    z_mean, redshift = galaxies(random, 30_000)
    shell = (np.log1p(redshift) / 0.025).astype(int)
    kept = random.random(30_000) < np.exp(0.5 * random.normal(size=shell.max() + 1))[shell] / 3
    z_mean, redshift = z_mean[kept], redshift[kept]
    is_noisy = random.random(len(z_mean)) < 0.7
    drawn = np.concatenate(
        [redshift + is_noisy * random.normal(0, 0.05, len(z_mean)) for _ in "ab"]
    )
    source, survey = SOURCES.index("sample_variance"), galaxies(random, 5000)[0]
    exact, noisy = (
        estimated(calibrators(z_mean, labels, field=0, copies=2), survey)[1].variances[source, 0]
        for labels in (redshift, drawn)
    )
    # The ratio is 0.44. Counting the noisy labels in their shells too would leave 0.17.
    assert noisy > 0.28 * exact


def test_the_nearest_curves_are_those_that_scipy_finds_from_the_primal_problem():
    from scipy.optimize import minimize

    from cdesb_dask.tomography import moments

    z = np.linspace(0, 1, 41)
    shape = np.exp(-0.5 * ((z - 0.45) / 0.15) ** 2)
    basis = moments.MomentBasis(z, shape / np.trapezoid(shape, z))
    functions = np.column_stack([np.ones(len(z)), basis.at(z)])
    # Large enough that the floor is reached.
    corrections = np.random.default_rng(0).normal(0, 0.15, (3, moments.N_MOMENTS))
    for correction, curve in zip(corrections, basis.curves(corrections), strict=True):

        def misses(factor, correction=correction):
            return (basis.mass * (factor - 1)) @ functions - np.r_[0, correction]

        def distance(factor):
            return basis.mass @ (factor - 1) ** 2 + misses(factor)[2:] ** 2 @ (
                1 / moments._RIDGE[2:]
            )

        exact = {"type": "eq", "fun": lambda factor: misses(factor)[:2]}
        bounds, options = [(moments._LEAST_FACTOR, None)] * len(z), {"ftol": 1e-13, "maxiter": 2000}
        found = minimize(
            distance, np.ones(len(z)), bounds=bounds, constraints=exact, options=options
        )
        np.testing.assert_allclose(curve, basis.stacked * found.x, atol=0.01)
