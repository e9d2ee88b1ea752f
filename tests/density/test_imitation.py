"""A network that learns from a teacher's quantiles, with and without walls."""

import json

import numpy as np
import pytest
from scipy import stats

from cdesb_dask.density.mdn import MixtureNetworks, imitation, network, walls
from cdesb_dask.numerics import grid

Z = np.linspace(0, 1, 251)
WALLS = np.array([0.31, 0.34, 0.38, 0.41, 0.45, 0.47, 0.52, 0.55, 0.59, 0.62, 0.66, 0.69])


def imitation_loss(outputs, labels):
    """The loss of `imitation.py`, with its square integrated numerically."""
    inverse_height, *quantiles, _, blur, _ = labels
    shares, means, widths = network.mixture(outputs)

    def density(z):
        return (shares * stats.norm.pdf(z[:, None], means, np.hypot(widths, blur))).sum(axis=1)

    z = np.linspace(-12, 12, 400)[:, None]
    at_quantiles = density(np.array(quantiles))
    cde_loss = np.trapezoid(density(z) ** 2, z, axis=0) - 2 * at_quantiles.mean(axis=0)
    log_likelihood = np.log(at_quantiles).mean(axis=0)
    return np.sum(inverse_height * cde_loss - imitation.LIKELIHOOD_WEIGHT * log_likelihood)


def assert_is_gradient(slopes, values, loss):
    for entry in np.ndindex(values.shape):
        values[entry] += 1e-6
        above = loss()
        values[entry] -= 2e-6
        np.testing.assert_allclose(slopes[entry], (above - loss()) / 2e-6, atol=1e-5, rtol=1e-4)
        values[entry] += 1e-6


def test_the_gradient_matches_finite_differences():
    random = np.random.default_rng(0)
    labels = imitation.labels_of(np.sort(random.normal(size=(3, 5))), blur=0.2).astype(float)
    outputs = random.normal(0, 0.3, (3 * 2 + 2 * walls.N_SLOTS, 3))
    table = random.normal(0, 0.3, (2, 2 * walls.N_SLOTS))
    usual, chosen = walls.choose_walls(outputs, table)
    by_output, by_wall = walls.through_choice(
        imitation.output_gradient(usual, labels), chosen, table.shape[1]
    )
    for slopes, values in ((by_output, outputs), (by_wall, table)):
        assert_is_gradient(
            slopes, values, lambda: imitation_loss(walls.choose_walls(outputs, table)[0], labels)
        )


def teacher(n_rows, contrast, seed):
    """Return inputs, their densities, which are a moving Gaussian times walls, and quantiles."""
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, (n_rows, 1)).astype("f4")
    structure = 1 + contrast * np.exp(-0.5 * ((Z - WALLS[:, None]) / 0.003) ** 2).sum(axis=0)
    pdf = grid.normalize((stats.norm.pdf(Z, 0.5 + 0.15 * x, 0.04) * structure).astype("f4"), Z)
    quantiles = [
        grid.quantiles(block, Z, (np.arange(16) + random.random(16)) / 16)
        for block in np.array_split(pdf, 200)
    ]
    return x, pdf, np.vstack(quantiles)


def student_of(contrast, seek_walls):
    x, _, quantiles = teacher(6000, contrast, seed=0)
    untrained = MixtureNetworks(1, n_units=16, n_layers=2, n_components=10, n_steps=700)
    return untrained.set_params(z_=Z).fit_quantiles(x, quantiles, seek_walls)


def excess_loss(student, contrast):
    x, pdf, _ = teacher(400, contrast, seed=1)
    return np.sum((student.pdf(x) - pdf) ** 2) / np.sum(pdf**2)


@pytest.fixture(scope="module")
def with_walls():
    return student_of(contrast=3, seek_walls=True)


def test_a_smooth_teacher_is_followed_without_walls():
    student = student_of(contrast=0, seek_walls=True)
    assert student.walls_ is None
    assert excess_loss(student, contrast=0) < 0.003


def test_walls_follow_peaks_that_a_plain_network_misses(with_walls):
    plain = student_of(contrast=3, seek_walls=False)
    assert excess_loss(with_walls, contrast=3) < 0.05 < excess_loss(plain, contrast=3)


def test_walls_are_stored_and_leave_ten_gaussians_for_any_input(with_walls):
    parameters = json.loads(json.dumps(with_walls.get_params()))
    restored = MixtureNetworks(**parameters).set_params(**with_walls.learned())
    x = np.array([[0], [0.5], [-1e4], [1e4]], "f4")
    gaussians = restored.drawable(x)
    np.testing.assert_array_equal(gaussians, with_walls.drawable(x))
    assert gaussians.shape == (3, 10, 4) and np.isfinite(gaussians).all()


def test_a_network_that_lacks_an_input_learns_the_plain_mean_over_it():
    random = np.random.default_rng(0)
    widths = random.choice([0.02, 0.1], (6000, 1))
    quantiles = stats.norm.ppf((np.arange(16) + random.random((6000, 16))) / 16, 0.5, widths)
    x = np.zeros((6000, 1), "f4")
    untrained = MixtureNetworks(1, n_units=8, n_layers=1, n_steps=400).set_params(z_=Z)
    (pdf,) = untrained.fit_quantiles(x, quantiles, is_marginal=True).pdf(x[:1])
    mean = (stats.norm.pdf(Z, 0.5, 0.02) + stats.norm.pdf(Z, 0.5, 0.1)) / 2
    assert np.trapezoid(np.abs(pdf - mean), Z) < 0.04
