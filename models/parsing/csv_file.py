"""The one reader of CSV files: it splits them into rows and fields, and reads their numbers.

Spreadsheets add titles, units and comments. Which line is the header and which lines are rows
depends on the kind of table, so `number_table` and `labelled_table` decide that.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models.errors import StudyError, shown
from thetasweep.models.names import normalise
from thetasweep.models.parsing.text_file import read_text

DELIMITERS = ("\t", ";", "|", ",")
HEAD_ROWS = 50  # the header is among the first so many rows that hold anything
NUMBER = re.compile(r"\s*[-+−]?([.,]?\d[\d.,]*(e[-+−]?\d+)?|inf|∞)\s*", re.IGNORECASE)
UNIT = re.compile(r"\(1\)|\((?![\d.,]+\)).*\)|\[.*\]|-?")  # (0.5) is a number
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average):?", re.IGNORECASE)
_NEEDS_A_LOOK = re.compile(rf"\n([\s#`]|{SUMMARY.pattern})", re.IGNORECASE)  # a line that starts so
_BLOCK = 256  # rows
_SURE_POINT = re.compile(r"(?<![0-9])(0?|[0-9]{4,})\.|\.(?![0-9]{3}(?![0-9eE]))")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?")


class Header(NamedTuple):
    delimiter: str
    line: int  # on which it ends
    names: list[str]
    row_names: bool = False  # whether rows start with R's row names, for which "" is in `names`

    @property
    def width(self) -> int:
        return 1 + max(index for index, name in enumerate(self.names) if name)


@contextmanager
def opened(path: Path, limit: int) -> Iterator[bytes]:
    """A file's text as UTF-8, which takes less memory than a str. Read it within the block."""
    try:
        yield read_text(path, limit).encode()
    except csv.Error as error:
        raise StudyError(f'cannot read the table: {error}; is a quote (") left open?') from None


def _reader(data: bytes, delimiter: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def records(data: bytes, delimiter: str, after: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The last line and the fields of each record that is not blank, below the line `after`."""
    reader = _reader(data, delimiter)
    return ((reader.line_num, f) for f in reader if reader.line_num > after and "".join(f).strip())


def blocks(
    data: bytes, header: Header, is_row: Callable[[int, list[str]], bool], if_long: str
) -> Iterator[tuple[Sequence[int], list[tuple[str, ...]]]]:
    """Some rows at a time: the lines on which they start, and their fields by column.

    `is_row` judges a record by its first line and its fields, unless its whole block is clearly
    rows. A short row is padded. A long one is refused, with the advice `if_long`.
    """
    reader, width = _reader(data, header.delimiter), header.width
    while True:
        line = reader.line_num + 1
        if not (block := list(islice(reader, _BLOCK if line > header.line else 1))):
            return
        lines = range(line, reader.line_num + 1)
        if line > header.line and len(lines) == len(block) and set(map(len, block)) == {width}:
            columns = list(zip(*block, strict=True))
            starts = "\n" + "\n".join(columns[0]) + "\n"
            if not (_NEEDS_A_LOOK.search(starts) or f"\n{header.names[0]}\n" in starts):
                yield lines, columns
                continue
        rows = {}
        for fields in block:
            if is_row(line, fields):
                if "".join(fields[width:]).strip():
                    raise StudyError(
                        f"line {line} has {len(fields)} values, but the header has {width}; "
                        + if_long
                    )
                rows[line] = (fields + [""] * width)[:width]
            line += 1 + "".join(fields).count("\n")
        if rows:
            yield list(rows), list(zip(*rows.values(), strict=True))


def listed_lines(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" * (len(numbers) > 5)
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"


class DecimalMarks:
    """Reads numbers, and keeps the evidence for whether a comma or a point marks their decimals.

    `1,234` may be a thousand times what it seems. So may `1.234` between semicolons, which go
    with decimal commas.
    """

    def __init__(self, delimiter: str = ",") -> None:
        self.point_is_decimal = delimiter != ";"
        self.points = self.comma = self.ambiguous = ""  # where each was first seen, for messages

    def numbers(self, name: str, lines: Sequence[int], texts: Sequence[str]) -> list[float]:
        if not self.points and "." in "".join(texts):
            line, text = next(row for row in zip(lines, texts, strict=True) if "." in row[1])
            self.points = f"{shown(text.strip())} on line {line}"
        if not self.point_is_decimal:
            self.point_is_decimal = bool(_SURE_POINT.search(" ".join(texts)))
        try:
            numbers = list(map(float, texts))
            if not np.isnan(numbers).any():
                return numbers
        except ValueError:
            pass
        return [self.number(name, *row) for row in zip(lines, texts, strict=True)]

    def number(self, name: str, line: int, field: str) -> float:
        text = normalise(field).strip().replace("−", "-").replace("∞", "inf").replace("．", ".")
        if _DECIMAL_COMMA.fullmatch(text):
            if _GROUPED.fullmatch(text):
                self.ambiguous = self.ambiguous or f"{shown(text)} on line {line}"
            else:
                self.comma = self.comma or f"{shown(text)} on line {line}"
            text = text.replace(",", ".")
        try:
            if (number := float(text)) == number:
                return number
        except ValueError:
            pass
        fault = f"{shown(field.strip())} is not a plain number" if text else "the value is missing"
        if re.fullmatch(r"[-+]?[0-9]+([.,'’\s][0-9]+)+", text):
            fault += "; save the numbers with no thousands separator"
        raise StudyError(f"line {line}, column {name!r}: {fault}")

    def check(self) -> None:
        if self.points and (comma := self.comma or self.ambiguous):
            raise StudyError(
                f"{comma} has a comma, but {self.points} has a point; save the numbers with one "
                "decimal mark and no thousands separator"
            )
        if self.points and not self.point_is_decimal:
            raise StudyError(
                f"the point in {self.points} may mark decimals or thousands; save the table with "
                "commas between its columns, decimal points and no thousands separator"
            )
        if self.ambiguous and not self.comma:
            raise StudyError(
                f"the comma in {self.ambiguous} may mark decimals or thousands; save the numbers "
                "with a decimal point and no thousands separator"
            )
