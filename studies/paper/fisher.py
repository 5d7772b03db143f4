"""Figures 4, 5 and S4: Fisher waves. Figure E1 asks what their speed really measures."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

import thetasweep as ts
from thetasweep import analysis
from thetasweep.analysis import theta_colour, theta_label, theta_style
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, below, within
from thetasweep.studies.paper.exhibits import EXACT, GREY, Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner, Sweep

CAPACITIES = (10, 30, 100, 300, 1000)
_START, _STOP = 30, 75  # the times between which speeds are measured
_BEHIND = slice(10, 59)  # sites far behind the front, both at _STOP and in PROFILES
PROFILES = Sweep(
    "fisher-profiles",
    "fisher",
    {
        "parameters.D": 10,
        "parameters.capacity": 100,
        "run.times": [0, 15],
        "sweep": {"theta": [EXACT, 0]},
        "record": {"counts": True},
    },
    realisations=256,
    quick=64,
)
SPEEDS = Sweep(
    "fisher-speeds",
    "fisher",
    {
        "run.times": {"start": 0, "stop": _STOP, "step": 15},
        "sweep": {"theta": [EXACT, 0, 5], "capacity": CAPACITIES},
        "record": {"counts": True, "wave_speed": {"species": "N", "behind": "capacity * h"}},
    },
    realisations=256,
    quick=20,
)
SETTING = (
    "Logistic growth at λ = 1 on 200 sites with h = 1, the first held at the capacity Ω and the "
    "last at 0. Only diffusion is netted. The paper leaves open the start, which here is "
    "Ω / (1 + exp(x − 20)), and the times: profiles are at t = 15, and speeds come from the growth "
    f"of the total between t = {_START} and {_STOP}."
)
_SHIFTED_MEAN = (
    "Netting lowers the variance behind the front, so fewer pairs meet and die, and the mean there "
    "rises by about half a particle."
)


class _Shares(NamedTuple):
    """A netted speed against the exact one, in per cent. The first is the sum of the next two."""

    total: Measure
    front: Measure  # the speed from the total, over the real level behind the front
    level: Measure
    tracked: Measure  # the front's own speed again, from its position


def reproduce(runner: Runner) -> Section:
    profiles = runner.run(PROFILES)["counts"].sel(species="N").compute()
    dataset = runner.run(SPEEDS).sel(species="N").compute()
    speed = analysis.mean_wave_speed(dataset, _START)
    one_capacity = ts.load(runner.study(SPEEDS), {"sweep.capacity": [100]})
    ode = ts.mean_field(one_capacity)["counts"].sel(species="N", theta=EXACT, capacity=100)
    ode_speed = float(_tracked_speed(ode, 50))
    shares = {
        (theta, capacity): _shares(dataset.sel(capacity=capacity), theta)
        for theta in (0, 5)
        for capacity in CAPACITIES
    }
    found = [*_profile_claims(profiles), *_speed_claims(speed, ode_speed), *_share_claims(shares)]
    figures = [
        _profiles(profiles.sel(time=15)),
        _speeds(speed, ode_speed),
        _deterministic(ode, ode_speed),
        _share_figure(shares),
        _share_table(shares),
    ]
    return Section("Fisher waves", SETTING, found, figures)


def _tracked_speed(counts: xr.DataArray, level: float) -> xr.DataArray:
    position = analysis.front_position(counts, level)
    return (position.sel(time=_STOP) - position.sel(time=_START)) / (_STOP - _START)


def _shares(dataset: xr.Dataset, theta: float) -> _Shares:
    def parts(theta: float) -> list[Measure]:
        runs = dataset.sel(theta=theta)
        speed = analysis.mean_wave_speed(runs, _START)
        level = runs["counts"].sel(time=_STOP, x=_BEHIND).mean("x")
        tracked = _tracked_speed(runs["counts"], float(level.mean()) / 2)
        return [measures.mean(part) for part in (speed, speed / level, level, tracked)]

    return _Shares(*(a.change_from(b) for a, b in zip(parts(theta), parts(EXACT), strict=True)))


def _profile_claims(counts: xr.DataArray) -> list[Claim]:
    position, last = analysis.front_position(counts, 50), counts.sel(time=15)
    travelled = position.sel(time=15) - position.sel(time=0)
    mean = last.sel(theta=EXACT).mean("realisation")
    edge = last.isel(x=((mean >= 0.5) & (mean <= 10)).values)
    return [
        Claim(
            "Figure 4",
            "With Θ = 0 the mean wave is the exact one",
            "indistinguishable",
            "distance that the front has travelled, against exact",
            {"": measures.change(measures.mean, travelled, 0)},
            within(claims.CLOSE_MEAN),
        ),
        Claim(
            "Figure 4",
            "With Θ = 0 there is less noise behind the front",
            "significantly less",
            "sd of the count at x = 10 to 59, against exact",
            {"": measures.change(measures.sd, last.sel(x=_BEHIND), 0)},
            below(-claims.CLOSE_SD),
        ),
        Claim(
            "Figure 4",
            "With Θ = 0 the noise at the front's leading edge is the exact one",
            "similar",
            "sd of the count where the mean is 0.5 to 10, against exact",
            {"": measures.change(measures.sd, edge, 0)},
            within(claims.CLOSE_SD),
            why="Θ = 0 nets the hops between any two occupied sites, however few they hold.",
        ),
    ]


def _speed_claims(speed: xr.DataArray, ode_speed: float) -> list[Claim]:
    def error(theta: float, capacity: int) -> Measure:
        return measures.change(measures.mean, speed.sel(capacity=capacity), theta)

    return [
        Claim(
            "Figure 5",
            "At Ω = 100, the speed for Θ = 0 is about 1% from the exact one",
            "approximately 1%",
            "size of the difference in speed",
            {"": abs(error(0, 100))},
            (0.5, 1.5),
            why="Not known. The paper does not say from which start or when it took its speeds.",
        ),
        Claim(
            "Figure 5",
            "At Ω = 100, the speed for Θ = 5 is within 1% of the exact one",
            "less than 1%",
            "speed, against exact",
            {"": error(5, 100)},
            within(1),
            why=f"{_SHIFTED_MEAN} That adds to a speed taken from the total.",
        ),
        Claim(
            "Figure 5",
            "The agreement improves with the capacity",
            "improves",
            "size of the difference at Ω = 1000, less that at Ω = 10",
            {theta_label(t): abs(error(t, 1000)) - abs(error(t, 10)) for t in (0, 5)},
            below(0),
        ),
        Claim(
            "Figure S4",
            "The deterministic wave travels at 2 √(D λ)",
            "2",
            f"speed of the mean-field front from t = {_START} to {_STOP}",
            {"": Measure(ode_speed)},
            claims.near(2, claims.CLOSE_MEAN),
            unit="",
        ),
    ]


def _share_claims(shares: dict[tuple[int, int], _Shares]) -> list[Claim]:
    own_speed = [
        Claim(
            "Figure E1",
            f"At Ω = 10, the front itself keeps its exact speed for Θ = {theta}",
            "not tested",
            "speed over the real level behind the front, against exact",
            {"": shares[theta, 10].front},
            within(2 * claims.SAME),
            why="The few particles that lead the front are netted too, and they set its speed."
            if theta == 0
            else "Not known.",
        )
        for theta in (0, 5)
    ]
    level = Claim(
        "Figure E1",
        "Netting preserves the mean behind the front, at Ω = 10",
        "preserved (Conclusions)",
        "mean count at x = 10 to 59, against exact",
        {theta_label(theta): shares[theta, 10].level for theta in (0, 5)},
        within(claims.SAME),
        why=_SHIFTED_MEAN,
    )
    return [level, *own_speed]


def _capacity_axis(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="capacity Ω (copies a site)")
    axes.set_xticks(CAPACITIES, map(str, CAPACITIES))
    axes.minorticks_off()


def _profiles(counts: xr.DataArray) -> Exhibit:
    figure, panels = exhibits.canvas(1, 3)
    for axes, letter, theta in zip(panels, "ab", (EXACT, 0), strict=False):
        runs, colour = counts.sel(theta=theta), theta_colour(theta)
        mean, sd = analysis.estimate(runs).value, analysis.estimate(runs, "sd")
        axes.plot(mean.x, mean, color=colour)
        every = slice(1, None, 3)
        bars = (mean.x[every], mean[every], sd.value[every])
        axes.errorbar(*bars, fmt="none", color=colour, lw=0.7, capsize=0)
        axes.set(ylabel="count (copies)", ylim=(-5, 120), title=f"({letter}) {theta_label(theta)}")
        panels[2].plot(sd.x, sd.value, color=colour, lw=1.2, label=theta_label(theta))
        panels[2].fill_between(sd.x, sd.low, sd.high, color=colour, alpha=0.2, lw=0)
    panels[2].set(ylabel="standard deviation (copies)", title="(c) The noise")
    panels[2].legend()
    for axes in panels:
        axes.set_xlabel("position x (sites)")
    caption = (
        "The wave at t = 15 for D = 10 and Ω = 100: the mean ± one sd. Panel (c) is not in the "
        "paper; its bands are 95% confidence intervals."
    )
    return Exhibit("Figure 4", caption, figure)


def _speeds(speed: xr.DataArray, ode_speed: float) -> Exhibit:
    figure, (axes,) = exhibits.canvas()
    axes.axhline(ode_speed, color=GREY, ls="--", lw=1.2, label="mean field")
    for theta in (0, 5, EXACT):
        means = [measures.mean(speed.sel(theta=theta, capacity=c)) for c in CAPACITIES]
        exhibits.points(axes, CAPACITIES, means, **theta_style(theta))
    _capacity_axis(axes)
    axes.set_ylabel("wave speed (sites / unit time)")
    axes.legend(loc="lower right")
    return Exhibit("Figure 5", "The wave speed for D = 1, with 95% confidence intervals.", figure)


def _deterministic(ode: xr.DataArray, speed: float) -> Exhibit:
    figure, (axes,) = exhibits.canvas()
    shades = colormaps["Greys"](np.linspace(0.35, 0.95, ode.sizes["time"]))
    for time, shade in zip(ode.time.values, shades, strict=True):
        wave = ode.sel(time=time)
        axes.plot(wave.x, wave, color=shade)
        axes.text(float(analysis.front_position(wave, 50)) + 2, 50, f"t = {time:g}", size=9)
    axes.set(xlabel="position x (sites)", ylabel="count (copies)", xlim=(0, 199))
    caption = (
        f"The mean-field wave for D = 1 and Ω = 100. From t = {_START} to {_STOP} it travels at "
        f"{speed:.3f}. It tends to 2.0734 on this lattice, and to 2 in the continuum."
    )
    return Exhibit("Figure S4", caption, figure)


def _share_figure(shares: dict[tuple[int, int], _Shares]) -> Exhibit:
    figure, panels = exhibits.canvas(1, 3, sharey=True)
    titles = ("(a) Speed from the total", "(b) = the front itself", "(c) + the level behind it")
    for part, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        axes.axhline(0, color=theta_colour(EXACT), lw=1)
        for theta in (0, 5):
            values = [shares[theta, capacity][part] for capacity in CAPACITIES]
            exhibits.points(axes, CAPACITIES, values, **theta_style(theta))
        axes.set_title(title)
        _capacity_axis(axes)
    panels[0].set_ylabel("difference from exact (%)")
    panels[2].legend()
    caption = (
        "Past the paper: the total grows at the front's speed times the level behind it, so a "
        "speed taken from the total (a) errs by the sum of (b) and (c), to first order. Error bars "
        "are 95% confidence intervals."
    )
    return Exhibit("Figure E1", caption, figure)


def _share_table(shares: dict[tuple[int, int], _Shares]) -> Exhibit:
    header = ["Θ", "Ω", "speed from total", "front itself", "level behind", "front, tracked"]
    rows = [
        [str(theta), str(capacity), *(part.text(signed=True) for part in parts)]
        for (theta, capacity), parts in shares.items()
    ]
    caption = (
        "The numbers of Figure E1: per cent above the exact model, ± one standard error. The last "
        "column gives the front's own speed again, from where the wave is at half height."
    )
    return Exhibit("Table E1", caption, exhibits.table(header, rows))
