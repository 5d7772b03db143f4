"""How a study is run: the table [run]."""

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import field
from typing import Any

from thetasweep.models import limits
from thetasweep.models.description.condition import Condition, ConditionLike, to_condition
from thetasweep.models.description.precision import Precision
from thetasweep.models.description.start import Start
from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.expression.nodes import Number
from thetasweep.models.names import normalise
from thetasweep.models.parsing.convert import (
    FrozenDict,
    convert_fields,
    distinct,
    instance_of,
    named,
    one_of,
    optional,
    set_fields,
    to_expression,
    to_float,
    to_list,
    to_table,
    to_text,
    whole,
)
from thetasweep.models.parsing.dates import Origin, in_run_time, to_origin
from thetasweep.models.parsing.fields import (
    IF_SET,
    Formula,
    Given,
    NumberLike,
    NumbersLike,
    Real,
    Whole,
    default,
    frozen,
)
from thetasweep.models.parsing.ranges import to_times

RUN_SPELLINGS = {"realizations": "realisations", "stop": "stops", "Θ": "theta"}


@frozen
class Run:
    """When to record, how many realisations to run, by which method, and when to stop."""

    times: Given[tuple[float, ...], NumbersLike | datetime.date | Iterable[datetime.date]] = (
        default(())  # only a study with [data] may leave them out
    )
    realisations: Whole = default(1)
    seed: Given[int | None, NumberLike] = default(None)
    theta: Formula = default(Number(math.inf))
    net: str = "all"  # or "diffusion" or "reactions"
    method: str = "ssa"  # or "tau" or "split"
    epsilon: Real = default(0.03)  # how coarse a leap, or a step of splitting, may be
    # An unnamed one is called "stop".
    stops: Given[Mapping[str, Condition], ConditionLike | Iterable[ConditionLike]] = default({})
    max_events: Given[int | None, NumberLike] = default(None)
    noise: str = "keep"  # netting by strides, or "drop" for the paper's rule
    start: Start | None = None  # from the counts in a store
    max_pending: int = field(default=1_000_000, metadata=IF_SET)  # delayed changes, in one run
    precision: Precision | None = None  # `realisations` is then the most that a point may take
    origin: Given[Origin | None, datetime.date | NumberLike] = default(None)  # time 0, in tables
    streams: str = field(default="independent", metadata=IF_SET)  # or "common" to all points

    def __post_init__(self) -> None:
        convert_fields(
            self,
            origin=optional(to_origin),
            times=self._to_times,
            realisations=whole(1, limits.REALISATIONS),
            seed=optional(whole(0, limits.SEED)),
            theta=to_expression,
            net=one_of("all", "diffusion", "reactions"),
            method=one_of("ssa", "tau", "split"),
            noise=one_of("drop", "keep"),
            streams=one_of("independent", "common"),
            epsilon=_to_epsilon,
            max_events=optional(_to_max_events),
            start=optional(instance_of(Start)),
            max_pending=whole(1, limits.PENDING),
            precision=optional(instance_of(Precision)),
        )
        with under("stop"):
            set_fields(self, stops=_to_stops(self.stops))

    def _to_times(self, value: Any) -> tuple[float, ...]:
        if isinstance(value, tuple) and not value:
            return ()
        times = to_times(in_run_time(value, self.origin))
        origin = self.origin
        if isinstance(origin, datetime.datetime) and times[-1] > (origin.max - origin).days:
            raise StudyError("with a date for run.origin, times are days, and end by the year 9999")
        return times

    @property
    def scope(self) -> str:
        """What Θ applies to: `net`, but never the hops of method "split", which moves in bulk."""
        if self.method != "split":
            return self.net
        return "nothing" if self.net == "diffusion" else "reactions"

    @property
    def end_reasons(self) -> tuple[str, ...]:
        """What can end a realisation."""
        return ("time", "max_events", *self.stops)


def _to_epsilon(value: Any) -> float:
    epsilon = to_float(value)
    if not 0 < epsilon < 1:
        raise StudyError(f"must be above 0 and below 1, and is {epsilon:g}")
    return epsilon


def _to_max_events(value: Any) -> int | None:
    return None if to_float(value) == math.inf else whole(1, limits.MAX_EVENTS)(value)


def _to_stops(value: Any) -> Mapping[str, Condition]:
    if value is None or value is False:
        return FrozenDict()
    if isinstance(value, Mapping) and not {"when", "where"} & set(value):
        return named(to_condition, _to_stop_name)(value)
    items = to_list(value)
    labels, conditions = [], []
    for index, item in enumerate(items):
        label = "stop" if len(items) == 1 else f"stop_{index + 1}"
        with under(*[index][: len(items) - 1]):
            if isinstance(item, Mapping):
                item = to_table(item, ("name", "when", "where"))
                label = _to_stop_name(item.pop("name", label))
            conditions.append(to_condition(item))
        labels.append(label)
    return FrozenDict(zip(distinct(labels), conditions, strict=True))


def _to_stop_name(value: Any) -> str:
    name = normalise(to_text(value)).strip()
    if name in ("time", "max_events"):
        raise StudyError(f"{name!r} is already a reason for a realisation to end; rename the stop")
    if not name or not name.isprintable() or len(name) > limits.NAME_CHARACTERS:
        raise StudyError(f"{shown(name)} cannot name a stop")
    return name
