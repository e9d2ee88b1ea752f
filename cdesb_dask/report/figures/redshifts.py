"""Figures of the redshifts themselves: single densities, modes against the truth, and N(z)."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from cdesb_dask.diagnostics.accuracy import OUTLIER_ERROR
from cdesb_dask.numerics.grid import cumulative
from cdesb_dask.report.figures import style
from cdesb_dask.report.figures.style import BLUE, COLUMN, GREY, INK, PAGE, PALE, Layout, floats
from cdesb_dask.report.summary import bin_names
from cdesb_dask.verdict.summary import ExamplePlot, Summary, magnitude_name

_SPECTROSCOPIC_BINS = 50
_MOST_BINS = 11
_VISIBLE_DENSITY = 0.003  # of a curve's peak; about a line's width


def examples(summary: Summary) -> Figure:
    z = floats(summary["nz"]["z"])
    galaxies = summary["plots"]["examples"]
    n_columns = min(len(galaxies), 4)
    layout = Layout(PAGE, 0.9, left=0.22, top=0.42, down=0.45)
    figure, axes = layout.panels(len(galaxies), n_columns)
    # Templates can widen the grid far beyond the labeled galaxies, which would crowd them aside.
    z_limits = z[0], min(z[-1], 1.1 * max(_highest_redshift(z, galaxy) for galaxy in galaxies))
    for ax, galaxy in zip(axes, galaxies, strict=True):
        ax.plot(z, floats(galaxy["pdf"]), color=BLUE, label="estimated density")
        ax.axvline(galaxy["redshift"], color=INK, linestyle="--", lw=0.9, label="true redshift")
        title = f"row {galaxy['row']:,}"
        if galaxy["magnitude"] is not None:
            title = f"{style.user_text(magnitude_name(summary))} = {galaxy['magnitude']:.3g}"
        ax.set(title=title, xlim=z_limits, ylim=(0, None), yticks=[])
    _label_outer(axes, n_columns, "p(z)")
    style.legend_above(figure, axes[0])
    return figure


def comparison(summary: Summary) -> Figure:
    edges = floats(summary["plots"]["comparison"]["edges"])
    mass = floats(summary["plots"]["comparison"]["mass"])
    share = 100 * mass.T / (mass.sum() or 1)
    top = share.max() or 1
    figure, (ax,) = Layout(COLUMN, 2.3, left=0.5, right=0.7, top=0.1).panels()
    scale = LogNorm(max(top / 1000, share[share > 0].min(initial=top / 10)), top)
    cells = np.ma.masked_equal(share, 0)
    image = ax.pcolormesh(edges, edges, cells, norm=scale, cmap="viridis_r", rasterized=True)
    filled = np.flatnonzero(mass.any(axis=0) | mass.any(axis=1))
    ends = edges[[0, filled[-1] + 1 if len(filled) else -1]]
    ax.plot(ends, ends, color=GREY, linewidth=0.6)
    for sign in (-1, 1):
        ax.plot(ends, ends + sign * OUTLIER_ERROR * (1 + ends), "--", color=GREY, linewidth=0.8)
    ax.set(xlim=ends, ylim=ends, xlabel="spectroscopic redshift", ylabel="mode of the density")
    bar = figure.colorbar(image, ax.inset_axes((1.03, 0, 0.04, 1)), label="share of galaxies (%)")
    bar.ax.tick_params(labelsize=7)
    style.label_log(bar.ax.yaxis)
    return figure


def nz(summary: Summary) -> Figure:
    z = floats(summary["nz"]["z"])
    bins = [summary["nz"]["whole"], *summary["nz"]["bins"][:_MOST_BINS]]
    best = []  # only a run has the doubly robust estimate
    if summary["kind"] == "run":
        best = [sample["best"] for sample in (summary["nz"]["whole"], *summary["nz"]["bins"])]
    n_columns = 2 if len(bins) in (2, 4) else 3
    layout = Layout(PAGE, 1.2, left=0.48, top=0.42, across=0.38, down=0.6)
    figure, axes = layout.panels(len(bins), n_columns)
    # On the grid itself, the few spectra of a bin would be mostly noise.
    nodes = np.unique(np.linspace(0, len(z) - 1, _SPECTROSCOPIC_BINS + 1).round().astype(int))
    spectra = "spectroscopic redshifts, weighted by β̂" if best else "true redshifts"
    titles = bin_names(summary)
    for number, (ax, sample) in enumerate(zip(axes, bins, strict=True)):
        below = cumulative(floats([sample["spectroscopic"]["pdf"]]), z)[0, nodes]
        heights = np.nan_to_num(np.diff(below) / np.diff(z[nodes]))
        ax.stairs(heights, z[nodes], fill=True, color=PALE, label=spectra)
        stacked = floats(sample["stacked"]["pdf"])
        if best:
            ax.plot(z, stacked, ":", color=INK, lw=0.8, label="stacked densities")
            ax.fill_between(z, *floats(best[number]["band"]), color=BLUE, alpha=0.35, linewidth=0)
            ax.plot(z, floats(best[number]["pdf"]), color=BLUE, lw=0.7, label="best, with 68% band")
        elif len(stacked):
            ax.plot(z, stacked, color=BLUE, label="stacked densities")
        ax.set(title=titles[number], xlim=(z[0], z[-1]), ylim=(0, None))
    _label_outer(axes, n_columns, "N(z)")
    style.legend_above(figure, axes[0])
    return figure


def _highest_redshift(z: np.ndarray, galaxy: ExamplePlot) -> float:
    """Return the true redshift, or the highest at which the density shows, if that is higher."""
    pdf = floats(galaxy["pdf"])
    return z[pdf > _VISIBLE_DENSITY * pdf.max()].max(initial=galaxy["redshift"])


def _label_outer(axes: list[Axes], n_columns: int, y_label: str) -> None:
    for ax in axes[::n_columns]:
        ax.set_ylabel(y_label)
    for ax in axes[-n_columns:]:
        ax.set_xlabel("redshift")
