"""An input that is given as a table: its values at some times."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.description.sweep import to_columns
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import to_array
from thetasweep.models.parsing.convert import (
    FrozenDict,
    convert_fields,
    instance_of,
    one_of,
    set_fields,
    to_expression,
    to_text,
)
from thetasweep.models.parsing.fields import Given, frozen


@frozen
class InputTable:
    """A function of time, from two columns of a CSV file, a DataFrame or a mapping.

    Before its first time and after its last, it keeps the value there.
    """

    table: Given[Mapping[str, np.ndarray], Any]
    time: str = "time"  # the columns' names
    value: str = "value"
    interpolate: str = "linear"  # or "previous": each value holds until the next time

    def __post_init__(self) -> None:
        convert_fields(
            self, time=_to_heading, value=_to_heading, interpolate=one_of("linear", "previous")
        )
        with under("table"):
            found = to_columns(self.table, (self.time, self.value))
            set_fields(
                self, table=FrozenDict({name: _to_column(name, found[name]) for name in found})
            )
            _check_rows(self.table[self.time], self.table[self.value])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputTable) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[str, str, Curve]:
        return self.time, self.value, self.curve

    @cached_property
    def curve(self) -> Curve:
        return Curve(self.table[self.time], self.table[self.value], self.interpolate == "linear")


def _to_heading(value: Any) -> str:
    return normalise(to_text(value)).strip()


def _to_column(name: str, value: Any) -> np.ndarray:
    with under(name):
        column = to_array(value).astype(np.float64) + 0.0
        if column.ndim != 1 or not column.size:
            raise StudyError("a column must be a list of one or more numbers")
        limits.require(len(column), limits.INPUT_ROWS, "rows")
        if (bad := ~np.isfinite(column)).any():
            raise StudyError(f"row {bad.argmax() + 1} is missing, or is not a finite number")
    column.flags.writeable = False
    return column


def _check_rows(times: np.ndarray, values: np.ndarray) -> None:
    if len(times) != len(values):
        raise StudyError(f"the columns differ in length: {len(times):,} and {len(values):,} rows")
    if (back := np.diff(times) <= 0).any():
        row = int(back.argmax()) + 1
        raise StudyError(
            f"times must increase, but {times[row]:.15g}, in row {row + 1}, follows "
            f"{times[row - 1]:.15g}"
        )


def to_input(value: Any) -> Expression | InputTable:
    if isinstance(value, InputTable | Mapping):
        return instance_of(InputTable)(value)
    if isinstance(value, os.PathLike) or str(value).lower().endswith((".csv", ".tsv", ".txt")):
        raise StudyError('for a table, write { table = "file.csv", time = "...", value = "..." }')
    return to_expression(value)


def formula_of(given: Expression | InputTable) -> Expression:
    return Call("lookup", (Name("time"), given.curve)) if isinstance(given, InputTable) else given
