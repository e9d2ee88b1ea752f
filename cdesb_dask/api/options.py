"""Keyword options, sorted into the settings of the layers that use them."""

import difflib
import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import fields
from itertools import pairwise
from typing import Any, TypeVar

from cdesb_dask.engine.job import JobOptions
from cdesb_dask.errors import InputError
from cdesb_dask.io.columns import ColumnOptions
from cdesb_dask.settings import FitSettings

Settings = TypeVar("Settings", FitSettings, ColumnOptions, JobOptions)

_UNLABELED = "unlabeled_"
_NAME_LISTS = {"bands", "errors", "features", "keep", "estimators", "weights"}
_NUMBER_LISTS = {"not_detected", "not_observed", "z_bins"}
_NUMBERS = {"z_min", "z_max", "threshold", "zero_point"}
_COUNTS = {"z_points", "tune_rows", "bootstrap", "seed", "chunk_rows"}
_SWITCHES = {"no_shift", "overwrite"}

COLUMN_OPTIONS = [field.name for field in fields(ColumnOptions)]
JOB_OPTIONS = [field.name for field in fields(JobOptions)]
FIT_OPTIONS = [field.name for field in fields(FitSettings)] + [
    f"{_UNLABELED}{name}" for name in ("bands", "errors", "id")
]


class Options:
    def __init__(self, given: Mapping[str, Any], allowed: Collection[str]) -> None:
        for name in given:
            if name not in allowed:
                close = difflib.get_close_matches(name, allowed, n=1)
                remedy = f"Did you mean {close[0]}?" if close else f"Use {', '.join(allowed)}."
                raise InputError(f"There is no option '{name}' here. {remedy}")
        self._values = {n: _parsed(n, value) for n, value in given.items() if value is not None}

    def of(self, kind: type[Settings]) -> Settings:
        return kind(
            **{f.name: self._values[f.name] for f in fields(kind) if f.name in self._values}
        )

    def z_bins(self) -> tuple[float, ...] | None:
        edges = self._values.get("z_bins")
        if edges is not None and not (
            len(edges) > 1 and all(0 < high - low < math.inf for low, high in pairwise(edges))
        ):
            raise InputError("--z-bins must be two or more redshifts, in increasing order.")
        return edges

    def unlabeled_columns(self) -> ColumnOptions:
        """The second catalogue's columns follow the first one's, unless they are named."""
        shared = ("id", "keep", "not_detected", "not_observed", "zero_point")
        values = {name: value for name, value in self._values.items() if name in shared}
        for name, value in self._values.items():
            if name.startswith(_UNLABELED):
                values[name.removeprefix(_UNLABELED)] = value
        return ColumnOptions(**values)


def _parsed(option: str, value: Any) -> Any:
    """Accept what a command line, a TOML file or a Python caller would give."""
    name = option.removeprefix(_UNLABELED)
    try:
        if name in _NAME_LISTS | _NUMBER_LISTS:
            items = value.split(",") if isinstance(value, str) else value
            items = [items] if isinstance(items, numbers.Real) else items
            texts = [text for item in items if (text := str(getattr(item, "name", item)).strip())]
            return tuple(map(float, texts)) if name in _NUMBER_LISTS else tuple(texts)
        if name in _COUNTS and (name, value) != ("tune_rows", "all"):
            return int(value) if isinstance(value, str) else {value: int(value)}[int(value)]
        if name in _SWITCHES:
            return {True: True, False: False}[value]
        return float(value) if name in _NUMBERS else str(value)
    except (TypeError, ValueError, KeyError, OverflowError):
        flag = option.replace("_", "-")
        raise InputError(f"--{flag} cannot be {value!r}. See --help for what it takes.") from None
