"""The figure of a calibration: each candidate's error and speed-up, against Θ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thetasweep.analysis.style import MUTED, figure_style, literal

MOST_ROWS = 12
_VERDICTS = {
    "certified": ("#009E73", "o"),
    "outside": ("#D55E00", "X"),
    "undecided": (MUTED, "s"),
}


def draw_calibration(answers: Sequence[Mapping[str, Any]], titles: Sequence[str]) -> Figure:
    """A row for each answer, which is shaped like the JSON of one point but holds floats."""
    rows = min(len(answers), MOST_ROWS)
    with figure_style():
        figure = Figure(figsize=(9.5, 0.4 + 3.2 * rows))
        for (left, right), answer, title in zip(
            figure.subplots(rows, 2, squeeze=False), answers, titles, strict=False
        ):
            _draw_errors(left, answer)
            _draw_speedups(right, answer)
            left.set_title(literal(title), wrap=True)
        labels = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(list(labels.values()), list(labels), loc="outside lower center", ncols=5)
        if rows < len(answers):
            figure.suptitle(f"The first {rows} of {len(answers):,} points")
    return figure


def _draw_errors(axes: Axes, answer: Mapping[str, Any]) -> None:
    tolerance, candidates = answer["tolerance"], answer["candidates"]
    ends = [x for c in candidates for x in (c["error"], *c["interval"]) if math.isfinite(x)]
    low, high = min([-tolerance, *ends]), max([tolerance, *ends])
    if max(-low, high) > 8 * tolerance:  # linear near the tolerance, so that it stays visible
        axes.set_yscale("symlog", linthresh=2 * tolerance)
        steps = [tolerance * 5**n for n in range(1, 9)]
        axes.set_yticks([0, tolerance, -tolerance, *steps, *(-step for step in steps)])
        axes.minorticks_off()
    low, high = 1.3 * low, 1.3 * high
    axes.axhspan(-tolerance, tolerance, color="#009E73", alpha=0.12, lw=0, label="tolerance")
    axes.axhline(0, color=MUTED, lw=0.8)
    for place, candidate in enumerate(candidates):
        style = _style(candidate)
        if not math.isnan(candidate["error"]):
            bottom, top = candidate["interval"]
            axes.vlines(place, max(bottom, low), min(top, high), color=style["color"])
            axes.plot(place, candidate["error"], **style)
    axes.set_ylim(low, high)
    axes.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}%".replace("-", "−"))
    axes.set_ylabel("error, with its interval")
    _label_thetas(axes, candidates)


def _draw_speedups(axes: Axes, answer: Mapping[str, Any]) -> None:
    candidates = answer["candidates"]
    axes.axhline(1, color=MUTED, lw=0.8)
    for place, candidate in enumerate(candidates):
        axes.plot(place, candidate["speedup"], **_style(candidate))
        if candidate["theta"] == answer["theta"] and answer["speedup"] > 1:
            ring: dict[str, Any] = {"ms": 13, "mfc": "none", "color": "#1A1A1A"}
            axes.plot(place, candidate["speedup"], "o", **ring, label="recommended")
    finite = [c["speedup"] for c in candidates if math.isfinite(c["speedup"])]
    axes.set_ylim(0, 1.12 * max([1.25, *finite]))
    axes.set_ylabel("speed-up over exact")
    _label_thetas(axes, candidates)


def _style(candidate: Mapping[str, Any]) -> dict[str, Any]:
    colour, marker = _VERDICTS[candidate["verdict"]]
    return {"color": colour, "marker": marker, "ms": 6, "ls": "", "label": candidate["verdict"]}


def _label_thetas(axes: Axes, candidates: Sequence[Mapping[str, Any]]) -> None:
    places = range(0, len(candidates), math.ceil(len(candidates) / 12))
    axes.set_xticks(places, [f"{candidates[place]['theta']:g}" for place in places])
    axes.set_xlim(-0.6, len(candidates) - 0.4)
    axes.set_xlabel("Θ")
