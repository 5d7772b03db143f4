"""An input that is given as a table: its values at some times."""

import copy
import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import field
from functools import cached_property
from typing import Any, Self

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, under
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name
from thetasweep.models.names import normalise
from thetasweep.models.parsing.convert import (
    FrozenDict,
    convert_fields,
    each,
    instance_of,
    one_of,
    optional,
    set_fields,
    to_expression,
    to_float,
    to_text,
)
from thetasweep.models.parsing.dates import DATES, Origin, elapsed, shifted, time_text
from thetasweep.models.parsing.fields import Given, default, frozen
from thetasweep.models.parsing.table import Table, gaps
from thetasweep.models.short_text import counted

_USUAL_MARKS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)  # of a gap


@frozen
class InputTable:
    """A function of time, from two columns of a CSV file, a DataFrame or a mapping.

    Before its first time and after its last, it keeps the value there. Rows with no value are left
    out. `date_format` and `missing` only say how to read the table, and are not kept.
    """

    table: Given[Mapping[str, np.ndarray], Any]
    time: str = "time"  # the columns' names
    value: str = "value"
    interpolate: str = "linear"  # or "previous": each value holds until the next time
    date_format: str | None = None  # as for strptime
    missing: Given[None, float | Sequence[float]] = default(None)  # numbers that mark a gap
    origin: Origin | None = field(default=None, init=False, repr=False)  # that of its study

    def __post_init__(self) -> None:
        convert_fields(
            self,
            time=_to_heading,
            value=_to_heading,
            interpolate=one_of("linear", "previous"),
            date_format=optional(to_text),
        )
        with under("missing"):
            marks = optional(each(to_float))(self.missing)
        with under("table"):
            table = Table(self.table, limits.INPUT_ROWS, [[self.time], [self.value]])
            with in_file(table.file):
                times, values = self._read(table, marks)
        times.flags.writeable = values.flags.writeable = False
        columns = FrozenDict({self.time: times, self.value: values})
        set_fields(self, table=columns, date_format=None, missing=None)

    def _read(self, table: Table, marks: Sequence[float] | None) -> tuple[np.ndarray, np.ndarray]:
        when = table.require(self.time, or_index=True)
        what = when if self.value == self.time else table.require(self.value)
        known = ~gaps(what)
        # A row with neither a time nor a value is a note, such as the source.
        timed = known.copy()
        timed[~known] = [str(when[row]).strip()[:1].isdigit() for row in np.flatnonzero(~known)]
        rows = np.flatnonzero(known)
        times = table.times(self.time, when, np.flatnonzero(timed), self.date_format)[known[timed]]
        values = table.numbers(self.value, what, rows)
        table.marks.check()
        marked = np.isin(values, _USUAL_MARKS if marks is None else marks)
        if marks is not None:
            rows, times, values = rows[~marked], times[~marked], values[~marked]
        elif table.file and marked.any() and (values[~marked] > values[marked].max() / 2).all():
            row = marked.argmax()
            raise StudyError(
                f"{table.place(rows[row])}: {values[row]:g} may mark a gap; write missing = "
                f"{values[row]:g}, or if it is a value, missing = []"
            )
        if not len(rows):
            raise StudyError(f"the column {self.value!r} has no values")
        if (bad := np.isinf(values) | np.isinf(times)).any():
            raise StudyError(f"{table.place(rows[bad.argmax()])} is not a finite number")
        if (times[1:] < times[:-1]).all():  # the newest first
            rows, times, values = rows[::-1], times[::-1].copy(), values[::-1].copy()
        if (back := times[1:] <= times[:-1]).any():
            row = back.argmax() + 1
            raise StudyError(
                f"times must increase, but {time_text(times[row])}, in {table.place(rows[row])}, "
                f"follows {time_text(times[row - 1])}; sort the rows, and keep one series"
            )
        table.report(
            f"{counted(len(rows), 'value')} of {self.value!r}, from {values.min():.6g} to "
            f"{values.max():.6g}, for {self.time!r} from {time_text(times[0])} to "
            f"{time_text(times[-1])}; {counted(int(timed.sum()) - len(rows), 'gap')}"
        )
        return times, values

    def counted_from(self, origin: Origin | None) -> Self:
        """The same table, in a run that has this origin."""
        table = copy.copy(self)
        vars(table).pop("curve", None)
        set_fields(table, origin=origin)
        return table

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputTable) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[str, str, bool, Curve]:
        return self.time, self.value, self.has_dates, self.curve

    @property
    def has_dates(self) -> bool:
        return self.table[self.time].dtype == DATES

    @cached_property
    def curve(self) -> Curve:
        """Against the run's time. Until a run gives them an origin, dates count from the first."""
        times = self.table[self.time]
        if self.has_dates:
            is_dated = isinstance(self.origin, datetime.datetime)
            times = elapsed(times, self.origin if is_dated else times[0].item())
        elif isinstance(self.origin, float):
            times = shifted(times, -self.origin)
        return Curve(times, self.table[self.value], self.interpolate == "linear")


def _to_heading(value: Any) -> str:
    return normalise(to_text(value)).strip()


def to_input(value: Any) -> Expression | InputTable:
    if isinstance(value, InputTable | Mapping):
        return instance_of(InputTable)(value)
    if isinstance(value, os.PathLike) or str(value).lower().endswith((".csv", ".tsv", ".txt")):
        raise StudyError('for a table, write { table = "file.csv", time = "...", value = "..." }')
    return to_expression(value)


def formula_of(given: Expression | InputTable) -> Expression:
    return Call("lookup", (Name("time"), given.curve)) if isinstance(given, InputTable) else given
