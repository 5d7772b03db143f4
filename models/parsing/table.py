"""The one reader of tables: named columns from a CSV file, a DataFrame, a mapping or an array."""

import copy
import numbers
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import FILES, StudyError, in_file, shown, under, unknown
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import is_array_file, to_array
from thetasweep.models.parsing.csv_file import NUMBER, IsHeader, read_csv
from thetasweep.models.parsing.dates import is_date, to_dates
from thetasweep.models.parsing.decimal_marks import DecimalMarks

Spellings = Sequence[str]  # what a column may be called: the best first
_GAPS = frozenset(
    ["", *"na n/a n.a. nan <na> nat null none missing #n/a #nv . .. ... - -- – — : ? * ***".split()]
)
_TRUTH = {"true": 1.0, "false": 0.0}
_TOTALS = frozenset("total totals grandtotal subtotal totale totaal sum summe gesamt итого".split())
_STATISTICS = frozenset(
    """mean average avg median min minimum max maximum sd se sem std stdev stddev standarddeviation
    standarderror variance count all mittelwert moyenne promedio""".split()
)
_PUNCTUATION = dict.fromkeys(map(ord, " .:-"))
_BLOCK = 2**16  # entries that are Python's objects at one time


class Table:
    """Columns as they were given, and where each row came from.

    A file's columns are text until they are read as numbers or times. Its header is the row that
    has each of the `keys`, or that `is_header` accepts, or else the one above the numbers.
    """

    def __init__(
        self,
        source: Any,
        most_rows: int,
        keys: Sequence[Spellings] = (),
        is_header: IsHeader | None = None,
        rows_are: str = "rows",
    ) -> None:
        self.file = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        self.columns: list[tuple[str, Any]]  # those that have not been taken
        self.index: list[tuple[str, Any]] = []  # a DataFrame's, which is read only if asked for
        self.marks, self.most_rows, self.rows_are = DecimalMarks(), most_rows, rows_are
        self._first: tuple[str, int] | None = None

        def has_keys(names: list[str], _: object) -> bool:
            folded = {name.casefold() for name in names}
            return all(folded.intersection(map(str.casefold, key)) for key in keys)

        if self.file:
            with in_file(self.file):
                csv = read_csv(Path(self.file), most_rows, has_keys if keys else is_header)
            self.columns = list(zip(csv.names, csv.cells.T, strict=True))
            self._lines, self.marks = csv.lines, DecimalMarks(csv.delimiter)
            return
        if isinstance(source, np.ndarray) and source.dtype.names:
            pairs = [(name, source[name]) for name in source.dtype.names]
        elif hasattr(source, "columns") and hasattr(source, "index"):  # pandas
            pairs, index = list(source.items()), source.index
            if index.name or type(index).__name__ != "RangeIndex":
                self.index = [
                    (str(name or ""), index.get_level_values(level))
                    for level, name in enumerate(index.names)
                ]
        elif hasattr(source, "columns") and hasattr(source, "__getitem__"):  # polars
            pairs = [(heading, source[heading]) for heading in source.columns]
        elif isinstance(source, Mapping):
            pairs = list(source.items())
        else:
            raise StudyError(
                f"expected a CSV file, a DataFrame or named columns, not {shown(source)}"
            )
        self.columns = [(normalise(str(heading)).strip(), column) for heading, column in pairs]

    @property
    def headings(self) -> list[str]:
        return [heading for heading, _ in self.columns]

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}" if self.file else f"row {row + 1}"

    def report(self, text: str) -> None:
        """Say what was read, for `thetasweep check`."""
        if self.file:
            FILES.info("%s: %s", Path(self.file).name, text)

    def take(self, spellings: Spellings, or_index: bool = False) -> tuple[str, Any] | None:
        """Remove the column that goes by one of these names, and give its heading and entries.

        Case is ignored if nothing matches exactly. `or_index` accepts an index that has no name.
        """
        for spelling in spellings:
            for fold in (str, str.casefold):
                for columns in (self.columns, self.index):
                    found = [i for i, c in enumerate(columns) if fold(c[0]) == fold(spelling)]
                    if len(found) > 1:
                        raise StudyError(f"the column {spelling!r} is there twice")
                    if found:
                        return self._checked(*columns.pop(found[0]))
        if or_index and [heading for heading, _ in self.index] == [""]:
            return self._checked(spellings[0], self.index.pop()[1])
        return None

    def require(self, name: str, or_index: bool = False) -> Any:
        """Take the column of this name, and give its entries."""
        if column := self.take([name], or_index):
            return column[1]
        raise unknown("column", name, filter(None, self.headings))

    def rest(self) -> list[tuple[str, Any]]:
        """The columns that are left, less the row numbers of R and pandas."""
        columns = [self._checked(*c) for c in self.columns if c[0] not in ("", "Unnamed: 0")]
        for heading, count in Counter(heading for heading, _ in columns).items():
            if count > 1:
                raise StudyError(f"the column {heading!r} is there twice")
        return columns

    def _checked(self, heading: str, column: Any) -> tuple[str, Any]:
        with under(heading):
            entries = _entries(column)
        limits.require(len(entries), self.most_rows, self.rows_are)
        first, size = self._first = self._first or (heading, len(entries))
        if len(entries) != size:
            raise StudyError(
                f"the columns differ in length: the column {heading!r} has {len(entries):,} "
                f"values, but {first!r} has {size:,}"
            )
        return heading, entries

    def numbers(self, name: str, entries: Any, rows: np.ndarray | None = None) -> np.ndarray:
        """The values in these rows, or in all. An error names the first that is not a number.

        Call `marks.check` after the last column.
        """
        rows = np.arange(len(entries)) if rows is None else rows
        if self.file:
            texts = entries[rows]
            if all(text.strip().lower() in _TRUTH for text in each_entry(texts)):
                return np.array([_TRUTH[text.strip().lower()] for text in each_entry(texts)])
            values, marks = np.empty(len(rows)), copy.copy(self.marks)
            for start in range(0, len(rows), _BLOCK):
                part = slice(start, start + _BLOCK)
                lines = self._lines[rows[part]].tolist()
                values[part] = marks.numbers(name, lines, texts[part].tolist())
            self.marks = marks  # a column that fails is no evidence
            return values + 0.0
        values = (entries if _is_real(entries) else np.array([*map(_number, entries)]))[rows]
        if (bad := np.isnan(values)).any():
            entry = entries[row := rows[bad.argmax()]]
            fault = "the value is missing" if is_gap(entry) else f"{shown(entry)} is not a number"
            raise StudyError(f"{self.place(row)}, column {name!r}: {fault}")
        return values.astype(float) + 0.0

    def times(self, name: str, entries: Any, rows: np.ndarray, form: str | None) -> np.ndarray:
        """The numbers in these rows, or their dates, which `form` may spell out as for strptime."""
        if isinstance(entries, np.ndarray) and entries.dtype.kind == "M":
            texts = np.datetime_as_string(entries[rows]).tolist()
        elif form or (len(rows) and is_date(entries[rows[0]], in_table=True)):
            entries = list(each_entry(entries))
            texts = [label(entries[row]) for row in rows.tolist()]
        else:
            return self.numbers(name, entries, rows)
        return to_dates(texts, form, lambda at: f"{self.place(rows[at])}, column {name!r}")

    def refuse_summaries(self, texts: Sequence[str], codes: np.ndarray | None = None) -> None:
        """Refuse a file's row that sums up others. Its label is a text, or those at its `codes`."""
        joined = "\0".join(texts if self.file else ())
        folded = joined.casefold().translate(_PUNCTUATION).split("\0")
        if (_TOTALS | _STATISTICS).isdisjoint(folded):
            return
        for column in [np.arange(len(texts))] if codes is None else codes.T:
            total, statistic = (
                np.array([text in words for text in folded])[column]
                for words in (_TOTALS, _STATISTICS)
            )
            plain = np.flatnonzero(~(total | statistic))
            # Above an ordinary row, "mean" is a fair label, as of a scenario.
            if len(plain) and len(
                rows := np.flatnonzero(total | (np.arange(len(total)) > plain[-1]))
            ):
                raise StudyError(
                    f"{self.place(rows[0])}, {shown(texts[column[rows[0]]].strip())}, seems to sum "
                    "up other rows; delete it, or if it is an ordinary row, label it in another way"
                )


