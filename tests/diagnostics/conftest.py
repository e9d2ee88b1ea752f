from types import SimpleNamespace

import numpy as np
import pytest

from cdesb_dask import simulator
from cdesb_dask.diagnostics import score_galaxies


def simulated_pool(size, labeled):
    z = np.linspace(0, simulator.Z_MAX, 201)
    columns = simulator.draw(np.arange(size), labeled=labeled, seed=1)
    magnitudes = np.column_stack([columns[f"mag_{band}"] for band in simulator.BANDS])
    pdf, redshift = simulator.true_pdf(magnitudes, z), columns["redshift"]
    return SimpleNamespace(
        z=z,
        pdf=pdf,
        redshift=redshift,
        r=columns["mag_r"],
        weights=simulator.true_weight(magnitudes),
        scores=score_galaxies(pdf, z, redshift),
    )


@pytest.fixture(scope="session")
def labeled():
    """Simulated labeled galaxies, with their true densities and weights."""
    return simulated_pool(20_000, labeled=True)


@pytest.fixture(scope="session")
def unlabeled():
    return simulated_pool(5000, labeled=False)
