"""Figure E2, the paper's future work: netting in one to three dimensions, at three spacings."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from thetasweep.analysis import theta_style
from thetasweep.studies.paper import claims, exhibits, measures
from thetasweep.studies.paper.claims import Claim, above, below, within
from thetasweep.studies.paper.exhibits import EXACT, GREY, Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner, Sweep

NETTED = (0, 2, 5, 10, 20, 50)
AXES = (1, 2, 3)
SPACINGS = {1.0: "-", 0.5: "--", 0.25: ":"}  # and the line that each is drawn with
_SIDE, _DENSITY = 4, 200
SETTING = (
    f"The Fisher model behind its front (D = 1, λ = 1), in a periodic box of side {_SIDE} with "
    f"{_DENSITY} copies to a unit of length, area or volume. The box stays the same as the spacing "
    "h shrinks, so a site holds fewer. Runs start from Poisson counts, and are measured from t = 3 "
    "to 6."
)


class _Effect(NamedTuple):
    """Of one Θ, against the exact model."""

    gain: Measure  # exact events over netted ones
    sd: Measure  # per cent
    mean: Measure  # per cent


def sweep(axes: int, spacing: float) -> Sweep:
    shape = [round(_SIDE / spacing)] * axes
    overrides = {
        "parameters.capacity": _DENSITY * spacing ** (axes - 1),
        "lattice": {"shape": shape, "spacing": spacing, "boundary": "periodic"},
        "species.N": {"initial": "poisson(capacity * h)", "diffusion": "D"},
        "run.times": {"start": 3, "stop": 6, "step": 0.25},
        "sweep": {"theta": [*NETTED, EXACT]},
        "record": {"counts": True},
    }
    # A small lattice has few sites to average over, and is cheap.
    more = 4 ** (3 - axes)
    return Sweep(f"lattice-{axes}d-h{spacing:g}", "fisher", overrides, 48 * more, 4 * more)


def reproduce(runner: Runner) -> Section:
    effects = {
        (axes, spacing): _effects(runner.run(sweep(axes, spacing)).compute())
        for axes in AXES
        for spacing in SPACINGS
    }
    return Section("Lattices and spacings", SETTING, _claims(effects), [_figure(effects)])


def _effects(dataset: xr.Dataset) -> dict[float, _Effect]:
    def statistics(theta: float) -> tuple[Measure, Measure, Measure]:
        point = dataset.sel(theta=theta)
        counts = point["counts"].astype(float)
        others = [dim for dim in counts.dims if dim != "realisation"]
        # Every site is alike, so the sd pools them: each realisation gives two moments.
        moments = xr.concat([counts.mean(others), (counts**2).mean(others)], "moment")
        sd = measures.jackknife(lambda m: np.sqrt(m[:, 1].mean() - m[:, 0].mean() ** 2), moments)
        return measures.mean(point["events"]), sd, measures.mean(counts)

    exact_events, exact_sd, exact_mean = statistics(EXACT)
    effects: dict[float, _Effect] = {}
    for theta in NETTED:
        events, sd, mean = statistics(theta)
        gain = exact_events / events
        effects[theta] = _Effect(gain, sd.change_from(exact_sd), mean.change_from(exact_mean))
    return effects


def _claims(effects: dict[tuple[int, float], dict[float, _Effect]]) -> list[Claim]:
    return [
        Claim(
            "Figure E2",
            "In 2-D and 3-D, netting saves events as it does in 1-D",
            "expected, not tested",
            "gain at Θ = 0 and h = 1, where all sites are equally full, over the gain in 1-D",
            {f"{n}-D": effects[n, 1][0].gain / effects[1, 1][0].gain for n in (2, 3)},
            above(1 - claims.SPEED_UP / 100),
            "×",
        ),
        Claim(
            "Figure E2",
            "On a finer lattice Θ must be lower to keep the gain",
            "Θ should be scaled with h",
            "gain at Θ = 20 over that at Θ = 0, for h = 0.25",
            {f"{n}-D": effects[n, 0.25][20].gain / effects[n, 0.25][0].gain for n in (2, 3)},
            below(1 - claims.SPEED_UP / 100),
            "×",
        ),
        Claim(
            "Figure E2",
            "In 3-D, netting preserves the mean at every spacing",
            "preserved (Conclusions)",
            "mean count at Θ = 0, against exact",
            {f"h = {h:g}": effects[3, h][0].mean for h in SPACINGS},
            within(claims.SAME),
            why="Netting lowers the variance, so fewer pairs meet and die. The mean rises by a "
            "fraction of a particle a site, which matters more the fewer a site holds.",
        ),
    ]


def _figure(effects: dict[tuple[int, float], dict[float, _Effect]]) -> Exhibit:
    figure, panels = exhibits.canvas(3, 3, sharex=True, sharey="row")
    labels = ("exact events / netted events", "error in a site's sd (%)", "error in the mean (%)")
    for index, axes in enumerate(panels):
        part, n = index // 3, AXES[index % 3]
        lines = []
        for spacing, dashes in SPACINGS.items():
            values = [effects[n, spacing][theta][part] for theta in NETTED]
            label = f"h = {spacing:g}: {_DENSITY * spacing**n:.3g} a site"
            lines += axes.plot([v.value for v in values], dashes, color=GREY, lw=1.3, label=label)
            for position, (theta, value) in enumerate(zip(NETTED, values, strict=True)):
                exhibits.points(axes, [position], [value], **theta_style(theta))
        exhibits.theta_axis(axes, NETTED)
        axes.set_ylabel(labels[part])
        if part == 0:
            axes.set(yscale="log", title=f"{n}-D", ylim=(0.85, 120))
            axes.set_yticks([1, 3, 10, 30], ["1", "3", "10", "30"])
            axes.legend(handles=lines, fontsize=8.5, loc="upper right")
        axes.label_outer()
    caption = (
        "Past the paper: the events that netting saves and the errors that it makes, against Θ, "
        "with 95% confidence intervals. Gain and error fall away together once Θ passes the copies "
        "that a site holds."
    )
    return Exhibit("Figure E2", caption, figure)
