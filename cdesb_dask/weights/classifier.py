"""Importance weights from a classifier that tells unlabeled galaxies from labeled ones.

By Bayes' theorem the density ratio is the classifier's odds, corrected for the pools' sizes:

    β̂(x) = (n_L / n_U) × P(unlabeled | x) / P(labeled | x)

(Bickel, Brückner & Scheffer 2009, "Discriminative learning under covariate shift").
"""

import math
import threading
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from cdesb_dask.numerics.elementary import arcsinh
from cdesb_dask.numerics.estimator import Axis
from cdesb_dask.weights.base import WeightEstimator

# These values are judgements. The training budget keeps a fit short at any size of catalogue.
_MAX_LOG_WEIGHT = 12.0  # a guard against overflow, far above any weight that can be used
_MAX_ROWS = 50_000  # of each pool
_STEPS = 700  # of Adam, shared equally between the learning rates
_LEARNING_RATES = (0.03, 0.003)
_BATCH_ROWS = 512

# Python's warning filters are global, so two threads that changed them would undo each other.
_WARNING_FILTERS = threading.Lock()


@dataclass
class ClassifierWeights(WeightEstimator):
    """A scikit-learn network with one hidden layer of `n_units` ReLUs, kept as plain arrays.

    `penalty` is the strength of the L2 penalty, relative to the loss summed over all rows. The
    network sees asinh(x), which keeps outliers from dominating it.
    """

    name = "classifier"
    n_units: int = 16
    penalty: float = 10.0
    seed: int = 0

    def fit(self, labeled: np.ndarray, unlabeled: np.ndarray) -> Self:
        # Imported here: predicting needs no scikit-learn, which takes a second to load.
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        labeled = _thinned(labeled)
        unlabeled = _thinned(unlabeled)
        x = arcsinh(np.vstack([labeled, unlabeled]))
        is_unlabeled = np.repeat([0, 1], [len(labeled), len(unlabeled)])
        batch_rows = min(_BATCH_ROWS, len(x))
        n_epochs = _STEPS * batch_rows // len(x)
        network = MLPClassifier(
            (self.n_units,),
            alpha=self.penalty * batch_rows / len(x),  # scikit-learn divides it by the batch
            batch_size=batch_rows,
            max_iter=max(n_epochs // len(_LEARNING_RATES), 1),
            n_iter_no_change=_STEPS,  # never stop early
            random_state=self.seed % 2**32,
            warm_start=True,
        )
        with _WARNING_FILTERS, warnings.catch_warnings():
            # The number of steps is fixed on purpose, so reaching it is no cause for a warning.
            warnings.simplefilter("ignore", ConvergenceWarning)
            for learning_rate in _LEARNING_RATES:
                network.set_params(learning_rate_init=learning_rate).fit(x, is_unlabeled)
        self.hidden_ = network.coefs_[0]
        self.hidden_bias_ = network.intercepts_[0]
        self.output_ = network.coefs_[1][:, 0]
        logits = np.maximum(x @ self.hidden_ + self.hidden_bias_, 0) @ self.output_
        intercept = _best_intercept(logits, is_unlabeled)
        self.offset_ = float(intercept + np.log(len(labeled) / len(unlabeled)))
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        hidden = arcsinh(x) @ self.hidden_
        hidden += self.hidden_bias_
        np.maximum(hidden, 0, out=hidden)
        return np.exp(np.minimum(hidden @ self.output_ + self.offset_, _MAX_LOG_WEIGHT))

    def search(self, n_labeled: int) -> dict[str, Axis]:
        return {"penalty": Axis((3.0, 30.0), low=0.3, high=3000.0, refit=True)}


def _thinned(pool: np.ndarray) -> np.ndarray:
    """Return at most `_MAX_ROWS` evenly spaced rows."""
    stride = math.ceil(len(pool) / _MAX_ROWS)
    return pool[::stride]


def _best_intercept(logits: np.ndarray, is_unlabeled: np.ndarray) -> float:
    """Return the maximum-likelihood intercept, at which the mean probability is the true share.

    Stochastic gradient descent leaves the network's intercept off by about 0.1. That would scale
    every weight by 10%, and look as if the labeled set missed a part of the population.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    def excess_probability(intercept: float) -> float:
        return (expit(logits + intercept) - is_unlabeled).mean()

    bracket = np.abs(logits).max() + 20  # at its ends, every probability is 0 or 1
    return brentq(excess_probability, -bracket, bracket)
