"""Figures 2, 3, S2 and S3, and Table 1: a random walk from a reservoir along an empty line."""

import numpy as np
import xarray as xr

import thetasweep as ts
from thetasweep.analysis import mean_passage_time, theta_colour, theta_label, theta_style
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, above, below, within
from thetasweep.studies.paper.exhibits import EXACT, GREY, Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner, Sweep

_LAST_FREE_SITE = "ix == sites - 2"
_TIMES = [5, 15, 20]
# A run goes on until the far end is fuller than either level, so hardly any passage is censored.
PASSAGES = Sweep(
    "first-passage",
    "first-passage",
    {
        "run.times": [*_TIMES, 200],
        "run.stop": {"when": "N >= 4", "where": _LAST_FREE_SITE},
        "sweep": {"theta": [0, 5, EXACT]},
        "record": {"counts": True, "first_passage": {"species": "N", "levels": [1, 2]}},
    },
    realisations=1024,
    quick=64,
)
# The thresholds that the distributions need besides those above.
SPREAD = Sweep(
    "first-passage-spread",
    "first-passage",
    {"run.times": _TIMES, "sweep": {"theta": [1, 2, 10, 20]}, "record": {"counts": True}},
    realisations=1024,
    quick=64,
)
EVENTS = Sweep(
    "first-passage-events",
    "first-passage",
    {
        "parameters.D": 1,
        "run.times": [10_000],
        "run.stop": {"when": "N >= 1", "where": _LAST_FREE_SITE},
        "sweep": {"theta": [EXACT, 0, 5, 10], "source": [100, 1000]},
        "record": {"totals": True},
    },
    realisations=1024,
    quick=64,
)
SETTING = (
    "Particles hop at D = 10 along sites k = 1 to 101; the first is held at N₀ = 1000 and the last "
    "at 0. The paper does not give the length: 101 sites fit its Table 1, for which D = 1. The "
    "exact counts are Poisson, so their mean and sd are taken from theory."
)
_TABLE_1 = {
    (EXACT, 100): 1.21e6,
    (0, 100): 4.68e4,
    (5, 100): 7.35e4,
    (10, 100): 1.06e5,
    (EXACT, 1000): 7.97e6,
    (0, 1000): 3.04e5,
    (5, 1000): 3.23e5,
    (10, 1000): 4.88e5,
}
_STRICT = (
    "Not known. The paper's number is near ours for Θ + 1, as if its program tested N > Θ where "
    "its text says N ≥ Θ. That is a guess, and we keep ≥."
)
_TABLE_1_CAUSES: dict[tuple[float, int], str] = {
    (5, 100): _STRICT,
    (10, 100): _STRICT,
    (10, 1000): "Not known. The paper's number is near ours for Θ = 50, which may be chance.",
}
_JUDGED_SITES = (11, 31, 51, 100)


def reproduce(runner: Runner) -> Section:
    dataset, spread = _by_k(runner.run(PASSAGES)), _by_k(runner.run(SPREAD))
    events = runner.run(EVENTS)["events"].compute()
    ends = dataset["end_time"].assign_coords(ended_by_stop=False)  # this stop only saves work
    passage = mean_passage_time(dataset["first_passage"].sel(k=slice(2, 100)), ends)
    parts = [part["counts"].sel(time=_TIMES, species="N") for part in (dataset, spread)]
    parts[0] = parts[0].drop_vars("ended_by_stop")  # the other study has no stop
    counts = xr.concat(parts, "theta").sortby("theta").compute()
    theory = _by_k(ts.mean_field(runner.study(SPREAD)))["counts"].sel(species="N").isel(theta=0)
    found = [*_passage_claims(passage), *_spread_claims(counts, theory), *_event_claims(events)]
    figures = [
        _passage_figure("Figure 2", passage.sel(level=1), [EXACT, 0], "one particle"),
        _passage_figure("Figure 3", passage.sel(level=2), [EXACT, 0, 5], "two particles"),
        _event_table(events),
        _distributions(counts.sel(k=50)),
        _sd_figure(counts.sel(k=30, time=5), float(theory.sel(k=30, time=5)) ** 0.5),
    ]
    return Section("First passage", SETTING, found, figures)


def _by_k(dataset: xr.Dataset) -> xr.Dataset:
    """The paper numbers its sites from 1."""
    return dataset.rename(x="k").assign_coords(k=np.arange(1, dataset.sizes["x"] + 1))


def _delay(passage: xr.Dataset, theta: float, k: int) -> Measure:
    netted, exact = (measures.of_estimate(passage.sel(theta=t, k=k)) for t in (theta, EXACT))
    return netted.change_from(exact)


def _passage_claims(passage: xr.Dataset) -> list[Claim]:
    def claim(level: int, theta: float, outcome: str, paper: str, close: bool) -> Claim:
        delays = {f"k = {k}": _delay(passage.sel(level=level), theta, k) for k in _JUDGED_SITES}
        figure, statement = {1: "Figure 2", 2: "Figure 3"}[level], f"With Θ = {theta}, {outcome}"
        accepted = within(claims.CLOSE_MEAN) if close else above(0)
        return Claim(figure, statement, paper, "mean passage time, against exact", delays, accepted)

    on_time = "when it does in the exact walk"
    return [
        claim(1, 0, f"the first particle arrives {on_time}", "excellent agreement", close=True),
        claim(2, 0, "a site takes longer to hold two particles", "slightly longer", close=False),
        claim(2, 5, f"a site holds two particles {on_time}", "indistinguishable", close=True),
    ]


