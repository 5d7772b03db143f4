"""Where the header of a CSV file is, what separates its columns, and which lines are comments."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from thetasweep.models.names import NAME, normalise

DELIMITERS = ("\t", ";", "|", ",")
HEAD_ROWS = 50  # the header is among the first so many rows that hold anything
COMMENT = re.compile(r"#(?![A-Z/0]{2,}[!?]|N/?[AV]|##)|```")  # but not a spreadsheet's #DIV/0!
VALUE = re.compile(r"[-+−]?[.,]?\d.*|[-+−]?(inf|∞)|nan?|n/a|null|none|#.*", re.IGNORECASE)
NUMBER = re.compile(r"\s*[-+−]?([.,]?\d[\d.,]*(e[-+−]?\d+)?|inf|∞)\s*", re.IGNORECASE)
UNIT = re.compile(r"\(1\)|\((?![\d.,]+\)).*\)|\[.*\]|-?")  # a ledger's (0.5) is a number

Row = tuple[int, list[str]]  # the number of its line, and its cells


class Layout(NamedTuple):
    delimiter: str
    line: int  # the header's
    names: list[str]
    row_names: bool = False  # R's, which the header has no cell for; `names` starts with ""

    @property
    def width(self) -> int:
        return 1 + max(index for index, name in enumerate(self.names) if name)


def reader_of(data: bytes, delimiter: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def records(data: bytes, delimiter: str) -> Iterator[Row]:
    reader = reader_of(data, delimiter)
    return ((reader.line_num, cells) for cells in reader)


def is_comment(cells: list[str]) -> bool:
    return bool(COMMENT.match("".join(cells).lstrip()))


def _rows(data: bytes, delimiter: str, after: int = 0) -> Iterator[Row]:
    """The records that are neither empty nor marked as comments."""
    for line, cells in records(data, delimiter):
        if line > after and "".join(cells).strip() and not is_comment(cells):
            yield line, cells


def is_labelled(cells: list[str]) -> bool:
    """Whether what starts like a comment may be a row whose label is `#2` or `#ff0000`."""
    first, *rest = filter(None, map(str.strip, cells))
    return bool(re.match(r"#\S", first)) and any(map(NUMBER.fullmatch, rest))


def find_layout(data: bytes) -> Layout | None:
    """Of the ways to split the rows, the one whose header is nearest the numbers, and widest."""
    layouts = [layout for delimiter in DELIMITERS if (layout := _layout(data, delimiter))]
    # Titles and labels are full of spaces, so those separate only a header of nothing but names.
    if (spaced := _layout(data, " ")) and _count_names(spaced.names) == sum(
        map(bool, spaced.names)
    ):
        layouts.append(spaced)
    return max(layouts, key=lambda t: (t.line, _count_names(t.names), t.row_names), default=None)


def _layout(data: bytes, delimiter: str) -> Layout | None:
    """The header is the last row of names above the first value, whether good or missing."""
    layout = None
    for line, row in islice(_rows(data, delimiter), HEAD_ROWS):
        cells = [normalise(cell).strip() for cell in row]
        if any(map(VALUE.fullmatch, cells)):
            if layout:
                return _with_row_names(data, layout)
        elif _count_names(cells):
            layout = Layout(delimiter, line, cells)
        elif layout and layout.line == line - 1 and all(map(UNIT.fullmatch, cells)):
            layout = layout._replace(line=line)
    if layout:
        below = (row for line, row in records(data, delimiter) if line > layout.line)
        if any(is_comment(row) and is_labelled(row) for row in islice(below, HEAD_ROWS)):
            return layout
    return None


def first_rows(data: bytes, layout: Layout) -> list[Row]:
    return list(islice(_rows(data, layout.delimiter, layout.line), 1000))


def _with_row_names(data: bytes, layout: Layout) -> Layout:
    """R's write.table starts each row with its name, which is text or else in quotes."""
    head, width = first_rows(data, layout), layout.width
    if not all(len(cells) == width + 1 and cells[-1].strip() for _, cells in head):
        return layout
    line = next(islice(io.BytesIO(data), head[0][0] - 1, None)).strip()
    quoted = line.startswith(b'"') and line.count(b'"') < 2 * (width + 1)
    # With spaces between the columns, a label of two words also makes a row too long.
    worded = layout.delimiter != " " and not any(VALUE.fullmatch(c[0]) for _, c in head)
    if quoted or worded:
        return layout._replace(names=["", *layout.names], row_names=True)
    return layout


def _count_names(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(NAME, cell)) for cell in cells)
