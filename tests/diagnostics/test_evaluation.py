from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cdesb_dask.diagnostics import evaluate, score_galaxies
from cdesb_dask.diagnostics.evaluation import ScoreSums
from cdesb_dask.diagnostics.sums import two_sample_ks, weighted_median
from cdesb_dask.errors import InputError


def curves(actual):
    return actual.qq, actual.interval_coverage, actual.hpd_coverage


def p_values(actual):
    tests = [*vars(actual.uniformity).values(), *(curve.chi_square for curve in curves(actual))]
    return np.array([test.p_value for test in tests])


@pytest.mark.parametrize(("n", "weighted"), [(30, False), (30, True), (600, False), (3500, True)])
def test_true_densities_are_rejected_at_the_nominal_rate(labeled, n, weighted):
    rng, trials, actual = np.random.default_rng(n), 200, []
    for seed in range(trials):
        rows = rng.choice(len(labeled.scores), n, replace=False)
        weights = labeled.weights[rows] if weighted else None
        actual.append(p_values(evaluate(labeled.scores[rows], weights, seed=seed)))
    fewest, most = stats.binom.interval(0.999, trials, 0.05)
    rejections = (np.array(actual) <= 0.05).sum(axis=0)
    assert np.all((rejections >= fewest) & (rejections <= most))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("power", "shift"), [(2, 0), (0.5, 0), (1, 0.03)])
def test_narrow_wide_and_shifted_densities_are_rejected(labeled, power, shift, weighted):
    rows = slice(6000)
    wrong = score_galaxies(labeled.pdf[rows] ** power, labeled.z + shift, labeled.redshift[rows])
    weights = labeled.weights[rows] if weighted else None
    actual, true = evaluate(wrong, weights), evaluate(labeled.scores[rows], weights)
    assert p_values(actual).max() < 0.01
    assert actual.accuracy.cde_loss > true.accuracy.cde_loss
    assert actual.accuracy.crps > true.accuracy.crps
    for coverage in (actual.interval_coverage, actual.hpd_coverage):
        assert (coverage.observed[10] > 0.5) == (power < 1)


def test_weighted_labeled_galaxies_stand_for_the_unlabeled(labeled, unlabeled):
    weighted, plain = (evaluate(labeled.scores, each).accuracy for each in (labeled.weights, None))
    target = evaluate(unlabeled.scores).accuracy
    error = np.hypot(weighted.cde_loss_se, target.cde_loss_se)
    assert abs(weighted.cde_loss - target.cde_loss) < 3 * error
    assert abs(plain.cde_loss - target.cde_loss) > 10 * error
    assert weighted.nmad == pytest.approx(target.nmad, rel=0.1)


def test_the_weighted_standard_error_is_the_scatter_between_samples(labeled):
    samples = np.random.default_rng(0).choice(len(labeled.scores), (2000, 1000))
    means = np.average(labeled.scores.loss[samples], weights=labeled.weights[samples], axis=1)
    error = evaluate(labeled.scores, labeled.weights).accuracy.cde_loss_se
    assert error * np.sqrt(len(labeled.scores) / 1000) == pytest.approx(means.std(), rel=0.06)


@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 4)), max_size=20))
def test_the_weighted_median_is_that_of_repeated_values(pairs):
    values, counts = map(np.array, zip((0.0, 1), *pairs, strict=True))
    assert weighted_median(values, counts * 0.1) == pytest.approx(np.median(values.repeat(counts)))


@given(
    cuts=st.lists(st.integers(0, 5000), max_size=4),
    shift=st.floats(0, 0.5),
    weighted=st.booleans(),
)
def test_sums_over_any_blocks_keep_their_error_bounds(labeled, cuts, shift, weighted):
    scores, weights = labeled.scores[:5000], labeled.weights[:5000] ** weighted
    scores = replace(scores, z_mode=scores.z_mode + shift, pit=scores.pit ** (1 + shift))
    blocks = np.split(np.arange(5000), sorted(cuts))
    first, *rest = (ScoreSums.of(scores[rows], weights[rows]) for rows in blocks)
    actual, exact = sum(rest, first).evaluate(), evaluate(scores, weights)

    assert (actual.count, actual.effective_size) == pytest.approx((5000, exact.effective_size))
    bias, nmad = exact.accuracy.bias, exact.accuracy.nmad
    assert abs(actual.accuracy.bias - bias) <= 5e-6 + 5e-4 * abs(bias)
    assert abs(actual.accuracy.nmad - nmad) <= 2e-5 + 2e-3 * (nmad + abs(bias))
    assert vars(replace(actual.accuracy, bias=bias, nmad=nmad)) == pytest.approx(
        vars(exact.accuracy)
    )
    assert -1e-12 <= exact.uniformity.ks.statistic - actual.uniformity.ks.statistic <= 1e-4
    for binned, curve in zip(curves(actual), curves(exact), strict=True):
        np.testing.assert_allclose(binned.observed, curve.observed, atol=1e-12)
    np.testing.assert_allclose(p_values(actual), p_values(exact), atol=0.02)


def test_weightless_blocks_add_up_but_cannot_be_evaluated(labeled):
    nothing = ScoreSums.of(labeled.scores[:3], np.zeros(3))
    assert (nothing + ScoreSums.of(labeled.scores[:1])).evaluate().effective_size == 1
    with pytest.raises(InputError, match="nothing to assess"):
        nothing.evaluate()


@given(st.integers(0, 10_000))
def test_the_two_sample_distance_is_that_of_repeated_values_also_with_ties(seed):
    first, first_counts, second, second_counts = np.random.default_rng(seed).integers(1, 6, (4, 12))
    repeated = first.repeat(first_counts), second.repeat(second_counts)
    distance = two_sample_ks(first, 0.1 * first_counts, second, 3.0 * second_counts)
    assert distance == pytest.approx(stats.ks_2samp(*repeated, method="asymp").statistic)
