import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import cdesb_dask
from cdesb_dask.cluster.clients import local_client
from cdesb_dask.simulator import draw
from cdesb_dask.training.pools import Pool

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# `scripts/test -m "not slow"` should take under three minutes on two cores. A test is slow if it
# has `@pytest.mark.slow`, uses one of these fixtures, or begins with one of these paths.
# `--durations=30` shows what to add.
SLOW_FIXTURES = {
    "cdesb",  # starts the command, with a cluster of processes
    "reader",  # follows a page of the manual
    "shared",  # reads real data
}
SLOW_PATHS = (
    "tests/api/test_docstrings.py::test_the_examples_run",
    "tests/api/test_notebook.py",
    "tests/cli/test_log_files.py",
    "tests/cli/test_machines.py",
    "tests/cluster/batch/test_client.py",
    "tests/jobs/test_chunking.py",
    "tests/jobs/test_flawed_fits.py",
    "tests/jobs/test_pairs_in_a_fit.py",
    "tests/matching/test_whole_fit.py",
    "tests/numerics/test_compiled.py",
    "tests/rail/",
    "tests/released/test_release_2.py",
    "tests/released/test_surface.py",
    "tests/stores/export/test_failed_exports.py",
    "tests/stores/export/test_hats.py",
    "tests/stores/test_resuming.py",
    "tests/training/test_distillation.py",
    "tests/training/test_many_bands.py",
    "tests/training/test_procedure.py",
)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW_PATHS) or SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values, which is not part of the project."""
    if not os.environ.get("CDESB_DATA"):
        pytest.skip("set CDESB_DATA to the folder that holds data/, reference/ and bench/")
    return Path(os.environ["CDESB_DATA"]).resolve()


@pytest.fixture(scope="session")
def reference(shared):
    """The authors' R results, and the split that they were computed on."""
    folder = shared / "reference"

    def pool(name):
        table = pd.read_csv(folder / f"{name}.csv")
        x = table[["r", "ug", "gr", "ri", "iz"]].to_numpy(np.float32)
        redshift = table["z"].to_numpy() if "z" in table else None
        weight = table["beta_k10"].to_numpy() if "beta_k10" in table else None
        return Pool.of(np.arange(len(x)), x, redshift, weight)

    pools = {
        f"{part}_{kind}": pool(f"{part}_{kind}")
        for part in ("train", "valid")
        for kind in ("labeled", "unlabeled")
    }
    return SimpleNamespace(
        **pools,
        scalars=pd.read_csv(folder / "scalars.csv", index_col="name")["value"],
        array=lambda name: np.loadtxt(folder / f"{name}.csv", delimiter=","),
    )


@pytest.fixture(scope="session")
def simulated():
    """Make a data frame of simulated galaxies, with their redshifts."""
    return lambda n, labeled, seed=0: pd.DataFrame(draw(np.arange(n), labeled=labeled, seed=seed))


@pytest.fixture(scope="module")
def client():
    """One cluster of threads for a module, which the verbs then find as the current client."""
    with local_client(2, processes=False) as started:
        yield started


@pytest.fixture
def messages(caplog, client):
    """Let `caplog` hear the jobs: a cluster silences the handlers that it finds, pytest's too."""
    caplog.set_level("INFO", "cdesb")


@pytest.fixture(scope="session")
def quick():
    """Options for a fit that takes a second."""
    return {
        "estimators": "kernn",
        "weights": "nearest",
        "z_max": 1.2,
        "z_points": 61,
        "no_distill": True,
        "no_templates": True,
    }


@pytest.fixture(scope="session")
def small_job(tmp_path_factory, simulated, quick):
    """Two small Parquet catalogues, a model of them, and its undisturbed result."""
    folder = tmp_path_factory.mktemp("small_job")
    job = SimpleNamespace(
        labeled=folder / "labeled.parquet",
        unlabeled=folder / "unlabeled.parquet",
        model=folder / "model",
        result=folder / "pz.zarr",
    )
    simulated(600, True).to_parquet(job.labeled)
    simulated(900, False).drop(columns="redshift").to_parquet(job.unlabeled, row_group_size=250)
    cdesb_dask.fit(job.labeled, job.unlabeled, job.model, **quick)
    cdesb_dask.predict(job.model, job.unlabeled, job.result)
    return job
