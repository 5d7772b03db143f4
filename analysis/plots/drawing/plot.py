"""A finished figure, and the words that go with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from thetasweep.analysis.datasets import is_passage, stop_names
from thetasweep.analysis.plots.data.subset import Excerpt

_AXIS_LABELS = {
    "counts": "copies",
    "totals": "copies in all sites",
    "count_mean": "copies",
    "count_variance": "variance of the copies",
    "time_average": "copies, averaged over time",
    "wave_speed": "wave speed (length / time)",
    "first_passage": "first-passage time",
    "events": "events in a realisation",
    "end_time": "end time",
    "cpu_time": "CPU time (s)",
    "derived": "value",
}


@dataclass(frozen=True)
class Frames:
    """What makes a figure a movie."""

    times: list[float]
    artists: list[Artist]  # all that is drawn again for each frame, from the back to the front
    show: Callable[[int], None]  # sets the artists to the frame of that number


@dataclass(frozen=True)
class Drawn:
    figure: Figure
    source: Excerpt
    note: str = ""
    suffix: str = ""  # tells the figures of one variable apart
    frames: Frames | None = None


def passage_name(excerpt: Excerpt) -> str:
    is_stop = excerpt.name == "end_time"
    return " or ".join(stop_names(excerpt.dataset)) if is_stop else str(excerpt.name)


def axis_label(excerpt: Excerpt) -> str:
    if excerpt.name != "first_passage" and is_passage(excerpt.dataset, excerpt.name):
        return f"time until {passage_name(excerpt)}"
    return _AXIS_LABELS.get(str(excerpt.name), str(excerpt.name))
