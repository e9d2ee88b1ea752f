"""The commands: each hands its arguments to the API, and prints what came of them."""

import gc
import importlib
import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from cdesb_dask.cli import tables
from cdesb_dask.cli.console import on_terminal, progress_bars
from cdesb_dask.cli.console import out as console
from cdesb_dask.cli.options import with_options
from cdesb_dask.cluster.choice import is_alone, working_alone
from cdesb_dask.cluster.processes import start_worker_server
from cdesb_dask.errors import InputError
from cdesb_dask.options import groups
from cdesb_dask.options.groups import ClusterOptions, PluginOptions
from cdesb_dask.options.parsing import declarations, parsed
from cdesb_dask.options.settings import ClusterSettings
from cdesb_dask.version import __version__

if TYPE_CHECKING:
    from cdesb_dask.verdict.summary import Summary

# Files of less than this are predicted in this process, sooner than a worker could start.
_SMALL_BYTES = 1_000_000


class _PlainGroup(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.rich_markup_mode = None  # boxes would add half to the time that --help takes
        super().format_help(ctx, formatter)


app = typer.Typer(
    cls=_PlainGroup,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich" if on_terminal() else None,
)

Labeled = Annotated[str, typer.Argument(help="Galaxies with redshifts: a file, folder or glob.")]
Unlabeled = Annotated[str, typer.Argument(help="Galaxies without: a file, folder or glob.")]
Files = Annotated[list[str], typer.Argument(help="Files, folders or globs of one catalogue.")]
Model = Annotated[Path, typer.Argument(help="A model saved by fit or run.")]
Result = Annotated[Path, typer.Argument(metavar="PZ.zarr", help="A result of run or predict.")]
Out = Annotated[Path, typer.Option("--out", help="Where to write.")]


def _print_version(asked: bool) -> None:
    if asked:
        console.print(f"cdesb-dask {__version__}")
        raise typer.Exit


@app.callback()
def cdesb(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Photometric redshift densities that stay right when the training galaxies are brighter."""


@app.command()
@with_options(groups.DemoOptions, ClusterOptions)
def demo(out: Out = Path("demo"), **options: Any) -> None:
    """Run the whole job on simulated galaxies."""
    with _verbs(options) as verbs:
        verbs.demo(out, **options)
    _print_run(out)


@app.command()
@with_options(groups.RunOptions, PluginOptions, ClusterOptions)
def run(labeled: Labeled, unlabeled: Unlabeled, out: Out, **options: Any) -> None:
    """Fit a model, predict every unlabeled galaxy, and write a report."""
    with _verbs(options) as verbs:
        verbs.write_run(labeled, unlabeled, out, **options)
    _print_run(out)


@app.command()
@with_options(groups.IngestOptions, ClusterOptions)
def ingest(files: Files, out: Out, **options: Any) -> None:
    """Copy a catalogue into a Zarr store, to be read quickly many times."""
    with _verbs(options) as verbs:
        verbs.ingest(files, out, **options)
    tables.print_paths(out)


@app.command()
@with_options(groups.FitOptions, PluginOptions, ClusterOptions)
def fit(labeled: Labeled, unlabeled: Unlabeled, out: Out, **options: Any) -> None:
    """Fit and save a model for galaxies like the unlabeled ones."""
    with _verbs(options) as verbs:
        verbs.fit(labeled, unlabeled, out, **options)
    _print_fit(out)
    tables.print_paths(out)
    _print_verdict(out)


@app.command()
@with_options(groups.PredictOptions, PluginOptions, ClusterOptions)
def predict(model: Model, catalog: Files, out: Out, **options: Any) -> None:
    """Write a density for every row of a catalogue."""
    sizes = (path.stat().st_size if path.is_file() else math.inf for path in map(Path, catalog))
    is_small = sum(sizes) < _SMALL_BYTES and "chunk_rows" not in options
    with _verbs(options, is_small, will_fit=False) as verbs:
        verbs.write_densities(model, catalog, out, **options)
    tables.print_flags(_details(out))
    tables.print_paths(out)


@app.command()
@with_options(groups.NzOptions, PluginOptions, ClusterOptions)
def nz(model: Model, result: Result, out: Out, **options: Any) -> None:
    """Estimate N(z) in tomographic bins, with realisations of its error."""
    with _verbs(options) as verbs:
        dataset = verbs.nz(model, result, out, **options)
        tables.print_bins(dataset, _info(out))
    tables.print_paths(out)


@app.command()
@with_options(groups.AssessOptions, ClusterOptions)
def assess(
    result: Result,
    truth: Annotated[str, typer.Argument(help="Ids and redshifts: a file, folder or glob.")],
    out: Out,
    **options: Any,
) -> None:
    """Score a result against known redshifts, and write a report."""
    with _verbs(options) as verbs:
        verbs.assess(result, truth, out, **options)
    tables.print_scores(_summary(out))
    _print_report(out)


@app.command()
@with_options(groups.OverwriteOptions)
def export(
    result: Result,
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT",
            help="The format: qp, parquet, fits, netcdf or hats for a result, and qp, sacc, "
            "cosmosis or txpipe for an N(z).",
        ),
    ],
    out: Out,
    content: Annotated[
        str | None,
        typer.Option(
            help="What to write: pdf, quantiles, mixture or summaries of a result, and nz, "
            "realizations or bins of an N(z)."
        ),
    ] = None,
    quantiles: Annotated[int, typer.Option(help="The number of quantiles to write.")] = 32,
    add: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="Columns to compute from each density: z_draw (a random draw), limits such as "
            "z_lo95,z_hi95, and odds (the probability near the peak) or odds=HALF_WIDTH.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of z_draw.")] = 0,
    sample: Annotated[
        str | None,
        typer.Option(metavar="source|lens", help="What the galaxies of an N(z) are used as."),
    ] = None,
    tracer: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The name before each bin's number, for sacc and cosmosis. The default is "
            "source_ or lens_. Firecrown expects src or lens.",
        ),
    ] = None,
    combine_bins: Annotated[
        bool, typer.Option("--combine-bins", help="Write the N(z) of all bins together, as one.")
    ] = False,
    **options: Any,
) -> None:
    """Write a result or an N(z) in the format of another tool."""
    from cdesb_dask.api import stores

    with progress_bars():
        stores.export(
            result,
            out,
            to=to,
            content=content,
            quantiles=quantiles,
            add=add,
            seed=seed,
            sample=sample,
            tracer=tracer,
            combine_bins=combine_bins,
            **options,
        )
    tables.print_paths(out)


@app.command()
@with_options(groups.SimulateOptions, ClusterOptions)
def simulate(
    out: Out,
    labeled: Annotated[int, typer.Option(help="The number of galaxies with redshifts.")] = 10_000,
    unlabeled: Annotated[int, typer.Option(help="The number of galaxies without.")] = 50_000,
    **options: Any,
) -> None:
    """Draw ugriz galaxies, of which the labeled ones are brighter."""
    with _verbs(options) as verbs:
        verbs.simulate(labeled, unlabeled, out, **options)
    tables.print_paths(*(out / name for name in _info(out)["contents"]))


@app.command()
@with_options(groups.ColumnOptions)
def info(
    path: Annotated[str, typer.Argument(help="A catalogue, a model or a result.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    **options: Any,
) -> None:
    """Describe a catalogue, a model or a result."""
    described = _info(path, **options)
    if as_json:
        console.print(json.dumps(described, indent=1))
    elif "estimators" in described:
        shown = "kind", "status", "format_version", "features", "settings", "inputs", "notes"
        tables.print_description({name: described[name] for name in shown})
        _print_fit(Path(path))
    else:
        tables.print_description(described)


@contextmanager
def _verbs(
    options: dict[str, Any], is_small: bool = False, will_fit: bool = True
) -> Iterator[ModuleType]:
    """Start the chosen cluster and the progress bars, and yield the module `api.verbs`.

    The cluster and plugin options are removed from `options`, since the verbs do not take them.
    """
    cluster_options = {name: options.pop(name, None) for name in declarations(ClusterOptions)}
    choice = ClusterSettings(**parsed(ClusterOptions, cluster_options))
    alone = is_alone(choice, is_small)
    if not (alone or choice.scheduler or choice.cluster):
        start_worker_server(will_fit)  # now, so that its imports overlap with those below
    with _without_garbage_collection():
        from cdesb_dask.api import verbs

        if not alone:
            from cdesb_dask.cluster.clients import chosen_cluster

    if plugin := options.pop("plugin", None):
        _import_plugin(plugin)
    with working_alone() if alone else chosen_cluster(choice), progress_bars():
        yield verbs


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Imports make no garbage, but set off collections that slow the start and the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_plugin(plugin: str) -> None:
    import cloudpickle

    if plugin.endswith(".py"):
        folder = Path(plugin).parent
        name = Path(plugin).stem
    else:
        folder = Path()
        name = plugin
    sys.path.append(os.fspath(folder.resolve()))
    try:
        # By value, so that the workers need not find the module themselves.
        cloudpickle.register_pickle_by_value(importlib.import_module(name))
    except ImportError as error:
        raise InputError(f"Cannot import the --plugin {plugin}: {error}.") from None


def _info(path: str | Path, **options: Any) -> dict[str, Any]:
    from cdesb_dask.api import stores

    return stores.info(path, **options)


def _details(store: Path) -> dict[str, Any]:
    """Return what a job has just recorded of a store, without checking all its files again."""
    from cdesb_dask.stores.manifest import find_manifest

    manifest = find_manifest(store)
    return manifest.details if manifest else {}


def _summary(folder: Path) -> "Summary":
    from cdesb_dask.report.summary import load_summary

    return load_summary(folder)


def _print_fit(model: Path) -> None:
    from cdesb_dask.stores.models import load_record

    tables.print_fit(load_record(model))


def _print_run(folder: Path) -> None:
    _print_fit(folder / "model")
    tables.print_flags(_details(folder / "pz.zarr"))
    _print_report(folder)


def _print_report(folder: Path) -> None:
    from cdesb_dask.stores.manifest import find_manifest

    if manifest := find_manifest(folder):  # the job has just checked its files
        tables.print_paths(*(folder / name for name in manifest.entries))
    _print_verdict(folder)


def _print_verdict(folder: Path) -> None:
    verdict = _summary(folder)["verdict"]
    console.print(verdict["headline"], style="bold")
    if "next_step" in verdict:  # a finished run of an earlier release has none
        console.print(f"{verdict['limits']}\nNext: {verdict['next_step']}")
