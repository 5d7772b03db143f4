"""Dates as people write them, and the times of a run that they stand for."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.parsing.convert import to_float, to_list

Origin = datetime.datetime | float  # what time 0 is in the tables
DATES = np.dtype("datetime64[ms]")
# How a file says that its whole numbers are such dates, by the CF conventions.
DATE_UNITS = {"units": "milliseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
DAY = np.timedelta64(86_400_000, "ms")
FIRST_YEAR, LAST_YEAR = 1500, 2100  # numbers between these may be calendar years
_YEARS_AHEAD = 300  # after such an origin, in which a time is a calendar year too

_MONTH = (
    r"(?<![a-z_])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)(?![a-z_])"
)
# An expression may have a date's form too, so outside a table the year must be evident.
_DATE = re.compile(
    r"(\d{4}-\d\d-\d\d|(1[5-9]|2[01])\d\d([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(1[5-9]|2[01])\d\d"
    rf"|(\d\d?(st|nd|rd|th)?[ -]{_MONTH}\.?,?[ -]|{_MONTH}\.? \d\d?(st|nd|rd|th)?,? )\d{{4}})"
    r"([ t]\d\d?:[-+:.\d apmz]*)?",
    re.IGNORECASE,
)
_IN_TABLE = re.compile(rf"\d+([-/.]) ?\d+\1 ?\d|^\d{{4}}[-/](w?\d\d?)$|{_MONTH}", re.IGNORECASE)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|(?<=\d)t(?=\d)")
_DAYS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%b %Y", "%Y %b"),
)
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def is_date(value: Any, in_table: bool = False) -> bool:
    """Whether a value is meant as a date. It may still be a wrong or an ambiguous one."""
    if isinstance(value, str):
        return bool((_IN_TABLE.search if in_table else _DATE.fullmatch)(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


def to_dates(texts: Sequence[str], form: str | None, place: Callable[[int], str]) -> np.ndarray:
    """Dates that are all written in one way. Every way that fits them all must give the same.

    Times with a zone are put on the clock of the first.
    """
    import pandas as pd

    def parsed(texts: Sequence[str], form: str) -> Any:
        try:
            return pd.to_datetime(list(texts), format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise StudyError(f"cannot use {shown(form)} as a date_format: {error}") from None

    # pandas would take these two words for the present.
    spelt = ["?" if text in ("now", "today") else text for text in map(str.strip, texts)]
    forms = [form or "ISO8601"]
    seasons = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in spelt)
    if not form and all(years and (int(years[2]) - int(years[1])) % 100 == 1 for years in seasons):
        raise StudyError(
            f"{place(0)}: {shown(spelt[0])} may be two years; write the first alone, or if it is a "
            'month, give date_format = "%Y-%m"'
        )
    if not form and not re.match(r"\d{4}-\d", spelt[0]):
        spelt = list(map(_words, spelt))
        forms = [day + clock for day in _DAYS for clock in _CLOCKS]
        forms = [form for form in forms if parsed(spelt[:1], form).notna()[0]] or forms[:1]
    readings = [parsed(spelt, form) for form in forms]
    best = max(readings, key=lambda dates: np.append(dates.isna(), True).argmax())
    if best.hasnans:
        text = texts[at := int(best.isna().argmax())].strip()
        fault = f"{shown(text)} is not a date{' like those above it' * (at > 0)}"
        raise StudyError(
            f"{place(at)}: {'the date is missing' if text in ('', 'NaT') else fault}; write dates "
            'as 2020-03-31, or give a table\'s own form, as in date_format = "%d/%m/%Y"'
        )
    for other in readings:
        if not other.hasnans and (differ := other != best).any():
            at = int(differ.argmax())
            raise StudyError(
                f"{place(at)}: {shown(texts[at])} may be {best[at]:%d %B %Y} or "
                f"{other[at]:%d %B %Y}; write dates as 2020-03-31, or give a table's own form, as "
                'in date_format = "%d/%m/%Y" or "%m/%d/%y"'
            )
    zone = pd.to_datetime(spelt[0], format=forms[0]).utcoffset() or datetime.timedelta()
    return (best.tz_localize(None) + zone).to_numpy(DATES)


def _words(text: str) -> str:
    """A date's numbers and the first letters of its month, with one space between."""
    words = re.findall(r"[\d:]+|[^\W\d]+|\+", _FILLER.sub(" ", text.lower()))
    return " ".join(word if word[0].isdigit() else word[:3] for word in words)


