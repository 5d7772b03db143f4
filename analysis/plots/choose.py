"""Which figures suit which variable."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from thetasweep.analysis.datasets import is_passage, is_path, stop_names
from thetasweep.analysis.plots.data.subset import NAMED, Excerpt
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.maps import maps
from thetasweep.analysis.plots.drawing.networks import Network
from thetasweep.analysis.plots.drawing.plot import Drawn, axis_label, passage_name
from thetasweep.analysis.plots.paths import steps
from thetasweep.analysis.plots.space import stills
from thetasweep.analysis.statistics import estimate
from thetasweep.analysis.survival import mean_passage_time, survival_curve
from thetasweep.analysis.waves import wave_speeds

_INTERVALS = "Means over realisations, with 95% confidence intervals."
_LOWER_BOUNDS = "An open triangle is a lower bound: the longest run ended before its passage."

Summarise = Callable[[Excerpt], tuple[xr.Dataset, str]]  # gives a table, and a note on it


def figures_of(excerpt: Excerpt) -> Iterator[Drawn]:
    if is_passage(excerpt.dataset, excerpt.name):
        return _passage(excerpt)
    if is_path(excerpt.dataset, excerpt.name):
        return steps(excerpt)
    if excerpt.name == "firings" and "reaction" in excerpt.data.dims:
        return _firings(excerpt)
    special = {
        "wave_speed": _wave_speed,
        "histogram": _histogram,
        "occupancy": _occupancy,
        "end_reason": _end_reason,
    }
    return special.get(str(excerpt.name), _quantity)(excerpt)


def _quantity(excerpt: Excerpt) -> Iterator[Drawn]:
    """Any number, drawn against space, else time, else a dimension of its own, else the sweep."""
    if excerpt.data.dtype.kind not in "biuf":
        return
    sizes = excerpt.data.sizes
    known = (*excerpt.sweep, "realisation", *NAMED)
    own = [dim for dim in sizes if dim not in known and sizes[dim] > 1]
    if excerpt.space:
        yield from stills(excerpt)
    elif own:
        x = "time" if "time" in own else own[-1]
        yield _spread_along(excerpt, x, excerpt.hue())
        usual = excerpt.name == "counts" and "species" not in excerpt.full_sizes
        if "realisation" in sizes and (usual or excerpt.chosen is not None):
            yield _paths(excerpt, x)
    else:
        yield _against_sweep(excerpt)


def _firings(excerpt: Excerpt) -> Iterator[Drawn]:
    yield from _quantity(excerpt)
    if excerpt.data.sizes.get("time", 0) > 2:
        lapses = excerpt.data["time"].diff("time")
        rates = (excerpt.data.diff("time") / lapses).rename("firings in unit time")
        drawn = _spread_along(
            replace(excerpt, dataset=rates.to_dataset(), name=rates.name), "time", excerpt.hue()
        )
        yield replace(drawn, note=f"In the interval up to each time. {drawn.note}", suffix="-rate")


def _spread(excerpt: Excerpt) -> tuple[xr.Dataset, str]:
    """The mean, with one standard deviation either side where that is known."""
    data = excerpt.data
    if "realisation" in data.dims:
        mean, sd = estimate(data)["value"], estimate(data, "sd")["value"]
    elif excerpt.name == "count_mean" and "count_variance" in excerpt.dataset:
        mean, sd = data, excerpt.dataset["count_variance"] ** 0.5
    else:
        return xr.Dataset({"value": data}), ""
    table = xr.Dataset({"value": mean, "low": excerpt.floored(mean - sd), "high": mean + sd})
    return table, "Mean ± one standard deviation over realisations."


def _spread_along(excerpt: Excerpt, x: Hashable, hue: Hashable | None) -> Drawn:
    excerpt = excerpt.fitted([x], hue)
    table, note = _spread(excerpt)
    return Drawn(panels.lines(table, x, hue, axis_label(excerpt)), excerpt, note)


def _paths(excerpt: Excerpt, x: Hashable) -> Drawn:
    few, note = excerpt.at_most("realisation", 3), "Single realisations."
    if excerpt.chosen is not None:
        few = replace(excerpt, dataset=excerpt.dataset.sel(realisation=[excerpt.chosen]))
        note = f"Realisation {excerpt.chosen}."
    few = few.fitted([x], hue := excerpt.hue())
    figure = panels.lines(xr.Dataset({"value": few.data}), x, hue, axis_label(few))
    return Drawn(figure, few, note, "-paths")


def _sweep_axis(excerpt: Excerpt) -> str | None:
    """The dimension to draw along: the samples, else the longest one, and Θ last of all."""
    sizes = excerpt.data.sizes
    return max(excerpt.swept, key=lambda d: (d == "sample", d != "theta", sizes[d]), default=None)


def _mean(excerpt: Excerpt) -> tuple[xr.Dataset, str]:
    if "realisation" in excerpt.data.dims:
        return estimate(excerpt.data), _INTERVALS
    return _spread(excerpt)


def _fitted_to_sweep(excerpt: Excerpt) -> Excerpt:
    x = _sweep_axis(excerpt)
    return excerpt.fitted([x], excerpt.hue(besides=x), 2 if x == "sample" else 12)


def _against_sweep(excerpt: Excerpt, summarise: Summarise = _mean, ylabel: str = "") -> Drawn:
    x, ylabel = _sweep_axis(excerpt), ylabel or axis_label(excerpt)
    if x is None:
        return _distribution(excerpt.fitted([]))
    excerpt, hue = _fitted_to_sweep(excerpt), excerpt.hue(besides=x)
    table, note = summarise(excerpt)
    if x == "sample":
        known = table["value"].where(~table["lower_bound"]) if "lower_bound" in table else None
        if summarise in (_mean, _mean_passage):  # no interval is drawn
            note = "One dot for each sample: its mean over realisations."
        if known is not None and (hidden := int(table["lower_bound"].sum())):
            note += f" {hidden:,} have no dot, since their runs ended before the passage."
        figure = panels.scatters(table["value"] if known is None else known, hue, ylabel)
        return Drawn(figure, excerpt, note)
    figure = panels.lines(table, x, hue, ylabel, bars=True)
    if excerpt.name in ("events", "cpu_time") and panels.spans_decades(table["value"].values):
        for axes in figure.axes:
            axes.set_yscale("log")
    return Drawn(figure, excerpt, note)


def _distribution(excerpt: Excerpt) -> Drawn:
    """With nothing swept, show how the realisations differ."""
    figure, grid = panels.panels(excerpt.data, ["realisation"])
    for axes, place in grid:
        values = np.atleast_1d(excerpt.data.isel(place).values).astype(float)
        finite, name = values[np.isfinite(values)], panels.literal(axis_label(excerpt))
        if "realisation" not in excerpt.data.dims:
            axes.bar_label(axes.barh([""] * finite.size, finite, 0.3), fmt=" {:.4g}")
            axes.set(xlabel=name, ylim=(-1, 1))
            continue
        axes.hist(finite, _bins(finite).tolist(), edgecolor="white", linewidth=0.5)
        axes.locator_params("y", integer=True)
        axes.locator_params("x", integer=bool((finite % 1 == 0).all()))
        if finite.size and finite.min() == finite.max():
            axes.margins(x=5)
            axes.set_xticks(finite[:1])
        if infinite := int(np.isinf(values).sum()):
            name += f" ({infinite:,} are infinite)"
        axes.set(xlabel=name, ylabel="realisations")
    return Drawn(figure, excerpt)


def _bins(values: np.ndarray) -> np.ndarray:
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    count = int(np.clip(values.size**0.5, 5, 50))
    if np.all(values == np.round(values)) and high < 2**52:
        width = max(1, np.ceil((high - low) / count))
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    margin = 1e-3 * abs(high) if high - low <= 1e-9 * abs(high) else 0
    return np.linspace(low - margin, high + margin, count + 1)


def _wave_speed(excerpt: Excerpt) -> Iterator[Drawn]:
    speed, speeds, losses = wave_speeds(excerpt.dataset)
    span = f"Speed from t = {speed.attrs['start']:g} to {speed.attrs['stop']:g}. {losses}".strip()
    drawn = _against_sweep(replace(excerpt, dataset=speed.to_dataset()))
    yield replace(drawn, note=f"{span} {drawn.note}")
    if excerpt.data.sizes["interval"] > 1:
        excerpt = replace(excerpt, dataset=speeds.to_dataset(name=excerpt.name))
        excerpt = excerpt.fitted(["interval"], hue := excerpt.hue())
        table = estimate(excerpt.data).drop_vars("time", errors="ignore").rename(interval="time")
        figure = panels.lines(table, "time", hue, axis_label(excerpt), bars=True)
        yield Drawn(figure, excerpt, f"{_INTERVALS} {losses}".strip(), "-over-time")


def _mean_passage(excerpt: Excerpt) -> tuple[xr.Dataset, str]:
    table = mean_passage_time(excerpt.data, excerpt.dataset["end_time"])
    return table, f"{_INTERVALS} {_LOWER_BOUNDS}" if table["lower_bound"].any() else _INTERVALS


def _mean_if_it_came(excerpt: Excerpt) -> tuple[xr.Dataset, str]:
    table = estimate(excerpt.data.where(excerpt.data < np.inf))
    note = "Means over only those realisations in which the passage came, where any did."
    return table.assign(low=table["low"].clip(min=0)), note


def _how_often_it_came(excerpt: Excerpt) -> tuple[xr.Dataset, str]:
    table = estimate((excerpt.data < np.inf).where(excerpt.data.notnull()))
    return table, "How often the passage came before the run ended."


def _passage(excerpt: Excerpt) -> Iterator[Drawn]:
    space, hue = excerpt.space, excerpt.hue()
    if space == ["node"]:
        few = excerpt.fitted(space, whole=True)
    elif len(space) > 1:
        few = excerpt.middle(space[2:]).fitted(space[:2])
    elif space:
        few = excerpt.fitted(space, hue)
    else:
        few = excerpt.fitted([], hue)
        curve = survival_curve(few.data, few.dataset["end_time"])
        label = f"fraction before {passage_name(few)}"
        figure = panels.lines(curve, "time", hue, label, steps="post")
        for axes in figure.axes:
            axes.set_ylim(-0.02, 1.02)
        yield Drawn(figure, few, "Survival curves, with 95% confidence intervals.")
        if not excerpt.swept:
            return
        few = _fitted_to_sweep(excerpt)
    table, label, suffix = _mean_passage(few)[0], axis_label(few), "" if space else "-mean"
    if table["never"].any() or (space == ["node"] and table["lower_bound"].any()):
        # An outbreak that dies out leaves no mean time, so say how often and when it came.
        yield replace(_of_passages(few, _mean_if_it_came, f"{label}, if it came"), suffix=suffix)
        reached = _of_passages(few, _how_often_it_came, "fraction of realisations")
        yield replace(reached, suffix="-reached")
    else:
        yield replace(_of_passages(few, _mean_passage, label), suffix=suffix)


def _of_passages(excerpt: Excerpt, summarise: Summarise, label: str) -> Drawn:
    """Against space, or else against the sweep."""
    if not (space := excerpt.space):
        return _against_sweep(excerpt, summarise, label)
    table, note = summarise(excerpt)
    if space != ["node"] and len(space) == 1:
        return Drawn(panels.lines(table, space[0], excerpt.hue(), label), excerpt, note)
    known = table["value"]
    if "lower_bound" in table:
        known, note = known.where(~table["lower_bound"]), "Mean over realisations."
    if space == ["node"]:
        network = Network.of(excerpt.dataset)
        return Drawn(network.maps(known, label).figure, excerpt, f"{note} {network.note}")
    note += " Grey: a wall, or the runs ended too soon to tell."
    return Drawn(maps(known, space[0], space[1], label).figure, excerpt, note)


def _fractions(excerpt: Excerpt, bins: list[str]) -> xr.DataArray:
    """The share of each bin, without the empty ones at either end."""
    data = excerpt.data.sum("realisation") if "realisation" in excerpt.data.dims else excerpt.data
    data = data / data.sum(bins).where(lambda total: total > 0)
    for dim in bins:
        used = np.flatnonzero((data > 0).any([d for d in data.dims if d != dim]).values)
        if used.size:
            data = data.isel({dim: slice(max(0, used[0] - 1), used[-1] + 2)})
    return data


def _histogram(excerpt: Excerpt) -> Iterator[Drawn]:
    hue = excerpt.hue()
    excerpt = excerpt.middle(excerpt.space).snapshots("histogram_time")
    excerpt = excerpt.fitted(["copies"], hue, whole=True)
    table = xr.Dataset({"value": _fractions(excerpt, ["copies"])})
    figure = panels.lines(table, "copies", hue, "fraction of realisations", steps="mid")
    top = int(excerpt.data["copies"][-1])
    yield Drawn(figure, excerpt, f"The bin at {top} holds every count from there up.")


def _occupancy(excerpt: Excerpt) -> Iterator[Drawn]:
    bins = [str(d) for d in excerpt.data.dims if d not in (*excerpt.sweep, "realisation")]
    hue = excerpt.hue() if len(bins) == 1 else None
    excerpt = excerpt.fitted(bins, hue, whole=True)
    shares = _fractions(excerpt, bins)
    if len(bins) == 1:
        table = xr.Dataset({"value": shares})
        figure = panels.lines(table, bins[0], hue, "fraction of the time", steps="mid")
    else:
        figure = maps(shares, bins[0], bins[1], "fraction of the time").figure
    yield Drawn(figure, excerpt, "Added over realisations. The last bin holds all higher counts.")


def _end_reason(excerpt: Excerpt) -> Iterator[Drawn]:
    x = _sweep_axis(excerpt)
    pooled = ["realisation"]
    if x == "sample":  # a row may have only one realisation
        pooled, x = ["realisation", "sample"], excerpt.hue(besides=x)
    excerpt = excerpt.at_most(x, 12).fitted([dim for dim in (x, *pooled[1:]) if dim])
    reasons = ["time", "max_events", *stop_names(excerpt.dataset)]
    tally = (excerpt.data == xr.DataArray(reasons, {"reason": reasons})).sum(pooled)
    tally = tally.isel(reason=(tally > 0).any([d for d in tally.dims if d != "reason"]).values)
    if tally.size:
        shares = tally / tally.sum("reason").where(lambda total: total > 0)
        figure = panels.shares(shares, x, "reason", "fraction of realisations")
        yield Drawn(figure, excerpt, "What ended each realisation.")