def _spread_claims(counts: xr.DataArray, theory: xr.DataArray) -> list[Claim]:
    def sd_claim(figure: str, theta: float, k: int, time: float, paper: str, close: bool) -> Claim:
        exact = Measure(float(theory.sel(k=k, time=time)) ** 0.5)
        sd = measures.sd(counts.sel(theta=theta, k=k, time=time))
        outcome = "matches the exact one" if close else "is narrower than the exact one"
        return Claim(
            figure,
            f"At k = {k} and t = {time}, the distribution for Θ = {theta} {outcome}",
            paper,
            "sd of the count, against theory",
            {"": sd.change_from(exact)},
            within(claims.CLOSE_SD) if close else below(-claims.CLOSE_SD),
        )

    site, exact = counts.sel(k=50, time=20), Measure(float(theory.sel(k=50, time=20)))
    means = {theta_label(t): measures.mean(site.sel(theta=t)) for t in (0, 10, 20)}
    return [
        Claim(
            "Figure S2",
            "The distributions are centred on the same mean at every Θ",
            "the same mean",
            "mean count at k = 50 and t = 20, against theory",
            {label: mean.change_from(exact) for label, mean in means.items()},
            within(claims.CLOSE_MEAN),
        ),
        sd_claim("Figure S2", 0, 50, 15, "much narrower", close=False),
        sd_claim("Figure S2", 10, 50, 15, "closely matches", close=True),
        sd_claim("Figure S2", 10, 50, 20, "deviates visibly", close=False),
        sd_claim("Figure S2", 20, 50, 20, "close agreement", close=True),
        sd_claim("Figure S3", 10, 30, 5, "recovered around Θ = 10", close=True),
    ]


def _event_claims(events: xr.DataArray) -> list[Claim]:
    def ours(theta: float, source: int) -> Measure:
        return measures.mean(events.sel(theta=theta, source=source))

    rows = [
        Claim(
            "Table 1",
            f"Events until every site is reached: N₀ = {source}, {theta_label(theta)}",
            measures.scientific(published),
            "mean number of events",
            {"": ours(theta, source)},
            claims.near(published, claims.CLOSE_MEAN),
            unit="",
            why=_TABLE_1_CAUSES.get((theta, source), "Not known."),
        )
        for (theta, source), published in _TABLE_1.items()
    ]
    share = Claim(
        "Table 1",
        "Θ = 0 needs only 4% of the exact walk's events",
        "4%",
        "events at Θ = 0 over exact events",
        {f"N₀ = {n}": ours(0, n) / ours(EXACT, n) * 100 for n in (100, 1000)},
        (3.5, 4.5),
    )
    return [*rows, share]


def _passage_figure(name: str, passage: xr.Dataset, thetas: list[float], what: str) -> Exhibit:
    figure, (times, delays) = exhibits.canvas(1, 2)
    marked = [k for k in passage.k.values.tolist() if k % 10 == 0]
    for rank, theta in enumerate(thetas):
        curve = passage.sel(theta=theta).where(~passage["lower_bound"].sel(theta=theta))
        style = theta_style(theta)
        times.plot(curve.k, curve.value, markevery=(3 * rank + 2, 10), lw=1.2, mec="white", **style)
        times.fill_between(curve.k, curve.low, curve.high, color=style["color"], alpha=0.25, lw=0)
        if theta != EXACT:
            exhibits.points(delays, marked, [_delay(passage, theta, k) for k in marked], **style)
    delays.axhline(0, color=theta_colour(EXACT), lw=1)
    delays.axhspan(-claims.CLOSE_MEAN, claims.CLOSE_MEAN, color=GREY, alpha=0.1, lw=0)
    times.set(xlabel="site k", ylabel="mean first-passage time t", title=f"(a) Time to hold {what}")
    delays.set(xlabel="site k", ylabel="difference (%)", title="(b) Against the exact walk")
    times.legend()
    caption = (
        f"The mean time until a site first holds {what}, with 95% confidence intervals. Panel (b) "
        "is not in the paper; its grey band is the margin for agreement."
    )
    return Exhibit(name, caption, figure)


def _event_table(events: xr.DataArray) -> Exhibit:
    rows = []
    for theta in events.theta.values:
        row = [theta_label(theta)]
        for source in (100, 1000):
            ours = measures.mean(events.sel(theta=theta, source=source))
            row += [ours.text(), measures.scientific(_TABLE_1[theta, source])]
        rows.append(row)
    header = ["", "N₀ = 100: ours", "paper", "N₀ = 1000: ours", "paper"]
    caption = "The mean number of events until every site has been reached, ± one standard error."
    return Exhibit("Table 1", caption, exhibits.table(header, rows))


def _distributions(counts: xr.DataArray) -> Exhibit:
    figure, panels = exhibits.canvas(2, 2, sharex="row")
    cases = [(15, 0), (15, 10), (20, 10), (20, 20)]
    for axes, letter, (time, theta) in zip(panels, "abcd", cases, strict=True):
        exhibits.histograms(axes, counts.sel(time=time), [theta, EXACT])
        axes.set_title(f"({letter}) t = {time}")
    caption = "The distribution of the count at k = 50. Error bars are one standard error."
    return Exhibit("Figure S2", caption, figure)


def _sd_figure(counts: xr.DataArray, exact: float) -> Exhibit:
    figure, (axes,) = exhibits.canvas()
    theory = axes.axhline(exact, color=GREY, ls="--", lw=1.2, label="exact walk, from theory")
    exhibits.against_theta(axes, {t: measures.sd(counts.sel(theta=t)) for t in counts.theta.values})
    axes.set(ylabel="standard deviation (copies)", ylim=(0, None))
    axes.legend(handles=[theory], loc="lower right")
    caption = "The sd of the count at k = 30 and t = 5, with 95% confidence intervals."
    return Exhibit("Figure S3", caption, figure)
