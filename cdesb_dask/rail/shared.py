"""What the RAIL stages share: how ceci starts them, their help, and RAIL's shared options."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import h5py
import numpy as np
from ceci.config import StageConfig, StageParameter
from rail.core.common_params import SHARED_PARAMS, lsst_def_maglims
from rail.core.stage import RailStage

from cdesb_dask.api.photoz import PhotoZ
from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.catalogs.tables import Table
from cdesb_dask.catalogs.tables.part import Batch
from cdesb_dask.catalogs.tables.table import hint
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.job import open_source
from cdesb_dask.numerics.executor import SERIAL
from cdesb_dask.options.columns import NONE
from cdesb_dask.options.docstrings import add_section, parameter_entry, with_keywords
from cdesb_dask.options.parsing import declarations
from cdesb_dask.verdict.opening import in_brief, log_level

Stage = TypeVar("Stage", bound=type[RailStage])

# The shared options that every stage honours.
_CATALOG_OPTIONS = (
    *("bands", "err_bands", "ref_band", "nondetect_val", "nonobserved_val", "mag_limits"),
    *("zmin", "zmax", "nzbins", "redshift_col", "id_col", "object_id_col"),
)
# What RAIL has if neither the user nor a catalogue tag says otherwise. A tag overwrites RAIL's own
# record of these.
_UNSET = {
    "zmin": 0.0,
    "zmax": 3.0,
    "nondetect_val": 99.0,
    "nonobserved_val": -99.0,
    "mag_limits": lsst_def_maglims,
    "id_col": "object_id",
    "object_id_col": "objectId",
}
# What to do instead, for those shared options without effect that have a counterpart here.
_INSTEAD = {
    "dz": "Set the grid with zmin, zmax and nzbins.",
    "err_dict": "Name the errors with err_bands.",
    "band_a_env": "Correct the magnitudes for extinction in an earlier stage.",
    "filter_list": "Name the filter curves with the informer's option filters.",
    "zp_errors": "The informer measures the offsets of the zero points.",
}
log = logging.getLogger("cdesb")


def with_shared_options(inherited: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a stage's base class, and the shared ones that describe a catalogue.

    They refer to RAIL's shared parameters and do not copy them, so their defaults follow a
    catalogue tag that is applied after this import.
    """
    shared = [name for name in inherited if name in SHARED_PARAMS]
    return {**inherited, **dict.fromkeys([*shared, *_CATALOG_OPTIONS], SHARED_PARAMS)}


def our_parameter(group: type, name: str) -> StageParameter:
    """Values stay as they were given, for `PhotoZ` to parse. Only a switch needs its type."""
    option = declarations(group)[name].option
    dtype = bool if option.is_switch else None
    return StageParameter(dtype, option.default, required=False, msg=with_keywords(option.help))


def is_set(config: StageConfig, name: str) -> bool:
    """Tell whether the user or a catalogue tag has changed a shared option."""
    return config[name] != _UNSET[name]


class LaunchedByCeci:
    """Makes a ceci pipeline start a stage through ceci itself.

    By default ceci would run `python -m cdesb_dask STAGE`, which is our own command line.
    """

    @classmethod
    def generate_command(cls, *arguments: Any, **options: Any) -> str:
        command = super().generate_command(*arguments, **options)  # type: ignore[misc]
        return command.replace("-m cdesb_dask ", f"-m ceci {cls.__module__}.", 1)


def documents_config(stage: Stage) -> Stage:
    """Replace the list of options that ceci appends to a stage's docstring with a numpydoc one."""
    if stage.__doc__:
        stage.__doc__ = stage.__doc__.partition("Parameters")[0]
    entries = []
    for name, declared in dict.items(stage.config_options):
        parameter: StageParameter = declared.get(name) if declared is SHARED_PARAMS else declared
        type_name = parameter.dtype.__name__ if parameter.dtype else "as for PhotoZ"
        is_short = isinstance(parameter.default, str | int | float)
        default = f"default={parameter.default!r}" if is_short else "optional"
        entries.append(parameter_entry(name, f"{type_name}, {default}", parameter.msg))
    add_section(stage, "Parameters", entries)
    return stage


def check_options(stage: RailStage) -> None:
    """Refuse options that contradict each other, and warn of shared ones that have no effect."""
    config = stage.config
    warn_of_foreign_options(stage)
    if is_set(config, "mag_limits"):
        if not config.err_bands:
            warn_of_ignored(stage, "mag_limits", "A limit stands in for an error: give err_bands.")
        elif config.mag_limits and not set(config.mag_limits) & set(config.bands):
            warn_of_ignored(stage, "mag_limits", "Its keys must be among the bands.")
    if is_set(config, "nonobserved_val") and not markers(config)["not_observed"]:
        warn_of_ignored(stage, "nonobserved_val", "It is the same as nondetect_val.")
    if config.ref_band not in config.bands:
        raise InputError(
            f"ref_band {config.ref_band!r} is not among the bands. Give one of "
            f"{', '.join(config.bands)}."
        )
    if len(config.err_bands) not in (0, len(config.bands)):
        raise InputError(
            f"There are {len(config.bands)} bands and {len(config.err_bands)} err_bands. Give an "
            "error column for each band, or [] for none."
        )