def each_entry(entries: Any) -> Iterator[Any]:
    """Python's own numbers and text, which are much faster to work on than NumPy's."""
    for start in range(0, len(entries), _BLOCK):
        block = entries[start : start + _BLOCK]
        yield from block.tolist() if isinstance(block, np.ndarray) else block


def coded(*columns: Any) -> tuple[list[str], np.ndarray]:
    """Labels in the order of first mention, and indices into them by row and column."""
    index: dict[str, int] = {}
    by_row = zip(*(each_entry(column) for column in columns), strict=True)
    labels = (e if type(e) is str else label(e) for row in by_row for e in row)
    codes = np.fromiter((index.setdefault(text, len(index)) for text in labels), np.int64)
    return list(index), codes.reshape(-1, len(columns))


def label(entry: Any) -> str:
    if isinstance(entry, str | int):
        return str(entry)
    if isinstance(entry, bytes):
        return entry.decode(errors="surrogateescape")
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    if isinstance(entry, tuple):  # NumPy's numbers would show their types
        return f"({', '.join(map(label, entry))})"
    return "" if is_gap(entry) else str(entry)


def is_gap(entry: Any) -> bool:
    """Whether an entry marks a missing value."""
    return str(entry).strip().lower() in _GAPS


def gaps(entries: Any) -> np.ndarray:
    if _is_real(entries):
        return np.isnan(entries)
    return np.fromiter(map(is_gap, each_entry(entries)), bool, len(entries))


def has_numbers(entries: Any) -> bool:
    if _is_real(entries):
        return not np.isnan(entries).all()
    return any(
        NUMBER.fullmatch(entry) or entry.strip().lower() in _TRUTH
        if isinstance(entry, str)
        else not np.isnan(_number(entry))
        for entry in each_entry(entries)
    )


def _is_real(entries: Any) -> bool:
    return isinstance(entries, np.ndarray) and entries.dtype.kind in "biuf"


def _number(entry: Any) -> float:
    try:
        is_number = isinstance(entry, numbers.Real | Decimal | np.bool_ | str)
        return float(entry) if is_number else np.nan
    except (ValueError, OverflowError):
        return np.nan


def _entries(column: Any) -> Any:
    if isinstance(column, Mapping) and isinstance(column.get("lines"), str):  # as a store has it
        return column["lines"].split("\n")
    if isinstance(column, Mapping) or is_array_file(column):
        column = to_array(column)
    if isinstance(column, list | tuple | range):
        return column
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    if np.ndim(column) != 1:
        raise StudyError(f"expected a list with a value for each row, not {shown(column)}")
    return np.asarray(column)
