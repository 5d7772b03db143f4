"""A finished figure, and the words that go with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from thetasweep.analysis.datasets import first_time_names
from thetasweep.analysis.plots.excerpt import Excerpt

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


def axis_label(excerpt: Excerpt) -> str:
    if excerpt.name in first_time_names(excerpt.dataset):
        return f"time until {excerpt.name}"
    return _AXIS_LABELS.get(str(excerpt.name), str(excerpt.name))
