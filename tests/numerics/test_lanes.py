"""The kernels must be right with the vectors of other processors than this one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cdesb_dask.numerics.lanes import N_LANES

KERNEL_TESTS = "numerics/test_grid.py", "density/test_gaussians.py"
# Without SSE3, LLVM drops all later features, and makes wide vectors of what any machine has.
FEATURES = {8: "", 16: "+avx512f,-sse3"}


@pytest.mark.slow
def test_the_kernels_pass_their_tests_with_the_other_number_of_lanes(tmp_path):
    (other,) = set(FEATURES) - {N_LANES}
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": FEATURES[other],
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    script = (
        "import sys, pytest; from cdesb_dask.numerics.lanes import N_LANES\n"
        f"assert N_LANES == {other}\n"
        f"sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', *{KERNEL_TESTS}]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=environment,
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
