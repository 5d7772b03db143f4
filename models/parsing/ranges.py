"""Lists of numbers, written out or as a range."""

import math
from collections.abc import Mapping, Sized
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, under
from thetasweep.models.parsing.convert import each, one_of, to_float, to_table, to_time, whole

_KEYS = ("start", "stop", "step", "from", "to", "points", "scale")
_SPELLINGS = {"from": "start", "to": "stop"}


def is_range(value: Any) -> bool:
    return isinstance(value, Mapping) and any(
        key in value and not isinstance(value[key], list | Mapping) for key in _KEYS
    )


def to_numbers(value: Any, limit: int, start: float | None = None) -> tuple[float, ...]:
    """A list, one number, or a range, whose first value is `start` if it does not give one."""
    if isinstance(value, Mapping):
        table = to_table(value, _KEYS, _SPELLINGS)
        return _range(table if start is None else {"start": start, **table}, limit)
    if isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "shape", True):
        limits.require(len(value), limit, "values")
    if isinstance(value, list | tuple) and all(type(v) is float and v == v for v in value):
        numbers = tuple(v + 0.0 for v in value)
    else:
        numbers = each(to_float)(value)
    if not numbers:
        raise StudyError("the list is empty")
    return numbers


def _range(table: dict[str, Any], limit: int) -> tuple[float, ...]:
    if not {"start", "stop"} <= set(table) or ("step" in table) == ("points" in table):
        raise StudyError("a range is { start, stop, step } or { from, to, points }")
    start, stop = _decimal(table, "start"), _decimal(table, "stop")
    with under("scale"):
        scale = one_of("linear", "log")(table.get("scale", "linear"))
        if scale == "log" and ("step" in table or min(start, stop) <= 0):
            raise StudyError("a log scale needs `points`, and two ends above 0")
    if "step" in table:
        return _stepped(start, stop, _decimal(table, "step"), limit)
    with under("points"):
        points = whole(2, limit)(table["points"])
    if scale == "linear":
        return (*_multiples(start, (stop - start) / (points - 1), points - 1), float(stop))
    # Twelve digits make the round values among them exact, so that they can be selected.
    inner = np.geomspace(float(start), float(stop), points)[1:-1]
    return (float(start), *(float(f"{v:.12g}") for v in inner), float(stop))


def _decimal(table: dict[str, Any], key: str) -> Fraction:
    """The number as it was typed: 0.1 is one tenth."""
    with under(key):
        number = to_float(table[key])
        if math.isinf(number):
            raise StudyError("a range must be finite")
    return Fraction(repr(number))


def _stepped(start: Fraction, stop: Fraction, step: Fraction, limit: int) -> tuple[float, ...]:
    if step <= 0 or stop < start:
        raise StudyError("a range needs a step above 0, and a stop that is not before its start")
    # A step such as 1/3 ends just short of the stop, which then takes that value's place.
    before_stop = math.ceil((stop - start) / step * (1 - Fraction(1, 10**12)))
    limits.require(before_stop + 1, limit, "values")
    return (*_multiples(start, step, before_stop), float(stop))


def _multiples(start: Fraction, step: Fraction, count: int) -> list[float]:
    scale = math.lcm(start.denominator, step.denominator)
    first, increment = int(start * scale), int(step * scale)
    return [(first + i * increment) / scale for i in range(count)]


def to_times(value: Any) -> tuple[float, ...]:
    times = to_numbers(value, limits.TIMES, start=0.0)
    to_time(min(times))
    to_time(max(times))
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise StudyError(f"times must increase, but {later:.15g} follows {earlier:.15g}")
    return times
