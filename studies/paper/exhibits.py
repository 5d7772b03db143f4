"""What one study adds to the report, and the pieces that its figures share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from thetasweep.analysis import theta_colour, theta_label, theta_style
from thetasweep.studies.paper.claims import Claim
from thetasweep.studies.paper.measures import Measure

EXACT = math.inf
GREY = "#777777"  # for theory, and for whatever belongs to no one Θ


@dataclass(frozen=True)
class Exhibit:
    name: str  # such as "Figure S1"
    caption: str
    figure: Figure

    @property
    def stem(self) -> str:
        return self.name.lower().replace(" ", "-")


@dataclass(frozen=True)
class Section:
    title: str
    setting: str  # the model, and what was chosen where the paper is silent
    claims: Sequence[Claim]
    exhibits: Sequence[Exhibit] = ()


def canvas(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    size = (6.4, 4.2) if rows == columns == 1 else (min(4.2 * columns, 10.5), 2.8 * rows + 0.8)
    figure = Figure(figsize=size)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def points(axes: Axes, x: Sequence[float], measures: Sequence[Measure], **look: Any) -> None:
    """Measures with their 95% confidence intervals."""
    look = {"elinewidth": 1.1, "mec": "white", "mew": 0.4, "ms": 7, **look}
    values = np.array([measure.value for measure in measures])
    reach = np.abs(np.transpose([measure.interval() for measure in measures]) - values)
    _, caps, _ = axes.errorbar(x, values, reach, **look).lines
    for cap in caps:
        cap.set(mec=look["color"], mew=1.1)


def theta_axis(axes: Axes, thetas: Sequence[float]) -> None:
    axes.set_xticks(range(len(thetas)), ["exact" if t == EXACT else f"{t:g}" for t in thetas])
    axes.set(xlabel="threshold Θ (copies)", xlim=(-0.5, len(thetas) - 0.5))
    axes.grid(False, axis="x")


def against_theta(axes: Axes, measures: Mapping[float, Measure], bars: bool = False) -> None:
    for position, (theta, measure) in enumerate(measures.items()):
        if bars:
            axes.bar(position, measure.value, 0.65, color=theta_colour(theta), alpha=0.85)
            points(axes, [position], [measure], color=GREY)
        else:
            points(axes, [position], [measure], **theta_style(theta))
    theta_axis(axes, list(measures))


def histograms(axes: Axes, counts: xr.DataArray, thetas: Sequence[float], bins: int = 40) -> None:
    """Distributions side by side, with one binomial standard error on each bar."""
    counts = counts.sel(theta=list(thetas))
    low, high, n = int(counts.min()), int(counts.max()), counts.sizes["realisation"]
    width = math.ceil((high - low + 1) / bins)
    edges = np.arange(low - low % width, high + width + 1, width) - 0.5
    bar = 0.84 * width / len(thetas)
    for rank, theta in enumerate(thetas):
        share = np.histogram(counts.sel(theta=theta), edges)[0] / n
        x = edges[:-1] + 0.08 * width + (rank + 0.5) * bar
        axes.bar(x, share, bar, color=theta_colour(theta), label=theta_label(theta))
        error = np.sqrt(share * (1 - share) / n)
        axes.errorbar(x, share, error, fmt="none", color="#999999", lw=0.9, capsize=0)
    axes.set(xlabel="copies in the site", ylabel="fraction of realisations")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.grid(False, axis="x")
    axes.legend()


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Figure:
    """A table as an image."""
    widths = [max(len(row[i]) for row in (header, *rows)) + 4 for i in range(len(header))]
    figure = Figure(figsize=(0.085 * sum(widths), 0.34 * (len(rows) + 1) + 0.1))
    axes = figure.subplots()
    axes.axis("off")
    cells = axes.table(
        [list(header), *map(list, rows)],
        colWidths=[width / sum(widths) for width in widths],
        cellLoc="center",
        bbox=axes.viewLim,
    )
    cells.auto_set_font_size(False)
    for (row, _), cell in cells.get_celld().items():
        cell.visible_edges = "TB" if row == 0 else "B" if row == len(rows) else ""
        cell.set_text_props(size=10, weight="bold" if row == 0 else "normal")
    return figure
