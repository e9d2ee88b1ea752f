"""Distances in feature space: nearest neighbours, counts within a radius, and kernels."""

import ctypes
import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pykdtree import kdtree

from cdesb_dask.numerics.compiled import exact_kernel, kernel

# Points in a leaf of each kind of kd-tree, which decide only the speed. Counting is vectorised
# within a leaf, so its leaves can be larger.
_SEARCH_LEAF = 32
_COUNT_LEAF = 128
# Kernel values are at least exp(-30), or 1e-13. Their products then stay clear of float32's
# subnormal numbers, on which arithmetic is slow.
_MIN_EXPONENT = np.float32(-30)
# This gives the OpenMP that pykdtree is linked to. threadpoolctl would take 20 ms to find it.
_OPENMP = ctypes.CDLL(kdtree.__file__)


class NeighborIndex:
    """Finds the nearest of n fixed (n, d) points, and remembers its last answer."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = _finite(points)
        self._tree = kdtree.KDTree(self.points, leafsize=_SEARCH_LEAF)
        self._last = np.empty((0, 0), np.float32), np.empty((0, 0), np.uint32)

    def nearest(self, queries: np.ndarray, k: int) -> np.ndarray:
        """Return (q, k) row numbers, nearest first; fewer columns if there are fewer points."""
        k = min(k, len(self.points))  # beyond that, pykdtree silently returns a sentinel
        last_queries, neighbors = self._last
        if neighbors.shape[1] < k or not np.array_equal(queries, last_queries):
            with _one_thread():
                _, neighbors = self._tree.query(_finite(queries), k=k, sqr_dists=True)
            neighbors = neighbors.reshape(-1, k)
            self._last = queries.copy(), neighbors
        return neighbors[:, :k]

    def squared_radii(self, queries: np.ndarray, ks: np.ndarray) -> np.ndarray:
        """Return (q, len(ks)) squared distances to each k-th neighbour, for `BallCounter`."""
        neighbors = self.nearest(queries, int(ks.max())).copy()
        distances = _squared_distances(self.points, _finite(queries), neighbors)
        # pykdtree ranked the neighbours by distances that may differ from ours in the last bit.
        # The running maximum makes sure that the k-th radius holds all of the first k.
        return np.ascontiguousarray(np.maximum.accumulate(distances, axis=1)[:, ks - 1])


@contextmanager
def _one_thread() -> Iterator[None]:
    """Keep pykdtree from using OpenMP's threads, for which a forked process would wait for ever."""
    if not hasattr(_OPENMP, "omp_set_num_threads"):  # it was built without OpenMP
        yield
        return
    n_threads = _OPENMP.omp_get_max_threads()
    _OPENMP.omp_set_num_threads(1)
    try:
        yield
    finally:
        _OPENMP.omp_set_num_threads(n_threads)


_INDICES: "weakref.WeakValueDictionary[Any, NeighborIndex]" = weakref.WeakValueDictionary()


def shared_index(points: np.ndarray) -> NeighborIndex:
    """Return one index for equal points: estimators that ask in turn then pay for one query."""
    key = points.shape, hashlib.sha1(_finite(points).data).digest()
    return _INDICES.get(key) or _INDICES.setdefault(key, NeighborIndex(points))


class BallCounter:
    """Counts fixed (n, d) points in balls, which pykdtree cannot do.

    A point on the surface counts, so distances are rounded just as `squared_radii` rounds them.
    The tree is a complete binary one: node i has children 2i and 2i + 1, and the root is 1.
    """

    def __init__(self, points: np.ndarray) -> None:
        n_leaves = 1 << int(np.ceil(np.log2(max(len(points) / _COUNT_LEAF, 1))))
        groups = {1: _finite(points)}
        self._boxes = np.zeros((2 * n_leaves, 2, points.shape[1]), np.float32)
        self._leaves = np.full((n_leaves, points.shape[1], _COUNT_LEAF), np.inf, np.float32)
        for node in range(1, 2 * n_leaves):
            group = groups.pop(node)
            self._boxes[node] = group.min(axis=0), group.max(axis=0)
            if node >= n_leaves:
                # A leaf's unused places stay at infinity, outside every ball.
                self._leaves[node - n_leaves, :, : len(group)] = group.T
            else:
                half = len(group) // 2
                widest_axis = group.var(axis=0).argmax()
                group = group[np.argpartition(group[:, widest_axis], half)]
                groups[2 * node] = group[:half]
                groups[2 * node + 1] = group[half:]

    def count(self, queries: np.ndarray, squared_radii: np.ndarray) -> np.ndarray:
        """Return (q, r) counts for (q, r) squared radii that increase along each row."""
        return _count(self._boxes, self._leaves, _finite(queries), squared_radii)


