"""The paper's Combined estimator: a convex mixture of members, by quadratic programming."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdesb_dask.density.base import DensityEstimator
from cdesb_dask.density.recalibration import recalibrate
from cdesb_dask.grid import product_integral
from cdesb_dask.risk import Block, Risk, RiskSums

_NOISE = 2.0  # standard errors
_MIN_GAIN = 0.003  # of the risk: with enough rows, even a useless gain is beyond the noise


@dataclass(frozen=True)
class Stack:
    """Fitted members, their shares, and the recalibration of their mixture, if any."""

    members: list[DensityEstimator]
    shares: list[float]
    n_features: int
    recalibration: np.ndarray | None = None

    @property
    def z(self) -> np.ndarray:
        return self.members[0].z_

    def pdf(self, x: np.ndarray) -> np.ndarray:
        """Return (n, m) float32 densities for (n, inputs)."""
        pdfs = (member.pdf(member.select_inputs(x, self.n_features)) for member in self.members)
        mixed = next(pdfs)
        if len(self.members) > 1:
            mixed *= np.float32(self.shares[0])
            for share, pdf in zip(self.shares[1:], pdfs, strict=True):
                mixed += np.float32(share) * pdf
        if self.recalibration is None:
            return mixed
        return recalibrate(mixed, self.z, self.recalibration)


def mixture_sums(block: Block, pdfs: Sequence[np.ndarray], z: np.ndarray) -> RiskSums:
    """Sum the paper's matrix B and vector b over a block, given p members' (n, m) densities."""
    products = [block.square * product_integral(f, g, z) for f in pdfs for g in pdfs]
    return RiskSums.of(block, np.array(products + [block.hits(pdf, z) for pdf in pdfs]))


def mixture_risk(sums: RiskSums, shares: np.ndarray, less: np.ndarray | None = None) -> Risk:
    """Return the risk of a mixture with (p,) shares, or its excess over that of another."""
    return sums.risk(_coefficients(shares) - (0 if less is None else _coefficients(less)))


def is_better(sums: RiskSums, shares: np.ndarray, than: np.ndarray) -> bool:
    """Whether one mixture beats another by more than the noise."""
    gain = mixture_risk(sums, than, less=shares)
    return gain.value > max(_NOISE * gain.error, _MIN_GAIN * abs(mixture_risk(sums, shares).value))


def best_shares(sums: RiskSums, allowed: np.ndarray) -> np.ndarray:
    """Return the (p,) shares of least risk, with none for members that are not `allowed`."""
    from scipy.optimize import minimize

    p, total = len(allowed), sums.total.sum(axis=0)
    matrix = total[: p * p].reshape(p, p)[np.ix_(allowed, allowed)]
    matrix, vector = matrix / matrix.max(), total[p * p :][allowed] / matrix.max()
    solution = minimize(
        lambda a: (a @ matrix @ a - 2 * a @ vector, 2 * (matrix @ a - vector)),
        np.full(len(vector), 1 / len(vector)),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(vector),
        constraints={"type": "eq", "fun": lambda a: a.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    shares = np.zeros(p)
    shares[allowed] = np.where(solution.x > 1e-6, solution.x, 0)
    return shares / shares.sum()


def thrifty_shares(sums: RiskSums, costs: np.ndarray) -> np.ndarray:
    """Return the best shares, without the members whose gain is noise. The dearest go first."""
    kept = np.ones(len(costs), bool)
    best = best_shares(sums, kept)
    for member in np.argsort(-costs, kind="stable"):
        others = kept & (np.arange(len(costs)) != member)
        if others.any() and not is_better(sums, best, than=best_shares(sums, others)):
            kept = others
    return best_shares(sums, kept)


def _coefficients(shares: np.ndarray) -> np.ndarray:
    return np.r_[np.outer(shares, shares).ravel(), -2 * shares]
