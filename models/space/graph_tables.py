"""The nodes and edges of a graph as they were given: in a table, in rows or in a matrix."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, in_file, shown, under, unknown, warn
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import is_array_file, to_array
from thetasweep.models.parsing.convert import to_table, to_text
from thetasweep.models.parsing.csv_file import NUMBER, Record
from thetasweep.models.parsing.table import Table, coded, gaps, has_numbers, label
from thetasweep.models.short_text import listed
from thetasweep.models.space.networks import edge_columns, is_view

_SPELLINGS = {
    "name": ("name", "node", "id"),
    "from": ("from", "source", "origin"),
    "to": ("to", "target", "destination"),
}
_NOT_WEIGHTS = ("id", "key", "label", "index", "networkx_key")
_KINDS = {"directed": True, "undirected": False, "mutual": False}  # in Gephi's column Type


@dataclass(frozen=True)
class Listing:
    """Nodes or edges, with the names that each has: `codes` are indices into `texts`."""

    table: Table
    keys: Sequence[str]  # the columns of `codes`
    texts: list[str]
    codes: np.ndarray
    rows: np.ndarray | None = None  # in the table, if it does not have one for each

    def place(self, index: int) -> str:
        return self.table.place(index if self.rows is None else self.rows[index])

    @property
    def kind(self) -> str:
        return "nodes" if len(self.keys) == 1 else "edges"

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        with under(self.kind), in_file(self.table.file):
            yield

    def warn(self, message: str) -> None:
        warn(f"{Path(self.table.file).name or 'graph.' + self.kind}: {message}")


def settings_of(value: Any, *keys: str) -> dict[str, Any]:
    """`{ table = ... }` with any of these keys, from that or from the table alone."""
    if is_view(value):
        raise StudyError("give the networkx graph itself, and not its nodes or edges")
    if isinstance(value, Mapping) and "table" in value:
        source, others = value["table"], [item for key, item in value.items() if key != "table"]
        if isinstance(source, str) or all(isinstance(item, str | int | float) for item in others):
            return to_table(value, ("table", *keys))
    return {"table": value}


def read_nodes(value: Any) -> Listing:
    settings = settings_of(value, "name")
    if _is_rows(settings["table"]):
        settings["table"] = {"name": settings["table"]}
    return _listing(settings, ["name"], limits.NODES)


def read_edges(settings: dict[str, Any]) -> tuple[Listing, np.ndarray, bool | None]:
    """The edges, their weights, and whether they are directed if the table says so."""
    if _is_rows(settings["table"]):
        settings = {**settings, "table": _of_rows(settings["table"])}
    edges = _listing(settings, ["from", "to"], limits.EDGES)
    with in_file(edges.table.file):
        weights = _weights(edges.table, settings.get("weight"), len(edges.codes))
        _, entries = edges.table.take(["type"]) or ("", [])
    texts, codes = coded(entries)
    kinds = [_KINDS.get(text.strip().lower()) for text in texts]
    if len(set(kinds)) < 2 or None in kinds:
        return edges, weights, kinds[0] if kinds and None not in kinds else None
    both_ways = np.flatnonzero(~np.array(kinds)[codes[:, 0]])
    rows = np.concatenate([np.arange(len(weights)), both_ways])
    ends = np.concatenate([edges.codes, edges.codes[both_ways, ::-1]])
    return replace(edges, codes=ends, rows=rows), weights[rows], True


def _is_rows(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return not value.dtype.names
    return isinstance(value, Sequence) and not isinstance(value, str)


def _listing(settings: dict[str, Any], keys: list[str], most: int) -> Listing:
    spellings = []
    for key in keys:
        with under(key):
            given = [normalise(to_text(settings[key])).strip()] if key in settings else None
        spellings.append(given or _SPELLINGS[key])
    table = Table(settings["table"], most, spellings, rows_are="edges" if keys[1:] else "nodes")
    with in_file(table.file):
        headings, columns = list(filter(None, table.headings)), []
        for key, spelt in zip(keys, spellings, strict=True):
            if column := table.take(spelt, or_index=keys == ["name"]):
                columns.append(column)
            elif key in settings:
                raise unknown("column", spelt[0], headings)
            else:
                raise StudyError(
                    f"expected a header with the column{'s' * (len(keys) > 1)} "
                    f"{' and '.join(map(repr, keys))}, but found {listed(headings) or 'none'}. "
                    f"Name yours, as in {{ table = ..., {', '.join(f'{k} = ...' for k in keys)} }}"
                    + ", or for a matrix write { matrix = ... }"
                    * (len(keys) > 1)
                )
        texts, codes = coded(*(entries for _, entries in columns))
        table.refuse_summaries(texts, codes)
    table.report(f"{len(codes):,} rows, named by {' and '.join(repr(h) for h, _ in columns)}")
    return Listing(table, keys, texts, codes)


def _weights(table: Table, given: Any, size: int) -> np.ndarray:
    if isinstance(given, numbers.Real):
        return np.full(size, float(given))
    if given is not None:
        with under("weight"):
            heading = normalise(to_text(given)).strip()
        column: tuple[str, Any] | None = heading, table.require(heading)
    else:
        column = table.take(("weight", "weights"))
    if column is None:
        others = (name for name, entries in table.rest() if has_numbers(entries))
        if names := [name for name in others if name.casefold() not in _NOT_WEIGHTS]:
            raise StudyError(
                f"nothing is called 'weight', but the edges have numbers in {listed(names, repr)}. "
                f'Write edges = {{ table = ..., weight = "{names[0]}" }}, or weight = 1 for edges '
                "that are all alike"
            )
        return np.ones(size)
    weights = table.numbers(*column)
    table.marks.check()
    table.report(f"weights from {column[0]!r}")
    return weights


def _of_rows(rows: Any) -> dict[str, Any]:
    limits.require(len(rows), limits.EDGES, "edges")
    for index, row in enumerate(rows):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) not in (2, 3):
            raise StudyError(
                f"row {index + 1}: expected [from, to] or [from, to, weight], not {shown(row)}"
            )
    ends = {"from": [row[0] for row in rows], "to": [row[1] for row in rows]}
    thirds = [row[2] if len(row) > 2 else 1 for row in rows]
    if all(isinstance(third, Mapping) for third in thirds):  # as networkx lists attributes
        return edge_columns(rows)
    listed_before: dict[tuple[str, str], int] = {}
    for first, second, third in zip(*ends.values(), thirds, strict=True):
        pair = label(first), label(second)
        if not isinstance(third, int) or third != listed_before.setdefault(pair, 0):
            return ends | {"weight": thirds}
        listed_before[pair] += 1
    raise StudyError(
        "the third values seem to be a multigraph's keys, and not weights; give the networkx graph "
        "itself, as graph = G"
    )


def read_matrix(
    value: Any, names: Sequence[str] | None, directed: bool | None
) -> tuple[Listing, np.ndarray, bool]:
    """The edges from each row to each column, their weights, and whether they are directed.

    With no `names` of nodes, the rows must have those of the columns. The diagonal is left out.
    """
    table, labels, columns = _matrix(value, names)
    with in_file(table.file):
        texts, codes = coded([normalise(label(text)).strip() for text in (*labels, *columns)])
        above, across = codes[: len(labels), 0], codes[len(labels) :, 0]
        table.refuse_summaries(labels)
        if len(set(above.tolist())) < len(above):
            raise StudyError(f"two rows are called {shown(texts[np.bincount(above).argmax()])}")
        if names is None and len(odd := np.setxor1d(above, across)):
            raise StudyError(
                f"{shown(texts[odd[0]])} is not both a row and a column; give both the same names, "
                "or list every node under `nodes`"
            )
        values = np.full((len(above), len(across)), np.nan)
        for index, (heading, entries) in enumerate(columns.items()):
            empty = np.strings.strip(entries) == "" if table.file else gaps(entries)
            own = above == across[index]
            empty[own] = gaps(entries[own] if table.file else np.array(entries, object)[own])
            rows = np.flatnonzero(~empty)
            values[rows, index] = table.numbers(heading, entries, rows)
        table.marks.check()
        _refuse_margins(table, values)
        order, flows = np.subtract.outer(above, across), np.nan_to_num(values)
        halves = [order < 0, order > 0]
        if directed is None and any(h.sum() > 1 and np.isnan(values[h]).all() for h in halves):
            raise StudyError(
                "half of the matrix is empty; write directed = false if each edge goes both ways, "
                "or else directed = true"
            )
    rows, cols = np.nonzero((flows != 0) & (order != 0))
    limits.require(len(rows), limits.EDGES, "edges")
    ends, weights = np.column_stack([above[rows], across[cols]]), flows[rows, cols]
    table.report(f"a matrix, from each of {len(above):,} rows to each of {len(across):,} columns")
    if directed is None:
        whole = np.zeros((len(texts), len(texts)))
        whole[tuple(ends.T)] = weights
        directed = not np.array_equal(whole, whole.T)
    return Listing(table, ["from", "to"], texts, ends, rows), weights, directed


def _matrix(value: Any, names: Sequence[str] | None) -> tuple[Table, Sequence[Any], dict[str, Any]]:
    """Its table, the names of its rows, and its columns."""
    if _is_rows(value) or is_array_file(value):
        array = to_array(value)
        labels: Sequence[Any] = names or range(len(array) if array.ndim else 0)
        if array.shape != (len(labels), len(labels)):
            raise StudyError(f"expected a row and a column for each node, not {array.shape}")
        table = Table(dict(zip(labels, array.T, strict=True)), limits.MATRIX_NODES)
        return table, labels, dict(table.rest())
    table = Table(value, limits.MATRIX_NODES, is_header=_names_the_rows)
    with in_file(table.file):
        if table.index:
            return table, list(table.index[0][1]), dict(table.rest())
        heading, first = table.columns[0] if table.columns else ("0", [])
        if heading and len(first) == len(table.columns) and has_numbers(first):  # no rows' names
            return table, table.headings, dict(table.rest())
        if NUMBER.fullmatch(heading):
            raise StudyError("a matrix needs the nodes' names in its first row and first column")
        del table.columns[0]
        return table, list(first), dict(table.rest())


def _names_the_rows(names: list[str], below: list[Record]) -> bool:
    limits.require(len(names) - 1, limits.MATRIX_NODES, "columns")
    return len(names) > 1 and not set(names[1:]).isdisjoint(row[0] for _, row in below if row[0])


def _refuse_margins(table: Table, values: np.ndarray) -> None:
    """Refuse a last row and column of totals, whatever they are called."""
    filled = np.nan_to_num(values)
    if min(values.shape) > 2 and filled[-1, -1]:
        sums = [(part[:-1].sum(axis=0), part[-1]) for part in (filled, filled.T)]
        if all(np.allclose(total, last, rtol=1e-3, atol=0) for total, last in sums):
            raise StudyError(
                f"{table.place(len(values) - 1)} and the last column hold totals; delete them"
            )
