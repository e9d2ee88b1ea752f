"""Groups of options as the code uses them: parsed, with defaults, and checked against each other.

`groups.py` says what each field means, and declares its default.
"""

import math
from dataclasses import dataclass
from typing import Literal

from cdesb_dask.errors import InputError
from cdesb_dask.options import groups
from cdesb_dask.options.parsing import DECLARED, Settings


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    """The settings of a fit. None leaves a choice to the recipe."""

    group = groups.TrainingOptions

    seed: int = DECLARED
    preset: Literal["paper"] | None = DECLARED
    estimators: tuple[str, ...] | None = DECLARED
    no_distill: bool = DECLARED
    bootstrap: int = DECLARED
    where: str | None = DECLARED
    unlabeled_where: str | None = DECLARED
    second_redshift: str | None = DECLARED
    secure: str | None = DECLARED
    failed: str | None = DECLARED
    no_match_depth: bool = DECLARED
    no_match_zero_points: bool = DECLARED
    filters: tuple[str, ...] | None = DECLARED
    no_templates: bool = DECLARED
    z_min: float = DECLARED
    z_max: float | None = DECLARED
    z_points: int = DECLARED
    weights: tuple[str, ...] | None = DECLARED
    weight_column: str | None = DECLARED
    no_shift: bool = DECLARED
    threshold: float | None = DECLARED
    tune_rows: int | Literal["all"] | None = DECLARED

    def __post_init__(self) -> None:
        z_max = self.z_min + 1 if self.z_max is None else self.z_max
        if not 0 < z_max - self.z_min < math.inf:
            raise InputError("--z-min and --z-max must be finite, with --z-max the larger.")
        if self.filters and (self.no_templates or self.preset):
            raise InputError(
                "--filters are for the templates, which --no-templates and --preset paper do not "
                "use. Leave one of them out."
            )
        sources_of_weights = [self.no_shift, self.weights, self.weight_column]
        if sum(map(bool, sources_of_weights)) > 1:
            raise InputError("Give only one of --no-shift, --weights and --weight-column.")
        if self.threshold and (self.no_shift or self.weight_column):
            raise InputError(
                "--threshold selects by estimated weights: leave out --no-shift and "
                "--weight-column."
            )


@dataclass(frozen=True, kw_only=True)
class OutputSettings(Settings):
    """How a store is written."""

    group = groups.ResultOptions

    overwrite: bool = DECLARED
    chunk_rows: int | None = DECLARED
    storage: Literal["full", "compact", "mixture", "summaries"] = DECLARED


@dataclass(frozen=True, kw_only=True)
class NzSettings(Settings):
    """The settings of an estimate of N(z)."""

    group = groups.TomographyOptions

    z_bins: tuple[float, ...] | None = DECLARED
    bin_by: Literal["mean", "probability"] = DECLARED
    bin_column: str | None = DECLARED
    galaxy_weight: str | None = DECLARED
    realizations: int = DECLARED

    def __post_init__(self) -> None:
        if self.bin_column and (self.z_bins or self.bin_by != "mean"):
            raise InputError("--bin-column gives the bins: leave out --z-bins and --bin-by.")


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Settings):
    """Where the command line sends its work."""

    group = groups.ClusterOptions

    workers: int | None = DECLARED
    scheduler: str | None = DECLARED
    cluster: str | None = DECLARED

    def __post_init__(self) -> None:
        if self.scheduler and (self.cluster or self.workers):
            raise InputError(
                "--scheduler joins a running cluster: leave out --cluster and --workers."
            )
