"""A table of nodes or of edges, from a CSV file, columns, rows, a DataFrame or a networkx graph."""

import copy
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, shown, under, warn
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import to_array
from thetasweep.models.parsing.csv_file import NUMBER, DecimalMarks
from thetasweep.models.parsing.labelled_table import (
    Keys,
    Labels,
    find_key,
    read_labelled,
    wanted_columns,
)

NODE_KEYS: Keys = (("name", "node", "id"),)
EDGE_KEYS: Keys = (("from", "source"), ("to", "target"))
_TRUTH = {"true": 1.0, "false": 0.0}


class Table:
    """The columns of nodes or of edges as they were given, and where each row came from."""

    def __init__(self, value: Any, kind: str) -> None:
        keys, most = (NODE_KEYS, limits.NODES) if kind == "nodes" else (EDGE_KEYS, limits.EDGES)
        self.kind, self.keys = kind, keys
        self.file = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
        self._lines: Sequence[int] = ()
        self.marks = DecimalMarks()
        self.columns: Sequence[tuple[str, Any]]
        with self.named_in_errors():
            if self.file:
                labels, self.columns, self._lines, delimiter = read_labelled(
                    Path(self.file), keys, most
                )
                self.marks = DecimalMarks(delimiter)
            else:
                self.columns = _columns(value, keys)
                labels = self._take_labels(keys, most)
            self.texts, self.codes = labels.texts, labels.codes
            self.size = len(self.codes)
            limits.require(self.size, most, kind)

    def _take_labels(self, keys: Keys, most: int) -> Labels:
        columns = [self.take(key) for key in keys]
        if any(column is None for column in columns):
            raise StudyError(f"expected {wanted_columns(keys)}")
        limits.require(size := len(columns[0]), most, self.kind)
        for name, column in [(keys[-1][0], columns[-1]), *self.columns]:
            if len(column) != size:
                raise StudyError(
                    f"the column {name!r} has {len(column):,} values, but {keys[0][0]!r} has "
                    f"{size:,}"
                )
        labels = Labels(len(keys))
        labels.add([map(_text, c.tolist() if isinstance(c, np.ndarray) else c) for c in columns])
        return labels

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        with under(self.kind), in_file(self.file):
            yield

    def warn(self, message: str) -> None:
        warn(f"{Path(self.file).name or 'graph.' + self.kind}: {message}")

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}" if self.file else f"row {row + 1}"

    def take(self, spellings: Sequence[str]) -> Any:
        """Remove the column that goes by one of these names, and give it; or None."""
        index = find_key([name for name, _ in self.columns], spellings)
        if index is None:
            return None
        column = self.columns[index][1]
        self.columns = [*self.columns[:index], *self.columns[index + 1 :]]
        return column

    def numbers(self, name: str, column: Any) -> np.ndarray:
        """The column's values, or an error that names the first which is not a number."""
        if self.file:
            if all(entry.strip().lower() in _TRUTH for entry in column):
                return np.array([_TRUTH[entry.strip().lower()] for entry in column])
            marks = copy.copy(self.marks)  # a column that fails is no evidence
            values = np.array(marks.numbers(name, self._lines, column))
            self.marks = marks
            return values + 0.0
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            values = column.astype(float)
        else:
            values = np.array([_number(entry) for entry in column], float)
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            entry = column[row]
            fault = (
                "the value is missing" if _is_missing(entry) else f"{shown(entry)} is not a number"
            )
            raise StudyError(f"{self.place(row)}, column {name!r}: {fault}")
        return values + 0.0


def has_numbers(column: Any) -> bool:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return not np.isnan(column).all()
    return any(
        NUMBER.fullmatch(entry) or entry.strip().lower() in _TRUTH
        if isinstance(entry, str)
        else not np.isnan(_number(entry))
        for entry in column
    )


def _is_missing(entry: Any) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or str(entry) in ("nan", "<NA>", "NaT", "--")


