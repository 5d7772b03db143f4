"""Figures of a study with [data], and of slopes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from thetasweep.analysis.likelihoods import log_likelihood
from thetasweep.analysis.plots import choose
from thetasweep.analysis.plots.data.subset import MOST_PANELS, Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.plot import Plot
from thetasweep.analysis.plots.notebook import Picture
from thetasweep.analysis.style import PALETTE, figure_style, literal

DRAWN = ("log_likelihood", "filtered_observation", "effective_particles")
_DROP = 1.92  # half the 95% point of χ² with one degree of freedom
_DEPTH = 25  # below the peak, to which a profile is shown
_MOST_BARS = 30


def figures_of(subset: Subset) -> Iterator[Plot]:
    table = log_likelihood(subset.dataset)
    if subset.name != "log_likelihood":
        yield _best_path(subset, table["value"].fillna(-np.inf))
    elif "sample" in subset.swept or not subset.swept:
        estimates = replace(subset, dataset=table, name="value") if subset.swept else subset
        drawn = choose.against_sweep(estimates, lambda few: (few.dataset, ""), "log-likelihood")
        yield replace(drawn, note=drawn.note if subset.swept else _in_words(table))
    else:
        yield from (_profile(subset, table, dim) for dim in subset.swept)


def _in_words(table: xr.Dataset) -> str:
    value, error = table["value"].item(), table["standard_error"].item()
    return f"The filters together give {value:.2f}" + f" ± {error:.2f}" * bool(error >= 0) + "."


def _profile(subset: Subset, table: xr.Dataset, dim: str) -> Plot:
    if others := [other for other in table.dims if other != dim]:
        best = table["value"].fillna(-np.inf).argmax(others)
        table = table.isel(best).drop_vars(others, errors="ignore")
    table = table.where(np.isfinite(table["value"]))
    figure, top = panels.lines(table, dim, None, "log-likelihood", bars=True), table["value"].max()
    if np.isfinite(top):
        figure.axes[0].axhline(float(top) - _DROP, color="0.4", linestyle="--", linewidth=1)
        lowest = max(float(table["value"].min()), float(top) - _DEPTH)
        figure.axes[0].set_ylim(min(lowest, float(top) - _DROP) - 1, float(top) + 2)
    note = "Values above the dashed line form a 95% interval. Bars show the filters' own error."
    if len(subset.swept) > 1:
        note = f"The profile: at each value, the best over the other keys. {note}"
    return Plot(figure, subset, note, suffix=f"-{dim}" * (len(subset.swept) > 1))


def _best_path(subset: Subset, value: xr.DataArray) -> Plot:
    best = dict(zip(value.dims, np.unravel_index(value.values.argmax(), value.shape), strict=True))
    at_best = replace(subset, dataset=subset.dataset.isel(best), sweep=())
    few = at_best.at_most("column", MOST_PANELS).at_most("realisation", 16).fitted(["time"])
    label = "observation" if subset.name == "filtered_observation" else "effective particles"
    table = few.data.to_dataset(name="value")
    figure = panels.lines(table, "time", None, label)
    note = "A line for each filter"
    if "column" in table.dims:
        note += ": its mean observation, given the data so far. Dots are the data"
        for axes, column in zip(figure.axes, table["observed"].T, strict=True):
            axes.plot(table["time"], column, "o", color="black", markersize=4, zorder=5)
    if subset.swept:
        note += f". At the best point, {panels.title(value, best, 1000)}"  # type: ignore[arg-type]
    return Plot(figure, few, note + ".")


def draw_slopes(slopes: xr.Dataset) -> Figure:
    """With a sweep, each of the first points has a panel. All rank the parameters alike."""
    table = slopes if "parameter" in slopes.dims else slopes.expand_dims("parameter")
    others = [dim for dim in table.dims if dim != "parameter"]
    ranks = np.argsort(-abs(table["value"]).fillna(0).max(others).values, kind="stable")
    table = table.isel(parameter=ranks[:_MOST_BARS][::-1])
    places = panels.places(table["value"], ["parameter"])
    shown, height = places[:MOST_PANELS], 1 + 0.3 * table.sizes["parameter"]
    across = min(len(shown), 3)
    rows = -(-len(shown) // across)
    with figure_style():
        figure = Picture(figsize=(max(7.2, 3.6 * across), rows * height + 0.6))
        for number, place in enumerate(shown, 1):
            axes, part = figure.add_subplot(rows, across, number), table.isel(place)
            value, labels = part["value"].values, list(map(literal, part["parameter"].values))
            errors = np.clip([value - part["low"].values, part["high"].values - value], 0, None)
            colours = np.where(value < 0, PALETTE[1], PALETTE[0])
            axes.barh(labels, value, 0.6, xerr=errors, color=colours, capsize=3)
            axes.axvline(0, color="black", linewidth=0.8)
            axes.set(title=panels.title(table["value"], place), xlabel="slope in ln parameter")
        notes = [f"With {slopes.attrs.get('confidence', 0.95):.0%} confidence intervals."]
        notes += [f"The {_MOST_BARS} steepest."] * (len(ranks) > _MOST_BARS)
        notes += [f"The first {len(shown)} points."] * (len(shown) < len(places))
        heading = f"Sensitivity of the {slopes.attrs.get('statistic', 'statistic')}"
        panels.caption(figure, heading, notes)
    return figure
