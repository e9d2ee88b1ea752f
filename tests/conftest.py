import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values, which is not part of the project."""
    if not os.environ.get("CDESB_DATA"):
        pytest.skip("set CDESB_DATA to the folder that holds data/, reference/ and bench/")
    return Path(os.environ["CDESB_DATA"]).resolve()
