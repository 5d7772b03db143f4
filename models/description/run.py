"""How a study is run: the table [run]."""

import datetime
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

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
    such_that,
    to_float,
    to_list,
    to_table,
    to_text,
    whole,
)
from thetasweep.models.parsing.dates import Origin, in_run_time, to_origin
from thetasweep.models.parsing.fields import (
    Formula,
    Given,
    MaybeWhole,
    NumberLike,
    NumbersLike,
    Real,
    Whole,
    default,
    frozen,
    if_set,
)
from thetasweep.models.parsing.ranges import to_times

RUN_SPELLINGS = {"realizations": "realisations", "stop": "stops", "Θ": "theta"}


_Origin = Given[Origin | None, datetime.date | NumberLike]
_to_epsilon = such_that(to_float, lambda e: 0 < e < 1, "must be above 0 and below 1, and is {:g}")


def _to_max_events(value: Any) -> int | None:
    return None if to_float(value) == math.inf else whole(1, limits.MAX_EVENTS)(value)


@frozen
class Run:
    """When to record, how many realisations to run, by which method, and when to stop."""

    times: Given[tuple[float, ...], NumbersLike | datetime.date | Iterable[datetime.date]] = (
        default(())  # only a study with [data] may leave them out
    )
    realisations: Annotated[Whole, whole(1, limits.REALISATIONS)] = default(1)
    seed: Annotated[MaybeWhole, optional(whole(0, limits.SEED))] = default(None)
    theta: Formula = default(Number(math.inf))
    net: Annotated[str, one_of("all", "diffusion", "reactions")] = "all"
    method: Annotated[str, one_of("ssa", "tau", "split")] = "ssa"
    epsilon: Annotated[Real, _to_epsilon] = default(0.03)  # how coarse a leap or a split may be
    # An unnamed one is called "stop".
    stops: Given[Mapping[str, Condition], ConditionLike | Iterable[ConditionLike]] = default({})
    max_events: Annotated[MaybeWhole, optional(_to_max_events)] = default(None)
    noise: Annotated[str, one_of("drop", "keep")] = "keep"  # the paper's rule, or strides
    start: Annotated[Start | None, optional(instance_of(Start))] = None  # from a store's counts
    max_pending: Annotated[int, whole(1, limits.PENDING)] = if_set(1_000_000)  # delayed, in one run
    # With this, `realisations` is the most that a point may take.
    precision: Annotated[Precision | None, optional(instance_of(Precision))] = None
    origin: Annotated[_Origin, optional(to_origin)] = default(None)  # time 0, in tables
    streams: Annotated[str, one_of("independent", "common")] = if_set("independent")

    def __post_init__(self) -> None:
        convert_fields(self, times=self._to_times)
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
