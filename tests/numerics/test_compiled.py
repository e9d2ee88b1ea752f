"""What is in numba's cache, and whether it can be used, changes no result."""

import os
import subprocess
import sys

import pytest

# Kernels that call other kernels, and how many of their compilations the cache has spared.
PROGRAM = """
import hashlib, resource, sys
import numpy as np
from cdesb_dask.density.recalibration import Recalibration
from cdesb_dask.numerics import grid

if sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
z, rng = np.linspace(0, 2, 301), np.random.default_rng(0)
pdf = grid.normalize(rng.random((200, 301), np.float32), z)
quantiles = grid.quantiles(pdf, z, np.linspace(0.1, 0.9, 9))
Recalibration(rng.random(5), np.arange(2.0), rng.random(2)).apply(pdf, z)
digest = hashlib.sha256(quantiles.tobytes() + pdf.tobytes()).hexdigest()
print(digest, grid.describe.stats.cache_hits.total())
"""


def test_cold_warm_damaged_and_full_caches_give_the_same_bytes(tmp_path):
    def run(cache, *full):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-B", "-c", PROGRAM, *full]
        return subprocess.check_output(command, env=environment, text=True).split()

    digest, hits = run("cache")
    assert hits == "0"
    assert run("cache") == [digest, "1"]
    (file,) = tmp_path.rglob("describe-*")
    content = bytearray(file.read_bytes())
    content[len(content) // 10] ^= 1
    file.write_bytes(content)
    assert run("cache") == [digest, "0"]
    assert run("cache") == [digest, "1"]
    assert run("other", "full") == [digest, "0"]
    assert not any(path.is_file() for path in (tmp_path / "other").rglob("*"))


# A kernel that reaches another through a module, and with it a constant from a third file.
MODULES = {
    "scale": "FACTOR = 2",
    "inner": """
from cdesb_dask.numerics.compiled import kernel
from cdesb_dask.scale import FACTOR

@kernel
def inner(x):
    return FACTOR * x + 1
""",
    "outer": """
from cdesb_dask import inner
from cdesb_dask.numerics.compiled import kernel

@kernel
def outer(x):
    return inner.inner(x)
""",
}
CALL = """
import sys, cdesb_dask
cdesb_dask.__path__.append(sys.argv[1])
{before}
from cdesb_dask.outer import outer
{after}
print(outer({argument}), "cached" if outer.stats.cache_hits else "compiled")
"""


@pytest.fixture
def call(tmp_path):
    for name, source in MODULES.items():
        (tmp_path / f"{name}.py").write_text(source)

    def call(before="", after="", argument=10, **variables):
        program = CALL.format(before=before, after=after, argument=argument)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-B", "-c", program, tmp_path]
        return subprocess.check_output(command, env=environment, text=True).strip()

    return call


def test_code_serves_only_its_own_processor_release_and_sources(call, tmp_path):
    assert call() == "21 compiled"
    assert call(NUMBA_CPU_NAME="generic") == "21 compiled"
    assert call("cdesb_dask.version.__version__ = '99'") == "21 compiled"
    other_lanes = "from cdesb_dask.numerics import lanes; lanes.__file__ = cdesb_dask.__file__"
    assert call(other_lanes) == "21 compiled"
    assert call() == "21 cached"
    (tmp_path / "scale.py").write_text("FACTOR = 3")
    # An upgrade under a running job, whose code must not pass for that of the new files.
    upgrade = f"open(sys.argv[1] + '/inner.py', 'w').write({MODULES['inner'].replace('+', '-')!r})"
    assert call(after=upgrade) == "31 compiled"
    assert call() == "29 compiled"


def test_a_file_under_the_name_of_other_code_is_not_loaded(call, tmp_path):
    call()
    call(argument=0.25)
    first, second = tmp_path.rglob("outer-*")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert call(argument=0.25) == "1.5 compiled"


def test_folders_that_cannot_be_written_are_still_read(call, tmp_path):
    # Permissions would not stop root, so the system is made to say that nothing can be written.
    read_only = (
        "import os, pathlib\n"
        "def refuse(*_, **__): raise PermissionError\n"
        "os.access = lambda *_: False\n"
        "pathlib.Path.mkdir = pathlib.Path.write_bytes = refuse"
    )
    assert call(after=read_only) == "21 compiled"
    assert call() == "21 compiled"
    assert call(after=read_only) == "21 cached"


NAMES = """
import gc, numba
import cdesb_dask.jobs.run, cdesb_dask.diagnostics
from numba.core.registry import CPUDispatcher, cpu_target
codegen = cpu_target.target_context.codegen()
kernels = [item for item in gc.get_objects() if type(item) is CPUDispatcher]
ours = [kernel for kernel in kernels if kernel.py_func.__module__.startswith("cdesb_dask")]
print(*sorted(kernel._cache._file_name((), codegen) for kernel in ours))
"""


def test_every_kernel_has_the_same_file_in_every_process():
    """A name that held an address, or the order of a set, would never be found again."""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", NAMES], env=os.environ | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "12"
    )
    assert len(first) > 20
    assert first == second
