import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from cdesb_dask.numerics.neighbors import BallCounter, NeighborIndex, gaussian_kernel, shared_index


@given(st.integers(0, 10_000), st.integers(1, 1200), st.integers(1, 12))
def test_counts_match_brute_force_with_ties(seed, n_points, n_axes):
    # Whole numbers make distances exact, and ties common.
    random = np.random.default_rng(seed)
    labeled, unlabeled, queries = (
        random.integers(-3, 4, (n, n_axes)).astype("f4") for n in (20, n_points, 15)
    )
    ks = np.array([1, 4, 20])
    radii = np.sort(cdist(queries, labeled, "sqeuclidean"))[:, ks - 1]
    expected = (cdist(queries, unlabeled, "sqeuclidean")[:, None] <= radii[..., None]).sum(axis=2)
    squared_radii = NeighborIndex(labeled).squared_radii(queries, ks)
    np.testing.assert_array_equal(BallCounter(unlabeled).count(queries, squared_radii), expected)


def test_a_radius_reaches_exactly_its_own_neighbours():
    points, queries = np.random.default_rng(0).normal(size=(2, 2000, 7))
    radii = NeighborIndex(points).squared_radii(queries, np.array([1, 9]))
    assert (BallCounter(points).count(queries, radii) == [1, 9]).all()


def test_a_remembered_query_never_answers_another():
    points, first, second = np.random.default_rng(1).normal(size=(3, 50, 3)).astype("f4")
    index = shared_index(points)
    assert shared_index(points.copy()) is index
    for queries, k in [(first, 5), (first, 2), (first, 9), (second, 1), (second, 80)]:
        expected = np.argsort(cdist(queries, points))[:, :k]
        np.testing.assert_array_equal(index.nearest(queries, k), expected)


FORKING = """
import multiprocessing
import numpy as np
from cdesb_dask.numerics.neighbors import NeighborIndex

def search():
    points = np.random.default_rng(0).normal(size=(500, 3))
    return NeighborIndex(points).nearest(points, 2).tolist()

in_parent = search()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(search).get(timeout=20) == in_parent
"""


def test_a_forked_process_can_search_after_its_parent_has():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", FORKING], env=environment, check=True)


def test_nan_never_reaches_a_tree():
    with pytest.raises(ValueError, match="finite"):
        NeighborIndex(np.zeros((3, 2))).nearest(np.array([[np.nan, 0]]), 1)


def test_gaussian_kernel():
    x, centers = np.random.default_rng(2).normal(size=(2, 30, 4))
    expected = np.exp(-cdist(x, centers, "sqeuclidean") / 1.4)
    np.testing.assert_allclose(gaussian_kernel(x, centers, 0.7), expected, atol=1e-6)
