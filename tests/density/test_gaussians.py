import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cdesb_dask.density.gaussians import add_gaussians, draw_mixtures


@given(st.integers(0, 10_000), st.integers(11, 400))
def test_the_fast_path_is_within_its_bound_of_exact_gaussians(seed, n_nodes):
    random, z = np.random.default_rng(seed), np.linspace(0.2, 1.7, n_nodes)
    means, areas = random.uniform(-0.5, 2.5, (3, 40)), random.random((3, 40))
    widths = (z[1] - z[0]) * np.exp(random.uniform(np.log(0.4), np.log(300), (3, 40)))
    exact = (areas[..., None] * stats.norm.pdf(z, means[..., None], widths[..., None])).sum(axis=0)
    drawn = add_gaussians(np.zeros((40, n_nodes), "f4"), z, means, widths, areas)
    peaks = (areas / widths).sum(axis=0)[:, None] / np.sqrt(2 * np.pi)
    # Most of this allowance is for float32's rounding of a narrow Gaussian's mean.
    assert (np.abs(drawn - exact) < 1e-4 * peaks).all()
    assert (drawn >= 0).all()


@pytest.mark.parametrize("n_nodes", [2, 7, 8, 9, 15, 16, 17, 31, 301])
def test_mixtures_are_normalised_and_written_only_to_their_rows(n_nodes):
    random, z = np.random.default_rng(n_nodes), np.linspace(0, 1, n_nodes)
    shares, means = random.uniform(0.1, 1, (2, 3, 5))
    widths = random.uniform(1, 20, (3, 5)) * z[1]
    exact = (shares[..., None] * stats.norm.pdf(z, means[..., None], widths[..., None])).sum(axis=0)
    exact /= np.trapezoid(exact, z)[:, None]
    shares[:, 4], exact[4] = 0, 1  # a row without area becomes flat
    pdf = np.full((7, n_nodes), -1, "f4")
    draw_mixtures(np.array([shares, means, widths]), z, out=pdf[1:6])
    np.testing.assert_allclose(pdf[1:6], exact, atol=1e-4 * exact.max())
    assert (pdf[[0, 6]] == -1).all()


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, -np.inf, 1e30, 0])
@pytest.mark.parametrize("part", [1, 2], ids=["mean", "width"])
def test_a_spoilt_gaussian_leaves_the_other_rows_alone(part, spoilt):
    z, gaussians = np.linspace(0, 1, 61), np.full((3, 2, 3), 0.2, "f4")
    before = draw_mixtures(gaussians, z)
    gaussians[part, 0, 1] = spoilt
    np.testing.assert_array_equal(draw_mixtures(gaussians, z)[::2], before[::2])
