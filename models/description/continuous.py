"""A variable that follows a differential equation between events."""

from thetasweep.models.expression.nodes import Number
from thetasweep.models.parsing.fields import Formula, default, frozen


@frozen
class Continuous:
    """`rate` is its derivative. It may read counts, the time and other continuous variables."""

    rate: Formula
    initial: Formula = default(Number(0.0))
