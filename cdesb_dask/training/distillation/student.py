"""Train a student, check it, and keep it or else its teacher."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cdesb_dask.density.gaussians import N_GAUSSIANS, draw_mixtures
from cdesb_dask.density.mdn import MixtureNetworks
from cdesb_dask.density.student import Student
from cdesb_dask.model import Model
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.record import StudentCheck, StudentRecord
from cdesb_dask.training.distillation.checks import FEWEST_ROWS, check_student
from cdesb_dask.training.distillation.sample import DistillationSample, distillation_sample
from cdesb_dask.training.distillation.teacher import with_more_networks
from cdesb_dask.training.trainer import Trainer

# These sizes are judgements, between the time of a fit and the tolerances of `checks.py`.
_SMALL = MixtureNetworks(1, n_units=48, n_layers=3, n_components=N_GAUSSIANS, n_steps=4200)
_LONGER = _SMALL.unfitted(n_steps=11_000)
_LARGE = _SMALL.unfitted(n_units=64, n_layers=4, n_steps=16_000)
_BATCHES = 12  # of the distillation sample, for the shortest training; others get twice as many
_SLOW_TEACHER = 16.0  # microseconds a galaxy; a slower teacher gives half as many batches
_CHECKED_ROWS = 4096  # of each catalogue, and at most a quarter of it
_POPULATION_QUANTILES = 2000


@dataclass(frozen=True)
class Distilled:
    """The outcome. `model` has its student, unless that fell short, which a note then says."""

    model: Model
    record: StudentRecord
    notes: list[str]


def distill(
    teacher: Model,
    unlabeled: Photometry,
    labeled: Photometry,
    trainer: Trainer,
    seed: int,
) -> Distilled:
    """Distil a model on the usable rows of both catalogues, which are in random order.

    Each attempt that fails its checks is followed by a more costly one. From the second on, the
    teacher has more networks, which its `trainer` fits. Only the last has a larger student.
    """
    executor = trainer.executor
    members = teacher.density.members
    if not all(type(member).__module__.startswith("cdesb_dask.") for member in members):
        # Whoever adds an estimator wants to see its own densities, and not an imitation.
        return Distilled(teacher, {"used": False, "checks": {}}, [])

    checked_unlabeled, training_unlabeled = _set_aside(unlabeled)
    checked_labeled, training_labeled = _set_aside(labeled)
    if len(checked_unlabeled) < FEWEST_ROWS:
        training_unlabeled = training_labeled  # so few rows cannot stand for a survey

    is_slow = sum(member.cost for member in members) > _SLOW_TEACHER
    n_batches = _BATCHES // 2 if is_slow else _BATCHES

    def sample_of(teacher: Model, n_batches: int) -> DistillationSample:
        return distillation_sample(
            teacher, training_unlabeled, training_labeled, n_batches, seed, executor
        )

    def attempts() -> Iterator[tuple[Model, MixtureNetworks, DistillationSample]]:
        if trainer.imputation_variety:
            # Such a fit is long anyway, and further networks would cost it much.
            yield teacher, _LONGER, sample_of(teacher, 2 * n_batches)
        else:
            yield teacher, _SMALL, sample_of(teacher, n_batches)
        steadier = with_more_networks(teacher, trainer)
        sample = sample_of(steadier, 2 * n_batches)
        yield steadier, _LONGER, sample
        yield steadier, _LARGE, sample

    for_gaps = _SMALL  # densities with gaps are smoother, so this is nearly always enough
    for its_teacher, network, sample in attempts():
        model = _with_student(its_teacher, (network, for_gaps), sample, seed, executor)
        checks = check_student(model, checked_unlabeled, checked_labeled, executor)
        all_pass = all(check["passes"] for check in checks.values())
        if all_pass:
            break
        if "missing_bands" in checks and not checks["missing_bands"]["passes"]:
            for_gaps = _LONGER
    if checks and all_pass:
        return Distilled(model, {"used": True, "checks": checks}, [])
    return Distilled(its_teacher, {"used": False, "checks": checks}, [_rejection_note(checks)])


def _set_aside(photometry: Photometry) -> tuple[Photometry, Photometry]:
    """Return the rows that check the student, and the rows that it may learn from."""
    n_checked = min(len(photometry) // 4, _CHECKED_ROWS)
    return photometry[:n_checked], photometry[n_checked:]


def _with_student(
    teacher: Model,
    designs: tuple[MixtureNetworks, MixtureNetworks],
    sample: DistillationSample,
    seed: int,
    executor: Executor,
) -> Model:
    """Train one network for complete rows and one for rows with gaps, side by side."""

    def untrained(design: MixtureNetworks) -> MixtureNetworks:
        return design.unfitted(seed=seed).set_params(z_=teacher.z)

    # Only estimators other than networks keep the labels' own redshifts, and so their walls.
    seek_walls = not all(isinstance(member, MixtureNetworks) for member in teacher.density.members)
    shared = [untrained(design) for design in designs], sample, seek_walls
    jobs: list[Callable[[], Any]] = [
        partial(executor.map, _train, shared, [False, True], "Distilling"),
        partial(executor.map, _as_gaussians, (teacher.z, seed), [teacher.population]),
    ]
    (complete, incomplete), (population,) = executor.together(jobs)
    return replace(
        teacher,
        student=Student(complete, incomplete, population),
        population=draw_mixtures(population[..., None], teacher.z)[0],
    )


def _train(
    shared: tuple[list[MixtureNetworks], DistillationSample, bool], has_gaps: bool
) -> MixtureNetworks:
    networks, sample, seek_walls = shared
    x = sample.x_with_gaps if has_gaps else sample.x
    quantiles = sample.quantiles_with_gaps if has_gaps else sample.quantiles
    return networks[has_gaps].fit_quantiles(x, quantiles, seek_walls, is_marginal=has_gaps)


def _as_gaussians(shared: tuple[np.ndarray, int], pdf: np.ndarray) -> np.ndarray:
    """Return the (3, k) shares, means and widths of the Gaussians nearest to one (m,) density."""
    from sklearn.mixture import GaussianMixture

    z, seed = shared
    levels = (np.arange(_POPULATION_QUANTILES) + 0.5) / _POPULATION_QUANTILES
    redshifts = grid.quantiles(pdf[None], z, levels).T
    # A density that is linear between nodes is no narrower than a triangle of this variance.
    least_variance = (z[1] - z[0]) ** 2 / 6
    mixture = GaussianMixture(N_GAUSSIANS, reg_covar=least_variance, random_state=seed % 2**32)
    mixture.fit(redshifts)
    widths = np.sqrt(mixture.covariances_.ravel())
    return np.array([mixture.weights_, mixture.means_.ravel(), widths], np.float32)


def _rejection_note(checks: dict[str, StudentCheck]) -> str:
    failures = [
        f"{group.replace('_', ' ')} (loss {check['excess_loss']:+.1%}, KS {check['ks']:.3f})"
        for group, check in checks.items()
        if not check["passes"]
    ]
    cause = f"fell short of it for {', '.join(failures)}" if failures else "could not be checked"
    return f"The full model is kept, which predicts more slowly: a small network {cause}."
