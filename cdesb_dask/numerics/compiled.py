"""The options of every compiled kernel: GIL-free, and cached on disk wherever that can be done."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel that is called, not inlined, exists twice: as it was compiled, and optimised again within
# its caller. They round differently, and which one runs depends on what was in the cache.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True}


class _Cache(FunctionCache):
    """numba's cache, except that a full disk or a damaged file costs only a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import its whole compiler, which is a quarter of a small job's time.
        # Cached loops need only its runtime, as long as they neither hash nor run in parallel.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(*arguments)

    def _index_key(self, *arguments: Any) -> Any:
        # numba would go on using what an earlier release compiled with other options.
        return super()._index_key(*arguments), repr(_OPTIONS)


def kernel(function: Function) -> Function:
    """Compile a loop whose sums may be reordered, and so vectorised. NaN keeps its meaning."""
    return _compiled(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def exact_kernel(function: Function) -> Function:
    """Compile a loop that must round exactly as written."""
    return _compiled(function, fastmath=False)


def _compiled(function: Function, fastmath: set[str] | bool) -> Function:
    compiled = numba.njit(fastmath=fastmath, **_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder can be written
        compiled._cache = _Cache(function)
    return cast(Function, compiled)
