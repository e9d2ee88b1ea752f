"""The share of wrong spectra, with priors that are learnt from a few noisy galaxies."""

import numpy as np
import pytest

from cdesb_dask.labels.noise_model import wrong_share_error
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.numerics.executor import SERIAL
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.training.label_noise import LabelNoiseEstimator
from tests.toy_survey import BANDS, galaxies, observe

N = 500


@pytest.mark.parametrize("share", [0, 0.4])
def test_the_share_of_wrong_spectra_is_within_its_error(share):
    seed = 0
    random = np.random.default_rng(seed)
    z, flux = galaxies(N, seed)
    noise = random.normal(0, 0.3, flux.shape).astype(np.float32)
    photometry = Photometry(observe(flux, 0.02, seed).values + noise)
    doubtful = np.arange(N) % 2 == 0
    spectrum = np.where(doubtful & (random.random(N) < share), random.uniform(0.1, 1.9, N), z)
    labels = Labels(np.arange(N), spectrum, np.full(N, np.nan), doubtful)
    features = FeatureMap.fit(photometry, photometry, "magnitude", BANDS, 1, False)
    estimator = LabelNoiseEstimator.of(labels, photometry, features, seed, SERIAL)
    with_priors = estimator.fit_priors()
    kernels = [model.doubtful for model in estimator.fit_noise_models(with_priors, 4)]
    estimate = kernels[0].outlier_fraction(with_priors.magnitude[doubtful]).mean()
    error = wrong_share_error(with_priors, kernels)
    assert abs(estimate - share) < 3.5 * error
    assert error < 0.1  # so that the two shares are told apart
