"""The tables that the commands print when they have finished."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table

from cdesb_dask.cli.console import out

if TYPE_CHECKING:
    from cdesb_dask.record import EstimatorRecord, TrainingRecord


def print_fit(record: "TrainingRecord") -> None:
    """Show the tuned values and risks of a fit; a star marks what the model uses."""
    weights = record["weights"]
    if weights["candidates"]:
        rows = [
            (_starred(name, weights["chosen"]), _risk(tuned), _tuned(tuned))
            for name, tuned in weights["candidates"].items()
        ]
        _print_table(("Weights", "Validation risk", "Tuned values"), *rows)
    densities = []
    for name, tuned in record["estimators"].items():
        share = f"{record['stack'][name]:.2f}" if name in record["stack"] else ""
        recalibrated = "recalibrated" if record["recalibrated"] and not share else ""
        densities.append(
            (_starred(name, record["chosen"]), _risk(tuned), share, _tuned(tuned) or recalibrated)
        )
    _print_table(("Density", "Test risk", "Share", "Tuned values"), *densities)


def print_flags(result: Mapping[str, Any]) -> None:
    out.print(f"{result['n_rows']:,} galaxies: {_counts(result['flags'])}")


def print_bins(nz: Any, described: Mapping[str, Any]) -> None:
    """Show the bins of an N(z) dataset, and the galaxies that are in none."""
    means = (nz["nz"] * nz["z"]).integrate("z").values
    realized_means = (nz["realizations"] * nz["z"]).integrate("z").values  # (realizations, bins)
    errors = realized_means.std(axis=0, ddof=1)
    if "bin_label" in nz:
        heading, spans = described["settings"]["bin_column"], list(map(str, nz["bin_label"].values))
    else:
        edges = zip(nz["z_low"].values, nz["z_high"].values, strict=True)
        heading, spans = "Edges", [f"{low:g} to {high:g}" for low, high in edges]
    rows = zip(spans, nz["count"].values, means, errors, strict=True)
    cells = [
        (str(number), span, f"{count:,}", f"{mean:.4f} ± {error:.4f}")
        for number, (span, count, mean, error) in enumerate(rows)
    ]
    _print_table(("Bin", heading, "Galaxies", "Mean redshift"), *cells)
    out.print(f"In no bin: {_counts(described['left_out']) or 'none'}")


def print_scores(summary: Mapping[str, Any]) -> None:
    scores = (
        f"{summary['match']['scored']:,}",
        f"{summary['cde_loss']:.3f} ± {summary['cde_loss_se']:.3f}",
        f"{summary['pit_ks']:.4f}",
        f"{summary['nmad']:.4f}",
        f"{summary['outliers']:.2%}",
    )
    _print_table(("Galaxies", "CDE loss", "PIT KS", "NMAD", "Outliers"), scores)


def print_paths(*paths: Path) -> None:
    for path in paths:
        out.print(f"Wrote {path}")


def print_description(described: Mapping[str, Any], indent: str = "") -> None:
    for name, value in described.items():
        if isinstance(value, dict) and any(isinstance(part, dict) for part in value.values()):
            out.print(f"{indent}{name}:")
            print_description(value, indent + "  ")
        elif name in ("reading", "notes"):
            for line in value:
                out.print(f"{indent}{line}")
        elif value is not None:
            out.print(f"{indent}{name}: {_text(value)}")


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if n)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{k}={_text(v)}" for k, v in value.items() if v is not None) or "none"
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _print_table(headers: Sequence[str], *rows: Sequence[str]) -> None:
    if not out.is_terminal:  # for a log file: no rules, and one line a row however long
        widths = [max(map(len, column)) for column in zip(headers, *rows, strict=True)]
        for row in (headers, *rows):
            out.print("  ".join(map(str.ljust, row, widths)).rstrip())
        return
    table = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for column in table.columns[:-1]:
        column.no_wrap = True
    for row in rows:
        table.add_row(*row)
    out.print(table, soft_wrap=False)


def _starred(name: str, chosen: str) -> str:
    return f"{name} *" if name == chosen else name


def _risk(tuned: "EstimatorRecord") -> str:
    return f"{tuned['risk']:.3f} ± {tuned['risk_se']:.3f}"


def _tuned(tuned: "EstimatorRecord") -> str:
    """List the parameters that were searched, and the steps that early stopping chose."""
    shown = [name for name in tuned.get("params", {}) if name in (*tuned["curves"], "n_steps")]
    return ", ".join(f"{name}={_text(tuned['params'][name])}" for name in shown)
