"""The choices that decide a fit."""

import math
from dataclasses import dataclass
from typing import Literal

from cdesb_dask.errors import InputError

MAX_Z_POINTS = 10_001
PAPER_ROWS = 15_000


@dataclass(frozen=True)
class FitSettings:
    """Each field is the option of the same name; None leaves the choice to the preset."""

    z_min: float = 0.0
    z_max: float | None = None
    z_points: int = 301
    preset: str | None = None
    estimators: tuple[str, ...] | None = None
    weights: tuple[str, ...] | None = None
    weight_column: str | None = None
    no_shift: bool = False
    threshold: float | None = None
    tune_rows: int | Literal["all"] | None = None
    where: str | None = None
    bootstrap: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        z_max = self.z_min + 1 if self.z_max is None else self.z_max
        sized = isinstance(self.tune_rows, int) and self.tune_rows >= 100
        rules = {
            "--z-min and --z-max must be finite, with --z-max the larger": (
                math.isfinite(z_max - self.z_min) and z_max > self.z_min
            ),
            f"--z-points must be from 11 to {MAX_Z_POINTS:,}": 11 <= self.z_points <= MAX_Z_POINTS,
            "--preset must be 'paper', or left out": self.preset in (None, "paper"),
            "--threshold must be 0 or more": self.threshold is None or self.threshold >= 0,
            "--tune-rows must be 100 or more, or 'all'": sized or self.tune_rows in (None, "all"),
            "--bootstrap must be 0, or 2 or more": self.bootstrap == 0 or self.bootstrap >= 2,
            "--seed must be 0 or more": self.seed >= 0,
            "Give only one of --no-shift, --weights and --weight-column": (
                self.no_shift + bool(self.weights) + bool(self.weight_column) <= 1
            ),
            "--threshold selects by estimated weights: leave out --no-shift and --weight-column": (
                not self.threshold or self.estimates_weights
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(f"{rule}.")

    @property
    def is_paper(self) -> bool:
        return self.preset == "paper"

    @property
    def estimates_weights(self) -> bool:
        return not (self.no_shift or self.weight_column)

    @property
    def estimator_names(self) -> tuple[str, ...]:
        usual = ("nn", "kernn", "series") if self.is_paper else ("mdn", "local-linear", "kernn")
        return tuple(dict.fromkeys(self.estimators or usual))

    @property
    def weight_names(self) -> tuple[str, ...]:
        usual = ("nearest",) if self.is_paper else ("classifier", "ulsif", "nearest")
        return tuple(dict.fromkeys(self.weights or usual))

    @property
    def weight_threshold(self) -> float:
        usual = 0.3 if self.is_paper and self.estimates_weights else 0.0
        return usual if self.threshold is None else self.threshold

    @property
    def sample_rows(self) -> int:
        """How many unlabeled rows are held in memory."""
        if isinstance(self.tune_rows, int):
            return self.tune_rows
        return PAPER_ROWS if self.is_paper else 100_000
