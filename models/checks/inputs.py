"""Checks that the tables of inputs count time as the run does."""

import datetime

from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.run import Run
from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.dates import FIRST_YEAR, LAST_YEAR, elapsed, time_text


def check_input(table: InputTable, run: Run) -> None:
    """Refuse a table of which the run would see only one end. `origin = 0` says that is meant."""
    given, end = table.table[table.time], run.times[-1]
    times = elapsed(given, run.origin) if table.has_dates else table.curve.times
    if run.origin == 0 or len(times) == 1:
        return
    span = f"its times go from {time_text(given[0])} to {time_text(given[-1])}"
    like_years = not table.has_dates and FIRST_YEAR <= given[0] <= given[-1] <= LAST_YEAR + 400
    is_outside = times[0] > end or times[-1] < 0
    if run.origin is None and (is_outside or like_years):
        doubt = f"wholly outside the run from 0 to {end:.15g}" if is_outside else "as years do"
        raise StudyError(
            f"{span}, {doubt}. Under [run], say what time 0 is in the table: origin = "
            f"{time_text(given[0])}, or origin = 0 if the table's times are the run's"
        )
    if isinstance(run.origin, datetime.datetime) and not table.has_dates:
        if is_outside or like_years:
            raise StudyError(
                f"{span}, which would be days since run.origin. If they are dates, save them "
                'as dates or give their form, as in date_format = "%Y" or "%Y%m%d"'
            )
    elif is_outside:
        raise StudyError(
            f"{span}, wholly outside the run, which goes on for {end:.15g} from run.origin = "
            f"{time_text(run.origin)}"
        )
