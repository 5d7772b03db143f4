"""Figures 6 to 8 and S5 to S8: the Min proteins, which oscillate from pole to pole in E. coli."""

from collections.abc import Sequence

import xarray as xr

from thetasweep.analysis import kymograph, period, theta_label
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, below, within
from thetasweep.studies.paper.exhibits import EXACT, Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner, Sweep

NETTED = (0, 1, 2, 10)
THETAS = (*NETTED, EXACT)
SPECIES = {"ADP": "MinD:ADP", "ATP": "MinD:ATP", "E": "MinE", "M": "MinD on the membrane"}
_COMMON = {"sweep": {"theta": THETAS}, "record": {"counts": True, "species": list(SPECIES)}}
_WHOLE = {**_COMMON, "run.times": {"start": 0, "stop": 500, "step": 1}}
_LATE = {**_COMMON, "run.times": {"start": 300, "stop": 500, "step": 1}}
_FEWER = {"parameters.MinD": 1675, "parameters.MinE": 350}
WHOLE = Sweep("min", "min", _WHOLE, realisations=128, quick=8)
QUARTER = Sweep("min-quarter", "min", {**_LATE, **_FEWER}, realisations=128, quick=6)
SETTING = (
    "6,700 MinD and 1,400 MinE in a cell of 40 sites, 4 µm long. The cytoplasmic forms diffuse at "
    "2.5 µm²/s, and only that is netted. The paper leaves the start open: here MinD:ATP and MinE "
    "are scattered uniformly."
)
_OUR_PROGRAM = (
    "A gain in time depends on the program: here an exact hop costs much less than a netted one. "
    "The gain in events does not."
)
_BySpecies = dict[str, dict[float, Measure]]  # and then by Θ


