"""Outputs that follow a realisation between its recorded times too, and sum up all of it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np

from thetasweep.models import limits
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.base import Context, Output, require_species
from thetasweep.models.description.variables import (
    KEPT_REALISATION,
    SPACE,
    Coordinate,
    Variable,
    axis,
)
from thetasweep.models.errors import StudyError, under
from thetasweep.models.names import to_name
from thetasweep.models.parsing.convert import (
    convert_fields,
    distinct,
    each,
    not_empty,
    one_of,
    optional,
    set_fields,
    to_time,
    whole,
)
from thetasweep.models.parsing.fields import (
    Given,
    Names,
    NumberLike,
    Real,
    Whole,
    Wholes,
    default,
    frozen,
)

_USUAL_MAX = 255  # of an occupancy
_OVERFLOW = 1e-3  # the share of the time at that count or above which fails a realisation


def _to_levels(value: Any) -> tuple[int, ...]:
    return tuple(sorted(distinct(not_empty(each(whole(0, limits.COPIES)))(value))))


@frozen
class FirstPassage(Output):
    """When each site first reached each level."""

    species: Annotated[str, to_name]
    levels: Annotated[Wholes, _to_levels] = default((1,))
    direction: Annotated[str, one_of("up", "down")] = "up"

    _NAME = "first-passage time of {species}"
    VARIABLES = (Variable("first_passage", ("level", SPACE), "float64", _NAME, initial=math.inf),)
    NUMBERS = ("levels",)
    RESERVED = True

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("level", self.levels, "level, in copies", np.int64)

    def resolved(self, context: Context) -> Self:
        with under("species"):
            require_species([self.species], context.model)
        return self


@frozen
class TimeAverage(Output):
    """The mean count in each site from `start` (the key `from`) to `end_time`."""

    of: Names = default(())  # among the recorded species; a Study fills in all of them
    start: Real = default(0.0)

    _NAME = "copies, averaged over time"
    VARIABLES = (Variable("time_average", ("species", SPACE), "float64", _NAME, initial=math.nan),)
    NUMBERS = ("from", "start")
    RESERVED = True

    def __post_init__(self) -> None:
        convert_fields(self)
        with under("from"):
            set_fields(self, start=to_time(self.start))

    def resolved(self, context: Context) -> Self:
        _check_interval(self.of, self.start, context)
        if left_out := set(self.of) - set(context.species):
            raise StudyError(f"{min(left_out)!r} is not among record.species; add it there")
        return replace(self, of=self.of or context.species)


@frozen
class Occupancy(Output):
    """The time spent at each count from `start` to `end_time`, added over its `sites`."""

    of: Names  # one or two species
    # One for each; the last bin holds every count from there up. Without it, the last bin is at
    # 255, and a realisation that spends long there fails.
    max: Given[tuple[int, ...] | None, NumberLike | Iterable[NumberLike]] = default(None)
    start: Real = default(0.0)

    VARIABLES = (Variable("occupancy", (), "float64", "time spent at each count"),)
    NUMBERS = ("max", "from", "start")
    RESERVED = True

    def __post_init__(self) -> None:
        convert_fields(self, max=optional(each(whole(1, limits.BINS - 1))))
        with under("from"):
            set_fields(self, start=to_time(self.start))
        if len(self.of) not in (1, 2):
            raise StudyError(f"name one or two species, not {len(self.of)}").at("of")
        with under("max"):
            if self.max is not None and len(self.max) == 1:
                set_fields(self, max=self.max * len(self.of))
            if len(self.bins) != len(self.of):
                raise StudyError("give one number, or one for each species")
            limits.require(math.prod(self.bins), limits.BINS, "bins")

    @property
    def bins(self) -> tuple[int, ...]:
        tops = (_USUAL_MAX,) * len(self.of) if self.max is None else self.max
        return tuple(top + 1 for top in tops)

    def overflows(self, times: np.ndarray) -> np.ndarray:
        """For each realisation, whether it spent too long in the last bin of the default `max`."""
        if self.max is not None:
            return np.zeros(times.shape[: -len(self.of)], bool)
        return self._shares_in_last_bins(times).max(axis=0) >= _OVERFLOW

    def overflow(self, times: np.ndarray) -> str:
        """The message for one such realisation."""
        shares = self._shares_in_last_bins(times)
        return (
            f"{self.of[shares.argmax()]} is at {_USUAL_MAX} or more for {shares.max():.1%} of the "
            "time, and occupancy has only one bin for all of those counts; set "
            "record.occupancy.max above the highest count"
        )

    def _shares_in_last_bins(self, times: np.ndarray) -> np.ndarray:
        axes = tuple(range(-len(self.of), 0))
        lasts = np.array([times.take([-1], axis).sum(axes) for axis in axes])
        return lasts / np.maximum(times.sum(axes), np.finfo(float).tiny)

    def variables(self) -> list[Variable]:
        return [replace(self.VARIABLES[0], dims=tuple(f"copies_{name}" for name in self.of))]

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        for name, bins in zip(self.of, self.bins, strict=True):
            yield axis(f"copies_{name}", np.arange(bins), f"copies of {name}")

    def sites(self, model: ModelDescription) -> np.ndarray:
        """The sites in which all of its species may be."""
        return np.asarray(np.all([model.sites_of(name) for name in self.of], axis=0))

    def resolved(self, context: Context) -> Self:
        _check_interval(self.of, self.start, context)
        if not self.sites(context.model).any():
            raise StudyError(f"the regions of {' and '.join(self.of)} share no site")
        return self


def _check_interval(species: tuple[str, ...], start: float, context: Context) -> None:
    with under("of"):
        require_species(species, context.model)
    if start >= context.times[-1]:
        raise StudyError(f"must be before the last time, {context.times[-1]:g}").at("from")


@frozen
class Path(Output):
    """Each change of the recorded counts, in the first few realisations of a well-mixed model."""

    realisations: Annotated[Whole, whole(1, limits.REALISATIONS)] = default(1)
    # The most that are kept of each, counting its start.
    steps: Annotated[Whole, whole(1, limits.PATH_VALUES)] = default(100_000)

    VARIABLES = (
        Variable(
            "path_time", ("step",), "float64", "time of each step", KEPT_REALISATION, math.nan
        ),
        Variable("path_counts", ("step", "species"), "int32", "copies", KEPT_REALISATION, -1),
    )
    NUMBERS = ("realisations", "realizations", "steps")

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("step", np.arange(self.steps), "step")

    def resolved(self, context: Context) -> Self:
        if context.model.shape:
            raise StudyError("only a well-mixed model has one; in space, record more times")
        values = self.steps * len(context.species)
        limits.require(values, limits.PATH_VALUES, "steps × recorded species")
        return self


class Ending(Output):
    """When and why a realisation ended, and how many firings it had. Always recorded."""

    VARIABLES = (
        Variable("events", (), "int64", "events fired"),
        Variable("end_time", (), "float64", "time at which the realisation ended"),
        # Kernels give an index into `Run.end_reasons`.
        Variable("end_reason", (), "string", "what ended the realisation"),
    )
    RESERVED = True
