"""Reading and writing `summary.json`, and which figures a summary has something to show in."""

import json
import re
from pathlib import Path
from typing import cast

from cdesb_dask.errors import InputError
from cdesb_dask.record import FindingPlot, TuningCurve
from cdesb_dask.stores.manifest import write_text
from cdesb_dask.verdict.summary import RunSummary, Summary, is_weighted, label_findings
from cdesb_dask.verdict.thresholds import SMALLEST_GAP
from cdesb_dask.verdict.wording import span

_FILE = "summary.json"
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.,\deEnul\s]+\]")
# The findings that have a figure, each with a part of its plot that the figure cannot do without.
_DRAWN_TOPICS = {
    "depth": "survey",
    "zero_points": "colours",
    "templates": "galaxies",
    "second": "magnitude",
    "doubtful": "magnitude",
    "failed": "success",
}


def save_summary(folder: Path, summary: Summary) -> None:
    """Write strict JSON, indented except that each list of numbers takes one line."""
    text = json.dumps(summary, indent=1, allow_nan=False)
    write_text(folder / _FILE, _LIST_OF_NUMBERS.sub(lambda match: "".join(match[0].split()), text))


def load_summary(folder: Path) -> Summary:
    try:
        summary = json.loads((folder / _FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        summary = None
    if not isinstance(summary, dict) or "verdict" not in summary:
        raise InputError(f"{folder} holds no report. Give the --out folder of run or assess.")
    return cast(Summary, summary)


def finding_plots(summary: Summary) -> dict[str, FindingPlot]:
    """Return, by topic, the numbers of those findings on the training set that have any."""
    findings = label_findings(summary)
    return {finding["topic"]: finding["plot"] for finding in findings if finding["plot"]}


def has_gap(reach: FindingPlot) -> bool:
    """Whether the spectra miss more of the survey than the noise of that estimate."""
    return reach["share"] > 0 or reach["beyond_grid"] > SMALLEST_GAP


def binned_by(summary: Summary) -> str:
    """Return the name of the quantity that put the galaxies in tomographic bins."""
    settings = summary["nz"]["settings"] if summary["kind"] == "run" else {}
    if settings.get("bin_by") == "probability":
        return "likeliest z"
    return settings.get("bin_column") or "z_mean"


def bin_names(summary: Summary) -> list[str]:
    """Return a name for the whole sample, and then for each tomographic bin."""
    quantity = binned_by(summary)
    names = ["whole sample"]
    for described in summary["nz"]["bins"]:
        label = described.get("label")
        edges = described["low"], described["high"]
        names.append(span(*edges, quantity) if label is None else f"{quantity} = {label}")
    return names


def tuning_curves(summary: RunSummary) -> list[tuple[str, str, TuningCurve]]:
    """Return the estimator, the parameter and the curve of each search among several values."""
    candidates = summary["weights"]["candidates"]
    weight_estimators = {f"{name} (β̂)": tuned for name, tuned in candidates.items()}
    return [
        (name, parameter, curve)
        for name, tuned in (weight_estimators | summary["estimators"]).items()
        for parameter, curve in tuned.get("curves", {}).items()
        if len(curve["values"]) > 1
    ]


def figure_names(summary: Summary) -> list[str]:
    """Return the names of the figures for which the summary has something to show."""
    plots = finding_plots(summary)
    names = [topic for topic, part in _DRAWN_TOPICS.items() if plots.get(topic, {}).get(part)]
    if summary["kind"] == "run":
        names += ["shift", "risks"]
        if is_weighted(summary):
            names.append("weights")
        if tuning_curves(summary):
            names.append("tuning")
        if summary.get("input_importance"):
            names.append("inputs")
        if summary["bootstrap"]:
            names.append("bootstrap")
    if len(summary["diagnostics"]["by_weight"]) > 1:
        names.append("by_weight")
    if len(summary["diagnostics"]["by_magnitude"]) > 1:
        names.append("by_magnitude")
    return [*names, "qq", "coverage", "comparison", "examples", "nz"]
