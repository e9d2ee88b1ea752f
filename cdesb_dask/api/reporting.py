"""The last stage of `run` and `assess`: `summary.json` and `report.html`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cdesb_dask.engine.assessment.run import summarize_run
from cdesb_dask.executor import Executor
from cdesb_dask.io.manifest import write_text
from cdesb_dask.report.page import render_page
from cdesb_dask.report.summary import figure_names, load_summary, plain, save_summary
from cdesb_dask.report.verdict import judge

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(folder: str | Path) -> dict[str, "Figure"]:
    """Draw the figures of the report that `run` or `assess` wrote in a folder, by name."""
    from cdesb_dask.report.figures import draw

    summary = load_summary(Path(folder))
    return {name: draw(summary, name) for name in figure_names(summary)}


def report_run(folder: Path, executor: Executor, z_bins: Sequence[float] | None = None) -> None:
    write_report(folder, summarize_run(folder, z_bins, executor), executor)


def write_report(folder: Path, found: dict[str, Any], executor: Executor) -> None:
    summary = plain(found)
    summary = {"verdict": judge(summary)} | summary
    save_summary(folder, summary)
    write_text(folder / "report.html", render_page(summary, executor))
