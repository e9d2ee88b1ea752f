"""Compiled loops: the decorators that make them, and a linear solver for use inside them.

A "kernel" here is a function that numba compiles to machine code. Every kernel releases the GIL,
so that threads can run it side by side, and is cached on disk wherever a folder can be written.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from cdesb_dask.numerics.kernel_cache import cache_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels are always inlined into the kernels that call them. Otherwise a called kernel would exist
# in two versions, its original and one optimised again within its caller. The two round
# differently, and the state of the cache would decide which of them runs.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile a loop whose sums may be reordered, and so vectorised. NaN keeps its meaning."""
    return _compiled(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def exact_kernel(function: Function) -> Function:
    """Compile a loop that must round exactly as written."""
    return _compiled(function, fastmath=False)


def _compiled(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(fastmath=fastmath, **_OPTIONS)(function)
    cache_on_disk(compiled)
    return cast(Function, compiled)


@kernel
def solve_in_place(system: np.ndarray, size: int) -> None:
    """Solve A x = b by Gauss-Jordan elimination, for systems too small to repay a LAPACK call.

    `system[:size, :size]` holds A, which must be positive definite, as there is no pivoting.
    `system[:size, size]` holds b on entry and x on return. A is overwritten.
    """
    for pivot in range(size):
        for row in range(size):
            factor = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            for column in range(pivot, size + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(size):
        system[row, size] /= system[row, row]
