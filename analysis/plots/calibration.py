"""The figure of a calibration: each candidate's error, noise and speed-up, against Θ."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thetasweep.analysis.plots.notebook import Picture
from thetasweep.analysis.style import MUTED, figure_style, literal

MOST_ROWS = 12
_VERDICTS = {"certified": ("#009E73", "o"), "outside": ("#D55E00", "X"), "undecided": (MUTED, "s")}
_SPREADS = {"sd": ("#0072B2", "D", -0.15), "variance across sites": ("#882255", "^", 0.15)}
_WIDE = 14  # more candidates than this, and each panel takes the figure's whole width

Table = Mapping[str, Any]


def draw_calibration(answers: Sequence[Table], titles: Sequence[str]) -> Figure:
    """A row for each answer, which is shaped like the JSON of one point but holds floats."""
    rows = min(len(answers), MOST_ROWS)
    wide = len(answers[0]["candidates"]) > _WIDE
    with figure_style():
        figure = Picture(figsize=(12, 0.4 + (7.5 if wide else 3.6) * rows))
        panels = figure.subplots(*((3 * rows, 1) if wide else (rows, 3)), squeeze=False)
        by_row = panels.reshape(rows, 3)
        for (errors, noise, speeds), answer, title in zip(by_row, answers, titles, strict=False):
            _draw_errors(errors, answer)
            _draw_spreads(noise, answer)
            _draw_speedups(speeds, answer)
            for axes in (errors, noise, speeds):
                _label_candidates(axes, answer)
            errors.set_title(textwrap.fill(literal(title), 130 if wide else 42))
        labels: dict[str, Any] = {}
        for axes in figure.axes:
            handles, names = axes.get_legend_handles_labels()
            labels.update(zip(names, handles, strict=True))
        figure.legend(list(labels.values()), list(labels), loc="outside lower center", ncols=7)
        if rows < len(answers):
            figure.suptitle(f"The first {rows} of {len(answers):,} points")
    return figure


def _draw_errors(axes: Axes, answer: Table) -> None:
    tolerance, candidates = answer["tolerance"], answer["candidates"]
    ends = [x for c in candidates for x in (c["error"], *c["interval"]) if math.isfinite(x)]
    low, high = min([-tolerance, *ends]), max([tolerance, *ends])
    if max(-low, high) > 8 * tolerance:  # linear near the tolerance, so that it stays visible
        axes.set_yscale("symlog", linthresh=2 * tolerance)
        steps = [tolerance * 5**n for n in range(1, 9)]
        axes.set_yticks([0, tolerance, -tolerance, *steps, *(-step for step in steps)])
        axes.minorticks_off()
    axes.axhspan(-tolerance, tolerance, color="#009E73", alpha=0.12, lw=0, label="tolerance")
    _error_axis(axes, 1.3 * low, 1.3 * high, "error, with its interval")
    for place, candidate in enumerate(candidates):
        _draw_interval(axes, place, candidate, _style(candidate))


def _draw_spreads(axes: Axes, answer: Table) -> None:
    spreads = [(n, s) for n, c in enumerate(answer["candidates"]) for s in c["spreads"]]
    errors = [spread["error"] for _, spread in spreads if math.isfinite(spread["error"])]
    _error_axis(axes, 1.15 * min([-0.3, *errors]), 1.15 * max([0.3, *errors]), "error of the noise")
    for place, spread in spreads:
        colour, marker, shift = _SPREADS[spread["statistic"]]
        style = {"color": colour, "marker": marker, "ls": "", "label": spread["statistic"]}
        _draw_interval(axes, place + shift, spread, style)
    if answer["warnings"]:
        axes.set_title("The recommendation distorts the noise", color=_VERDICTS["outside"][0])


def _error_axis(axes: Axes, low: float, high: float, label: str) -> None:
    axes.axhline(0, color=MUTED, lw=0.8)
    axes.set(ylim=(low, high), ylabel=label)
    axes.yaxis.set_major_formatter(lambda y, _: f"{round(100 * y, 8):g}%".replace("-", "−"))


def _draw_interval(axes: Axes, place: float, found: Table, style: dict[str, Any]) -> None:
    if not math.isnan(found["error"]):
        (bottom, top), (low, high) = found["interval"], axes.get_ylim()
        axes.vlines(place, max(bottom, low), min(top, high), color=style["color"])
        axes.plot(place, found["error"], **style)


def _draw_speedups(axes: Axes, answer: Table) -> None:
    candidates = answer["candidates"]
    axes.axhline(1, color=MUTED, lw=0.8)
    for place, candidate in enumerate(candidates):
        axes.plot(place, candidate["speedup"], **_style(candidate))
    finite = [1.0, *(c["speedup"] for c in candidates if math.isfinite(c["speedup"]))]
    if max(finite) > 20:
        axes.set(yscale="log", ylim=(min(finite) / 1.5, 1.5 * max(finite)))
        axes.yaxis.set_major_formatter(lambda y, _: f"{y:g}")
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.12 * max(1.25, *finite))
    axes.set_ylabel("speed-up over exact")


def _style(candidate: Table) -> dict[str, Any]:
    colour, marker = _VERDICTS[candidate["verdict"]]
    return {"color": colour, "marker": marker, "ms": 6, "ls": "", "label": candidate["verdict"]}


def _label_candidates(axes: Axes, answer: Table) -> None:
    """Θ below each, the method below each group, and a band behind the recommendation."""
    candidates, start = answer["candidates"], 0
    most = 36 if len(candidates) > _WIDE else _WIDE
    places = range(0, len(candidates), math.ceil(len(candidates) / most) or 1)
    axes.set_xticks(places, [f"{candidates[place]['theta']:g}" for place in places], size=9)
    axes.set(xlim=(-0.6, max(len(candidates), 1) - 0.4), xlabel="Θ")
    axes.grid(False, axis="x")
    for place, candidate in enumerate(candidates):
        if candidate["settings"] == answer["settings"]:
            band: dict[str, Any] = {"color": "#E69F00", "alpha": 0.18, "lw": 0}
            axes.axvspan(place - 0.45, place + 0.45, **band, label="recommended")
    if answer["methods"]:
        middles = {}
        for name, group in itertools.groupby(c["label"].partition("+")[0] for c in candidates):
            size = len(list(group))
            if start:
                axes.axvline(start - 0.5, color=MUTED, lw=0.8, ls=":")
            middles[name], start = start + (size - 1) / 2, start + size
        below = axes.secondary_xaxis("bottom")
        below.set_xticks(list(middles.values()), list(middles))
        below.tick_params(length=0, pad=20)
        axes.set_xlabel("Θ and method", labelpad=18)
