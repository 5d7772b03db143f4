"""A condition on the state, which a stop or a `first_time` waits for."""

from collections.abc import Mapping
from typing import Any

from thetasweep.models.parsing.convert import convert_fields, instance_of, optional, to_expression
from thetasweep.models.parsing.fields import Formula, MaybeFormula, Table, default, frozen


@frozen
class Condition:
    """Holds as soon as `when` is true in any site that `where` selects."""

    when: Formula
    where: MaybeFormula = default(None)

    def __post_init__(self) -> None:
        convert_fields(self, when=to_expression, where=optional(to_expression))


ConditionLike = Condition | str | Table


def to_condition(value: Any) -> Condition:
    if isinstance(value, Condition | Mapping):
        return instance_of(Condition)(value)
    return Condition(to_expression(value))