def gaussian_kernel(x: np.ndarray, centers: np.ndarray, variance: float) -> np.ndarray:
    """Return (n, c) float32 exp(-|x - center|² / (2 variance)), of (n, d) and (c, d) points."""
    scale = np.float32((2 * variance) ** -0.5)
    exponents = _exponents(_finite(x) * scale, _finite(centers.T) * scale)
    return np.exp(exponents, out=exponents)


def _finite(points: np.ndarray) -> np.ndarray:
    """Return the points as contiguous float32, and refuse any that are NaN or infinite."""
    if not np.isfinite(points).all():
        raise ValueError("a kd-tree takes finite coordinates only")
    return np.ascontiguousarray(points, np.float32)


@exact_kernel
def _squared_distances(points: np.ndarray, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the (q, k) squared distances from each query to its k `rows` of `points`."""
    distances = np.zeros(rows.shape, np.float32)
    for query in range(len(queries)):
        for rank in range(rows.shape[1]):
            for axis in range(points.shape[1]):
                offset = points[rows[query, rank], axis] - queries[query, axis]
                distances[query, rank] += offset * offset
    return distances


@exact_kernel
def _count(
    boxes: np.ndarray, leaves: np.ndarray, queries: np.ndarray, squared_radii: np.ndarray
) -> np.ndarray:
    """Walk the tree depth first, and skip the nodes that lie beyond a query's largest ball.

    `boxes` is (nodes, 2, d): the lowest and highest corner of each node's bounding box.
    `leaves` is (leaves, d, points). All distances here are squared.
    """
    n_leaves, n_axes, leaf_points = leaves.shape
    counts = np.zeros(squared_radii.shape, np.int64)
    pending = np.empty(64, np.int64)  # a stack of nodes, never deeper than the tree
    distances = np.empty(leaf_points, np.float32)
    zero = np.float32(0)
    for query in range(len(queries)):
        pending[0] = 1
        n_pending = 1
        while n_pending:
            n_pending -= 1
            node = pending[n_pending]
            distance_to_box = zero
            for axis in range(n_axes):
                coordinate = queries[query, axis]
                gap = max(
                    boxes[node, 0, axis] - coordinate, coordinate - boxes[node, 1, axis], zero
                )
                distance_to_box += gap * gap
            if distance_to_box > squared_radii[query, -1]:
                continue
            if node < n_leaves:
                pending[n_pending] = 2 * node
                pending[n_pending + 1] = 2 * node + 1
                n_pending += 2
                continue
            distances[:] = 0
            for axis in range(n_axes):
                coordinate = queries[query, axis]
                for point in range(leaf_points):
                    offset = leaves[node - n_leaves, axis, point] - coordinate
                    distances[point] += offset * offset
            for ball in range(squared_radii.shape[1]):
                squared_radius = squared_radii[query, ball]
                n_inside = 0
                if distance_to_box <= squared_radius:
                    for point in range(leaf_points):
                        n_inside += distances[point] <= squared_radius
                    counts[query, ball] += n_inside
    return counts


@kernel
def _exponents(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """From (n, d) points and (d, c) centres, return the negated (n, c) squared distances."""
    exponents = np.zeros((len(points), centers.shape[1]), np.float32)
    for row in range(len(points)):
        for axis in range(len(centers)):
            coordinate = points[row, axis]
            for center in range(centers.shape[1]):
                offset = centers[axis, center] - coordinate
                exponent = exponents[row, center] - offset * offset
                exponents[row, center] = max(exponent, _MIN_EXPONENT)
    return exponents