class _Summary:
    """By species and Θ: over the sites and t = 300 to 500. By Θ: the cost of a realisation."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.mean: _BySpecies = {species: {} for species in SPECIES}
        self.sd: _BySpecies = {species: {} for species in SPECIES}
        self.events, self.seconds = dict[float, Measure](), dict[float, Measure]()
        for theta in THETAS:
            point = dataset.sel(theta=theta, time=slice(300, 500)).compute()
            for species in SPECIES:
                self.mean[species][theta] = measures.mean(point["counts"].sel(species=species))
                self.sd[species][theta] = measures.sd(point["counts"].sel(species=species))
            self.events[theta] = measures.mean(point["events"])
            self.seconds[theta] = measures.seconds(point)


def reproduce(runner: Runner) -> Section:
    dataset = runner.run(WHOLE)
    whole, quarter = _Summary(dataset), _Summary(runner.run(QUARTER))
    counts = dataset["counts"]
    centre = counts.sel(time=300, theta=[1, EXACT]).isel(x=19).compute()
    found = [
        *_histogram_claims(centre),
        *_moment_claims(whole, quarter),
        *_cost_claims(whole, quarter),
        *_oscillation_claims(counts),
    ]
    sd, few = "standard deviation", " with a quarter of the particles"
    figures = [
        _histograms(centre),
        _moment_figure("Figure 7", whole.sd, sd),
        _cost_figure("Figure 8", whole),
        _kymographs(counts.sel(species="E").isel(realisation=0).compute()),
        _moment_figure("Figure S6", whole.mean, "mean"),
        _moment_figure("Figure S7", quarter.sd, sd, few),
        _cost_figure("Figure S8", quarter, few),
    ]
    return Section("Min oscillations", SETTING, found, figures)


def _histogram_claims(centre: xr.DataArray) -> list[Claim]:
    def changes(*species: str) -> dict[str, Measure]:
        return {s: measures.change(measures.sd, centre.sel(species=s), 1) for s in species}

    quantity = "sd at k = 20 and t = 300 s, against exact"
    return [
        Claim(
            "Figure 6",
            "With Θ = 1, MinD:ADP and MinD:ATP have narrower distributions",
            "narrower",
            quantity,
            changes("ADP", "ATP"),
            below(0),
        ),
        Claim(
            "Figure 6",
            "With Θ = 1, MinE and MinD on the membrane keep their distributions",
            "no significant deviations",
            quantity,
            changes("E", "M"),
            within(claims.CLOSE_SD),
            why="MinE is netted wherever two neighbouring sites each hold one, which is often.",
        ),
    ]


def _moment_claims(whole: _Summary, quarter: _Summary) -> list[Claim]:
    def claim(
        figure: str,
        statement: str,
        paper: str,
        table: _BySpecies,
        species: Sequence[str],
        thetas: Sequence[float],
        accepted: tuple[float, float] = within(claims.CLOSE_SD),
    ) -> Claim:
        changes = {
            f"{s}, {theta_label(t)}": table[s][t].change_from(table[s][EXACT])
            for s in species
            for t in thetas
        }
        quantity = f"{'mean' if table is whole.mean else 'sd'} over the sites and t = 300 to 500 s"
        why = (
            "Netting removes the noise of hops wherever neighbouring sites both reach Θ. What is "
            "left comes from the reactions, and from the phases of the oscillations."
        )
        quantity += ", against exact"
        return Claim(figure, statement, paper, quantity, changes, accepted, why=why)

    every, ends, agree = list(SPECIES), (0, 10), "excellent agreement"
    lower, same = "Netting lowers the sd of MinD:ADP and MinD:ATP", "The means do not depend on Θ"
    few, close = "With a quarter of the particles,", within(claims.CLOSE_MEAN)
    return [
        claim("Figure 7", "MinE keeps its sd at every Θ", agree, whole.sd, ["E"], NETTED),
        claim("Figure 7", "Membrane MinD keeps its sd at every Θ", agree, whole.sd, ["M"], NETTED),
        claim("Figure 7", lower, "slightly lower", whole.sd, ["ADP", "ATP"], ends, below(0)),
        claim("Figure 7", "Θ = 10 keeps the fluctuations", "maintained", whole.sd, every, [10]),
        claim("Figure S6", same, "almost identical", whole.mean, every, ends, close),
        claim("Figure S7", f"{few} the sds do not depend on Θ", "similar", quarter.sd, every, [0]),
        claim("Figure S7", f"{few} Θ = 2 keeps the sd of MinE", "similar", quarter.sd, ["E"], [2]),
    ]


def _cost_claims(whole: _Summary, quarter: _Summary) -> list[Claim]:
    def gains(cost: dict[float, Measure], over: float, *thetas: float) -> dict[str, Measure]:
        return {theta_label(theta): cost[over] / cost[theta] for theta in thetas}

    found = []
    for what, cost, few, why in (
        ("CPU time", whole.seconds, quarter.seconds, _OUR_PROGRAM),
        ("events", whole.events, quarter.events, "The paper gives times, and not events."),
    ):
        low, high = claims.near(13, claims.SPEED_UP)[0], claims.near(25, claims.SPEED_UP)[1]
        cases = [
            ("Figure 8", "Θ = 10 is 7 times cheaper than exact", "about 7",
             gains(cost, EXACT, 10), claims.near(7, claims.SPEED_UP)),
            ("Figure 8", "Θ = 0, 1 and 2 are 2 times cheaper again", "2",
             gains(cost, 10, 0, 1, 2), claims.near(2, claims.SPEED_UP)),
            ("Figure S8", "With a quarter of the particles, Θ = 0, 1 and 2 gain 13 to 25 times",
             "13 to 25", gains(few, EXACT, 0, 1, 2), (low, high)),
            ("Figure S8", "With a quarter of the particles, Θ = 10 gains little", "small",
             gains(few, EXACT, 10), below(3)),
        ]  # fmt: skip
        found += [
            Claim(figure, f"{text}, in {what}", paper, f"gain in {what}", gain, accepted, "×", why)
            for figure, text, paper, gain, accepted in cases
        ]
    return found


def _oscillation_claims(counts: xr.DataArray) -> list[Claim]:
    membrane = counts.sel(species="M", time=slice(150, None)).compute()  # once it has begun
    tilt = membrane.isel(x=slice(20)).sum("x") - membrane.isel(x=slice(20, None)).sum("x")
    periods = period(tilt)
    steps = counts.sel(species="E", time=slice(300, None), theta=[0, 2, EXACT]).diff("time")
    flicker = (steps.astype(float) ** 2).mean(["time", "x"]).compute() ** 0.5
    return [
        Claim(
            "Figure S5",
            "The period is about 70 s",
            "approximately 70 s",
            "period of the exact model, from MinD on the membrane of the two halves",
            {"": measures.mean(periods.sel(theta=EXACT))},
            claims.near(70, claims.ABOUT),
            " s",
            why="Not known. These are the rates that the paper states, and a second "
            "simulator gives the same period from them.",
        ),
        Claim(
            "Figure S5",
            "The oscillation is the same at every Θ",
            "qualitatively similar",
            "period, against exact",
            {theta_label(t): measures.change(measures.mean, periods, t) for t in NETTED},
            within(claims.CLOSE_MEAN),
        ),
        Claim(
            "Figure S5",
            "Low thresholds are less noisy",
            "appear less noisy",
            "root mean square change of MinE in a site in 1 s, against exact",
            {theta_label(t): measures.change(measures.mean, flicker, t) for t in (0, 2)},
            below(0),
        ),
    ]


def _histograms(centre: xr.DataArray) -> Exhibit:
    figure, panels = exhibits.canvas(2, 2)
    for axes, letter, (species, name) in zip(panels, "abcd", SPECIES.items(), strict=True):
        exhibits.histograms(axes, centre.sel(species=species), [1, EXACT], bins=14)
        axes.set_title(f"({letter}) {name}")
    caption = "The counts in the central site, k = 20, at 300 s. Error bars are one standard error."
    return Exhibit("Figure 6", caption, figure)


def _moment_figure(name: str, table: _BySpecies, what: str, setting: str = "") -> Exhibit:
    figure, panels = exhibits.canvas(2, 2)
    for axes, letter, (species, title) in zip(panels, "abcd", SPECIES.items(), strict=True):
        exhibits.against_theta(axes, table[species], bars=True)
        axes.set(title=f"({letter}) {title}", ylabel=f"{what} (copies)")
    caption = (
        f"The {what} over realisations{setting}, averaged over the sites and t = 300 to 500 s, "
        "with 95% confidence intervals."
    )
    return Exhibit(name, caption, figure)


def _cost_figure(name: str, summary: _Summary, setting: str = "") -> Exhibit:
    figure, (seconds, events) = exhibits.canvas(1, 2)
    millions = {theta: count * 1e-6 for theta, count in summary.events.items()}
    for axes, cost in ((seconds, summary.seconds), (events, millions)):
        exhibits.against_theta(axes, cost, bars=True)
        for position, theta in enumerate(NETTED):
            gain = f"÷ {cost[EXACT].value / cost[theta].value:.1f}"
            top = (position, cost[theta].interval()[1])
            axes.annotate(gain, top, (0, 4), textcoords="offset points", ha="center", size=9)
        axes.margins(y=0.1)
    seconds.set(ylabel="CPU time (s)", title="(a) Time for one realisation")
    events.set(ylabel="events (millions)", title="(b) Events in one realisation")
    caption = (
        f"The cost of 500 s{setting}, and each Θ's gain over the exact model. Panel (b) is not in "
        "the paper. The 95% confidence intervals leave out the machine's own noise."
    )
    return Exhibit(name, caption, figure)


def _kymographs(counts: xr.DataArray) -> Exhibit:
    figure, panels = exhibits.canvas(2, 2, sharex=True, sharey=True)
    top = float(counts.sel(time=slice(20, None)).quantile(0.999))
    for axes, letter, theta in zip(panels, "abcd", (EXACT, 10, 2, 0), strict=True):
        image = kymograph(counts.sel(theta=theta))
        mesh = axes.pcolormesh(image.time, image.x, image, vmin=0, vmax=top, rasterized=True)
        axes.set(xlabel="time (s)", ylabel="position (µm)")
        axes.set_title(f"({letter}) {theta_label(theta)}")
        axes.label_outer()
        axes.grid(False)
    figure.colorbar(mesh, ax=panels, label="MinE (copies a site)", extend="max", aspect=35)
    return Exhibit("Figure S5", "MinE in the cytoplasm, in one realisation at each Θ.", figure)
