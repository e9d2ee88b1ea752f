"""How much worse a student is than its teacher, on galaxies that it did not learn from.

The truth is taken to be the teacher's density t given every band. That needs no redshifts, so it
reaches the faint and the uncovered galaxies, and it counts every deviation against the student.
A density f, with quantile function Q, then has

    CDE loss     = mean over galaxies of ∫ f (f − 2t) dz,
    KS distance  = max over levels u of |mean over galaxies of T(Q(u)) − u|,

where T is the CDF of t. The second is the Kolmogorov-Smirnov distance of the PIT from uniform.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdesb_dask.model import Model
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.numerics.flags import Flag
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.record import StudentCheck
from cdesb_dask.training.distillation.sample import with_random_gaps


class _Tolerance(NamedTuple):
    loss: float  # the student's excess CDE loss, as a share of the teacher's
    ks: float  # its excess KS distance


# These are judgements of what the speed is worth: 1% of the loss on the survey as a whole, more in
# smaller groups, and most where the teacher itself only extrapolates.
_TOLERANCES = {
    "unlabeled": _Tolerance(loss=0.01, ks=0.01),
    "labeled": _Tolerance(loss=0.02, ks=0.015),
    "faint": _Tolerance(loss=0.02, ks=0.015),
    "uncovered": _Tolerance(loss=0.1, ks=0.05),
    "missing_bands": _Tolerance(loss=0.02, ks=0.015),
}
# Densities from neighbours are jagged. A student that smooths them departs from its teacher, but
# comes nearer to the real truth. The tolerance of the loss therefore grows by this much, times the
# share of such estimators in the ensemble. A judgement.
_JAGGEDNESS = 0.06
FEWEST_ROWS = 30  # in a group that is checked; the usual rule of thumb for a mean
_FAINT_QUANTILE = 0.75  # the faintest quarter of the survey is "faint"
_BLANKED_ROWS = 1024  # few, since the teacher is slow on rows with gaps
_LEVELS = np.linspace(0.05, 0.95, 19)


def check_student(
    model: Model, unlabeled: Photometry, labeled: Photometry, executor: Executor
) -> dict[str, StudentCheck]:
    """Compare a model's student with its ensemble, in each group that has enough galaxies."""
    both = Photometry.concatenate([unlabeled, labeled])
    complete_first = np.argsort(both.gaps.any(axis=1), kind="stable")
    samples = {
        "unlabeled": unlabeled[~np.any(unlabeled.gaps, axis=1)],
        "labeled": labeled[~np.any(labeled.gaps, axis=1)],
        "missing_bands": both[complete_first[:_BLANKED_ROWS]],
    }
    names = [name for name, sample in samples.items() if len(sample) >= FEWEST_ROWS]
    by_sample = executor.map(_check_sample, (model, samples), names, "Checking the student")
    return {group: check for checks in by_sample for group, check in checks.items()}


def _check_sample(
    shared: tuple[Model, dict[str, Photometry]], name: str
) -> dict[str, StudentCheck]:
    """Check one sample as a whole and, if it is the unlabeled one, two groups within it."""
    model, samples = shared
    photometry = samples[name]
    # The teacher must not fill a blanked band from the very galaxy that it was blanked in.
    teacher = replace(model, student=None, features=model.features.without_donors(photometry))
    truth = teacher.predict(photometry)
    if name == "missing_bands":
        blanked = with_random_gaps(photometry, np.random.default_rng(0))
        teacher_pdf = teacher.predict(blanked)["pdf"]
        student_pdf = model.predict(blanked)["pdf"]
        # What a gap itself says about the redshift is part of the truth.
        rows, marked = teacher.features.marked_as(teacher.features.transform(photometry), blanked)
        if len(rows):
            truth["pdf"][rows] = teacher.density.pdf(marked)
    else:
        teacher_pdf = truth["pdf"]
        student_pdf = model.predict(photometry)["pdf"]

    groups = {name: np.ones(len(photometry), bool)}
    if name == "unlabeled":
        magnitude = np.nan_to_num(truth["magnitude"], nan=np.inf)
        groups["faint"] = magnitude >= np.quantile(magnitude, _FAINT_QUANTILE, method="lower")
        groups["uncovered"] = (truth["flag"] & Flag.NOT_COVERED.value) > 0

    members = zip(model.density.members, model.density.shares, strict=True)
    slack = _JAGGEDNESS * sum(share for member, share in members if member.name != "mdn")
    checks = {}
    for group, rows in groups.items():
        if rows.sum() >= FEWEST_ROWS:
            tolerance = _Tolerance(_TOLERANCES[group].loss + slack, _TOLERANCES[group].ks)
            checks[group] = _compare(
                student_pdf[rows], teacher_pdf[rows], truth["pdf"][rows], model.z, tolerance
            )
    return checks


def _compare(
    student: np.ndarray,
    teacher: np.ndarray,
    truth: np.ndarray,
    z: np.ndarray,
    tolerance: _Tolerance,
) -> StudentCheck:
    """Score the student's and the teacher's (n, m) densities against the true ones."""

    def loss(pdf: np.ndarray) -> float:
        return float(grid.product_integral(pdf, pdf - 2 * truth, z).mean())

    def ks_distance(pdf: np.ndarray) -> float:
        quantiles = grid.quantiles(pdf, z, _LEVELS).T
        share_below = grid.cumulative_at(truth, z, quantiles).mean(axis=1)
        return float(np.abs(share_below - _LEVELS).max())

    excess_loss = 1 - loss(student) / loss(teacher)  # losses are negative
    excess_ks = ks_distance(student) - ks_distance(teacher)
    passes = excess_loss <= tolerance.loss and excess_ks <= tolerance.ks
    return {"rows": len(truth), "excess_loss": excess_loss, "ks": excess_ks, "passes": passes}
