"""A table of samples from a CSV file, as a program or a spreadsheet saved it."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.coerce import distinct
from thetasweep.models.errors import StudyError, in_file, shown, unknown
from thetasweep.models.names import NAME, normalise
from thetasweep.models.text_file import read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_ROWS = 50  # the header is among the first so many rows that hold anything
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?")

Row = tuple[int, list[str]]  # the number of its line, and its cells


class _Layout(NamedTuple):
    delimiter: str
    line: int  # the header's
    names: list[str]


def read_table(path: Path, wanted: Collection[str] | None = None) -> dict[str, np.ndarray]:
    """The named columns, or only the `wanted` ones."""
    with in_file(str(path)):
        data = read_text(path, limits.TABLE_BYTES).encode()
        try:
            layout = _find_layout(data)
            return _read_columns(data, layout, _choose(layout.names, wanted))
        except csv.Error as error:
            raise StudyError(f"cannot read the table: {error}") from None


def _rows(data: bytes, delimiter: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        text = "".join(cells).strip()
        if text and not text.startswith("#"):
            yield reader.line_num, cells


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?([0-9.,]*[0-9][0-9.,eE+-]*|inf|∞)", cell.strip(), re.I))


def _find_layout(data: bytes) -> _Layout:
    """Of the ways to split the rows, the one that finds the most names over numbers."""
    layouts = [layout for delimiter in _DELIMITERS if (layout := _layout(data, delimiter))]
    if not layouts:
        raise StudyError("expected a row of parameters' names, and rows of numbers below it")
    # Spaces separate only where nothing else does, since titles and padding are full of them.
    return max(layouts, key=lambda t: (t.line, min(_names(t.names), 2), t.delimiter != " "))


def _layout(data: bytes, delimiter: str) -> _Layout | None:
    """The header is the row with most names above the first row of numbers; titles have fewer."""
    header: Row | None = None
    for line, cells in islice(_rows(data, delimiter), _HEAD_ROWS):
        filled = [cell for cell in cells if cell.strip()]
        if not any(map(_is_number, filled)):
            if header is None or _names(cells) >= _names(header[1]):
                header = line, cells
        elif header and (all(map(_is_number, filled)) or len(filled) == _names(header[1]) > 1):
            return _Layout(delimiter, header[0], [normalise(cell).strip() for cell in header[1]])
    return None


def _names(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(NAME, normalise(cell).strip())) for cell in cells)


def _choose(names: list[str], wanted: Collection[str] | None) -> dict[str, int]:
    """Each column's position. pandas and R write row numbers under no name, which are left out."""
    for name in wanted or ():
        if name not in names:
            raise unknown("column", name, filter(None, names))
    chosen = distinct(n for n in names if (n in wanted if wanted else n and n != "Unnamed: 0"))
    return {name: names.index(name) for name in chosen}


def _read_columns(data: bytes, layout: _Layout, chosen: dict[str, int]) -> dict[str, np.ndarray]:
    columns = {name: array("d") for name in chosen}
    notation = _Notation()
    named = [index for index, name in enumerate(layout.names) if name]
    width = named[-1] + 1 if named else 0
    rows = (row for row in _rows(data, layout.delimiter) if row[0] > layout.line)
    count = 0
    while block := list(islice(rows, 2**14)):
        count += len(block)
        limits.require(count, limits.POINTS, "or more rows")
        for line, cells in block:
            if len(cells) != width:
                _fit(line, cells, width)
        for name, index in chosen.items():
            columns[name].extend(notation.numbers(name, block, index))
    notation.check()
    return {name: np.array(column) for name, column in columns.items()}


def _fit(line: int, cells: list[str], width: int) -> None:
    if "".join(cells[width:]).strip():
        raise StudyError(
            f"line {line} has {len(cells)} values, but the header has {width}; if its numbers have "
            "decimal commas, separate them with semicolons"
        )
    cells.extend([""] * (width - len(cells)))


class _Notation:
    """Reads numbers, and keeps the evidence for whether a comma or a point marks their decimals.

    `1,234` may be a thousand times what it seems. So may `1.234` in a file of decimal commas.
    """

    def __init__(self) -> None:
        self.points = self.comma = self.doubtful = ""  # a place where each was seen

    def numbers(self, name: str, block: list[Row], index: int) -> list[float]:
        texts = [cells[index] for _, cells in block]
        if not self.points and "." in "".join(texts):
            line, cells = next(row for row in block if "." in row[1][index])
            self.points = f"{shown(cells[index].strip())} on line {line}"
        try:
            numbers = list(map(float, texts))
            if not np.isnan(numbers).any():
                return numbers
        except ValueError:
            pass
        return [self.number(name, line, cells[index]) for line, cells in block]

    def number(self, name: str, line: int, cell: str) -> float:
        text = normalise(cell).strip().replace("−", "-").replace("∞", "inf")
        if _DECIMAL_COMMA.fullmatch(text):
            if _GROUPED.fullmatch(text):
                self.doubtful = self.doubtful or f"{shown(text)} on line {line}"
            else:
                self.comma = self.comma or f"{shown(text)} on line {line}"
            text = text.replace(",", ".")
        try:
            if (number := float(text)) == number:
                return number
        except ValueError:
            pass
        fault = f"{shown(cell.strip())} is not a plain number" if text else "the value is missing"
        raise StudyError(f"line {line}, column {name!r}: {fault}")

    def check(self) -> None:
        if self.points and (comma := self.comma or self.doubtful):
            raise StudyError(
                f"{comma} has a comma, but {self.points} has a point; save the numbers with one "
                "decimal mark and no thousands separator"
            )
        if self.doubtful and not self.comma:
            raise StudyError(
                f"the comma in {self.doubtful} may mark decimals or thousands; save the numbers "
                "with a decimal point and no thousands separator"
            )
