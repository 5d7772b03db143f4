"""What a study records. Each output is declared here, once.

The dataset's variables and reserved names, the kernels' buffers, the ledger's sums and what a
calibration may read all follow from these declarations. docs/dataset.md says the same for users.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.inputs import coerce
from thetasweep.models.inputs.coerce import distinct, each, put, settle, to_names, whole
from thetasweep.models.inputs.given import (
    Formula,
    Given,
    MaybeFormula,
    Names,
    NumberLike,
    Real,
    Table,
    Times,
    Whole,
    Wholes,
    default,
    frozen,
)
from thetasweep.models.inputs.ranges import to_times
from thetasweep.models.names import to_name
from thetasweep.models.variables import KEPT_REALISATION, SPACE, Coordinate, Variable, axis

if TYPE_CHECKING:
    from thetasweep.models.model import Model
    from thetasweep.models.study import Study

_STATE = ("time", "species", SPACE)
_USUAL_MAX = 255  # of an occupancy
_OVERFLOW = 1e-3  # the share of the time at that count or above which fails a realisation


class Output:
    """Something to record. A subclass with fields takes them as its settings."""

    VARIABLES: ClassVar[tuple[Variable, ...]]  # in the dataset. A long name may quote a {setting}.
    # What kernels add up over a point's realisations, and the variables then come from. Without
    # any, kernels fill the variables themselves.
    SUMS: ClassVar[tuple[Variable, ...]] = ()
    NUMBERS: ClassVar[tuple[str, ...]] = ()  # settings that a file may compute from parameters
    # Whether its names are taken even in a study that does not record it. A new output's are not.
    RESERVED: ClassVar[bool] = False

    def variables(self) -> list[Variable]:
        return [replace(v, long_name=v.long_name.format_map(vars(self))) for v in self.VARIABLES]

    def coordinates(self, model: Model, times: np.ndarray) -> Iterable[Coordinate]:
        """The labels of its dimensions, other than time, species and space."""
        return ()

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        """Itself with its defaults filled in, if it suits a study that records these species."""
        return self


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


@frozen
class Histogram(Output):
    """How many realisations had each count. The last bin holds every count from `max` up."""

    max: Whole
    times: Times = default(())  # a Study fills in the default, which is every recorded time

    _DIMS = ("histogram_time", "species", SPACE, "copies")
    VARIABLES = SUMS = (Variable("histogram", _DIMS, "int64", "number of realisations", None),)
    NUMBERS = ("max", "times")
    RESERVED = True

    def __post_init__(self) -> None:
        settle(self, max=whole(1, limits.BINS - 1))
        if not isinstance(self.times, tuple) or self.times:
            settle(self, times=to_times)

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("histogram_time", self.times, "time", float)
        yield axis("copies", np.arange(self.max + 1), "copies")

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        with under("times"):
            chosen = distinct(_recorded_time(time, study.run.times) for time in self.times)
        return replace(self, times=chosen or study.run.times)


def _recorded_time(time: float, times: tuple[float, ...]) -> float:
    after = bisect_left(times, time)
    nearest = min(times[max(after - 1, 0) : after + 1], key=lambda t: abs(t - time))
    if not math.isclose(time, nearest, rel_tol=1e-12):
        raise StudyError(f"{time:.15g} is not among run.times; the nearest is {nearest:.15g}")
    return nearest


@frozen
class FirstPassage(Output):
    """When each site first reached each level."""

    species: str
    levels: Wholes = default((1,))
    direction: str = "up"  # or "down"

    _NAME = "first-passage time of {species}"
    VARIABLES = (Variable("first_passage", ("level", SPACE), "float64", _NAME, initial=math.inf),)
    NUMBERS = ("levels",)
    RESERVED = True

    def __post_init__(self) -> None:
        settle(self, species=to_name, levels=_to_levels, direction=coerce.one_of("up", "down"))

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("level", self.levels, "level, in copies", np.int64)

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        with under("species"):
            _require_species([self.species], study.model)
        return self


def _to_levels(value: Any) -> tuple[int, ...]:
    levels = distinct(each(whole(0, limits.COPIES))(value))
    if not levels:
        raise StudyError("the list is empty")
    return tuple(sorted(levels))


@frozen
class WaveSpeed(Output):
    """The speed of one front that moves along x. `models.front` has the rule."""

    species: str
    behind: Formula

    VARIABLES = (Variable("wave_speed", ("interval",), "float64", "wave speed of {species}"),)
    RESERVED = True

    def __post_init__(self) -> None:
        settle(self, species=to_name, behind=coerce.to_expression)

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("interval", times[1:], "time at the end of the interval")

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        _require_species([self.species], study.model)
        if study.model.graph is not None:
            raise StudyError("a front has no speed on a graph; record first_passage instead")
        if study.model.surface_of(self.species):
            raise StudyError(
                f"{self.species} is on a surface, whose sites differ in what they hold"
            )
        if study.model.lattice is None or len(study.run.times) < 2:
            raise StudyError("a speed needs a [lattice], and two recorded times or more")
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
        settle(self, of=to_names)
        with under("from"):
            put(self, start=coerce.to_time(self.start))

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        _check_window(self.of, self.start, study)
        if left_out := set(self.of) - set(species):
            raise StudyError(f"{min(left_out)!r} is not among record.species; add it there")
        return replace(self, of=self.of or species)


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
        settle(self, of=to_names, max=coerce.optional(each(whole(1, limits.BINS - 1))))
        with under("from"):
            put(self, start=coerce.to_time(self.start))
        with under("of"):
            if len(self.of) not in (1, 2):
                raise StudyError(f"name one or two species, not {len(self.of)}")
        with under("max"):
            if self.max is not None and len(self.max) == 1:
                put(self, max=self.max * len(self.of))
            if len(self.bins) != len(self.of):
                raise StudyError("give one number, or one for each species")
            limits.require(math.prod(self.bins), limits.BINS, "bins")

    @property
    def bins(self) -> tuple[int, ...]:
        tops = (_USUAL_MAX,) * len(self.of) if self.max is None else self.max
        return tuple(top + 1 for top in tops)

    def overflows(self, times: np.ndarray) -> np.ndarray:
        """For each realisation, whether it has outgrown a `max` that nobody chose."""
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

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        for name, bins in zip(self.of, self.bins, strict=True):
            yield axis(f"copies_{name}", np.arange(bins), f"copies of {name}")

    def sites(self, model: Model) -> np.ndarray:
        """Those in which all of its species may be."""
        return np.asarray(np.all([model.sites_of(name) for name in self.of], axis=0))

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        _check_window(self.of, self.start, study)
        if not self.sites(study.model).any():
            raise StudyError(f"the regions of {' and '.join(self.of)} share no site")
        return self


def _check_window(species: tuple[str, ...], start: float, study: Study) -> None:
    with under("of"):
        _require_species(species, study.model)
    with under("from"):
        if start >= study.run.times[-1]:
            raise StudyError(f"must be before the last time, {study.run.times[-1]:g}")


def _require_species(chosen: Iterable[str], model: Model) -> None:
    known = set(model.species_names)
    for name in chosen:
        if name in model.observables:
            raise StudyError(
                f"takes species, but {name!r} is an observable, which is always recorded under its "
                "own name; to time its passage, use first_time"
            )
        if name not in known:
            raise unknown("species", name, model.species_names)


@frozen
class Firings(Output):
    """How often each reaction has fired so far, over all sites."""

    of: Given[tuple[str, ...], Iterable[str]] = default(())  # names or equations; by default, all

    VARIABLES = (Variable("firings", ("time", "reaction"), "int64", "firings so far"),)

    def __post_init__(self) -> None:
        settle(self, of=lambda value: distinct(each(coerce.to_text)(value)))

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("reaction", self.of, "reaction", str)

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        """Its reactions are then given by their labels in the dataset."""
        labels = study.model.reaction_labels
        able = [label for label, r in zip(labels, study.model.reactions, strict=True) if r.change]
        chosen = [label for word in self.of for label in _reactions_called(word, study.model)]
        if idle := set(chosen) - set(able):
            raise StudyError(f"{min(idle)} changes no count, so it is never fired")
        if not able:
            raise StudyError("the model has no reaction to count")
        return replace(self, of=distinct(chosen or able))

    def reactions(self, model: Model) -> list[int]:
        numbers = {label: number for number, label in enumerate(model.reaction_labels)}
        return [numbers[label] for label in self.of]


def _reactions_called(word: str, model: Model) -> list[str]:
    if word in model.reaction_labels:
        return [word]
    tight, labelled = (
        "".join(word.split()),
        zip(model.reaction_labels, model.reactions, strict=True),
    )
    found = [
        label for label, r in labelled if word == r.name or tight == r.equation.replace(" ", "")
    ]
    if not found:
        raise unknown("reaction", word, model.reaction_labels)
    return found


@frozen
class Path(Output):
    """Each change of the recorded counts, in the first few realisations of a well-mixed model."""

    realisations: Whole = default(1)
    steps: Whole = default(100_000)  # the most that are kept of each, counting its start

    VARIABLES = (
        Variable(
            "path_time", ("step",), "float64", "time of each step", KEPT_REALISATION, math.nan
        ),
        Variable("path_counts", ("step", "species"), "int32", "copies", KEPT_REALISATION, -1),
    )
    NUMBERS = ("realisations", "realizations", "steps")

    def __post_init__(self) -> None:
        settle(self, realisations=whole(1, limits.REALISATIONS), steps=whole(1, limits.PATH_VALUES))

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("step", np.arange(self.steps), "step")

    def resolved(self, study: Study, species: tuple[str, ...]) -> Self:
        if study.model.shape:
            raise StudyError("only a well-mixed model has one; in space, record more times")
        limits.require(self.steps * len(species), limits.PATH_VALUES, "steps × recorded species")
        return self


class Derived(Output):
    """Recorded whenever the model has such quantities."""

    _DIMS = ("time", "quantity", SPACE)
    VARIABLES = (Variable("derived", _DIMS, "float64", "value set by a rule"),)
    RESERVED = True

    def coordinates(self, model: Model, times: np.ndarray) -> Iterator[Coordinate]:
        yield axis("quantity", list(model.derived), "quantity", str)


class Ending(Output):
    """Always recorded."""

    VARIABLES = (
        Variable("events", (), "int64", "events fired"),
        Variable("end_time", (), "float64", "time at which the realisation ended"),
        # Kernels give an index into `Run.end_reasons`.
        Variable("end_reason", (), "string", "what ended the realisation"),
    )
    RESERVED = True


# By their fields in Record, and in the dataset's order.
OUTPUTS: dict[str, type[Output]] = {
    "counts": Counts,
    "totals": Totals,
    "moments": Moments,
    "histogram": Histogram,
    "first_passage": FirstPassage,
    "wave_speed": WaveSpeed,
    "time_average": TimeAverage,
    "occupancy": Occupancy,
    "firings": Firings,
    "path": Path,
}
_SWITCHES = ("counts", "totals", "moments")  # held as true or false; the rest, as their settings


@frozen
class Condition:
    """Holds as soon as `when` is true in any site that `where` selects."""

    when: Formula
    where: MaybeFormula = default(None)

    def __post_init__(self) -> None:
        settle(self, when=coerce.to_expression, where=coerce.optional(coerce.to_expression))


ConditionLike = Condition | str | Table


def to_condition(value: Any) -> Condition:
    if isinstance(value, Condition | Mapping):
        return coerce.instance_of(Condition)(value)
    return Condition(coerce.to_expression(value))


_Settings = Table | bool | None


@frozen
class Record:
    """The outputs to keep. Events, end times, observables and drawn parameters always are."""

    species: Names = default(())  # a Study fills in the default, which is all of them
    counts: Given[bool, Table] = default(False)
    counts_realisations: Given[int | None, NumberLike] = default(None)  # only the first so many
    totals: bool = False
    moments: bool = False
    histogram: Given[Histogram | None, _Settings] = default(None)
    first_passage: Given[FirstPassage | None, _Settings] = default(None)
    wave_speed: Given[WaveSpeed | None, _Settings] = default(None)
    first_time: Given[Mapping[str, Condition], Mapping[str, ConditionLike]] = default({})
    time_average: Given[TimeAverage | None, _Settings] = default(None)
    occupancy: Given[Occupancy | None, _Settings] = default(None)
    firings: Given[Firings | None, _Settings | Iterable[str]] = default(None)
    path: Given[Path | None, _Settings] = default(None)

    def __post_init__(self) -> None:
        if isinstance(self.counts, Mapping):
            with under("counts"):
                spellings = {"realizations": "realisations"}
                kept = coerce.to_table(self.counts, ["realisations"], spellings)
            put(self, counts=True, counts_realisations=kept.get("realisations"))
        with under("counts", "realisations"):
            first = coerce.optional(whole(1, limits.REALISATIONS))(self.counts_realisations)
        if isinstance(self.firings, str | list | tuple):
            put(self, firings={"of": self.firings} if self.firings else None)
        settle(
            self,
            species=to_names,
            **{key: coerce.to_bool if key in _SWITCHES else _settings(key) for key in OUTPUTS},
            first_time=lambda value: coerce.named(to_condition)({} if value is False else value),
        )
        if first and self.path:  # they share a dimension
            first = max(first, self.path.realisations)
            put(self, path=replace(self.path, realisations=first))
        put(self, counts=self.counts or first is not None, counts_realisations=first)

    @property
    def kept_realisations(self) -> int | None:
        """How many are kept of an output that keeps only the first few."""
        return self.path.realisations if self.path else self.counts_realisations

    def _asked(self) -> dict[str, Output]:
        asked = {key: value for key in OUTPUTS if (value := getattr(self, key))}
        asked |= {key: OUTPUTS[key]() for key in _SWITCHES if key in asked}
        return asked | ({"counts": Counts(self.counts_realisations)} if self.counts else {})

    def outputs(self, model: Model) -> list[Output]:
        """All that is recorded of a model under names that are not the user's."""
        return [*self._asked().values(), *([Derived()] if model.derived else []), Ending()]

    @property
    def is_by_species(self) -> bool:
        """Whether any of its outputs has the dimension `species`."""
        return any("species" in v.dims for o in self._asked().values() for v in o.VARIABLES)

    def resolved(self, study: Study) -> Record:
        """Itself, checked against a study's model and times, with the defaults filled in."""
        with under("species"):
            _require_species(self.species, study.model)
        species, settings = self.species or study.model.species_names, dict[str, Any]()
        for key, output in self._asked().items():
            with under(key):
                if key not in _SWITCHES:
                    settings[key] = output.resolved(study, species)
        return replace(self, species=species, **settings)


def _settings(key: str) -> coerce.Convert[Output | None]:
    """`false` is none, and `true` is the defaults."""
    cls = OUTPUTS[key]
    spellings = {"species": "of", "from": "start"} if "start" in coerce.field_names(cls) else {}
    spellings["realizations"] = "realisations"

    def convert(value: Any) -> Output | None:
        if value is None or value is False:
            return None
        return coerce.instance_of(cls, spellings)({} if value is True else value)

    return convert
