import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cdesb_dask.density.gaussians import add_gaussians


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
