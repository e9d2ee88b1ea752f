"""The last stage of `run` and `assess`: `summary.json` and `report.html`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cdesb_dask.api.arguments import as_summary
from cdesb_dask.numerics.executor import Executor
from cdesb_dask.report.page import render_page
from cdesb_dask.report.summary import figure_names, save_summary
from cdesb_dask.stores.manifest import write_text
from cdesb_dask.verdict.statement import with_verdict
from cdesb_dask.verdict.summary import Evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cdesb_dask.api.photoz import PhotoZ


def figures(folder: "str | Path | PhotoZ | Mapping[str, Any]") -> dict[str, "Figure"]:
    """Draw the figures of a report, to look at or to save for a paper.

    Parameters
    ----------
    folder : str, Path, PhotoZ or dict
        The output folder of `run`, `fit` or `assess`, of which only `summary.json` is read. Or
        else a fitted `PhotoZ`, or the summary that `assess` returned.

    Returns
    -------
    dict of str to matplotlib.figure.Figure
        The figures by name, each 3.5 or 7.2 inches wide. Any report can have "qq", "coverage",
        "by_weight", "by_magnitude", "comparison", "examples" and "nz". A run adds "shift",
        "weights", "risks", "tuning", "inputs" and "bootstrap", and "depth", "zero_points",
        "templates", "second", "doubtful" and "failed" for its corrections. A figure with nothing
        to show is left out.

    Raises
    ------
    InputError
        If the folder holds no report.

    Examples
    --------
    >>> import cdesb_dask
    >>> cdesb_dask.figures("demo")["nz"].savefig("nz.pdf")  # doctest: +SKIP
    """
    from cdesb_dask.report.figures import draw

    summary = as_summary(folder)
    return {name: draw(summary, name) for name in figure_names(summary)}


def write_report(folder: Path, evidence: Evidence, executor: Executor) -> None:
    """Reach the verdict on the evidence, and write `summary.json` and `report.html`."""
    summary = with_verdict(evidence)
    save_summary(folder, summary)
    write_text(folder / "report.html", render_page(summary, executor))
