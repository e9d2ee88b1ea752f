"""A small prediction must not wait for modules that it does not use."""

import subprocess
import sys

ONLY_FOR_A_FIT = (
    "cdesb_dask.jobs.run",
    "cdesb_dask.jobs.fit",
    "cdesb_dask.jobs.nz",
    "cdesb_dask.training",
    "cdesb_dask.labels",
    "cdesb_dask.report",
    "scipy.special",
    "sklearn",
    "xarray",
)


def test_predict_imports_nothing_that_only_a_fit_needs():
    code = "import sys; from cdesb_dask import predict; print(*sys.modules)"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "cdesb_dask.jobs.predict" in shown.stdout.split()
    assert not set(ONLY_FOR_A_FIT) & set(shown.stdout.split())
