"""Every option, declared once, and the means of giving groups of them to a command."""

import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from cdesb_dask.cli.console import reporting_errors
from cdesb_dask.errors import InputError

Group = dict[str, Any]


def _group(panel: str, **options: tuple[type, str, str]) -> Group:
    """Make annotations from each option's type, metavar and help."""
    return {
        name: Annotated[
            kind | None,
            typer.Option(
                f"--{name.replace('_', '-')}", metavar=metavar, help=text, rich_help_panel=panel
            ),
        ]
        for name, (kind, metavar, text) in options.items()
    }


def only(group: Group, *names: str) -> Group:
    return {name: group[name] for name in names}


COLUMNS = _group(
    "Columns (usual names need no option)",
    bands=(str, "A,B,…", "Magnitudes or fluxes, blue to red, or one vector column."),
    errors=(str, "A,B,…", "Their errors or inverse variances, or 'none'."),
    reference_band=(str, "BAND", "The band whose magnitude is used beside the colours."),
    features=(str, "A,B,…", "Columns to use as they are, in place of bands."),
    redshift=(str, "NAME", "The spectroscopic redshift."),
    id=(str, "NAME", "The id to carry into the result."),
    keep=(str, "A,B,…", "Other columns to carry into the result."),
    kind=(str, "KIND", "What the bands hold: magnitude or flux."),
    zero_point=(float, "MAG", "The AB magnitude of one unit of flux."),
    not_detected=(str, "X,Y,…", "Values that mark a non-detection."),
    not_observed=(str, "X,Y,…", "Values that mark a band that was not observed."),
    table=(str, "NAME", "The FITS extension or HDF5 group."),
)
SECOND_COLUMNS = _group(
    "Columns (usual names need no option)",
    unlabeled_bands=(str, "A,B,…", "Bands or features, where UNLABELED names them differently."),
    unlabeled_errors=(str, "A,B,…", "Errors, likewise."),
    unlabeled_id=(str, "NAME", "The id, likewise."),
)
FIT = _group(
    "Fit",
    z_min=(float, "Z", "Start of the redshift grid. Default: 0."),
    z_max=(float, "Z", "End of the grid. Default: just beyond the labeled redshifts."),
    z_points=(int, "N", "Nodes of the grid. Default: 301."),
    preset=(str, "paper", "Follow the procedure of Freeman, Izbicki & Lee (2017)."),
    estimators=(str, "A,B,…", "From mdn, local-linear, kernn, nn and series."),
    weights=(str, "A,B,…", "Estimators of the weights: from classifier, ulsif and nearest."),
    weight_column=(str, "NAME", "Your own weights, in LABELED."),
    no_shift=(bool, "", "Set every weight to 1."),
    threshold=(float, "WEIGHT", "Keep the labeled galaxies whose weight reaches this."),
    tune_rows=(str, "N|all", "Unlabeled rows to tune on. Default: 100,000."),
    where=(str, "CUT", "A quality cut on LABELED, such as 'zflag >= 3'."),
    bootstrap=(int, "N", "Refit on N resampled training sets, to measure the noise."),
    seed=(int, "N", "Seed of everything random. Default: 0."),
)
OUTPUT = _group(
    "Output",
    storage=(str, "KIND", "Keep densities in full (the default), compact, or only summaries."),
    chunk_rows=(int, "N", "Rows per task and per file."),
    overwrite=(bool, "", "Replace what cdesb wrote there before."),
)
REPORT = _group(
    "Output", z_bins=(str, "Z,Z,…", "Edges in z_mean of the bins of N(z). Default: quartiles.")
)
TRUTH = _group(
    "Columns (usual names need no option)",
    id=(str, "NAME", "The column of TRUTH that matches the result's ids."),
) | only(COLUMNS, "redshift", "table")
CLUSTER = _group(
    "Cluster",
    workers=(int, "N", "Local workers (default: one per core), or the most that --cluster starts."),
    scheduler=(str, "ADDRESS", "Join a running Dask cluster."),
    cluster=(str, "PROFILE.yaml", "Start a cluster on a batch system."),
)
PLUGIN = _group("Fit", plugin=(str, "MODULE", "A Python module or file with your own estimators."))
_CONFIG = _group(
    "Output", config=(Path, "FILE.toml", "Read options from a file; flags override it.")
)
_ALL = COLUMNS | SECOND_COLUMNS | FIT | OUTPUT | REPORT | CLUSTER | PLUGIN


def with_options(group: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Let a command take these options and --config; it gets those given as `**options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapped(config: Path | None, **arguments: Any) -> None:
            with reporting_errors():
                given = {k: v for k, v in arguments.items() if k not in group or v is not None}
                command(**_read_config(config, group) | given)

        own = list(inspect.signature(command).parameters.values())[:-1]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in (group | _CONFIG).items()
        ]
        wrapped.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        wrapped.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
        return wrapped

    return decorate


def _read_config(path: Path | None, group: Group) -> dict[str, Any]:
    """One file can serve every command: each takes the options that it has."""
    if path is None:
        return {}
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the --config file {path} as TOML: {error}") from None
    options = {name.replace("-", "_"): value for name, value in stored.items()}
    if unknown := options.keys() - _ALL.keys():
        raise InputError(f"{path}: there is no option '{min(unknown)}'. See --help for the names.")
    return {name: value for name, value in options.items() if name in group}
