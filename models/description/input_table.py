"""An input that is given as a table: its values at some times."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import field
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from thetasweep.models.description.series import Heading, Series
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name
from thetasweep.models.parsing.convert import convert_fields, instance_of, one_of, to_expression
from thetasweep.models.parsing.dates import Origin
from thetasweep.models.parsing.fields import Given, MaybeText, default, frozen


@frozen
class InputTable(Series):
    """A function of time, from two columns of a CSV file, a DataFrame or a mapping.

    Before its first time and after its last, it keeps the value there. Rows with no value are left
    out. `date_format` and `missing` only say how to read the table, and are not kept.
    """

    table: Given[Mapping[str, np.ndarray], Any]
    time: Heading = "time"  # the columns' names
    value: Heading = "value"
    # With "previous", each value holds until the next time.
    interpolate: Annotated[str, one_of("linear", "previous")] = "linear"
    date_format: MaybeText = None  # as for strptime
    missing: Given[None, float | Sequence[float]] = default(None)  # numbers that mark a gap
    origin: Origin | None = field(default=None, init=False, repr=False)  # that of its study

    def __post_init__(self) -> None:
        convert_fields(self)
        self._read_table([self.value], keeps_gaps=False)

    @property
    def _identity(self) -> tuple[str, str, bool, Curve]:
        return self.time, self.value, self.has_dates, self.curve

    @cached_property
    def curve(self) -> Curve:
        return Curve(self.times, self.table[self.value], self.interpolate == "linear")


Input = Expression | InputTable


def to_input(value: Any) -> Input:
    if isinstance(value, InputTable | Mapping):
        return instance_of(InputTable)(value)
    if isinstance(value, os.PathLike) or str(value).lower().endswith((".csv", ".tsv", ".txt")):
        raise StudyError('for a table, write { table = "file.csv", time = "...", value = "..." }')
    return to_expression(value)


def formula_of(given: Input) -> Expression:
    return Call("lookup", (Name("time"), given.curve)) if isinstance(given, InputTable) else given
