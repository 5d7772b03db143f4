"""The names of nodes, and which node each end of an edge means."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import islice

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, shown, suggestion
from thetasweep.models.names import normalise
from thetasweep.models.space.graph_tables import Listing

# What a program makes of a whole number: 7.0 in pandas, 1e+05 in R.
_REWRITTEN = re.compile(r"-?\d{1,30}[.,]0+|-?\d(\.\d{1,15})?e\+\d\d", re.ASCII)
_WHOLE = re.compile(r"-?\d{1,30}", re.ASCII)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")
_COMPARED = 5000  # names, to find the nearest


def names_of_nodes(nodes: Listing) -> tuple[str, ...]:
    names = tuple(map(_spelt(nodes).__getitem__, nodes.codes[:, 0].tolist()))
    if len(set(names)) < len(names):
        rows: dict[str, int] = {}
        for row, name in enumerate(names):
            if rows.setdefault(name, row) != row:
                raise StudyError(
                    f"{nodes.place(row)}: the name {shown(name)} is already on "
                    f"{nodes.place(rows[name])}; each node needs its own"
                )
    return names


def ends_of_edges(
    edges: Listing, names: Sequence[str] | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The nodes, and two rows of indices. With no names, nodes come as the edges mention them."""
    spelt = _spelt(edges)
    if names is None:
        known = dict.fromkeys(spelt)
        names = [n for n in known if not (_REWRITTEN.fullmatch(n) and _whole(n) in known)]
        limits.require(len(names), limits.NODES, "nodes")
    index = dict(zip(names, range(len(names)), strict=True))
    found = np.array([index.get(name, -1) for name in spelt], np.int64)
    if (found < 0).any():
        by_value: dict[str | None, list[int]] = {}
        for position, name in enumerate(names):
            by_value.setdefault(_whole(name), []).append(position)
        by_value.pop(None, None)
        for code in np.flatnonzero(found < 0).tolist():
            usual = _whole(spelt[code]) or ""
            alike = [index[usual]] if usual in index else by_value.get(usual, [])
            if len(alike) != 1:
                rows = np.argwhere(edges.codes == code)[:1, 0]  # a matrix may name it in no edge
                hint = " or ".join(shown(names[position]) for position in alike[:3])
                raise StudyError(
                    "".join(f"{edges.place(row)}: " for row in rows)
                    + f"unknown node {shown(spelt[code])}"
                    + (f"; did you mean {hint}?" if alike else nearest(spelt[code], names))
                )
            found[code] = alike[0]
    return tuple(names), found[edges.codes.T]


def nearest(word: str, names: Sequence[str]) -> str:
    """The end of a message about an unknown node."""
    options: Iterable[str] = names
    if len(names) > _COMPARED:
        half = len(word) // 2
        alike = (n for n in names if n.startswith(word[:half]) or n.endswith(word[half:]))
        options = islice(alike, _COMPARED)
    return suggestion(word, options)


def _whole(name: str) -> str | None:
    """The usual spelling of the whole number that a name spells, if it does."""
    if _WHOLE.fullmatch(name) or _REWRITTEN.fullmatch(name):
        number = Decimal(name.replace(",", "."))
        return str(int(number)) if number == int(number) else None
    return None


def _spelt(table: Listing) -> list[str]:
    """The name that each of a table's texts stands for."""
    texts = table.texts if "".join(table.texts).isascii() else map(normalise, table.texts)
    names = list(map(str.strip, texts))
    longest = max(map(len, names), default=0)
    if longest > limits.NAME_CHARACTERS or "" in names or _UNPRINTABLE.search("".join(names)):
        code = next(code for code, name in enumerate(names) if _fault(name))
        for row, column in np.argwhere(table.codes == code)[:1]:
            heading = table.keys[column]
            raise StudyError(f"{table.place(row)}, column {heading!r}: {_fault(names[code])}")
        raise StudyError(_fault(names[code]))
    return names


def _fault(name: str) -> str:
    if not name:
        return "the name is missing"
    if len(name) > limits.NAME_CHARACTERS:
        return f"a name has {len(name):,} characters, and the limit is {limits.NAME_CHARACTERS}"
    if _UNPRINTABLE.search(name):
        return f"the name {shown(name)} holds a line break, a tab or another unprintable character"
    return ""
