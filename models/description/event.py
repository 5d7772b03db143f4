"""An event: what it sets, and when."""

import datetime
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Expression, Number, substitute
from thetasweep.models.parsing.convert import (
    convert_fields,
    each,
    instance_of,
    not_empty,
    optional,
    to_expression,
    to_float,
    to_list,
)
from thetasweep.models.parsing.dates import (
    Origin,
    date_text,
    is_date,
    is_year,
    run_time,
    shifted,
    to_date,
)
from thetasweep.models.parsing.fields import (
    Bool,
    Formula,
    FormulaLike,
    Formulas,
    Given,
    MaybeFormula,
    default,
    frozen,
    if_set,
)
from thetasweep.models.parsing.ranges import to_times

STOP_FACTOR = 1 + 1e-12  # repeats go on to `stop` times this, since a step of 1/3 is rounded
DECIMAL_TOLERANCE = 4e-16  # the relative error within which a time becomes a short decimal
_FIRST_DAY = datetime.datetime(1, 1, 1)


class Date(Number):
    """An event's time until a study gives it an origin. Its value is in ms since the year 1."""

    @property
    def date(self) -> datetime.datetime:
        return _FIRST_DAY + datetime.timedelta(milliseconds=round(self.value))

    def __str__(self) -> str:
        return date_text(self.date)


def _to_time(value: Any) -> Expression:
    if is_date(value):
        return Date((to_date(value) - _FIRST_DAY) / datetime.timedelta(milliseconds=1))
    return to_expression(value)


Time = Annotated[Given[Expression, FormulaLike | datetime.date], _to_time]


@frozen
class Repeat:
    """The times `start`, `start + step` and so on, up to `stop`."""

    step: Formula
    start: Time = default(Number(0.0))
    stop: Time = default(Number(math.inf))


def repeats(start: float, step: float, stop: float) -> Iterator[float]:
    """The times of a Repeat. Rounding error is removed, so that three steps of 0.1 are 0.3."""
    for count in itertools.count():
        time = start + count * step if count else start
        if 1e-8 <= time < 1e14:
            scale = 10.0 ** (14 - math.floor(math.log10(time)))
            short = math.floor(time * scale + 0.5) / scale
            time = short if abs(short - time) <= DECIMAL_TOLERANCE * time else time
        if time > stop * STOP_FACTOR:
            return
        yield time


def endless(subject: str, time: float, gap: float) -> str:
    """The message for something that comes so often that a run would never end."""
    return (
        f"{subject} without pause at time {time:.10g}: once in every {gap:.3g}, which is over "
        f"{limits.REPEATS:,} times in the run. Give it a longer interval"
    )


EventTimes = Expression | tuple[Expression, ...] | Repeat
TimesLike = FormulaLike | datetime.date | Iterable[Any]


def _to_event_times(value: Any) -> EventTimes:
    if isinstance(value, Mapping) and "points" in value:
        dates = {key: _to_time(end) for key, end in value.items() if is_date(end)}
        if len(dates) == 1:
            raise StudyError("with `points`, both ends must be dates, or neither")
        value = tuple(map(Date if dates else Number, to_times({**value, **dates})))
    if isinstance(value, Repeat | Mapping):
        return instance_of(Repeat, {"from": "start", "to": "stop"})(value)
    if not isinstance(value, list | tuple | range) and np.ndim(value) == 0:
        return _to_time(value)
    limits.require(len(value), limits.TIMES, "times")
    return not_empty(each(_to_time))(to_list(value))


@frozen
class Event:
    """Sets species or parameters: `at` some times, `when` a condition turns true, or at a `rate`.

    Rates, diffusion, held counts and other parameters follow a parameter that is set. `at` and
    `where` are evaluated once, at the start.
    """

    set: Formulas
    when: MaybeFormula = default(None)
    at: Annotated[Given[EventTimes | None, TimesLike], optional(_to_event_times)] = default(None)
    where: MaybeFormula = default(None)
    at_start: Bool = True  # whether a `when` that already holds at time 0 fires
    rate: MaybeFormula = default(None)
    independent: Bool = if_set(False)  # whether each site has random times of its own
    draw: Formulas = if_set({})  # made once in each site, for `set` to read by name
    delay: MaybeFormula = default(None)
    values_from_trigger: Bool = if_set(False)  # whether `set` is computed before the delay

    def __post_init__(self) -> None:
        convert_fields(self)
        if sum(cause is not None for cause in (self.when, self.at, self.rate)) != 1:
            raise StudyError(
                "an event needs either `when` (a condition) or `at` (a time), or else a `rate`"
            )
        if self.independent and self.rate is None:
            raise StudyError("`independent` goes with `rate`")
        if self.values_from_trigger and self.delay is None:
            raise StudyError("`values_from_trigger` goes with `delay`")
        if self.delay is not None and not self.set:
            raise StudyError("an event with a `delay` must `set` something")

    def counted_from(self, origin: Origin | None, end: float) -> Self:
        """With times for its dates, and for calendar years that would be beyond the run's end."""

        def counted(time: Expression) -> Expression:
            if isinstance(time, Date):
                return Number(run_time(time.date, origin))
            if isinstance(time, Number) and time.value > end and is_year(time.value, origin):
                return Number(shifted(time.value, -to_float(origin)).item())
            return time

        at = self.at
        if isinstance(at, Repeat):
            at = Repeat(at.step, counted(at.start), counted(at.stop))
        elif at is not None:
            at = tuple(map(counted, at)) if isinstance(at, tuple) else counted(at)
        return self if at == self.at else replace(self, at=at)

    @property
    def time_expressions(self) -> dict[str, Expression]:
        """The expressions in `at`, by their keys."""
        if isinstance(self.at, Repeat):
            return {f"at.{key}": getattr(self.at, key) for key in ("start", "step", "stop")}
        if isinstance(self.at, tuple):
            return {f"at.{index}": time for index, time in enumerate(self.at)}
        return {} if self.at is None else {"at": self.at}

    @property
    def written_out(self) -> dict[str, Expression]:
        """`set`, with each draw's expression in place of its name. For checks, not for sampling."""
        return {name: substitute(value, self.draw) for name, value in self.set.items()}
