"""Outputs that look at the state only at the recorded times."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Self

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
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.names import to_name
from thetasweep.models.parsing.convert import distinct, each, to_text, whole
from thetasweep.models.parsing.fields import (
    Formula,
    Given,
    Names,
    NumbersLike,
    Whole,
    default,
    frozen,
)
from thetasweep.models.parsing.ranges import to_times

_STATE = ("time", "species", SPACE)


@frozen
class Counts(Output):
    realisations: int | None = None  # keep only the first so many

    VARIABLES = (Variable("counts", _STATE, "int32", "copies"),)
    NUMBERS = ("realisations", "realizations")
    RESERVED = True

    def variables(self) -> list[Variable]:
        (counts,) = self.VARIABLES
        return [replace(counts, along=KEPT_REALISATION) if self.realisations else counts]


class Totals(Output):
    VARIABLES = (Variable("totals", ("time", "species"), "int64", "copies in all sites"),)
    RESERVED = True


class Moments(Output):
    VARIABLES = (
        Variable("count_mean", _STATE, "float64", "mean of the copies", None),
        Variable("count_variance", _STATE, "float64", "variance of the copies", None),
    )
    SUMS = (
        Variable("count_sum", _STATE, "int64", along=None),
        Variable("square_low", _STATE, "uint64", along=None),  # the halves of a 128-bit sum
        Variable("square_high", _STATE, "uint64", along=None),
    )
    RESERVED = True


def _to_times(value: object) -> tuple[float, ...]:
    return () if isinstance(value, tuple) and not value else to_times(value)


@frozen
class Histogram(Output):
    """How many realisations had each count. The last bin holds every count from `max` up."""

    max: Annotated[Whole, whole(1, limits.BINS - 1)]
    # A Study fills in the default, which is every recorded time.
    times: Annotated[Given[tuple[float, ...], NumbersLike], _to_times] = default(())

    _DIMS = ("histogram_time", "species", SPACE, "copies")
    VARIABLES = SUMS = (Variable("histogram", _DIMS, "int64", "number of realisations", None),)
    NUMBERS = ("max", "times")
    RESERVED = True

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("histogram_time", self.times, "time", float)
        yield axis("copies", np.arange(self.max + 1), "copies")

    def resolved(self, context: Context) -> Self:
        with under("times"):
            chosen = distinct(_recorded_time(time, context.times) for time in self.times)
        return replace(self, times=chosen or context.times)


def _recorded_time(time: float, times: tuple[float, ...]) -> float:
    after = bisect_left(times, time)
    nearest = min(times[max(after - 1, 0) : after + 1], key=lambda t: abs(t - time))
    if not math.isclose(time, nearest, rel_tol=1e-12):
        raise StudyError(f"{time:.15g} is not among run.times; the nearest is {nearest:.15g}")
    return nearest


@frozen
class WaveSpeed(Output):
    """The speed of one front that moves along x. `models.process.front` has the rule."""

    species: Annotated[str, to_name]
    behind: Formula

    VARIABLES = (Variable("wave_speed", ("interval",), "float64", "wave speed of {species}"),)
    RESERVED = True

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("interval", times[1:], "time at the end of the interval")

    def resolved(self, context: Context) -> Self:
        require_species([self.species], context.model)
        if context.model.graph is not None:
            raise StudyError("a front has no speed on a graph; record first_passage instead")
        if context.model.surface_of(self.species):
            raise StudyError(
                f"{self.species} is on a surface, whose sites differ in what they hold"
            )
        if context.model.lattice is None or len(context.times) < 2:
            raise StudyError("a speed needs a [lattice], and two recorded times or more")
        return self


@frozen
class Firings(Output):
    """How often each reaction has fired so far, over all sites."""

    # Names or equations; by default, all.
    of: Annotated[Names, lambda value: distinct(each(to_text)(value))] = default(())

    VARIABLES = (Variable("firings", ("time", "reaction"), "int64", "firings so far"),)

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("reaction", self.of, "reaction", str)

    def resolved(self, context: Context) -> Self:
        """Its reactions are then given by their labels in the dataset."""
        labels = context.model.reaction_labels
        able = [label for label, r in zip(labels, context.model.reactions, strict=True) if r.change]
        chosen = [label for word in self.of for label in _reactions_called(word, context.model)]
        if idle := set(chosen) - set(able):
            raise StudyError(f"{min(idle)} changes no count, so it is never fired")
        if not able:
            raise StudyError("the model has no reaction to count")
        return replace(self, of=distinct(chosen or able))

    def reactions(self, model: ModelDescription) -> list[int]:
        numbers = {label: number for number, label in enumerate(model.reaction_labels)}
        return [numbers[label] for label in self.of]


def _reactions_called(word: str, model: ModelDescription) -> list[str]:
    if word in model.reaction_labels:
        return [word]
    tight = "".join(word.split())
    labelled = zip(model.reaction_labels, model.reactions, strict=True)
    found = [
        label for label, r in labelled if word == r.name or tight == r.equation.replace(" ", "")
    ]
    if not found:
        raise unknown("reaction", word, model.reaction_labels)
    return found


class Derived(Output):
    """The quantities that SBML rules set. Recorded whenever the model has any."""

    _DIMS = ("time", "quantity", SPACE)
    VARIABLES = (Variable("derived", _DIMS, "float64", "value set by a rule"),)
    RESERVED = True

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("quantity", list(model.derived), "quantity", str)
