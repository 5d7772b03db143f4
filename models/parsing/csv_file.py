"""A CSV file as a header and rows of text, without the titles, units and comments around them."""

import contextlib
import csv
import io
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, warn
from thetasweep.models.names import NAME, normalise
from thetasweep.models.parsing.text_file import read_text

NUMBER = re.compile(r"\s*[-+−]?([.,]?\d[\d.,]*(e[-+−]?\d+)?|inf|∞)\s*", re.IGNORECASE)
VALUE = re.compile(r"[-+−]?[.,]?\d.*|[-+−]?(inf|∞)|nan?|n/a|null|none|#.*", re.IGNORECASE)
COMMENT = re.compile(r"#(?![A-Z/0]{2,}[!?]|N/?[AV]|##)|```")  # not a spreadsheet's #DIV/0!
_UNIT = re.compile(r"\(1\)|\((?![\d.,]+\)).*\)|\[.*\]|-?")  # (0.5) is a number
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The header is among the first so many rows that hold anything, without comments and with them.
_HEAD_ROWS, _HEAD_LINES = 100, 10_000
_SPARE_LINES = 1000  # for a title and notes
_BLOCK = 256  # rows

Record = tuple[int, list[str]]  # its last line, and its fields
IsHeader = Callable[[list[str], list[Record]], bool]  # judges some names, and the rows below


class Csv(NamedTuple):
    names: list[str]
    cells: np.ndarray  # text, by row and column
    lines: np.ndarray  # on which each row starts
    delimiter: str


class _Header(NamedTuple):
    delimiter: str
    line: int
    names: list[str]


def read_csv(path: Path, most_rows: int, is_header: IsHeader | None = None) -> Csv:
    """Where `is_header` accepts no row, the header is the last row of names above a number."""
    data = read_text(path, limits.TABLE_BYTES).encode()  # which takes less memory than a str
    if (lines := data.count(b"\n")) > most_rows + _SPARE_LINES:
        limits.require(lines, most_rows, "lines")
    heads = {delimiter: _head(data, delimiter) for delimiter in _DELIMITERS}
    try:
        if not (is_header and (header := _accepted_header(data, heads, is_header))):
            header = _header_above_numbers(data, heads, or_first=is_header is not None)
        limits.require(lines * len(header.names), limits.TABLE_CELLS, "cells")
        return _Rows(data, header, is_header is None).read(path.name)
    except csv.Error as error:
        raise StudyError(f'cannot read the table: {error}; is a quote (") left open?') from None


def _reader(data: bytes, delimiter: str) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(data: bytes, delimiter: str, after: int = 0) -> Iterator[Record]:
    """Those that are not blank, below the line `after`."""
    reader = _reader(data, delimiter)
    for fields in reader:
        if reader.line_num > after and "".join(fields).strip():
            yield reader.line_num, [normalise(field).strip() for field in fields]


def _head(data: bytes, delimiter: str) -> list[Record]:
    head, rows = list[Record](), 0
    with contextlib.suppress(csv.Error):  # with the wrong delimiter, a field may be too long
        for record in islice(_records(data, delimiter), _HEAD_LINES):
            head.append(record)
            if not _is_comment(record[1]) and (rows := rows + 1) == _HEAD_ROWS:
                break
    return head


