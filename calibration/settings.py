"""What a user asks of a calibration, checked."""

import math
from dataclasses import dataclass
from typing import Any

from thetasweep.calibration.methods import METHODS
from thetasweep.models import limits
from thetasweep.models.description.precision import Statistic, to_tolerance
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.parsing.convert import (
    convert_fields,
    distinct,
    each,
    one_of,
    to_float,
    to_list,
    to_share,
    whole,
)

MOST_THETAS = 1000


@dataclass(frozen=True)
class Settings:
    observable: Any  # becomes a tuple of strings and functions
    statistic: Any  # becomes a tuple of Statistic
    tolerance: float
    thetas: Any  # becomes an increasing tuple, or stays None
    max_realisations: int
    max_seconds: Any  # becomes inf, if None
    confidence: float
    methods: Any = None  # becomes a tuple of names in METHODS, or stays None

    def __post_init__(self) -> None:
        convert_fields(
            self,
            observable=_to_observables,
            statistic=lambda value: tuple(map(Statistic.parse, _several(value))),
            tolerance=to_tolerance,
            thetas=lambda value: None if value is None else _to_thetas(value),
            max_realisations=whole(1, limits.REALISATIONS),
            max_seconds=_to_seconds,
            confidence=_to_confidence,
            methods=lambda value: None if value is None else _to_methods(value),
        )


def _several(value: Any) -> list[Any]:
    items = to_list(value)
    if not items:
        raise StudyError("give at least one")
    return items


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
    seconds = math.inf if value is None else to_float(value)
    if not seconds > 0:
        raise StudyError(f"must be above 0, and is {seconds:g}")
    return seconds


def _to_confidence(value: Any) -> float:
    confidence = to_share(value)
    if not 0.5 < confidence < 1:
        raise StudyError(f"must be above 0.5 and below 1 (95% is 0.95), and is {confidence:g}")
    return confidence
