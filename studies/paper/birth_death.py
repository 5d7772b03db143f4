"""Figures 1 and S1: a well-mixed population that is born and dies."""

import xarray as xr

import thetasweep as ts
from thetasweep.analysis import estimate, theta_colour, theta_label
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, above, within
from thetasweep.studies.paper.exhibits import EXACT, Exhibit, Section
from thetasweep.studies.paper.runner import Runner, Sweep

THETAS = (0, 10, EXACT)
PATHS = Sweep(
    "birth-death",
    "birth-death",
    {
        "run.times": {"start": 0, "stop": 10, "step": 0.01},
        "sweep": {"theta": THETAS},
        "record": {"counts": True},
    },
    realisations=1024,
    quick=1024,
)
SETTING = (
    "N → 2 N at 5 N and 2 N → N at N (N − 1), from N = 20. While N ≥ Θ, only the difference of "
    "the two fires."
)


def reproduce(runner: Runner) -> Section:
    counts = runner.run(PATHS)["counts"].sel(species="N").compute()
    ode = ts.mean_field(runner.study(PATHS), falling=True)["counts"].sel(species="N", theta=EXACT)
    figures = [_paths(counts, ode), _distributions(counts)]
    return Section("Birth and death", SETTING, _claims(counts), figures)


def _claims(counts: xr.DataArray) -> list[Claim]:
    early, late = counts.sel(time=0.01), counts.sel(time=10)
    settled = counts.sel(time=slice(2, None, 10))
    moments = {"mean": measures.mean, "sd": measures.sd}
    return [
        Claim(
            "Figure 1",
            "With Θ = 0 the population falls to 6 and stays there",
            "absorbed at N = 6",
            "realisations with N = 6 at t = 10",
            {"": measures.percentage(late.sel(theta=0) == 6)},
            above(99),
        ),
        Claim(
            "Figure 1",
            "With Θ = 10 the population fluctuates as the exact one does",
            "qualitatively similar",
            "N over t = 2 to 10, against exact",
            {name: measures.change(moment, settled, 10) for name, moment in moments.items()},
            within(claims.CLOSE_MEAN),
        ),
        Claim(
            "Figure 1",
            "Netting preserves the mean",
            "preserved (Conclusions)",
            "mean N over t = 2 to 10 at Θ = 0, against exact",
            {"": measures.change(measures.mean, settled, 0)},
            within(claims.SAME),
            why="Death goes with N (N − 1), so the mean depends on the variance, which netting "
            "removes. The mean is preserved only where every reaction is linear.",
        ),
        Claim(
            "Figure S1",
            "At t = 0.01 the netted distributions are like the exact one",
            "similar, but bounded by 20",
            "sd of N, against exact",
            {theta_label(t): measures.change(measures.sd, early, t) for t in (0, 10)},
            within(claims.CLOSE_SD),
            why="From N = 20, netting cancels every birth. That bounds N, as the paper says, but "
            "also narrows the distribution: the master equation gives an sd of 1.33, not 1.78.",
        ),
        Claim(
            "Figure S1",
            "At t = 10 the distribution for Θ = 10 has the exact mean and sd",
            "indistinguishable",
            "N, against exact",
            {name: measures.change(moment, late, 10) for name, moment in moments.items()},
            within(claims.CLOSE_SD),
        ),
    ]


def _paths(counts: xr.DataArray, ode: xr.DataArray) -> Exhibit:
    figure, (one, many) = exhibits.canvas(1, 2, sharey=True)
    for theta in THETAS[::-1]:
        runs, colour = counts.sel(theta=theta), theta_colour(theta)
        path = runs.isel(realisation=0)
        one.step(path.time, path, where="post", color=colour, lw=3 if theta == 0 else 0.8)
        mean = estimate(runs)
        width = 3 if theta == 0 else 1.2  # the mean field lies on top of it
        many.plot(mean.time, mean.value, color=colour, lw=width, label=theta_label(theta))
        many.fill_between(mean.time, mean.low, mean.high, color=colour, alpha=0.25, lw=0)
    for axes, title in ((one, "(a) One realisation"), (many, "(b) Mean over realisations")):
        axes.plot(ode.time, ode, "--", color="#BBBBBB", lw=1.2, label="mean field")
        axes.set(xlabel="time t", title=title, ylim=(0, 21), yticks=range(0, 21, 5))
    one.set_ylabel("population N (copies)")
    many.legend()
    caption = (
        "Birth and death at three thresholds, and the mean-field equation with N (N − 1) kept. "
        "Panel (b) is not in the paper; its bands are 95% confidence intervals."
    )
    return Exhibit("Figure 1", caption, figure)


def _distributions(counts: xr.DataArray) -> Exhibit:
    figure, panels = exhibits.canvas(2, 2, sharex="row")
    cases = [(time, theta) for time in (0.01, 10) for theta in (0, 10)]
    for axes, letter, (time, theta) in zip(panels, "abcd", cases, strict=True):
        exhibits.histograms(axes, counts.sel(time=time), [theta, EXACT])
        axes.set(title=f"({letter}) t = {time:g}", xlabel="population N (copies)")
    caption = "The distribution of N, early and late. Error bars are one standard error."
    return Exhibit("Figure S1", caption, figure)
