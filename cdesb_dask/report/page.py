"""`report.html`: one page that needs no other file, no script and no network."""

import base64
import logging
from dataclasses import dataclass
from pathlib import Path

import jinja2

from cdesb_dask.numerics.executor import SERIAL, Executor
from cdesb_dask.report.summary import bin_names, binned_by, figure_names, finding_plots, has_gap
from cdesb_dask.stores.output import check_replaceable, replacing
from cdesb_dask.verdict import wording
from cdesb_dask.verdict.summary import Summary, is_weighted, magnitude_name

log = logging.getLogger("cdesb")

_GENERATOR = b'<meta name="generator" content="cdesb-dask">'  # by which a report is known
_HEAD_BYTES = 1024

# The sources of N(z)'s error whose stored names do not serve as headings.
_SOURCE_HEADINGS = {
    "labeled": "labeled sample",
    "weights": "β̂",
    "sample_variance": "sample variance",
    "catalog": "catalogue size",
    "beyond_grid": "beyond the grid",
}


@dataclass(frozen=True)
class _Picture:
    """A figure as a data: address, and whether it is wider than a column."""

    address: str
    is_wide: bool


def write_page(path: Path, summary: Summary, overwrite: bool) -> Path:
    """Write the report at `path`, or in it if that is a folder, and return the page's path."""
    page = path / "report.html" if path.is_dir() else path
    check_replaceable(page, overwrite or _is_report(page), ())
    text = render_page(summary, SERIAL)
    with replacing(page) as partial:
        partial.write_text(text, encoding="utf-8")
    return page


def render_verdict(summary: Summary, description: str) -> str:
    """Return the verdict as a piece of HTML for a notebook, under a description of the model."""
    return _template("notebook.html").render(verdict=summary["verdict"], description=description)


def render_page(summary: Summary, executor: Executor) -> str:
    return _template("report.html").render(
        summary,
        is_run=summary["kind"] == "run",
        is_weighted=is_weighted(summary),
        magnitude=magnitude_name(summary),
        binned_by=binned_by(summary),
        bin_names=bin_names(summary),
        error_sources=_error_sources(summary),
        finding_plots=finding_plots(summary),
        has_gap=has_gap,
        pictures=_pictures(summary, executor),
        span=wording.span,
    )


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(percent=wording.percent, number=wording.number, p=wording.p_value)
    return environment.get_template(name)


def _is_report(page: Path) -> bool:
    if not page.is_file():
        return False
    with page.open("rb") as file:
        return _GENERATOR in file.read(_HEAD_BYTES)


def _error_sources(summary: Summary) -> list[str]:
    """Return headings for the sources that the summary has, which depend on its release."""
    if summary["kind"] != "run":
        return []
    sources = summary["nz"]["whole"]["error_shares"]
    return [_SOURCE_HEADINGS.get(source, source) for source in sources]


def _pictures(summary: Summary, executor: Executor) -> dict[str, _Picture]:
    names = figure_names(summary)
    pictures = {}
    drawn = executor.map(_picture, summary, names, "Drawing the report")
    for name, picture in zip(names, drawn, strict=True):
        if isinstance(picture, _Picture):
            pictures[name] = picture
        else:
            log.warning("The report leaves out the figure '%s': %s", name, picture)
    return pictures


def _picture(summary: Summary, name: str) -> _Picture | str:
    """Return a figure, or else the error in drawing it, which must not fail a finished run."""
    from cdesb_dask.report.figures import draw_svg  # only those who draw wait for Matplotlib

    try:
        svg, is_wide = draw_svg(summary, name)
    except Exception as error:
        return repr(error)
    return _Picture(f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", is_wide)
