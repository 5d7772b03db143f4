"""A CSV file whose rows have labels, which stay text. Its header is known by their columns."""

from __future__ import annotations

import csv
import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, warn
from thetasweep.models.names import normalise
from thetasweep.models.parsing.csv_layout import (
    DELIMITERS,
    HEAD_ROWS,
    UNIT,
    Layout,
    reader_of,
    records,
)
from thetasweep.models.parsing.csv_table import listed_lines
from thetasweep.models.parsing.text_file import read_text

Keys = Sequence[Sequence[str]]  # for each column of labels, what it may be called: the best first
Columns = list[tuple[str, ...]]
_BLOCK = 256  # rows
_NOT_A_ROW = re.compile(r"\n[\s#`]")  # a line that starts so needs a closer look
_SPARE_LINES = 1000  # for a title and notes


class Labels:
    """Columns of labels. Each text is held once, however many rows have it."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._index: dict[str, int] = defaultdict(itertools.count().__next__)
        self._codes = array("q")

    def add(self, columns: Sequence[Iterable[str]]) -> None:
        by_row = itertools.chain.from_iterable(zip(*columns, strict=True))
        self._codes.extend(map(self._index.__getitem__, by_row))

    @property
    def texts(self) -> list[str]:
        """In the order in which the rows first have them."""
        return list(self._index)

    @property
    def codes(self) -> np.ndarray:
        """Places in `texts`, by row and column."""
        return np.frombuffer(self._codes, np.int64).reshape(-1, self._columns)


class Cells(NamedTuple):
    labels: Labels
    columns: list[tuple[str, list[str]]]  # the heading and the cells of each other one
    lines: Sequence[int]  # of the rows
    delimiter: str


def find_key(headings: Sequence[str], spellings: Sequence[str]) -> int | None:
    """Which column goes by one of these names, in either case."""
    folded = [heading.casefold() for heading in headings]
    for spelling in spellings:
        if folded.count(spelling) > 1:
            raise StudyError(f"there are two columns called {spelling!r}")
        if spelling in folded:
            return folded.index(spelling)
    return None


def wanted_columns(keys: Keys) -> str:
    return f"the column{'s' * (len(keys) > 1)} " + " and ".join(repr(key[0]) for key in keys)


def read_cells(path: Path, keys: Keys, most_rows: int) -> Cells:
    data = read_text(path, limits.GRAPH_BYTES).encode()
    if (count := data.count(b"\n")) > most_rows + _SPARE_LINES:
        limits.require(count, most_rows, "lines")
    try:
        layout = _find_header(data, keys)
        keyed = [find_key(layout.names, key) or 0 for key in keys]
        others: dict[int, list[str]] = {i: [] for i in range(len(layout.names)) if i not in keyed}
        lines, labels = array("q"), Labels(len(keys))
        for numbers, columns in _blocks(data, layout, path.name):
            lines.extend(numbers)
            labels.add([columns[index] for index in keyed])
            for index, cells in others.items():
                cells += columns[index]
    except csv.Error as error:
        raise StudyError(f'cannot read the table: {error}; is a quote (") left open?') from None
    return Cells(
        labels, [(layout.names[i], cells) for i, cells in others.items()], lines, layout.delimiter
    )


def _find_header(data: bytes, keys: Keys) -> Layout:
    """The row that names the keys: the widest, since a title or a comment may name them too."""
    found = []
    for delimiter in (*reversed(DELIMITERS), " "):
        filled = (row for row in records(data, delimiter) if "".join(row[1]).strip())
        for line, cells in islice(filled, HEAD_ROWS):
            names = [normalise(cell).strip() for cell in cells]
            commented = names[0].startswith("#") and names[0] != "#"
            names[0] = names[0].lstrip("# ")  # numpy.savetxt writes the header as a comment
            if all({name.casefold() for name in names} & set(key) for key in keys):
                rank = (not commented, delimiter != " ", sum(map(bool, names)))
                found.append((rank, Layout(delimiter, line, names)))
                if not commented and rank[2] > 1:
                    break
    if not found:
        first = data.lstrip()[:200].partition(b"\n")[0].decode(errors="ignore")
        raise StudyError(
            f"expected a header with {wanted_columns(keys)}, but the file "
            + (f"starts with {shown(first)}" if first else "is empty")
        )
    layout = max(found, key=lambda pair: pair[0])[1]
    layout = layout._replace(names=layout.names[: layout.width])
    if _has_row_names(data, layout):
        return layout._replace(names=["", *layout.names], row_names=True)
    return layout


def _has_row_names(data: bytes, layout: Layout) -> bool:
    """R's write.table starts each row with its number or name, for which the header has no cell."""
    below = (c for line, c in records(data, layout.delimiter) if line > layout.line and any(c))
    head = list(islice(below, 1000))
    if not head or not all(len(row) == layout.width + 1 and row[-1].strip() for row in head):
        return False
    firsts = [row[0] for row in head]
    quoted = re.match(rb'(?:.*\n){%d}"' % layout.line, data)
    # A decimal comma or an unnamed weight also makes each row too long, so names must be evident.
    is_clear = layout.delimiter != "," and (layout.width > 2 or not head[0][1].isdigit())
    return len(set(firsts)) == len(firsts) and (
        all(row[0] == row[1] for row in head)
        or (all(map(str.isdigit, firsts)) and (is_clear or bool(quoted)))
    )


def _blocks(data: bytes, layout: Layout, file: str) -> Iterator[tuple[Iterable[int], Columns]]:
    """Some rows at a time: their lines, and their cells by column."""
    reader, width = reader_of(data, layout.delimiter), len(layout.names)
    while reader.line_num < layout.line:
        next(reader)
    hashed: list[int] = []
    while True:
        line = reader.line_num + 1
        if not (block := list(islice(reader, _BLOCK))):
            break
        if set(map(len, block)) == {width} and reader.line_num + 1 - line == len(block):
            columns = list(zip(*block, strict=True))
            starts = "\n" + "\n".join(columns[0]) + "\n"
            if not (_NOT_A_ROW.search(starts) or f"\n{layout.names[0]}\n" in starts):
                yield range(line, line + len(block)), columns
                continue
        rows = {}
        for cells in block:
            if _is_row(cells, line, layout):
                rows[line] = (cells + [""] * width)[:width]
                hashed += [line] * bool(re.match(r"#\D", cells[0]))
            line += 1 + "".join(cells).count("\n")
        if rows:
            yield rows, list(zip(*rows.values(), strict=True))
    if hashed:
        warn(
            f"{file}: read as a row that starts with #: {listed_lines(hashed)}. For a comment, "
            "put a space after the #"
        )


def _is_row(cells: list[str], line: int, layout: Layout) -> bool:
    width, filled = len(layout.names), [cell.strip() for cell in cells if cell.strip()]
    if any(part.count(layout.delimiter) >= width - 1 for part in "".join(cells).split("\n")[1:]):
        raise StudyError(f'line {line} opens a quote (") that takes in the rows below it')
    if not filled or filled == list(filter(None, layout.names)):  # files that were joined
        return False
    if line == layout.line + 1 and not cells[0].strip() and all(map(UNIT.fullmatch, filled)):
        return False
    if re.match(r"#+(\s|$)|```", cells[0]) or (cells[0][:1] == "#" and len(filled) < min(width, 2)):
        return False
    if "".join(cells[width:]).strip():
        raise StudyError(
            f"line {line} has {len(cells)} values, but the header has {width}; put quotes round a "
            "name that holds the separator, and if numbers have decimal commas, separate the "
            "columns with semicolons"
        )
    return True
