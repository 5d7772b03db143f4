"""Figure E3: what each approximation costs in error and gains in time, on the paper's models."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from thetasweep.analysis import mean_wave_speed, theta_colour
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, above, within
from thetasweep.studies.paper.exhibits import EXACT, GREY, Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner, Sweep

FIGURE = "Figure E3"
SETTING = (
    "Past the paper: its rule beside strides, which net but keep the noise, tau-leaping, and "
    "splitting, which moves particles in bulk. The last two use their default epsilon. Birth and "
    "death is measured from t = 2 to 10. The walk is measured at k = 11 to 41, with its counts at "
    "t = 20. The Fisher wave has Ω = 1000, and its births and deaths are netted too. Min is "
    "measured from t = 30 to 60 s, before its oscillation settles."
)


class _Method(NamedTuple):
    name: str
    overrides: Mapping[str, Any]
    thetas: tuple[float, ...]  # the last is the one that is judged
    colour: str
    marker: str
    why_noise_differs: str = ""


_NOISE_REMOVED = "Netting removes the noise of opposing events wherever the counts reach Θ."
# Streams are keyed by Θ but not by method, and the measures must be independent: hence the seeds.
METHODS = {
    "exact": _Method("exact", {}, (EXACT,), theta_colour(EXACT), "o"),
    "drop": _Method("the paper's rule", {}, (0, 10), "#D55E00", "s", _NOISE_REMOVED),
    "keep": _Method("strides", {"run.noise": "keep", "run.seed": 2}, (2, 10), "#0072B2", "D"),
    "tau": _Method("leaping", {"run.method": "tau", "run.seed": 3}, (EXACT,), "#CC79A7", "v"),
    "split": _Method("splitting", {"run.method": "split", "run.seed": 4}, (EXACT,), "#009E73", "^"),
}


_Observable = tuple[str, Callable[[xr.Dataset], xr.DataArray]]  # its name, and its values


class _Model(NamedTuple):
    title: str
    study: str
    sizes: tuple[int, int]  # the realisations, and those of a quick run
    overrides: Mapping[str, Any]
    mean: _Observable
    sd: _Observable
    lattice: bool = True


MODELS = (
    _Model(
        "Birth and death",
        "birth-death",
        (2**17, 2**14),
        {"run.times": {"start": 2, "stop": 10, "step": 1}, "record": {"counts": True}},
        mean=("N", lambda runs: runs["counts"]),
        sd=("N", lambda runs: runs["counts"]),
        lattice=False,
    ),
    _Model(
        "First passage",
        "first-passage",
        (512, 16),
        {
            "run.times": [20],
            "record": {"counts": True, "first_passage": {"species": "N", "levels": [2]}},
        },
        mean=("time to hold two", lambda runs: runs["first_passage"].isel(x=slice(10, 41))),
        sd=("a site's count", lambda runs: runs["counts"].isel(x=slice(10, 41))),
    ),
    _Model(
        "Fisher waves",
        "fisher",
        (128, 4),
        {
            "parameters.capacity": 1000,
            "run.net": "all",
            "run.times": [30, 75],
            "record.moments": False,
            "record.counts": True,
        },
        mean=("wave speed", lambda runs: mean_wave_speed(runs, 30)),
        sd=("a count behind the front", lambda runs: runs["counts"].sel(x=slice(10, 49))),
    ),
    _Model(
        "Min oscillations",
        "min",
        (128, 4),
        {
            "run.times": {"start": 30, "stop": 60, "step": 1},
            "record": {"counts": True, "species": ["ADP", "M"]},
        },
        mean=("MinD on the membrane", lambda runs: runs["counts"].sel(species="M")),
        sd=("MinD:ADP in a site", lambda runs: runs["counts"].sel(species="ADP")),
    ),
)


class _Point(NamedTuple):
    mean: Measure
    sd: Measure
    seconds: Measure  # for one realisation


_Points = dict[tuple[str, float], _Point]  # by method and Θ; mean and sd in per cent above exact
_MARGINS = {"mean": claims.CLOSE_MEAN, "sd": claims.CLOSE_SD}
_FASTER = above(1.1)  # the errors leave out the noise of the machine
_FILLS: dict[str, Any] = {claims.HOLDS: "full", claims.UNDECIDED: "left", claims.DIFFERS: "none"}


def reproduce(runner: Runner) -> Section:
    found = [_measure(runner, model) for model in MODELS]
    return Section("Error against time", SETTING, _claims(found), [_figure(found)])


def _measure(runner: Runner, model: _Model) -> _Points:
    points: _Points = {}
    (_, for_mean), (_, for_sd) = model.mean, model.sd
    for key, method in METHODS.items():
        if key == "split" and not model.lattice:
            continue
        overrides = {**model.overrides, **method.overrides, "sweep": {"theta": method.thetas}}
        sweep = Sweep(f"methods-{model.study}-{key}", model.study, overrides, *model.sizes)
        dataset = runner.run(sweep).compute()
        for theta in method.thetas:
            runs = dataset.sel(theta=theta)
            mean, sd = measures.mean(for_mean(runs)), measures.sd(for_sd(runs))
            points[key, theta] = _Point(mean, sd, measures.seconds(runs))
    exact = points["exact", EXACT]
    return {
        key: _Point(p.mean.change_from(exact.mean), p.sd.change_from(exact.sd), p.seconds)
        for key, p in points.items()
    }


def _claims(found: Sequence[_Points]) -> list[Claim]:
    rows = []
    for key, method in list(METHODS.items())[1:]:
        theta = method.thetas[-1]
        who = method.name + ("" if theta == EXACT else f" at Θ = {theta}")
        judged = [(m, p) for m, p in zip(MODELS, found, strict=True) if (key, theta) in p]
        rows += [
            Claim(
                FIGURE,
                f"With {who}, the {statistic}s are the exact ones",
                "not tested",
                f"{statistic}, against exact",
                {m.title: getattr(p[key, theta], statistic) for m, p in judged},
                within(margin),
                why=method.why_noise_differs if statistic == "sd" else "",
            )
            for statistic, margin in _MARGINS.items()
        ]
        spatial = [(m.title, p) for m, p in judged if m.lattice]
        gains = {title: p["exact", EXACT].seconds / p[key, theta].seconds for title, p in spatial}
        statement = f"With {who}, each lattice model runs faster"
        rows.append(Claim(FIGURE, statement, "not tested", "gain in time", gains, _FASTER, "×"))
    return rows


def _figure(found: Sequence[_Points]) -> Exhibit:
    figure = Figure(figsize=(12, 6.4))
    columns = figure.subplots(2, len(MODELS), sharex="col").T
    for model, points, (mean, sd) in zip(MODELS, found, columns, strict=True):
        _panel(mean, points, "mean")
        _panel(sd, points, "sd")
        mean.set_title(f"{model.title}\nmean {model.mean[0]}")
        sd.set(title=f"sd of {model.sd[0]}", xlabel="time for a realisation (ms)")
    for axes in columns[0]:
        axes.set_ylabel("error against exact (%)")
    key = functools.partial(Line2D, [], [], ls="")
    keys = [key(color=m.colour, marker=m.marker, label=m.name) for m in METHODS.values()]
    keys += [key(color=GREY, marker="o", fillstyle=fill, label=v) for v, fill in _FILLS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), markerscale=1.5)
    caption = (
        "Past the paper: error against the time on one core, with 95% confidence intervals. "
        "Numbers are values of Θ. A marker's fill is the verdict on whether it lies within the "
        "grey band. Birth and death has no lattice to split."
    )
    return Exhibit(FIGURE, caption, figure)


def _panel(axes: Axes, points: _Points, statistic: str) -> None:
    margin = _MARGINS[statistic]
    axes.axhspan(-margin, margin, color=GREY, alpha=0.12, lw=0)
    axes.axhline(0, color=theta_colour(EXACT), lw=0.8)
    for (key, theta), point in points.items():
        method, time = METHODS[key], 1000 * point.seconds.value
        error = Measure(0) if key == "exact" else getattr(point, statistic)
        look = {"color": method.colour, "mec": method.colour, "mew": 1.1, "marker": method.marker}
        fill = _FILLS[claims.verdict([error], within(margin))]
        exhibits.points(axes, [time], [error], **look, fillstyle=fill)
        if theta != EXACT:
            # Points often lie close together, so each has its own corner.
            slowest = max(method.thetas, key=lambda t: points[key, t].seconds.value)
            corner = (10 if theta == slowest else -10, 7 if key == "drop" else -8)
            text: dict[str, Any] = {"ha": "center", "va": "center", "size": 8.5}
            text |= {"color": method.colour, "textcoords": "offset points"}
            axes.annotate(f"{theta:g}", (time, error.value), corner, **text)
    axes.set_xscale("log")
    times = [1000 * point.seconds.value for point in points.values()]
    axes.set_xlim(min(times) / 2, max(times) * 2)
    axes.margins(y=0.12)
    few_decades = max(times) < 30 * min(times)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if few_decades else (1,)))
    axes.xaxis.set_major_formatter(lambda x, _: f"{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
