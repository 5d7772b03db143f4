"""A finished figure, with its caption and axis labels."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from thetasweep.analysis.datasets import is_passage, stop_names
from thetasweep.analysis.plots.data.subset import Subset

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

    times: list[str]  # as the clock shows them
    artists: list[Artist]  # all that is drawn again for each frame, from the back to the front
    show: Callable[[int], None]  # sets the artists to the frame of that number


@dataclass(frozen=True)
class Plot:
    figure: Figure
    source: Subset
    note: str = ""
    suffix: str = ""  # tells the figures of one variable apart
    frames: Frames | None = None
    name: str = ""  # for its file, in place of the variable's


def passage_name(subset: Subset) -> str:
    is_stop = subset.name == "end_time"
    return " or ".join(stop_names(subset.dataset)) if is_stop else str(subset.name)


def axis_label(subset: Subset) -> str:
    if subset.name != "first_passage" and is_passage(subset.dataset, subset.name):
        return f"time until {passage_name(subset)}"
    return _AXIS_LABELS.get(str(subset.name), str(subset.name))
