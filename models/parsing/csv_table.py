"""A table of samples from a CSV file, as a program or a spreadsheet saved it."""

from __future__ import annotations

import csv
import re
from array import array
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, unknown, warn
from thetasweep.models.parsing.convert import distinct
from thetasweep.models.parsing.csv_layout import (
    COMMENT,
    NUMBER,
    VALUE,
    Layout,
    Row,
    find_layout,
    first_rows,
    is_comment,
    is_labelled,
    records,
)
from thetasweep.models.parsing.csv_numbers import Notation
from thetasweep.models.parsing.text_file import read_text

SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average):?", re.IGNORECASE)


def read_table(
    path: Path, wanted: Collection[str] = (), parameters: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    """The named columns, or only the `wanted` ones.

    A column of remarks is left out if it is known not to be among the `parameters`.
    """
    with in_file(str(path)):
        data = read_text(path, limits.TABLE_BYTES).encode()
        try:
            layout = find_layout(data)
            if layout is None:  # numpy.savetxt writes the header as a comment
                data = re.sub(rb"\A(?:#.*\n)+", lambda m: re.sub(rb"(?m)^# *", b"", m[0]), data)
                layout = find_layout(data)
            if layout is None:
                raise StudyError("expected a row of parameters' names, and rows of numbers below")
            chosen = _choose(data, layout, wanted, parameters)
            return _read_columns(_body(data, layout, chosen, path.name), layout, chosen)
        except csv.Error as error:
            raise StudyError(f"cannot read the table: {error}") from None


def _choose(
    data: bytes, layout: Layout, wanted: Collection[str], parameters: Collection[str] | None
) -> dict[str, int]:
    """The position of each column to read."""
    names = layout.names
    for name in wanted:
        if name not in names:
            raise unknown("column", name, filter(None, names))
    head = [cells for _, cells in first_rows(data, layout)]
    if not head:  # every label starts with #
        below = (row for line, row in records(data, layout.delimiter) if line > layout.line)
        head = [row for row in islice(below, 1000) if is_comment(row) and is_labelled(row)]
    chosen = []
    for index, name in enumerate(names):
        column = [cell.strip() for cells in head for cell in cells[index:][:1]]
        values = [VALUE.fullmatch(cell) and not COMMENT.match(cell) for cell in column if cell]
        numeric = any(map(NUMBER.fullmatch, column)) or (any(values) and all(values))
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


def _body(data: bytes, layout: Layout, chosen: dict[str, int], file: str) -> Iterator[Row]:
    """The rows to read. A line that could be a row is never passed over in silence."""

    def could_be_row(cells: list[str]) -> bool:
        full = len(cells) >= layout.width and not "".join(cells[layout.width :]).strip()
        return full and all(NUMBER.fullmatch(cells[index]) for index in chosen.values())

    def uncommented(text: str) -> list[str]:
        reader = csv.reader([text.lstrip("# ")], delimiter=layout.delimiter, skipinitialspace=True)
        return next(reader)

    firsts = [cells[0] for _, cells in first_rows(data, layout)]
    labels = 0 not in chosen.values() and not any(map(NUMBER.fullmatch, firsts))
    skipped, taken, last = [], [], 0
    for line, cells in records(data, layout.delimiter):
        first, last = last + 1, line
        if line > first:
            spanned = layout.delimiter.join(cells).replace('"', "").split("\n")
            if sum(could_be_row(uncommented(text)) for text in spanned) + is_comment(cells) > 1:
                raise StudyError(f'line {first} opens a quote (") that takes in the rows below it')
        text = "".join(cells).lstrip()
        if not text:
            skipped += [line] * (cells == [""] and line > layout.line and layout.width == 1)
        elif line <= layout.line:
            skipped += [line] * could_be_row(cells)
        elif not COMMENT.match(text) or (not cells[0].strip() and could_be_row(cells)):
            if text[0].isalpha() and SUMMARY.fullmatch(cells[0].strip()):
                warn(f"{file}: line {line}, {cells[0]!r}, is read as a sample; delete any total")
            yield line, cells
        elif labels and is_labelled(cells):
            taken += [line] * (not text[1].isdigit())
            yield line, cells
        elif could_be_row(cells) or could_be_row(uncommented(layout.delimiter.join(cells))):
            skipped.append(line)
    if skipped:
        warn(
            f"{file}: left out as a comment, a title or an empty row, though it could be a row of "
            f"the table: {listed_lines(skipped)}. Delete it, or if it is a row, put its numbers "
            "below the header with no # in front"
        )
    if taken:
        warn(
            f"{file}: read as a row whose label starts with #: {listed_lines(taken)}. For a "
            "comment, put a space after the #; for a row, start the label in another way"
        )


def listed_lines(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" * (len(numbers) > 5)
    return f"line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"


def _read_columns(
    rows: Iterator[Row], layout: Layout, chosen: dict[str, int]
) -> dict[str, np.ndarray]:
    columns = {name: array("d") for name in chosen}
    notation = Notation(semicolons=layout.delimiter == ";")
    width = layout.width
    count = 0
    while block := list(islice(rows, 2**14)):
        count += len(block)
        limits.require(count, limits.POINTS, "or more rows")
        for line, cells in block:
            if len(cells) != width:
                _fit(line, cells, width)
        lines = [line for line, _ in block]
        for name, index in chosen.items():
            columns[name].extend(notation.numbers(name, lines, [row[index] for _, row in block]))
    notation.check()
    return {name: np.array(column) for name, column in columns.items()}


def _fit(line: int, cells: list[str], width: int) -> None:
    if "".join(cells[width:]).strip():
        raise StudyError(
            f"line {line} has {len(cells)} values, but the header has {width}; if its numbers have "
            "decimal commas, separate them with semicolons, and if it starts with a row's name, "
            "give that column a name too or save the table without it"
        )
    cells.extend([""] * (width - len(cells)))