def warn_of_foreign_options(stage: RailStage) -> None:
    """Warn of the shared options that were given to a stage which does not have them."""
    for name in SHARED_PARAMS:
        if name in stage.config and name not in stage.config_options:
            warn_of_ignored(stage, name, _INSTEAD.get(name, "It has no meaning for this stage."))


def log_verdict(stage: RailStage, model: PhotoZ) -> None:
    """Put the verdict on the model's own catalogue in the stage's log."""
    if verdict := model.verdict_:
        message = f"The model's verdict is '{verdict['level']}'. {in_brief(verdict)}"
        stage.log.log(log_level(verdict), message)


def warn_of_ignored(stage: RailStage, option: str, reason: str) -> None:
    log.warning("%s ignores %s. %s", stage.instance_name, option, reason)


def column_options(config: StageConfig, fitted: Columns | None = None) -> dict[str, Any]:
    """Return RAIL's photometry options as those of `PhotoZ`. `fitted` is as for `markers`."""
    missing = {name: values for name, values in markers(config, fitted).items() if values}
    return {"bands": config.bands, "errors": config.err_bands or "none", **missing}


def markers(config: StageConfig, fitted: Columns | None = None) -> dict[str, list[float]]:
    """Return the values that mean `not_detected` and `not_observed`.

    An option that is not set leaves the markers of the `fitted` catalogue in force. A value with
    two meanings takes the first: that of an option that is set, of the fit, or of RAIL's default.
    """
    options = {"not_detected": "nondetect_val", "not_observed": "nonobserved_val"}
    claims = [(config[name], meaning) for meaning, name in options.items() if is_set(config, name)]
    for meaning, name in options.items():
        if fitted and not is_set(config, name):
            claims += [(value, meaning) for value in getattr(fitted, meaning)]
    claims.append((config.nondetect_val, "not_detected"))  # -99 is understood without being named
    meanings: dict[str, str] = {}
    for value, meaning in claims:
        meanings.setdefault(str(float(value)), meaning)  # as text, since NaN does not equal itself
    return {
        wanted: [float(value) for value, meaning in meanings.items() if meaning == wanted]
        for wanted in options
    }


def named_id(stage: RailStage, tables: Sequence[Table]) -> str | None:
    """Return the column that `id_col` or `object_id_col` is set to, if all the tables have it."""
    config = stage.config
    options = [name for name in ("id_col", "object_id_col") if is_set(config, name)]
    found = (
        config[name] for name in options if all(config[name] in table.columns for table in tables)
    )
    column = next(found, None)
    for name in options:
        if lacking := [table.name for table in tables if config[name] not in table.columns]:
            warn_of_ignored(stage, name, f"There is no column {config[name]!r} in {lacking[0]}.")
        elif config[name] != column:
            warn_of_ignored(stage, name, f"The ids are those of id_col, {column!r}.")
    return column


def open_file(path: str, config: StageConfig, table: str | None = None) -> Table:
    """Open `table` in a catalogue's file, or else `hdf5_groupname` if the file has that group."""
    path = os.path.expandvars(path)
    group = config.hdf5_groupname
    if not table and group and h5py.is_hdf5(path):
        with h5py.File(path) as file:
            table = group if group in file else None
    return open_source(path, table, SERIAL)


def prepared(
    table: Table,
    config: StageConfig,
    bands: Sequence[str] = (),
    errors: Sequence[str] = (),
    fitted: Columns | None = None,
) -> Table:
    """Check that a table has the photometry, and put `mag_limits` beside its non-detections.

    `bands` and `errors` are the table's names for the columns, if they differ from the stage's.
    `fitted` is as for `markers`.
    """
    bands = bands or config.bands
    errors = errors or config.err_bands
    errors = () if tuple(errors) == NONE else errors
    for option, names in (("bands", bands), ("err_bands", errors)):
        require_columns(table, option, names)
    # RAIL's default is one survey's final depth, and says less than the catalogue itself does.
    if not is_set(config, "mag_limits"):
        return table
    limits = {
        (band, error): config.mag_limits[name]
        for name, band, error in zip(config.bands, bands, errors, strict=False)
        if name in config.mag_limits
    }
    return _TableWithLimits(table, limits, markers(config, fitted)["not_detected"])


def require_columns(table: Table, option: str, names: Iterable[str]) -> None:
    for name in names:
        if name not in table.columns:
            raise InputError(
                f"{table.name} has no column {name!r}, which {option} names. "
                + hint(name, table.columns)
            )


class _TableWithLimits(Table):
    """A table whose error columns hold the limiting magnitude beside each non-detection.

    That is where a model looks for the limit. `limits` is keyed by (band column, error column).
    """

    def __init__(
        self, table: Table, limits: dict[tuple[str, str], float], markers: list[float]
    ) -> None:
        vars(self).update(vars(table))
        self._limits = limits
        self._markers = markers

    def batches(
        self, columns: Iterable[str], start: int = 0, stop: int | None = None
    ) -> Iterator[Batch]:
        for batch in super().batches(columns, start, stop):
            for (band, error), limit in self._limits.items():
                if band in batch and error in batch:
                    values = batch[band][:, np.newaxis]
                    is_marker = np.isclose(values, self._markers, atol=0.01, equal_nan=True)
                    batch[error] = np.where(is_marker.any(axis=1), limit, batch[error])
            yield batch
