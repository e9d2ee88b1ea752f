"""Linear systems so small that a call to LAPACK would cost more than solving them."""

import numpy as np

from cdesb_dask.numerics.compiled import kernel


@kernel
def solve_in_place(system: np.ndarray, size: int) -> None:
    """Replace column `size` by the answer; the square to its left is positive definite."""
    for a in range(size):
        for other in range(size):
            factor = system[other, a] / system[a, a] if other != a else 0.0
            for b in range(a, size + 1):
                system[other, b] -= factor * system[a, b]
    for a in range(size):
        system[a, size] /= system[a, a]
