"""What a study records."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.inputs.coerce import (
    distinct,
    each,
    instance_of,
    named,
    one_of,
    optional,
    put,
    settle,
    to_bool,
    to_expression,
    to_names,
    to_table,
    to_time,
    whole,
)
from thetasweep.models.inputs.ranges import to_times
from thetasweep.models.names import to_name

_OVER_TIME = {"species": "of", "from": "start"}


@dataclass(frozen=True)
class Condition:
    """Holds as soon as `when` is true in any site that `where` selects."""

    when: Expression
    where: Expression | None = None

    def __post_init__(self) -> None:
        settle(self, when=to_expression, where=optional(to_expression))


def to_condition(value: Any) -> Condition:
    if isinstance(value, Condition | Mapping):
        return instance_of(Condition)(value)
    return Condition(to_expression(value))


@dataclass(frozen=True)
class Histogram:
    """How many realisations had each count. The last bin holds every count from `max` up."""

    max: int
    times: tuple[float, ...] = ()  # a Study fills in the default, which is every recorded time

    def __post_init__(self) -> None:
        settle(self, max=whole(1, limits.BINS - 1))
        if not isinstance(self.times, tuple) or self.times:
            settle(self, times=to_times)


@dataclass(frozen=True)
class FirstPassage:
    """When each site first reached each level."""

    species: str
    levels: tuple[int, ...] = (1,)
    direction: str = "up"  # or "down"

    def __post_init__(self) -> None:
        settle(self, species=to_name, levels=_to_levels, direction=one_of("up", "down"))


def _to_levels(value: Any) -> tuple[int, ...]:
    levels = distinct(each(whole(0, limits.COPIES))(value))
    if not levels:
        raise StudyError("the list is empty")
    return tuple(sorted(levels))


@dataclass(frozen=True)
class WaveSpeed:
    """The speed of a front that moves along x."""

    species: str
    behind: Expression

    def __post_init__(self) -> None:
        settle(self, species=to_name, behind=to_expression)


@dataclass(frozen=True)
class TimeAverage:
    """The mean count in each site from `start` (the key `from`) to `end_time`."""

    of: tuple[str, ...] = ()  # among the recorded species; a Study fills in all of them
    start: float = 0.0

    def __post_init__(self) -> None:
        settle(self, of=to_names)
        with under("from"):
            put(self, start=to_time(self.start))


@dataclass(frozen=True)
class Occupancy:
    """The time spent at each count from `start` to `end_time`, added over the sites."""

    of: tuple[str, ...]  # one or two species
    max: tuple[int, ...] = (255,)  # one for each; the last bin holds every count from there up
    start: float = 0.0

    def __post_init__(self) -> None:
        settle(self, of=to_names, max=each(whole(1, limits.BINS - 1)))
        with under("from"):
            put(self, start=to_time(self.start))
        with under("of"):
            if len(self.of) not in (1, 2):
                raise StudyError(f"name one or two species, not {len(self.of)}")
        with under("max"):
            if len(self.max) == 1:
                put(self, max=self.max * len(self.of))
            if len(self.max) != len(self.of):
                raise StudyError("give one number, or one for each species")
            limits.require(math.prod(top + 1 for top in self.max), limits.BINS, "bins")


@dataclass(frozen=True)
class Record:
    """The outputs to keep. Events, end times, observables and drawn parameters always are."""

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

    def __post_init__(self) -> None:
        if isinstance(self.counts, Mapping):
            with under("counts"):
                kept = to_table(self.counts, ["realisations"], {"realizations": "realisations"})
            put(self, counts=True, counts_realisations=kept.get("realisations"))
        with under("counts", "realisations"):
            first = optional(whole(1, limits.REALISATIONS))(self.counts_realisations)
        settle(
            self,
            species=to_names,
            counts=lambda value: to_bool(value) or first is not None,
            counts_realisations=lambda _: first,
            totals=to_bool,
            moments=to_bool,
            histogram=_output(Histogram),
            first_passage=_output(FirstPassage),
            wave_speed=_output(WaveSpeed),
            first_time=lambda value: named(to_condition)({} if value is False else value),
            time_average=_output(TimeAverage, _OVER_TIME),
            occupancy=_output(Occupancy, _OVER_TIME),
        )


def _output(cls: type, spellings: Mapping[str, str] | None = None) -> Any:
    """An output with settings, for which `false` is none and `true` is the defaults."""

    def convert(value: Any) -> Any:
        if value is None or value is False:
            return None
        return instance_of(cls, spellings)({} if value is True else value)

    return convert
