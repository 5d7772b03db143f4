"""A CSV file of nodes or edges. Its header is the row that names the columns of labels."""

import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, warn
from thetasweep.models.names import normalise
from thetasweep.models.parsing import csv_file
from thetasweep.models.parsing.csv_file import DELIMITERS, HEAD_ROWS, UNIT, Header, records

Keys = Sequence[Sequence[str]]  # for each column of labels, what it may be called: the best first
_SPARE_LINES = 1000  # for a title and notes
_IF_LONG = (
    "put quotes round a name that holds the separator, and if numbers have decimal commas, "
    "separate the columns with semicolons"
)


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
        """Indices into `texts`, by row and column."""
        return np.frombuffer(self._codes, np.int64).reshape(-1, self._columns)


class LabelledTable(NamedTuple):
    labels: Labels
    columns: list[tuple[str, list[str]]]  # the heading and the fields of each other one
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


def read_labelled(path: Path, keys: Keys, most_rows: int) -> LabelledTable:
    with csv_file.opened(path, limits.GRAPH_BYTES) as data:
        if (count := data.count(b"\n")) > most_rows + _SPARE_LINES:
            limits.require(count, most_rows, "lines")
        header = _find_header(data, keys)
        keyed = [find_key(header.names, key) or 0 for key in keys]
        others: dict[int, list[str]] = {i: [] for i in range(header.width) if i not in keyed}
        lines, labels, with_hash = array("q"), Labels(len(keys)), list[int]()

        def is_row(line: int, fields: list[str]) -> bool:
            kept = line > header.line and _is_row(line, fields, header)
            with_hash.extend([line] * bool(kept and re.match(r"#\D", fields[0])))
            return kept

        for numbers, columns in csv_file.blocks(data, header, is_row, _IF_LONG):
            lines.extend(numbers)
            labels.add([columns[index] for index in keyed])
            for index, fields in others.items():
                fields += columns[index]
    if with_hash:
        warn(
            f"{path.name}: read as a row that starts with #: {csv_file.listed_lines(with_hash)}. "
            "For a comment, put a space after the #"
        )
    named = [(header.names[index], fields) for index, fields in others.items()]
    return LabelledTable(labels, named, lines, header.delimiter)


def _find_header(data: bytes, keys: Keys) -> Header:
    """The widest row that names the keys. A title or a comment may name them too."""
    found = []
    for delimiter in (*reversed(DELIMITERS), " "):
        for line, fields in islice(records(data, delimiter), HEAD_ROWS):
            names = [normalise(field).strip() for field in fields]
            commented = names[0].startswith("#") and names[0] != "#"
            names[0] = names[0].lstrip("# ")  # numpy.savetxt writes the header as a comment
            if all({name.casefold() for name in names} & set(key) for key in keys):
                rank = (not commented, delimiter != " ", sum(map(bool, names)))
                found.append((rank, Header(delimiter, line, names)))
                if not commented and rank[2] > 1:
                    break
    if not found:
        first = data.lstrip()[:200].partition(b"\n")[0].decode(errors="ignore")
        raise StudyError(
            f"expected a header with {wanted_columns(keys)}, but the file "
            + (f"starts with {shown(first)}" if first else "is empty")
        )
    header = max(found, key=lambda pair: pair[0])[1]
    header = header._replace(names=header.names[: header.width])
    if _has_row_names(data, header):
        return header._replace(names=["", *header.names], row_names=True)
    return header


def _has_row_names(data: bytes, header: Header) -> bool:
    """R's write.table starts each row with its number or name, which the header does not name."""
    head = [fields for _, fields in islice(records(data, header.delimiter, header.line), 1000)]
    if not head or not all(len(row) == header.width + 1 and row[-1].strip() for row in head):
        return False
    firsts = [row[0] for row in head]
    quoted = re.match(rb'(?:.*\n){%d}"' % header.line, data)
    # A decimal comma or an unnamed weight also makes each row too long, so names must be evident.
    is_clear = header.delimiter != "," and (header.width > 2 or not head[0][1].isdigit())
    return len(set(firsts)) == len(firsts) and (
        all(row[0] == row[1] for row in head)
        or (all(map(str.isdigit, firsts)) and (is_clear or bool(quoted)))
    )


def _is_row(line: int, fields: list[str], header: Header) -> bool:
    width, filled = len(header.names), [field.strip() for field in fields if field.strip()]
    if any(part.count(header.delimiter) >= width - 1 for part in "".join(fields).split("\n")[1:]):
        raise StudyError(f'line {line} opens a quote (") that takes in the rows below it')
    if not filled or filled == list(filter(None, header.names)):  # files that were joined
        return False
    if line == header.line + 1 and not fields[0].strip() and all(map(UNIT.fullmatch, filled)):
        return False
    is_note = fields[0].startswith("#") and len(filled) < min(width, 2)
    return not (is_note or re.match(r"#+(\s|$)|```", fields[0]))
