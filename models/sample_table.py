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

_DELIMITERS = ("\t", ";", "|", ",")
_HEAD_ROWS = 50  # the header is among the first so many rows that hold anything
_COMMENT = re.compile(r"#(?![A-Z/0]{2,}[!?]|N/?[AV]|##)|```")  # but not a spreadsheet's #DIV/0!
_VALUE = re.compile(r"[-+−]?[.,]?\d.*|[-+−]?(inf|∞)|nan?|n/a|null|none|#.*", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]|-?")
_SURE_POINT = re.compile(r"(?<![0-9])(0?|[0-9]{4,})\.|\.(?![0-9]{3}(?![0-9eE]))")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]*,[0-9]+([eE][-+]?[0-9]+)?")

Row = tuple[int, list[str]]  # the number of its line, and its cells


class _Layout(NamedTuple):
    delimiter: str
    line: int  # the header's
    names: list[str]


def read_table(
    path: Path, wanted: Collection[str] = (), parameters: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    """The named columns, or only the `wanted` ones.

    A column of remarks is left out if it is known not to be among the `parameters`.
    """
    with in_file(str(path)):
        data = read_text(path, limits.TABLE_BYTES).encode()
        try:
            layout = _find_layout(data)
            if layout is None:  # numpy.savetxt writes the header as a comment
                data = re.sub(rb"\A(?:#.*\n)+", lambda m: re.sub(rb"(?m)^# *", b"", m[0]), data)
                layout = _find_layout(data)
            if layout is None:
                raise StudyError("expected a row of parameters' names, and rows of numbers below")
            return _read_columns(data, layout, _choose(data, layout, wanted, parameters))
        except csv.Error as error:
            raise StudyError(f"cannot read the table: {error}") from None


def _rows(data: bytes, delimiter: str, after: int = 0) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        text = "".join(cells).strip()
        if text and reader.line_num > after and not _COMMENT.match(text):
            yield reader.line_num, cells


def _find_layout(data: bytes) -> _Layout | None:
    """Of the ways to split the rows, the one whose header is nearest the numbers, and widest."""
    layouts = [layout for delimiter in _DELIMITERS if (layout := _layout(data, delimiter))]
    # Titles and labels are full of spaces, so those separate only a header of nothing but names.
    if (spaced := _layout(data, " ")) and _count_names(spaced.names) == sum(
        map(bool, spaced.names)
    ):
        layouts.append(spaced)
    return max(layouts, key=lambda t: (t.line, _count_names(t.names)), default=None)


def _layout(data: bytes, delimiter: str) -> _Layout | None:
    """The header is the last row of names above the first value, whether good or missing."""
    layout = None
    for line, row in islice(_rows(data, delimiter), _HEAD_ROWS):
        cells = [normalise(cell).strip() for cell in row]
        if any(map(_VALUE.fullmatch, cells)):
            if layout:
                return layout
        elif _count_names(cells):
            layout = _Layout(delimiter, line, cells)
        elif layout and layout.line == line - 1 and all(map(_UNIT.fullmatch, cells)):
            layout = layout._replace(line=line)
    return None


def _count_names(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(NAME, cell)) for cell in cells)


def _choose(
    data: bytes, layout: _Layout, wanted: Collection[str], parameters: Collection[str] | None
) -> dict[str, int]:
    """The position of each column to read."""
    names = layout.names
    for name in wanted:
        if name not in names:
            raise unknown("column", name, filter(None, names))
    head = [cells for _, cells in islice(_rows(data, layout.delimiter, layout.line), 1000)]
    chosen = []
    for index, name in enumerate(names):
        numeric = any(_VALUE.fullmatch(c.strip()) for cells in head for c in cells[index:][:1])
        if wanted:
            keep = name in wanted
        elif name in ("", "Unnamed: 0"):  # pandas and R put row numbers first, under no name
            keep = False
            if index and numeric:
                raise StudyError(f"column {index + 1} has numbers, but no name")
        else:
            keep = numeric or parameters is None or name in parameters
        chosen += [name] * keep
    return {name: names.index(name) for name in distinct(chosen)}


def _read_columns(data: bytes, layout: _Layout, chosen: dict[str, int]) -> dict[str, np.ndarray]:
    columns = {name: array("d") for name in chosen}
    notation = _Notation(semicolons=layout.delimiter == ";")
    width = 1 + max(index for index, name in enumerate(layout.names) if name)
    rows = _rows(data, layout.delimiter, layout.line)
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

    `1,234` may be a thousand times what it seems. So may `1.234` between semicolons, which go
    with decimal commas.
    """

    def __init__(self, semicolons: bool) -> None:
        self.point_is_decimal = not semicolons
        self.points = self.comma = self.doubtful = ""  # a place where each was seen

    def numbers(self, name: str, block: list[Row], index: int) -> list[float]:
        texts = [cells[index] for _, cells in block]
        if not self.points and "." in "".join(texts):
            line, cells = next(row for row in block if "." in row[1][index])
            self.points = f"{shown(cells[index].strip())} on line {line}"
        if not self.point_is_decimal:
            self.point_is_decimal = bool(_SURE_POINT.search(" ".join(texts)))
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
        if re.fullmatch(r"[-+]?[0-9]+([.,'’\s][0-9]+)+", text):
            fault += "; save the numbers with no thousands separator"
        raise StudyError(f"line {line}, column {name!r}: {fault}")

    def check(self) -> None:
        if self.points and (comma := self.comma or self.doubtful):
            raise StudyError(
                f"{comma} has a comma, but {self.points} has a point; save the numbers with one "
                "decimal mark and no thousands separator"
            )
        if self.points and not self.point_is_decimal:
            raise StudyError(
                f"the point in {self.points} may mark decimals or thousands; save the table with "
                "commas between its columns, decimal points and no thousands separator"
            )
        if self.doubtful and not self.comma:
            raise StudyError(
                f"the comma in {self.doubtful} may mark decimals or thousands; save the numbers "
                "with a decimal point and no thousands separator"
            )
