"""A CSV file of samples or of an input. Its header is the row of names above the first number."""

import io
import re
from array import array
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, unknown, warn
from thetasweep.models.names import NAME, normalise
from thetasweep.models.parsing import csv_file
from thetasweep.models.parsing.convert import distinct
from thetasweep.models.parsing.csv_file import HEAD_ROWS, NUMBER, Header, listed_lines, records

_COMMENT = re.compile(r"#(?![A-Z/0]{2,}[!?]|N/?[AV]|##)|```")  # not a spreadsheet's #DIV/0!
_VALUE = re.compile(r"[-+−]?[.,]?\d.*|[-+−]?(inf|∞)|nan?|n/a|null|none|#.*", re.IGNORECASE)
_IF_LONG = (
    "if its numbers have decimal commas, separate them with semicolons, and if it starts with a "
    "row's name, give that column a name too or save the table without it"
)


def read_table(
    path: Path, wanted: Collection[str] = (), parameters: Collection[str] | None = None
) -> dict[str, np.ndarray]:
    """The named columns, or only the `wanted` ones.

    A column of remarks is left out if it is known not to be among the `parameters`.
    """
    with in_file(str(path)), csv_file.opened(path, limits.TABLE_BYTES) as data:
        if (header := _find_header(data)) is None:  # numpy.savetxt writes the header as a comment
            data = re.sub(rb"\A(?:#.*\n)+", lambda m: re.sub(rb"(?m)^# *", b"", m[0]), data)
            header = _find_header(data)
        if header is None:
            raise StudyError("expected a row of parameters' names, and rows of numbers below")
        return _read(data, header, _choose(data, header, wanted, parameters), path.name)


def _is_comment(fields: list[str]) -> bool:
    return bool(_COMMENT.match("".join(fields).lstrip()))


def _has_hash_label(fields: list[str]) -> bool:
    """Whether what looks like a comment may be a row whose label is `#2` or `#ff0000`."""
    first, *rest = filter(None, map(str.strip, fields))
    is_label = _is_comment(fields) and re.match(r"#\S", first)
    return bool(is_label) and any(map(NUMBER.fullmatch, rest))


def _first_rows(data: bytes, delimiter: str, after: int) -> Iterator[tuple[int, list[str]]]:
    return islice((r for r in records(data, delimiter, after) if not _is_comment(r[1])), 1000)


def _count_names(fields: list[str]) -> int:
    return sum(bool(re.fullmatch(NAME, field)) for field in fields)


def _find_header(data: bytes) -> Header | None:
    """Try each delimiter, and take the header that is nearest the numbers, and then widest."""
    headers = [header for d in csv_file.DELIMITERS if (header := _header_with(data, d))]
    # Titles and labels are full of spaces, so those separate only a header of nothing but names.
    spaced = _header_with(data, " ")
    if spaced and _count_names(spaced.names) == sum(map(bool, spaced.names)):
        headers.append(spaced)
    return max(headers, key=lambda h: (h.line, _count_names(h.names), h.row_names), default=None)


def _header_with(data: bytes, delimiter: str) -> Header | None:
    """The last row of names above the first value, even if that value is marked as missing."""
    header = None
    for line, row in islice(_first_rows(data, delimiter, 0), HEAD_ROWS):
        fields = [normalise(field).strip() for field in row]
        if any(map(_VALUE.fullmatch, fields)):
            if header:
                return _with_row_names(data, header)
        elif _count_names(fields):
            header = Header(delimiter, line, fields)
        elif header and header.line == line - 1 and all(map(csv_file.UNIT.fullmatch, fields)):
            header = header._replace(line=line)
    below = islice(records(data, delimiter, header.line), HEAD_ROWS) if header else ()
    return header if any(_has_hash_label(fields) for _, fields in below) else None


def _with_row_names(data: bytes, header: Header) -> Header:
    """R's write.table starts each row with its name, which is text or else in quotes."""
    head, width = list(_first_rows(data, header.delimiter, header.line)), header.width
    if not all(len(fields) == width + 1 and fields[-1].strip() for _, fields in head):
        return header
    line = next(islice(io.BytesIO(data), head[0][0] - 1, None)).strip()
    quoted = line.startswith(b'"') and line.count(b'"') < 2 * (width + 1)
    # With spaces between the columns, a label of two words also makes a row too long.
    worded = header.delimiter != " " and not any(_VALUE.fullmatch(c[0]) for _, c in head)
    if quoted or worded:
        return header._replace(names=["", *header.names], row_names=True)
    return header


def _choose(
    data: bytes, header: Header, wanted: Collection[str], parameters: Collection[str] | None
) -> dict[str, int]:
    """The position of each column to read."""
    names = header.names
    for name in wanted:
        if name not in names:
            raise unknown("column", name, filter(None, names))
    head = [fields for _, fields in _first_rows(data, header.delimiter, header.line)]
    if not head:  # every label starts with #
        below = islice(records(data, header.delimiter, header.line), 1000)
        head = [fields for _, fields in below if _has_hash_label(fields)]
    chosen = []
    for index, name in enumerate(names):
        column = [field.strip() for fields in head for field in fields[index:][:1]]
        values = [
            _VALUE.fullmatch(field) and not _COMMENT.match(field) for field in column if field
        ]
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


def _read(data: bytes, header: Header, chosen: dict[str, int], file: str) -> dict[str, np.ndarray]:
    """The chosen columns. A line that could be a row is never left out without a warning."""
    delimiter, width = header.delimiter, header.width
    firsts = [fields[0] for _, fields in _first_rows(data, delimiter, header.line)]
    has_labels = 0 not in chosen.values() and not any(map(NUMBER.fullmatch, firsts))
    skipped, taken = list[int](), list[int]()

    def could_be_row(fields: list[str]) -> bool:
        full = len(fields) >= width and not "".join(fields[width:]).strip()
        return full and all(NUMBER.fullmatch(fields[index]) for index in chosen.values())

    def hides_a_row(text: str) -> bool:
        return any(could_be_row(f) for _, f in records(text.lstrip("# ").encode(), delimiter))

    def is_row(line: int, fields: list[str]) -> bool:
        whole, text = delimiter.join(fields), "".join(fields).lstrip()
        lines = whole.replace('"', "").removesuffix("\n").split("\n")
        if len(lines) > 1 and sum(map(hides_a_row, lines)) + _is_comment(fields) > 1:
            raise StudyError(f'line {line} opens a quote (") that takes in the rows below it')
        if not text:
            skipped.extend([line] * (fields == [""] and line > header.line and width == 1))
        elif line <= header.line:
            skipped.extend([line] * could_be_row(fields))
        elif not _COMMENT.match(text) or (not fields[0].strip() and could_be_row(fields)):
            if csv_file.SUMMARY.fullmatch(fields[0].strip()):
                warn(f"{file}: line {line}, {fields[0]!r}, is read as a sample; delete any total")
            return True
        elif has_labels and _has_hash_label(fields):
            taken.extend([line] * (not text[1].isdigit()))
            return True
        elif could_be_row(fields) or hides_a_row(whole):
            skipped.append(line)
        return False

    found, count = {name: array("d") for name in chosen}, 0
    marks = csv_file.DecimalMarks(delimiter)
    for lines, columns in csv_file.blocks(data, header, is_row, _IF_LONG):
        limits.require(count := count + len(lines), limits.POINTS, "or more rows")
        for name, index in chosen.items():
            found[name].extend(marks.numbers(name, lines, columns[index]))
    marks.check()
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
    return {name: np.array(column) for name, column in found.items()}
