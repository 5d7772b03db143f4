"""How precise a statistic must be before a point stops taking realisations."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Self

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.parsing.convert import (
    convert_fields,
    optional,
    such_that,
    to_float,
    to_share,
    to_text,
)
from thetasweep.models.parsing.fields import MaybeReal, default, frozen


@dataclass(frozen=True)
class Statistic:
    name: str
    probability: float | None = None  # of a quantile

    @classmethod
    def parse(cls, text: object, may_compare: bool = True) -> Self:
        """`ks` compares two samples."""
        name = text.strip().lower() if isinstance(text, str) else ""
        if name in ("mean", "sd") or (name == "ks" and may_compare):
            return cls(name)
        if name == "median":
            return cls(name, 0.5)
        if re.fullmatch(r"q0?\.\d*[1-9]\d*", name) and float(name[1:]) < 1:
            return cls(name, float(name[1:]))
        raise StudyError(
            f"unknown statistic {shown(text)}; choose mean, sd, median, a quantile such as q0.9"
            + ", or ks for the distance between the distributions" * may_compare
        )


to_tolerance = such_that(
    to_share, lambda share: 0 < share < 1, "must be above 0 and below 1 (2% is 0.02), and is {:g}"
)
_to_width = such_that(
    to_float, lambda w: 0 < w < math.inf, "must be above 0 and finite, and is {:g}"
)


@frozen
class Precision:
    """A point runs until the 95% interval of a statistic is so narrow on either side.

    If both `relative` and `absolute` are given, it is enough to meet one.
    """

    observable: str  # such as "end_time" or "counts(species=N, x=29)"
    statistic: str = "mean"  # or "sd", "median", or a quantile such as "q0.9"
    relative: Annotated[MaybeReal, optional(to_tolerance)] = default(None)  # of the statistic
    absolute: Annotated[MaybeReal, optional(_to_width)] = default(None)

    def __post_init__(self) -> None:
        convert_fields(
            self,
            observable=lambda value: to_text(value).strip(),
            statistic=lambda value: Statistic.parse(value, may_compare=False).name,
        )
        if self.relative is None and self.absolute is None:
            raise StudyError("say how precise, with relative = 0.01 or absolute = 0.5, for example")

    def allowed(self, value: float) -> float:
        """How far either end of the interval may be from this value of the statistic."""
        return max((self.relative or 0.0) * abs(value), self.absolute or 0.0)

    def __str__(self) -> str:
        share = self.relative and f"{100 * self.relative:g}%"
        widths = share, self.absolute and f"{self.absolute:g}"
        within = " or ".join(f"± {width}" for width in widths if width)
        return f"the {self.statistic} of {self.observable} to {within}"