def _first_rows(data: bytes, header: _Header) -> list[Record]:
    below = _records(data, header.delimiter, header.line)
    rows = (row for row in below if not _is_comment(row[1]))
    return list(islice(rows, 1 + 20_000 // len(header.names)))


def _is_comment(fields: list[str]) -> bool:
    return bool(COMMENT.match("".join(fields).lstrip()))


def _uncommented(fields: list[str], delimiter: str) -> list[str]:
    """numpy.savetxt writes the header as a comment."""
    first = fields[0].lstrip("# ").strip('"')
    return [first, *fields[1:]] if first or delimiter != " " else fields[1:]


def _count_names(fields: list[str]) -> int:
    return sum(bool(re.fullmatch(NAME, field)) for field in fields)


def _accepted_header(
    data: bytes, heads: dict[str, list[Record]], is_header: IsHeader
) -> _Header | None:
    """The widest row that is accepted. A title or a comment may name the same columns."""
    found = []
    for delimiter, head in reversed(heads.items()):
        for index, (line, fields) in enumerate(head):
            commented, below = fields[0].startswith("#"), head[index + 1 : index + _HEAD_ROWS]
            names = _uncommented(fields, delimiter) if commented else fields
            if any(names) and is_header(names, below):
                filled = sum(map(bool, names))
                fits = not below or any(len(row) - filled in (0, 1) for _, row in below)
                rank = (not commented, delimiter != " ", fits, filled)
                found.append((rank, _Header(delimiter, line, names)))
                if not commented and fits and filled > 1:
                    break
    return _fitted(data, max(found, key=lambda pair: pair[0])[1], True) if found else None


def _header_above_numbers(data: bytes, heads: dict[str, list[Record]], or_first: bool) -> _Header:
    """Of each delimiter's header, the one that is nearest the numbers, and then widest."""
    for comments in (False, True):
        headers = (_names_above_numbers(d, head, comments) for d, head in heads.items())
        if found := [_fitted(data, header, False) for header in headers if header]:
            return max(found, key=lambda h: (h.line, _count_names(h.names), not h.names[0]))
    if not (or_first and heads[","]):
        raise StudyError("expected a row of names, and rows of numbers below")
    firsts = (_Header(d, *head[0]) for d, head in heads.items() if head and d != " ")
    return max(firsts, key=lambda header: len(header.names))


def _names_above_numbers(delimiter: str, head: list[Record], comments: bool) -> _Header | None:
    """The last row of names above the first value, even if that value is marked as missing."""
    header = None
    for line, fields in head:
        if _is_comment(fields) and header and not comments and re.match(r"#\S", "".join(fields)):
            fields = list(filter(NUMBER.fullmatch, fields))  # it may be a row with such a label
        elif _is_comment(fields):
            fields = _uncommented(fields, delimiter) if comments else []
        else:
            comments = False  # only those at the top may hold the header
        if not any(map(VALUE.fullmatch, fields)):
            header = _Header(delimiter, line, fields) if _count_names(fields) else header
        elif header:
            # Titles and labels are full of spaces, so those separate nothing but names.
            is_plain = _count_names(header.names) == sum(map(bool, header.names))
            return header if delimiter != " " or is_plain else None
    return None


def _fitted(data: bytes, header: _Header, has_labels: bool) -> _Header:
    """The header with one name for each field of a row.

    R's write.table starts each row with a name that the header lacks. A decimal comma or an unnamed
    weight also makes each row too long, so such names must be evident.
    """
    width = 1 + max(index for index, name in enumerate(header.names) if name)
    header = header._replace(names=header.names[:width])
    head = _first_rows(data, header)
    if not head or not all(len(row) == width + 1 and row[-1] for _, row in head):
        return header
    firsts, second = [row[0] for _, row in head], head[0][1][1]
    line = next(islice(io.BytesIO(data), head[0][0] - 1, None)).strip()
    if all(row[0] == row[1] for _, row in head) or set(firsts) <= set(header.names):
        evident = True  # the names stand in the next column too, or above a matrix
    elif has_labels:
        is_clear = header.delimiter != "," and (width > 2 or not second.isdigit())
        evident = all(map(str.isdigit, firsts)) and (is_clear or line.startswith(b'"'))
    else:  # with spaces between the columns, a label of two words makes a row too long
        evident = header.delimiter != " " and not any(map(VALUE.fullmatch, firsts))
        evident |= line.startswith(b'"') and line.count(b'"') < 2 * (width + 1)
    if evident and len(set(firsts)) == len(firsts):
        return header._replace(names=["", *header.names])
    return header


class _Rows:
    """Tells rows from other lines. One that could be either never passes without a warning."""

    def __init__(self, data: bytes, header: _Header, has_any_labels: bool) -> None:
        self.has_any_labels = has_any_labels  # so that one may be "# 2"
        self.data, self.header, self.width = data, header, len(header.names)
        head = [row for _, row in _first_rows(data, header) if not all(map(_UNIT.fullmatch, row))]
        fields = [(index, field) for row in head for index, field in enumerate(row) if field]
        self.numeric = {index for index, field in fields if NUMBER.fullmatch(field)}
        self.numeric -= {index for index, field in fields if not VALUE.fullmatch(field)}
        self.skipped, self.taken = list[int](), list[int]()

    def read(self, file: str) -> Csv:
        lines, cells = array("q"), [np.empty((0, self.width), "T")]
        for numbers, rows in self._blocks():
            lines.extend(numbers)
            cells.append(np.array(rows, "T").reshape(-1, self.width))
        if self.skipped:
            warn(
                f"{file}: left out as a comment, a title or an empty row, though it could be a row "
                f"of the table: {_listed(self.skipped)}. Delete it, or if it is a row, put it "
                "below the header with no # in front"
            )
        if self.taken:
            warn(
                f"{file}: read as a row whose label starts with #: {_listed(self.taken)}. For a "
                "comment, put a space after the #; for a row, start the label in another way"
            )
        return Csv(self.header.names, np.concatenate(cells), np.array(lines), self.header.delimiter)

    def _blocks(self) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """Some rows at a time, and their lines. A block that is clearly all rows is taken whole."""
        header, width = self.header, self.width
        reader = _reader(self.data, header.delimiter)
        while True:
            line = reader.line_num + 1
            if not (block := list(islice(reader, _BLOCK if line > header.line + 1 else 1))):
                return
            lines = range(line, reader.line_num + 1)
            if len(lines) == len(block) > 1 and set(map(len, block)) == {width}:
                starts = "\n" + "\n".join([fields[0] for fields in block]) + "\n"
                if not (re.search(r"\n[\s#`]", starts) or f"\n{header.names[0]}\n" in starts):
                    yield lines, block
                    continue
            rows = {}
            for fields in block:
                if self._is_row(line, fields):
                    if "".join(fields[width:]).strip():
                        raise StudyError(
                            f"line {line} has {len(fields)} values, but the header has {width}; "
                            "name every column, even that of a row's name, and put quotes round "
                            "text that holds the separator. If numbers have decimal commas, "
                            "separate the columns with semicolons"
                        )
                    rows[line] = (fields + [""] * width)[:width]
                line += 1 + "".join(fields).count("\n")
            yield list(rows), list(rows.values())

    def _fits(self, fields: Sequence[str], first: int = 0) -> bool:
        """Whether it has the table's width, and from `first` on, values where the table has."""
        full = len(fields) >= self.width and not "".join(fields[self.width :]).strip()
        values = (fields[i].strip(" #") for i in self.numeric if first <= i < self.width)
        return full and all(not value or VALUE.fullmatch(value) for value in values)

    def _hides_a_row(self, text: str) -> bool:
        records = _records(text.lstrip("# ").encode(), self.header.delimiter)
        return any(self._fits(fields) for _, fields in records)

    def _is_row(self, line: int, fields: list[str]) -> bool:
        header, filled = self.header, [field.strip() for field in fields if field.strip()]
        whole = header.delimiter.join(fields)
        first, *more = whole.replace('"', "").removesuffix("\n").split("\n")
        is_whole = first.count(header.delimiter) >= self.width - 1 or _is_comment(fields)
        if sum(map(self._hides_a_row, more)) + is_whole > 1:
            raise StudyError(f'line {line} opens a quote (") that takes in the rows below it')
        if not filled or filled == list(filter(None, header.names)):  # files that were joined
            self.skipped += [line] * (fields == [""] and line > header.line and self.width == 1)
            return False
        if line == header.line + 1 and all(map(_UNIT.fullmatch, filled)):
            return not self.numeric and bool(fields[0].strip())  # nodes may be called (0, 1)
        if line > header.line and not _is_comment(fields):
            return True
        is_label = re.match(r"#[^\s#]", filled[0]) or not fields[0].strip()
        if line > header.line and is_label and self._fits(fields, first=1):
            if 0 not in self.numeric:
                self.taken += [line] * (not filled[0][1:2].isdigit())
                return True
            self.skipped.append(line)
            return False
        in_doubt = any(NUMBER.fullmatch(field.lstrip("# ")) for field in filled)
        in_doubt &= self.has_any_labels or not filled[0].startswith("# ")
        in_doubt &= line > header.line or (line < header.line and bool(self.numeric))
        self.skipped += [line] * (in_doubt and (self._fits(fields) or self._hides_a_row(whole)))
        return False


def _listed(lines: list[int]) -> str:
    more = f" and {len(lines) - 5:,} more" * (len(lines) > 5)
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
