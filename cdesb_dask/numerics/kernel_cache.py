"""Compiled kernels on disk, each in a file that is named after all that its code depends on.

numba's own cache numbers its files and lists them in an index. Two nodes, or a full disk, can pair
that index with other code, and it overlooks changes to the kernels that a kernel calls. Here there
is no index, and a name can only ever mean one thing. This module and `lanes.py` hold all our
use of numba's internals.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted

from cdesb_dask.numerics import lanes
from cdesb_dask.version import __version__

# A kernel does not name the operators of lanes that it uses, so their whole module counts.
_LANES_VERSION = hashlib.sha256(inspect.getsource(lanes).encode()).hexdigest()
_VERSIONS = (__version__, sys.version, numba.__version__, np.__version__, _LANES_VERSION)
_PACKAGE = __name__.partition(".")[0]
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_on_disk(kernel: Any) -> None:
    """Have a function that `numba.njit` returned keep its compiled code."""
    kernel._cache = _KernelCache(kernel)


class _KernelCache(NullCache):
    """The files of one kernel. A full disk or a damaged file costs only a compilation."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(name, code):
                # numba would import its whole compiler, which is a quarter of a small job's time.
                # Kernels need only its runtime, as long as they neither hash nor run in parallel.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses, which hold only in this process
            return
        name = self._file_name(signature, compiled.codegen)
        code = dumps(compiled._reduce())
        partial = _folders()[-1] / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):
            try:
                partial.write_bytes(_checksum(name, code) + code)
                partial.replace(partial.with_name(name))
            finally:
                partial.unlink(missing_ok=True)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        processor = codegen.magic_tuple()
        key = _VERSIONS, processor, str(signature), list(_definition(self._kernel, (), set()))
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return f"{self._kernel.__name__}-{digest}.nbc"


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _definition(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[Any]:
    """Describe a kernel, with all the kernels and constants that numba compiles into it.

    This looks at what is loaded, since an upgrade may replace the files under a running job.
    `names` are those that the function in hand uses, which may be attributes of a module.
    """
    if is_jitted(value):
        for option, setting in sorted(value.targetoptions.items()):
            yield option, sorted(setting) if isinstance(setting, set) else setting
        yield from _definition(value.py_func, names, seen)
    elif isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            names = _names(value.__code__)
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _definition(
                (value.__code__, value.__defaults__, *used, *enclosed), names, seen
            )
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _definition(value.co_consts, names, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.partition(".")[0] == _PACKAGE and (value, names) not in seen:
            seen.add((value, names))
            attributes = tuple(vars(value)[name] for name in names if name in vars(value))
            yield from _definition(attributes, names, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        for item in value:
            yield from _definition(item, names, seen)
    elif isinstance(value, np.ndarray | np.generic):  # their repr may leave out digits or items
        yield value.dtype.str, value.shape, value.tobytes()
    else:
        yield repr(value)


def _names(code: CodeType) -> tuple[str, ...]:
    """Return the global names and attributes that a function, or one inside it, uses."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(map(_names, inner), code.co_names)


@functools.cache
def _folders() -> list[Path]:
    """Return the folders to read, up to the first that can be written. They are numba's choices."""
    folders = [Path(__file__).with_name("__pycache__")]
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        folders.insert(0, Path(chosen, _PACKAGE).absolute())
    with suppress(RuntimeError):  # the user has no home
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user_cache, "numba", _PACKAGE))
    for count, folder in enumerate(folders, 1):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folders[:count]
    return folders
