"""The verbs themselves: options are checked first, then the engine or the stores do the work.

The report is imported only by the verbs that write one, so that the others start sooner.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from cdesb_dask.api.options import COLUMN_OPTIONS, FIT_OPTIONS, JOB_OPTIONS, Options
from cdesb_dask.engine.cluster import current_client
from cdesb_dask.engine.job import JobOptions
from cdesb_dask.engine.verbs import Engine, FitRequest
from cdesb_dask.errors import InputError
from cdesb_dask.io.columns import ColumnOptions
from cdesb_dask.io.manifest import is_complete
from cdesb_dask.io.tables import Source
from cdesb_dask.settings import FitSettings
from cdesb_dask.simulator import Z_MAX

_STORE_OPTIONS = [name for name in JOB_OPTIONS if name != "storage"]
_DEMO_LABELED, _DEMO_UNLABELED = 8_000, 40_000


def run(labeled: Source, unlabeled: Source, out: Path, **given: Any) -> None:
    from cdesb_dask.api.reporting import report_run

    options = Options(given, [*COLUMN_OPTIONS, *FIT_OPTIONS, *JOB_OPTIONS, "z_bins"])
    request = _request(labeled, unlabeled, options)
    report = partial(report_run, z_bins=options.z_bins())
    with _engine(options) as engine:
        engine.run(request, out, report)


def ingest(source: Source, out: Path, **given: Any) -> None:
    options = Options(given, [*COLUMN_OPTIONS, *_STORE_OPTIONS])
    with _engine(options) as engine:
        engine.ingest(source, out, options.of(ColumnOptions))


def fit(labeled: Source, unlabeled: Source, out: Path, **given: Any) -> None:
    options = Options(given, [*COLUMN_OPTIONS, *FIT_OPTIONS, *_STORE_OPTIONS])
    request = _request(labeled, unlabeled, options)
    with _engine(options) as engine:
        engine.fit(request, out)


def predict(model: Path, catalog: Source, out: Path, **given: Any) -> None:
    options = Options(given, [*COLUMN_OPTIONS, *JOB_OPTIONS])
    with _engine(options) as engine:
        engine.predict(model, catalog, out, options.of(ColumnOptions))


def assess(result: Path, truth: Source, out: Path, **given: Any) -> None:
    from cdesb_dask.api.reporting import write_report
    from cdesb_dask.engine.assessment import verb

    options = Options(given, ["id", "redshift", "table", "z_bins", "overwrite"])
    request = verb.AssessRequest(result, truth, options.of(ColumnOptions), options.z_bins())
    with _engine(options) as engine:
        verb.assess(engine, request, out, write_report)


def simulate(labeled: int, unlabeled: int, out: Path, **given: Any) -> None:
    options = Options(given, ["seed", "chunk_rows", "overwrite"])
    with _engine(options) as engine:
        engine.simulate(labeled, unlabeled, options.of(FitSettings).seed, out)


def demo(out: Path, **given: Any) -> None:
    """Run on simulated catalogues, which are kept in `out`/simulated."""
    catalogs = out / "simulated"
    if given.get("overwrite") or not is_complete(catalogs):
        drawing = {name: given.get(name) for name in ("seed", "overwrite")}
        if is_complete(out) and not given.get("overwrite"):
            raise InputError(f"{out} exists already. Choose another --out, or pass --overwrite.")
        simulate(_DEMO_LABELED, _DEMO_UNLABELED, catalogs, **drawing)
    run(catalogs / "labeled.zarr", catalogs / "unlabeled.zarr", out, z_max=Z_MAX, **given)


def _request(labeled: Source, unlabeled: Source, options: Options) -> FitRequest:
    columns = options.of(ColumnOptions), options.unlabeled_columns()
    return FitRequest(labeled, unlabeled, *columns, options.of(FitSettings))


@contextmanager
def _engine(options: Options) -> Iterator[Engine]:
    job = options.of(JobOptions)
    with current_client() as client:
        yield Engine(client, job)