def _text(entry: Any) -> str:
    if isinstance(entry, str | int):
        return str(entry)
    if isinstance(entry, bytes):
        return entry.decode(errors="surrogateescape")
    if isinstance(entry, float | np.floating) and float(entry).is_integer():
        return str(int(entry))
    if isinstance(entry, tuple):  # NumPy's numbers would show their types
        return f"({', '.join(map(_text, entry))})"
    return "" if _is_missing(entry) else str(entry)


def _number(entry: Any) -> float:
    try:
        return (
            float(entry) if isinstance(entry, numbers.Real | Decimal | np.bool_ | str) else np.nan
        )
    except (ValueError, OverflowError):
        return np.nan


def _columns(value: Any, keys: Keys) -> list[tuple[str, Any]]:
    if hasattr(value, "columns") and hasattr(value, "index"):  # pandas
        pairs = list(value.items())
        headings = [str(heading) for heading, _ in pairs]
        if len(keys) > 1:
            levels = filter(None, value.index.names)
            pairs += [(level, value.index.get_level_values(level)) for level in levels]
        elif find_key(headings, keys[0]) is None and (
            value.index.name or type(value.index).__name__ != "RangeIndex"
        ):
            pairs.append((keys[0][0], value.index))
    elif hasattr(value, "columns"):  # polars
        pairs = [(heading, value[heading]) for heading in value.columns]
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    elif isinstance(value, Sequence | np.ndarray):
        pairs = [(keys[0][0], value)] if len(keys) == 1 else _of_rows(value)
    else:
        raise StudyError(
            f"expected a CSV file or a table with {wanted_columns(keys)}, not {shown(value)}"
        )
    columns = []
    for heading, column in pairs:
        with under(heading):
            columns.append((normalise(str(heading)).strip(), _entries(column)))
    return columns


def _of_rows(rows: Any) -> list[tuple[str, Any]]:
    limits.require(len(rows), limits.EDGES, "edges")
    for index, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) not in (2, 3):
            raise StudyError(
                f"row {index + 1}: expected [from, to] or [from, to, weight], not {shown(row)}"
            )
    return [
        ("from", [row[0] for row in rows]),
        ("to", [row[1] for row in rows]),
        ("weight", [row[2] if len(row) > 2 else 1 for row in rows]),
    ]


def _entries(column: Any) -> Any:
    if isinstance(column, Mapping):  # as a store holds them
        lines = column.get("lines")
        column = lines.split("\n") if isinstance(lines, str) else to_array(column)
    if isinstance(column, list | tuple | range):
        return column
    if isinstance(column, np.ma.MaskedArray):
        return column.tolist()
    if np.ndim(column) != 1:
        raise StudyError(f"expected a list with a value for each row, not {shown(column)}")
    return np.asarray(column)


def is_networkx(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("nodes", "edges", "is_directed", "is_multigraph"))


def of_networkx(graph: Any) -> dict[str, Any]:
    """Its tables. Parallel edges are added up, and a node's `pos` becomes x and y."""
    limits.require(len(graph.nodes), limits.NODES, "nodes")
    limits.require(graph.number_of_edges(), limits.EDGES, "edges")
    data = [attributes for _, attributes in graph.nodes(data=True)]
    headings = dict.fromkeys(key for attributes in data for key in attributes)
    nodes = {key: [attributes.get(key) for attributes in data] for key in headings}
    places = nodes.get("pos", [None])
    if all(np.shape(place) in ((2,), (3,)) for place in places):
        nodes = {"x": [p[0] for p in places], "y": [p[1] for p in places]} | nodes
    nodes = {key: column for key, column in nodes.items() if str(key).casefold() != "name"}
    edges = list(graph.edges(data="weight", default=1))
    if graph.is_multigraph():
        sums: dict[tuple[Any, Any], float] = {}
        for first, second, weight in edges:
            if not 0 <= _number(weight) < np.inf:
                raise StudyError(
                    f"an edge from {shown(first)} to {shown(second)} has the weight "
                    f"{shown(weight)}; a weight must be finite and not negative"
                )
            sums[first, second] = sums.get((first, second), 0) + _number(weight)
        edges = [(*pair, weight) for pair, weight in sums.items()]
    return {
        "nodes": {"name": list(graph.nodes), **nodes},
        "edges": edges,
        "directed": graph.is_directed(),
    }
