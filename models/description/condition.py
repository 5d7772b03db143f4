"""A condition on the state, which a stop or a `first_time` waits for."""

from collections.abc import Mapping
from typing import Any

from thetasweep.models.parsing.convert import instance_of, to_expression
from thetasweep.models.parsing.fields import Formula, MaybeFormula, Table, default, frozen


@frozen
class Condition:
    """Holds as soon as `when` is true in any site that `where` selects."""

    when: Formula
    where: MaybeFormula = default(None)


ConditionLike = Condition | str | Table


def to_condition(value: Any) -> Condition:
    if isinstance(value, Condition | Mapping):
        return instance_of(Condition)(value)
    return Condition(to_expression(value))
