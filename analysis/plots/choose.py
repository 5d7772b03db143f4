"""Which figures suit which variable."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from thetasweep.analysis.datasets import is_passage, is_path, precision_of, stop_names
from thetasweep.analysis.plots.data.subset import NAMED, Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.maps import maps
from thetasweep.analysis.plots.drawing.networks import Network
from thetasweep.analysis.plots.drawing.plot import Plot, axis_label, passage_name
from thetasweep.analysis.plots.space import stills
from thetasweep.analysis.statistics import estimate
from thetasweep.analysis.style import PALETTE
from thetasweep.analysis.survival import mean_passage_time, survival_curve
from thetasweep.analysis.waves import wave_speeds

_INTERVALS = "Means over realisations, with 95% confidence intervals."
_LOWER_BOUNDS = "An open triangle is a lower bound: the longest run ended before its passage."
_MOST_PATHS = 3  # in a panel

Summarise = Callable[[Subset], tuple[xr.Dataset, str]]  # gives a table, and a note on it


def figures_of(subset: Subset) -> Iterator[Plot]:
    if is_passage(subset.dataset, subset.name):
        return _passage(subset)
    if is_path(subset.dataset, subset.name):
        return _steps(subset)
    if subset.name == "firings" and "reaction" in subset.data.dims:
        return _firings(subset)
    if "precise" in subset.dataset.data_vars and subset.name != "precise":
        return _precision(subset)
    special = {
        "wave_speed": _wave_speed,
        "histogram": _histogram,
        "occupancy": _occupancy,
        "end_reason": _end_reason,
    }
    return special.get(str(subset.name), _quantity)(subset)


def _quantity(subset: Subset) -> Iterator[Plot]:
    """Any number, drawn against space, else time, else a dimension of its own, else the sweep."""
    if subset.data.dtype.kind not in "biuf":
        return
    sizes = subset.data.sizes
    known = (*subset.sweep, "realisation", *NAMED)
    own = [dim for dim in sizes if dim not in known and sizes[dim] > 1]
    if subset.space:
        yield from stills(subset)
    elif own:
        x = "time" if "time" in own else own[-1]
        yield _spread_along(subset, x, subset.hue())
        usual = subset.name == "counts" and "species" not in subset.full_sizes
        if "realisation" in sizes and (usual or subset.chosen is not None):
            yield _paths(subset, x)
    else:
        yield against_sweep(subset)


def _precision(subset: Subset) -> Iterator[Plot]:
    """The statistic that a run made precise, from all realisations; or how many those were."""
    precision, precise = precision_of(subset.dataset), subset.dataset["precise"]
    where = f" at {int(precise.sum()):,} of {precise.size:,} points" * (precise.size > 1)
    verdict = f"It was reached{where}." if where or precise else "It was not reached."
    verdict = f"The aim was {precision or 'a precision'}. {verdict}"
    if subset.name == "sample_size" or not precision:
        if subset.swept:
            yield replace(against_sweep(subset), note=verdict)
        return
    table = estimate(subset.data, precision.statistic).compute()
    # A value that is unknown, and left out, would bias the statistic.
    table = table.where(np.isfinite(table["value"]) & (table["n"] == subset.dataset["sample_size"]))
    label, lost = f"{precision.statistic} of {precision.observable}", table["value"].isnull()
    if subset.swept:
        note = "With 95% confidence intervals." * (_sweep_axis(subset) != "sample")
        estimates = replace(subset, dataset=table, name="value")
        drawn = against_sweep(estimates, lambda few: (few.dataset, note), label)
    else:
        value, low, high = (table[name].item() for name in ("value", "low", "high"))
        note = f"The {label} is {value:.5g} (95% interval {low:.5g} to {high:.5g})." * (not lost)
        drawn = _distribution(subset.fitted([]), precision.observable)
    if lost.any():
        note += f" There is no {precision.statistic} where values are censored or missing."
    yield replace(drawn, note=f"{note} {verdict}".strip())


def _firings(subset: Subset) -> Iterator[Plot]:
    yield from _quantity(subset)
    if subset.data.sizes.get("time", 0) > 2:
        lapses = subset.data["time"].diff("time")
        rates = (subset.data.diff("time") / lapses).rename("firings in unit time")
        of_rates = replace(subset, dataset=rates.to_dataset(), name=rates.name)
        drawn = _spread_along(of_rates, "time", subset.hue())
        yield replace(drawn, note=f"In the interval up to each time. {drawn.note}", suffix="-rate")


def _spread(subset: Subset) -> tuple[xr.Dataset, str]:
    """The mean, with one standard deviation either side where that is known."""
    data = subset.data
    if "realisation" in data.dims:
        mean, sd = estimate(data)["value"], estimate(data, "sd")["value"]
    elif subset.name == "count_mean" and "count_variance" in subset.dataset:
        mean, sd = data, subset.dataset["count_variance"] ** 0.5
    else:
        return xr.Dataset({"value": data}), ""
    table = xr.Dataset({"value": mean, "low": subset.floored(mean - sd), "high": mean + sd})
    return table, "Mean ± one standard deviation over realisations."


def _spread_along(subset: Subset, x: Hashable, hue: Hashable | None) -> Plot:
    subset = subset.fitted([x], hue)
    table, note = _spread(subset)
    return Plot(panels.lines(table, x, hue, axis_label(subset)), subset, note)


def _paths(subset: Subset, x: Hashable) -> Plot:
    note = "Single realisations." if subset.chosen is None else f"Realisation {subset.chosen}."
    few = _few_paths(subset).fitted([x], hue := subset.hue())
    figure = panels.lines(xr.Dataset({"value": few.data}), x, hue, axis_label(few))
    return Plot(figure, few, note, "-paths")


def _few_paths(subset: Subset) -> Subset:
    if subset.chosen is None:
        return subset.at_most("realisation", _MOST_PATHS)
    return replace(subset, dataset=subset.dataset.sel(realisation=[subset.chosen]))


def _steps(subset: Subset) -> Iterator[Plot]:
    """Paths that have a step at every event."""
    subset = _few_paths(subset).fitted(["step"], whole=True)
    figure, grid = panels.panels(subset.data, ["realisation", "step"])
    legend, is_full = {}, False
    for axes, place in grid:
        for index, number in enumerate(subset.data["realisation"].values):
            path = subset.dataset.isel({**place, "realisation": index})
            taken = np.isfinite(path["path_time"].values)
            is_full |= bool(taken.all())
            times, counts = path["path_time"].values[taken], path["path_counts"].values[taken]
            lines = axes.plot(times, counts, color=PALETTE[index], ds="steps-post", lw=0.9)
            legend[f"realisation {number}"] = lines[0]
        axes.set(xlabel="time", ylabel="copies")
        axes.locator_params("y", integer=True)
    panels.add_legend(figure, legend)
    note = "Every event, up to the last." + " A path that filled its steps ends early." * is_full
    yield Plot(figure, subset, note)


def _sweep_axis(subset: Subset) -> str | None:
    """The dimension to draw along: the samples, else the longest one, and Θ last of all."""
    sizes = subset.data.sizes
    return max(subset.swept, key=lambda d: (d == "sample", d != "theta", sizes[d]), default=None)


def _mean(subset: Subset) -> tuple[xr.Dataset, str]:
    if "realisation" in subset.data.dims:
        return estimate(subset.data), _INTERVALS
    return _spread(subset)


def _fitted_to_sweep(subset: Subset) -> Subset:
    x = _sweep_axis(subset)
    return subset.fitted([x], subset.hue(besides=x), 2 if x == "sample" else 12)


def against_sweep(subset: Subset, summarise: Summarise = _mean, ylabel: str = "") -> Plot:
    x, ylabel = _sweep_axis(subset), ylabel or axis_label(subset)
    if x is None:
        return _distribution(subset.fitted([]), ylabel)
    subset, hue = _fitted_to_sweep(subset), subset.hue(besides=x)
    table, note = summarise(subset)
    if x == "sample":
        known = table["value"].where(~table["lower_bound"]) if "lower_bound" in table else None
        if summarise in (_mean, _mean_passage):  # no interval is drawn
            note = "One dot for each sample: its mean over realisations."
        if known is not None and (hidden := int(table["lower_bound"].sum())):
            note += f" {hidden:,} have no dot, since their runs ended before the passage."
        figure = panels.scatters(table["value"] if known is None else known, hue, ylabel)
        return Plot(figure, subset, note)
    figure = panels.lines(table, x, hue, ylabel, bars=True)
    is_cost = subset.name in ("events", "cpu_time", "sample_size")
    if is_cost and panels.covers_decades(table["value"].values):
        for axes in figure.axes:
            axes.set_yscale("log")
    return Plot(figure, subset, note)


def _distribution(subset: Subset, label: str = "") -> Plot:
    """With nothing swept, show how the realisations differ."""
    figure, grid = panels.panels(subset.data, ["realisation"])
    for axes, place in grid:
        values = np.atleast_1d(subset.data.isel(place).values).astype(float)
        finite, name = values[np.isfinite(values)], panels.literal(label or axis_label(subset))
        if "realisation" not in subset.data.dims:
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
    return Plot(figure, subset)


def _bins(values: np.ndarray) -> np.ndarray:
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    count = int(np.clip(values.size**0.5, 5, 50))
    if np.all(values == np.round(values)) and high < 2**52:
        width = max(1, np.ceil((high - low) / count))
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    margin = 1e-3 * abs(high) if high - low <= 1e-9 * abs(high) else 0
    return np.linspace(low - margin, high + margin, count + 1)


def _wave_speed(subset: Subset) -> Iterator[Plot]:
    speed, speeds, losses = wave_speeds(subset.dataset)
    when = f"Speed from t = {speed.attrs['start']:g} to {speed.attrs['stop']:g}. {losses}".strip()
    drawn = against_sweep(replace(subset, dataset=speed.to_dataset()))
    yield replace(drawn, note=f"{when} {drawn.note}")
    if subset.data.sizes["interval"] > 1:
        subset = replace(subset, dataset=speeds.to_dataset(name=subset.name))
        subset = subset.fitted(["interval"], hue := subset.hue())
        table = estimate(subset.data).drop_vars("time", errors="ignore").rename(interval="time")
        figure = panels.lines(table, "time", hue, axis_label(subset), bars=True)
        yield Plot(figure, subset, f"{_INTERVALS} {losses}".strip(), "-over-time")


def _mean_passage(subset: Subset) -> tuple[xr.Dataset, str]:
    table = mean_passage_time(subset.data, subset.dataset["end_time"])
    notes = [_INTERVALS, _LOWER_BOUNDS][: 1 + bool(table["lower_bound"].any())]
    return table, " ".join([*notes, table.attrs.get("advice", "")]).strip()


def _mean_if_it_came(subset: Subset) -> tuple[xr.Dataset, str]:
    table = estimate(subset.data.where(subset.data < np.inf))
    note = "Means over only those realisations in which the passage came, where any did."
    return table.assign(low=table["low"].clip(min=0)), note


def _how_often_it_came(subset: Subset) -> tuple[xr.Dataset, str]:
    table = estimate((subset.data < np.inf).where(subset.data.notnull()))
    return table, "How often the passage came before the run ended."


def _passage(subset: Subset) -> Iterator[Plot]:
    space, hue = subset.space, subset.hue()
    if space == ["node"]:
        few = subset.fitted(space, whole=True)
    elif len(space) > 1:
        few = subset.middle(space[2:]).fitted(space[:2])
    elif space:
        few = subset.fitted(space, hue)
    else:
        few = subset.fitted([], hue)
        curve = survival_curve(few.data, few.dataset["end_time"])
        label = f"fraction before {passage_name(few)}"
        figure = panels.lines(curve, "time", hue, label, steps="post")
        for axes in figure.axes:
            axes.set_ylim(-0.02, 1.02)
        yield Plot(figure, few, "Survival curves, with 95% confidence intervals.")
        if not subset.swept:
            return
        few = _fitted_to_sweep(subset)
    table, label, suffix = _mean_passage(few)[0], axis_label(few), "" if space else "-mean"
    if table["never"].any() or (space == ["node"] and table["lower_bound"].any()):
        # If the passage may never come, there is no mean time: show how often and when it came.
        yield replace(_of_passages(few, _mean_if_it_came, f"{label}, if it came"), suffix=suffix)
        reached = _of_passages(few, _how_often_it_came, "fraction of realisations")
        yield replace(reached, suffix="-reached")
    else:
        yield replace(_of_passages(few, _mean_passage, label), suffix=suffix)


def _of_passages(subset: Subset, summarise: Summarise, label: str) -> Plot:
    """Against space, or else against the sweep."""
    if not (space := subset.space):
        return against_sweep(subset, summarise, label)
    table, note = summarise(subset)
    if space != ["node"] and len(space) == 1:
        return Plot(panels.lines(table, space[0], subset.hue(), label), subset, note)
    known = table["value"]
    if "lower_bound" in table:
        known, note = known.where(~table["lower_bound"]), "Mean over realisations."
    if space == ["node"]:
        network = Network(subset.dataset)
        return Plot(network.maps(known, label).figure, subset, f"{note} {network.note}")
    note += " Grey: a wall, or the runs ended too soon to tell."
    return Plot(maps(known, space[0], space[1], label).figure, subset, note)


def _fractions(subset: Subset, bins: list[str]) -> xr.DataArray:
    """The share of each bin, without the empty ones at either end."""
    data = subset.data.sum("realisation") if "realisation" in subset.data.dims else subset.data
    data = data / data.sum(bins).where(lambda total: total > 0)
    for dim in bins:
        used = np.flatnonzero((data > 0).any([d for d in data.dims if d != dim]).values)
        if used.size:
            data = data.isel({dim: slice(max(0, used[0] - 1), used[-1] + 2)})
    return data


def _histogram(subset: Subset) -> Iterator[Plot]:
    hue = subset.hue()
    subset = subset.middle(subset.space).snapshots("histogram_time")
    subset = subset.fitted(["copies"], hue, whole=True)
    table = xr.Dataset({"value": _fractions(subset, ["copies"])})
    figure = panels.lines(table, "copies", hue, "fraction of realisations", steps="mid")
    top = int(subset.data["copies"][-1])
    yield Plot(figure, subset, f"The bin at {top} holds every count from there up.")


def _occupancy(subset: Subset) -> Iterator[Plot]:
    bins = [str(d) for d in subset.data.dims if d not in (*subset.sweep, "realisation")]
    hue = subset.hue() if len(bins) == 1 else None
    subset = subset.fitted(bins, hue, whole=True)
    shares = _fractions(subset, bins)
    if len(bins) == 1:
        table = xr.Dataset({"value": shares})
        figure = panels.lines(table, bins[0], hue, "fraction of the time", steps="mid")
    else:
        figure = maps(shares, bins[0], bins[1], "fraction of the time").figure
    yield Plot(figure, subset, "Added over realisations. The last bin holds all higher counts.")


def _end_reason(subset: Subset) -> Iterator[Plot]:
    x = _sweep_axis(subset)
    pooled = ["realisation"]
    if x == "sample":  # a row may have only one realisation
        pooled, x = ["realisation", "sample"], subset.hue(besides=x)
    subset = subset.at_most(x, 12).fitted([dim for dim in (x, *pooled[1:]) if dim])
    reasons = ["time", "max_events", *stop_names(subset.dataset)]
    ended = (subset.data == xr.DataArray(reasons, {"reason": reasons})).sum(pooled)
    ended = ended.isel(reason=(ended > 0).any([d for d in ended.dims if d != "reason"]).values)
    if ended.size:
        shares = ended / ended.sum("reason").where(lambda total: total > 0)
        figure = panels.shares(shares, x, "reason", "fraction of realisations")
        yield Plot(figure, subset, "What ended each realisation.")
