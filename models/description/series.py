"""Columns of numbers against a column of times or dates, as inputs and data have them."""

import copy
import datetime
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, under
from thetasweep.models.names import normalise
from thetasweep.models.parsing.convert import (
    FrozenDict,
    each,
    optional,
    set_fields,
    to_float,
    to_text,
)
from thetasweep.models.parsing.dates import (
    DATES,
    FIRST_YEAR,
    LAST_YEAR,
    Origin,
    elapsed,
    shifted,
    time_text,
)
from thetasweep.models.parsing.fields import ByIdentity
from thetasweep.models.parsing.table import Table, gaps
from thetasweep.models.short_text import counted

_USUAL_MARKS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999)  # of a gap


def to_heading(value: Any) -> str:
    return normalise(to_text(value)).strip()


Heading = Annotated[str, to_heading]


class Series(ByIdentity):
    """What an input's table and [data] share. Each declares these fields, in its own order."""

    table: Any
    time: str
    date_format: str | None
    missing: Any
    origin: Origin | None

    def _read_table(self, names: Sequence[str], keeps_gaps: bool) -> None:
        """Keep these columns, in order of time. A gap is NaN, or its row is left out."""
        with under("missing"):
            marks = optional(each(to_float))(self.missing)
        with under("table"):
            table = Table(self.table, limits.INPUT_ROWS, [[name] for name in (self.time, *names)])
            with in_file(table.file):
                columns = _read(table, self.time, names, self.date_format, marks, keeps_gaps)
        for column in columns:
            column.flags.writeable = False
        kept = FrozenDict(zip((self.time, *names), columns, strict=True))
        set_fields(self, table=kept, date_format=None, missing=None)

    @property
    def has_dates(self) -> bool:
        return self.table[self.time].dtype == DATES

    @property
    def times(self) -> np.ndarray:
        """Of the rows, in the run's time. Without an origin, dates count from the first."""
        times, origin = self.table[self.time], self.origin
        if self.has_dates:
            is_date = isinstance(origin, datetime.datetime)
            return elapsed(times, origin if is_date else times[0].item())
        return shifted(times, -origin) if isinstance(origin, float) else times

    def counted_from(self, origin: Origin | None) -> Self:
        """The same table, in a run that has this origin."""
        changed = copy.copy(self)
        vars(changed).pop("curve", None)
        set_fields(changed, origin=origin)
        return changed


def _read(
    table: Table,
    time: str,
    names: Sequence[str],
    form: str | None,
    marks: Sequence[float] | None,
    keeps_gaps: bool,
) -> list[np.ndarray]:
    when = table.require(time, or_index=True)
    columns = [when if name == time else table.require(name) for name in names]
    known = ~np.array([gaps(column) for column in columns])
    # A row with neither a time nor a value is a note, such as the source.
    timed = known.sum(axis=0) > 0
    timed[~timed] = [str(when[row]).strip()[:1].isdigit() for row in np.flatnonzero(~timed)]
    rows, values = np.flatnonzero(timed), np.full(known.shape, np.nan)
    times = table.times(time, when, rows, form)
    for name, column, own, has in zip(names, columns, values, known, strict=True):
        own[has] = table.numbers(name, column, np.flatnonzero(has))
    table.marks.check()
    for name, own in zip(names, values, strict=True):
        marked = np.isin(own, _USUAL_MARKS if marks is None else marks)
        if marks is not None:
            own[marked] = np.nan
        elif table.file and marked.any() and not (own[~marked] <= own[marked].max() / 2).any():
            row = int(marked.argmax())
            raise StudyError(
                f"{table.place(row)}: {own[row]:g} may mark a gap; write missing = "
                f"{own[row]:g}, or if it is a value, missing = []"
            )
        if np.isnan(own).all():
            raise StudyError(f"the column {name!r} has no values")
    if not keeps_gaps:
        whole = ~np.isnan(values[:, rows]).any(axis=0)
        rows, times = rows[whole], times[whole]
    if (bad := np.isinf(values[:, rows]).any(axis=0) | np.isinf(times)).any():
        raise StudyError(f"{table.place(rows[bad.argmax()])} is not a finite number")
    if (times[1:] < times[:-1]).all():  # the newest first
        rows, times = rows[::-1], times[::-1].copy()
    if (back := times[1:] <= times[:-1]).any():
        row = int(back.argmax()) + 1
        raise StudyError(
            f"times must increase, but {time_text(times[row])}, in {table.place(rows[row])}, "
            f"follows {time_text(times[row - 1])}; sort the rows, and keep one series"
        )
    for name, own in zip(names, values, strict=True):
        found = own[~np.isnan(own)]
        table.report(
            f"{counted(len(found), 'value')} of {name!r}, from {found.min():.6g} to "
            f"{found.max():.6g}, for {time!r} from {time_text(times[0])} to "
            f"{time_text(times[-1])}; {counted(int(timed.sum()) - len(found), 'gap')}"
        )
    return [times, *(own[rows] for own in values)]


def check_origin(series: Series, end: float) -> None:
    """Refuse a table of which the run would see only one end. `origin = 0` says that is meant."""
    given, origin, has_dates = series.table[series.time], series.origin, series.has_dates
    times = elapsed(given, origin) if has_dates else series.times
    if origin == 0 or len(times) == 1:
        return
    span = f"its times go from {time_text(given[0])} to {time_text(given[-1])}"
    like_years = not has_dates and FIRST_YEAR <= given[0] <= given[-1] <= LAST_YEAR + 400
    is_outside = times[0] > end or times[-1] < 0
    if origin is None and (is_outside or like_years):
        doubt = f"wholly outside the run from 0 to {end:.15g}" if is_outside else "as years do"
        raise StudyError(
            f"{span}, {doubt}. Under [run], say what time 0 is in the table: origin = "
            f"{time_text(given[0])}, or origin = 0 if the table's times are the run's"
        )
    if isinstance(origin, datetime.datetime) and not has_dates:
        if is_outside or like_years:
            raise StudyError(
                f"{span}, which would be days since run.origin. If they are dates, save them "
                'as dates or give their form, as in date_format = "%Y" or "%Y%m%d"'
            )
    elif is_outside:
        raise StudyError(
            f"{span}, wholly outside the run, which goes on for {end:.15g} from run.origin = "
            f"{time_text(origin)}"
        )