def to_date(value: Any) -> datetime.datetime:
    try:
        date = datetime.datetime.fromisoformat(text := str(value).strip())
    except ValueError:
        return to_dates([text], None, lambda _: "cannot read a date")[0].item()
    if date.tzinfo:
        raise StudyError(f"leave the time zone out of {text}; it is that of the tables")
    return np.datetime64(date, "ms").item()


def date_text(date: Any) -> Any:
    """A date, or an array of them, in ISO form with no more of the time of day than is needed."""
    dates = np.asarray(date, DATES)
    unit = next(u for u in ("D", "m", "s", "ms") if (dates.astype(f"M8[{u}]") == dates).all())
    return np.datetime_as_string(dates.astype(f"M8[{unit}]")).tolist()


def time_text(time: Any) -> str:
    return date_text(time) if is_date(time) else f"{time:.15g}"


def to_origin(value: Any) -> Origin:
    if is_date(value):
        return to_date(value)
    if isinstance(value, str) and is_date(value, in_table=True):
        raise StudyError(f"write the date {shown(value)} in full, as in 2020-03-01")
    if not np.isfinite(number := to_float(value)):
        raise StudyError(f"must be a date or a finite number, and is {number:g}")
    return number


def elapsed(dates: Any, origin: Origin | None) -> Any:
    """The days from the origin to a date, or to each of an array."""
    dates = np.asarray(dates, DATES)
    if not isinstance(origin, datetime.datetime):
        raise StudyError(
            "dates need run.origin, the date at time 0; under [run], write for example "
            f"origin = {date_text(dates.min().astype('M8[D]'))}"
        )
    return (dates - np.datetime64(origin, "ms")) / DAY


def dates_at(times: Any, origin: Origin) -> np.ndarray:
    """What some times of the run are in the tables."""
    if isinstance(origin, datetime.datetime):
        return np.datetime64(origin, "ms") + np.round(np.multiply(times, 86_400_000)).astype(int)
    return shifted(times, origin)


def shifted(times: Any, by: float) -> np.ndarray:
    """The sums to 14 digits, so that 1950.1 less 1950 is 0.1."""
    if not by:
        return np.asarray(times)
    largest = max(abs(by), np.abs(times).max(initial=0))
    return np.round(np.add(times, by), 13 - int(np.floor(np.log10(largest))))


def is_year(time: object, origin: Origin | None) -> bool:
    """Whether a time is a calendar year, which it can be only if the origin is one."""
    if not (isinstance(origin, float) and FIRST_YEAR <= origin <= LAST_YEAR):
        return False
    return isinstance(time, int | float) and origin <= time <= origin + _YEARS_AHEAD


def in_run_time(times: Any, origin: Origin | None) -> Any:
    """A time, a list or a range, with any dates, or nothing but years, counted from the origin."""
    if isinstance(times, Mapping):
        ends = [key for key in times if key in ("start", "stop", "from", "to")]
        converted = in_run_time([times[key] for key in ends], origin)
        return {**times, **dict(zip(ends, converted, strict=True))}
    if isinstance(times, Sized) and getattr(times, "shape", True) and len(times) > limits.TIMES:
        return times  # to be refused
    times = to_list(times)
    if isinstance(origin, float) and all(is_year(time, origin) for time in times):
        return shifted(times, -origin).tolist()
    return [run_time(to_date(time), origin) if is_date(time) else time for time in times]


def run_time(date: datetime.datetime, origin: Origin | None) -> float:
    if (days := float(elapsed(date, origin))) < 0:
        raise StudyError(f"{date_text(date)} is before run.origin, which is {date_text(origin)}")
    return days
