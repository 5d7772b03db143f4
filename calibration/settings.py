"""What a user asks of a calibration, checked."""

import math
from typing import Annotated, Any

from thetasweep.calibration.methods import METHODS
from thetasweep.models import limits
from thetasweep.models.description.precision import Statistic, to_tolerance
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.parsing.convert import (
    distinct,
    each,
    one_of,
    optional,
    such_that,
    to_float,
    to_list,
    to_share,
    whole,
)
from thetasweep.models.parsing.fields import frozen

MOST_THETAS = 1000


_several = such_that(to_list, bool, "give at least one")


def _to_observables(value: Any) -> tuple[Any, ...]:
    items = _several(value)
    for item in items:
        if not (isinstance(item, str) or callable(item)):
            raise StudyError(f"expected text or a function of the dataset, not {shown(item)}")
    return tuple(items)


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str):
        value = value.strip("[] ").replace(",", " ").split()
    return _several(value)


def _to_methods(value: Any) -> tuple[str, ...]:
    names = set(map(one_of(*METHODS, "all"), _listed(value)))
    return tuple(name for name in METHODS if names & {name, "all"})


def _to_thetas(value: Any) -> tuple[float, ...]:
    items = _listed(value)
    limits.require(len(items), MOST_THETAS, "candidates")
    thetas = distinct(each(to_float)(items))
    if not all(theta >= 0 for theta in thetas):
        raise StudyError("Θ cannot be negative")
    return tuple(sorted(theta + 0.0 for theta in thetas))


def _to_seconds(value: Any) -> float:
    positive = such_that(to_float, lambda seconds: seconds > 0, "must be above 0, and is {:g}")
    return math.inf if value is None else positive(value)


_to_confidence = such_that(
    to_share, lambda c: 0.5 < c < 1, "must be above 0.5 and below 1 (95% is 0.95), and is {:g}"
)


@frozen
class Settings:
    observable: Annotated[Any, _to_observables]  # becomes a tuple of strings and functions
    statistic: Annotated[Any, lambda value: tuple(map(Statistic.parse, _several(value)))]
    tolerance: Annotated[float, to_tolerance]
    thetas: Annotated[Any, optional(_to_thetas)]  # becomes an increasing tuple
    max_realisations: Annotated[int, whole(1, limits.REALISATIONS)]
    max_seconds: Annotated[Any, _to_seconds]
    confidence: Annotated[float, _to_confidence]
    methods: Annotated[Any, optional(_to_methods)] = None  # becomes a tuple of names in METHODS
