import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cdesb_dask.numerics import grid

seeds = st.integers(0, 10_000)


def random_densities(seed):
    """Uneven nodes, and densities with empty stretches."""
    random = np.random.default_rng(seed)
    z = np.cumsum(random.uniform(0.05, 0.3, random.integers(3, 30)))
    pdf = random.random((5, len(z))) * (random.random((5, len(z))) < 0.7)
    return z, grid.normalize(pdf, z), random.uniform(z[0] - 0.2, z[-1] + 0.2, 5)


def finely(z, pdf):
    fine = np.linspace(z[0], z[-1], 40_001)
    return fine, np.array([np.interp(fine, z, row) for row in pdf])


@given(seeds)
def test_integrals_match_a_fine_resampling(seed):
    z, pdf, redshift = random_densities(seed)
    fine, dense = finely(z, pdf)
    np.testing.assert_allclose(np.trapezoid(dense, fine), 1, atol=1e-5)
    product = grid.product_integral(pdf, pdf[::-1], z)
    np.testing.assert_allclose(product, np.trapezoid(dense * dense[::-1], fine), atol=1e-4)
    below = np.trapezoid(dense * (fine <= redshift[:, None]), fine)
    np.testing.assert_allclose(grid.cumulative_at(pdf, z, redshift), below, atol=1e-3)
    heights = [np.interp(at, z, row, 0, 0) for at, row in zip(redshift, pdf, strict=True)]
    np.testing.assert_allclose(grid.density_at(pdf, z, redshift), heights, atol=1e-12)


@given(seeds, st.floats(0, 1))
def test_quantiles_invert_the_cdf(seed, level):
    z, pdf, _ = random_densities(seed)
    computed = grid.quantiles(pdf, z, [level])[:, 0]
    np.testing.assert_allclose(grid.cumulative_at(pdf, z, computed), level, atol=1e-7)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n_nodes", [2, 3, 4, 8, 9, 10, 17, 301])
def test_every_row_gets_its_own_summaries_wherever_the_tiles_end(n_nodes, dtype):
    random = np.random.default_rng(n_nodes)
    z = np.cumsum(random.uniform(0.5, 1.5, n_nodes)) / n_nodes
    pdf = grid.normalize(random.uniform(0.1, 1, (35, n_nodes)).astype(dtype), z)
    mean = np.trapezoid(pdf * z, z)
    std = np.sqrt(np.trapezoid(pdf * (z - mean[:, None]) ** 2, z))
    for n_rows in (0, 1, 8, 16, 35):
        computed = grid.summarize(np.asfortranarray(pdf[:n_rows]), z)
        np.testing.assert_allclose(computed["z_mean"], mean[:n_rows], rtol=1e-5)
        np.testing.assert_allclose(computed["z_std"], std[:n_rows], rtol=1e-5)
        np.testing.assert_allclose(computed["z_mode"], z[pdf[:n_rows].argmax(axis=1)], rtol=1e-6)
        for name, sigmas in (("z_lo68", -1), ("z_median", 0), ("z_hi68", 1)):
            below = grid.cumulative_at(pdf[:n_rows], z, computed[name])
            np.testing.assert_allclose(below, stats.norm.cdf(sigmas), atol=1e-5)


def test_a_fine_grid_keeps_a_faint_tail():
    z = np.linspace(0, 3, 10_001)
    pdf = (0.9997 * stats.norm.pdf(z, 0.3, 0.02) + 0.0001).astype("f4")
    assert grid.quantiles(pdf[None], z, [0.9999])[0, 0] == pytest.approx(2, abs=0.01)


def test_a_spoilt_row_leaves_the_summaries_of_its_neighbours_alone():
    z = np.linspace(0, 1, 21)
    pdf = grid.normalize(np.random.default_rng(0).random((16, 21), np.float32), z)
    before = grid.summarize(pdf, z)
    pdf[2], pdf[4], pdf[6] = np.nan, np.inf, 0
    for name, values in grid.summarize(pdf, z).items():
        np.testing.assert_array_equal(values[1::2], before[name][1::2])


def test_summaries_of_a_gamma_density():
    z, truth = np.linspace(0, 3, 1501), stats.gamma(4, scale=0.1)
    computed = grid.summarize(truth.pdf(z)[None].astype("f4"), z)
    expected = [0.4, truth.median(), 0.3, 0.2, *truth.ppf(stats.norm.cdf([-1, 1]))]
    np.testing.assert_allclose([computed[name][0] for name in grid.SUMMARIES], expected, atol=1e-4)


def test_a_row_without_area_becomes_flat():
    pdf = np.array([[0, 0, 0], [np.nan, 1, 1], [np.inf, 0, 0]], "f4")
    np.testing.assert_allclose(grid.normalize(pdf, np.array([0.0, 1, 2])), 0.5)


REGRID_Z = np.linspace(0, 3, 301)
CENTRES = np.linspace(1, 2, 17)[:, None]


@pytest.mark.parametrize("n_nodes", [201, 300, 301, 302, 1000])
def test_regridding_leaves_a_broad_density_as_it_was(n_nodes):
    nodes, pdf = (
        np.linspace(0, 3, n_nodes),
        stats.norm.pdf(REGRID_Z, CENTRES, 0.2).astype(np.float32),
    )
    np.testing.assert_allclose(
        grid.regrid(pdf, REGRID_Z, nodes), stats.norm.pdf(nodes, CENTRES, 0.2), atol=5e-3
    )


def test_a_peak_between_coarse_nodes_keeps_its_mean():
    nodes, pdf = np.linspace(0, 3, 11), stats.norm.pdf(REGRID_Z, CENTRES, 0.01)
    np.testing.assert_allclose(
        np.trapezoid(grid.regrid(pdf, REGRID_Z, nodes) * nodes, nodes), CENTRES[:, 0], atol=1e-4
    )
