"""A study: a model, how to run it, the grid to sweep and what to record."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from thetasweep.models.expression import Expression, Number
from thetasweep.models.model import Model


@dataclass(frozen=True)
class Condition:
    """Holds as soon as `when` is true in any site that `where` selects."""

    when: Expression
    where: Expression | None = None


@dataclass(frozen=True)
class Run:
    times: tuple[float, ...]
    realisations: int = 1
    seed: int | None = None
    theta: Expression = field(default=Number(math.inf))
    net: str = "all"  # or "diffusion" or "reactions"
    method: str = "ssa"  # or "tau"
    epsilon: float = 0.03  # the relative change in a propensity that one leap may make
    stops: Mapping[str, Condition] = field(default_factory=dict)  # an unnamed one is "stop"
    max_events: int | None = None

    @property
    def end_reasons(self) -> tuple[str, ...]:
        """What can end a realisation."""
        return ("time", "max_events", *self.stops)


@dataclass(frozen=True)
class Histogram:
    max: int
    times: tuple[float, ...]


@dataclass(frozen=True)
class FirstPassage:
    species: str
    levels: tuple[int, ...] = (1,)
    direction: str = "up"  # or "down"


@dataclass(frozen=True)
class WaveSpeed:
    """The speed of a front that moves along x."""

    species: str
    behind: Expression


@dataclass(frozen=True)
class TimeAverage:
    """The mean count in each site from `start` (the key `from`) to `end_time`."""

    of: tuple[str, ...]  # among the recorded species
    start: float = 0.0


@dataclass(frozen=True)
class Occupancy:
    """The time spent at each count from `start` to `end_time`, added over the sites."""

    of: tuple[str, ...]  # one or two species
    max: tuple[int, ...]  # one for each; the last bin holds every count from there up
    start: float = 0.0


@dataclass(frozen=True)
class Record:
    species: tuple[str, ...] = ()  # a Study fills in the default, which is all of them
    counts: bool = False
    counts_realisations: int | None = None  # keep the counts of only the first so many
    totals: bool = False
    moments: bool = False
    histogram: Histogram | None = None
    first_passage: FirstPassage | None = None
    wave_speed: WaveSpeed | None = None
    first_time: Mapping[str, Condition] = field(default_factory=dict)
    time_average: TimeAverage | None = None
    occupancy: Occupancy | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """A table of points: float64 columns of one length, named like the keys of a sweep."""

    columns: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Study:
    model: Model
    run: Run
    record: Record = field(default=Record(counts=True))
    # In the file's order. "theta" is Θ, "sample" holds Samples, and any other key is a parameter's
    # name; only a parameter called theta or sample keeps the prefix "parameters.".
    sweep: Mapping[str, tuple[float, ...] | Samples] = field(default_factory=dict)
    title: str = ""
