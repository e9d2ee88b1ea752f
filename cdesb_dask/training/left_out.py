"""Whether the rows that a fit leaves out were removed by their redshift.

Rows with no redshift, and rows that fail --where, are not trained on. That is harmless if a row's
chance of staying depends on its photometry alone, since the weights then make up for it. If the
chance depends on redshift too, the densities are biased, and no held-out galaxy can show that.

Two estimates say how far the densities would move if those rows came back, as a KS distance.

1. By their photometry. They are taken for failed spectra, and the model of `labels/success.py` says
   how much that distorts the densities. It mistakes a cut on colour for one on redshift.
2. By their own redshifts, where they have any. It mistakes wrong redshifts for a selection.

Each mistake only raises its own estimate, so the smaller one is taken. What chance alone would give
is first taken off each.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import kolmogi

from cdesb_dask.diagnostics.groups import FALSE_ALARM_RATE
from cdesb_dask.diagnostics.sums import effective_size, two_sample_ks
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.labels.success import SuccessRate
from cdesb_dask.model import Model
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.risk import weight_shares
from cdesb_dask.numerics.sampling import shuffled
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.training.label_noise import LabelNoiseEstimator

_SAMPLE_ROWS = 30_000  # of the rows that stay, with the others in proportion; bounds the time
_PERMUTATIONS = 5  # of which rows are left out, to show what chance gives; a judgement


@dataclass(frozen=True)
class LabeledGalaxies:
    """Some rows of the labeled catalogue, with their photometry as it was given."""

    labels: Labels
    photometry: Photometry

    def __getitem__(self, which: np.ndarray) -> "LabeledGalaxies":
        return LabeledGalaxies(self.labels[which], self.photometry[which])


def selection_distortion(
    galaxies: LabeledGalaxies, is_left_out: np.ndarray, model: Model, seed: int, executor: Executor
) -> float:
    """Return the KS distance by which leaving out some of n `galaxies` biases the densities.

    All the others must have a label. The `model` only gives the importance weights.
    """
    rank = np.argsort(shuffled(seed, "left out", np.arange(len(is_left_out))))
    is_sampled = rank < len(rank) * _SAMPLE_ROWS / (~is_left_out).sum()
    galaxies, is_left_out = galaxies[is_sampled], is_left_out[is_sampled]
    labels, photometry = galaxies.labels, galaxies.photometry
    if not is_left_out.any():
        return 0.0

    as_failures = replace(
        labels,
        spectrum=np.where(is_left_out, np.nan, labels.spectrum),
        second=np.where(is_left_out, np.nan, labels.second),
        doubtful=labels.doubtful & ~is_left_out,
    )
    like = model.features
    is_grouped = like.groups.n_groups < len(like.bands)
    features = FeatureMap.fit(
        photometry, photometry, like.kind, like.bands, like.reference, is_grouped
    )
    estimator = LabelNoiseEstimator.of(as_failures, photometry, features, seed, executor)
    with_priors = estimator.fit_priors(quick=True)
    (noise,) = estimator.fit_noise_models(with_priors, 1)
    assert noise.success is not None

    weight = model.predict(photometry, keep_pdf=False)["weight"]
    weight = np.nan_to_num(weight).clip(0, model.domain.max_weight)
    samples, magnitude = with_priors.prior_samples(seed), with_priors.success_magnitude

    def mean_distortion(success: SuccessRate) -> float:
        distortions = success.distortion(samples, magnitude)
        return weight_shares(weight[~is_left_out]) @ distortions[~is_left_out]

    random, ones = np.random.default_rng(seed), np.ones(len(labels))
    by_chance = max(
        mean_distortion(SuccessRate.fit(samples, magnitude, random.permutation(is_left_out), ones))
        for _ in range(_PERMUTATIONS)
    )
    by_photometry = max(mean_distortion(noise.success) ** 2 - by_chance**2, 0) ** 0.5

    shares = weight_shares(weight)
    has_label = is_left_out & ~labels.failed
    by_own_redshifts = shares @ (is_left_out & labels.failed)  # those could lie anywhere
    if has_label.any():
        pit = with_priors.prior.cdf(np.log1p(np.nan_to_num(labels.best)))
        distance = _distance_beyond_chance(pit, shares, has_label, ~is_left_out)
        by_own_redshifts += distance * shares[has_label].sum()
    return float(min(by_photometry, by_own_redshifts))


def _distance_beyond_chance(
    pit: np.ndarray, shares: np.ndarray, first: np.ndarray, second: np.ndarray
) -> float:
    """Return the KS distance between two weighted groups' PIT values, less its critical value.

    They are compared with each other, since the quick priors are not calibrated. All are (n,).
    """
    distance = two_sample_ks(pit[first], shares[first], pit[second], shares[second])
    inverse_size = 1 / effective_size(shares[first]) + 1 / effective_size(shares[second])
    return max(distance - kolmogi(FALSE_ALARM_RATE) * inverse_size**0.5, 0)
