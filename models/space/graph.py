"""A space of named nodes, with weighted edges between them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.names import to_name
from thetasweep.models.parsing.arrays import encode, to_array
from thetasweep.models.parsing.convert import (
    FrozenDict,
    convert_fields,
    instance_of,
    optional,
    set_fields,
    to_bool,
)
from thetasweep.models.parsing.fields import ByIdentity, Given, default
from thetasweep.models.parsing.table import has_numbers
from thetasweep.models.short_text import counted, listed
from thetasweep.models.space.edges import Edges
from thetasweep.models.space.graph_tables import (
    Listing,
    read_edges,
    read_matrix,
    read_nodes,
    settings_of,
)
from thetasweep.models.space.networks import is_networkx, to_network
from thetasweep.models.space.node_names import ends_of_edges, names_of_nodes, nearest

_SPELT_OUT = 200  # the most nodes, and edges, that a stored form lists by name


@dataclass(frozen=True, eq=False, repr=False)
class Graph(ByIdentity):
    """Nodes and edges, each given as a CSV file, a mapping of columns or a DataFrame.

    `nodes` has a column `name`, and any columns of numbers for expressions to read. It may be left
    out if the edges name every node. `edges` has the columns `from`, `to` and, if wanted, `weight`.
    `{"table": ..., "from": "origin"}` names other columns. `edges` may also be `{"matrix": ...}`,
    a GraphML or GEXF file, or a networkx graph.
    """

    nodes: Any = None
    edges: Any = None
    directed: Given[bool, None] = default(None)  # by default as the edges say, or else false
    # The other columns of the nodes, and why each cannot be read.
    left_out: Mapping[str, str] = field(init=False)
    _listed: np.ndarray = field(init=False)  # the ends of `edges`, as indices

    def __post_init__(self) -> None:
        convert_fields(self, directed=optional(to_bool))
        if self.edges is None:
            raise StudyError("the key 'edges' is missing")
        with under("edges"):
            settings = settings_of(self.edges, "from", "to", "weight")
            if network := to_network(settings["table"]):
                settings["table"] = network.edges
        nodes = network.nodes if network and self.nodes is None else self.nodes
        names, columns, left_out = _nodes(nodes)
        stated: bool | None
        is_stored = isinstance(self.edges, Mapping) and "among" in self.edges
        with under("edges"):
            if isinstance(self.edges, Mapping) and self.edges.keys() == {"matrix"}:
                edges, weights, stated = read_matrix(self.edges["matrix"], names, self.directed)
            else:
                edges, weights, stated = read_edges({"table": []} if is_stored else settings)
        with edges.named_in_errors():
            self._set_direction(network.directed if network else stated)
            if is_stored:  # they may have been directed, so they are checked again
                ends, weights = _stored_edges(self.edges, names or ())
            else:
                names, ends = ends_of_edges(edges, names)
                _check_weights(edges, weights)
            if not names:
                raise StudyError("there are no edges, and no nodes")
            if network and network.has_parallel_edges:
                weights = _pooled(ends[0] * len(names) + ends[1], weights)
            ends, weights = _merged(edges, names, ends, weights, self.directed)
        self._fill(names, columns, ends, weights, left_out)

    def _set_direction(self, stated: bool | None) -> None:
        if stated is not None and self.directed not in (None, stated):
            raise StudyError(
                f"the edges are marked as {'' if stated else 'un'}directed, but directed = "
                f"{str(self.directed).lower()}; leave `directed` out to follow them"
            )
        set_fields(self, directed=bool(stated or self.directed))

    def _fill(
        self,
        names: tuple[str, ...],
        columns: dict[str, np.ndarray],
        ends: np.ndarray,
        weights: np.ndarray,
        left_out: dict[str, str],
    ) -> None:
        first, second = np.array(names, object)[ends]
        for array in (*columns.values(), ends, weights, first, second):
            array.flags.writeable = False
        set_fields(
            self,
            nodes=FrozenDict({"name": names, **columns}),
            edges=FrozenDict({"from": first, "to": second, "weight": weights}),
            _listed=ends,
            left_out=FrozenDict(left_out),
        )

    def __getstate__(self) -> tuple[Any, ...]:
        names, ends = "\n".join(self.names), self._listed.astype(np.int32)
        return self.directed, names, dict(self.columns), ends, self.edges["weight"], self.left_out

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        directed, names, columns, ends, weights, left_out = state
        set_fields(self, directed=directed)
        self._fill(tuple(names.split("\n")), columns, ends.astype(np.int64), weights, left_out)

    @property
    def names(self) -> tuple[str, ...]:
        return self.nodes["name"]

    @property
    def size(self) -> int:
        return len(self.names)

    def is_named(self, name: str) -> np.ndarray:
        """True for the one node that has this name."""
        if name not in self.names:
            raise StudyError(f"unknown node {shown(name)}{nearest(name, self.names)}")
        return np.arange(self.size) == self.names.index(name)

    @cached_property
    def columns(self) -> Mapping[str, np.ndarray]:
        """The nodes' numbers, which expressions may read."""
        return FrozenDict({key: column for key, column in self.nodes.items() if key != "name"})

    @cached_property
    def links(self) -> Edges:
        """Each joined pair once, in order, with the earlier node first."""
        first, second = self._listed
        low, high = np.minimum(first, second), np.maximum(first, second)
        pairs, which = np.unique(low * self.size + high, return_inverse=True)
        weights = np.zeros((2, len(pairs)))
        weights[(first > second).astype(np.intp), which] = self.edges["weight"]
        if not self.directed:
            weights[:] = weights.max(axis=0)
        ends = np.stack(np.divmod(pairs, self.size))
        ends.flags.writeable = weights.flags.writeable = False
        return Edges(ends, weights)

    def to_plain(self) -> dict[str, Any]:
        """JSON values that name no file. A large graph's edges are indices of its nodes."""
        names: Any
        if max(self.size, self._listed.shape[1]) <= _SPELT_OUT:
            names = list(self.names)
            edges: dict[str, Any] = {end: self.edges[end].tolist() for end in ("from", "to")}
        else:
            names = {"lines": "\n".join(self.names)}
            first, second = map(encode, self._listed) if self._listed.size else ([], [])
            edges = {"among": _fingerprint(self.names), "from": first, "to": second}
        if (self.edges["weight"] != 1).any():
            edges["weight"] = encode(self.edges["weight"])
        nodes = {"name": names} | {key: encode(column) for key, column in self.columns.items()}
        return {"nodes": nodes, "edges": edges, "directed": self.directed}

    @cached_property
    def _identity(self) -> bytes:
        keys = sorted(self.columns)
        digest = hashlib.sha256(f"{self.directed} {keys} {_fingerprint(self.names)}".encode())
        for array in (*map(self.columns.__getitem__, keys), self._listed, self.edges["weight"]):
            digest.update(array.tobytes())
        return digest.digest()

    @property
    def summary(self) -> str:
        links = self._listed.shape[1] if self.directed else self.links.ends.shape[1]
        edges = counted(links, "directed edge" if self.directed else "edge")
        return f"{counted(self.size, 'node')}, {edges}"

    def __repr__(self) -> str:
        return f"<Graph: {self.summary}>"


def to_graph(value: Any) -> Graph:
    """A Graph, from a table of its fields or from a networkx graph."""
    return Graph(edges=value) if is_networkx(value) else instance_of(Graph)(value)


def _nodes(value: Any) -> tuple[tuple[str, ...] | None, dict[str, np.ndarray], dict[str, str]]:
    """The names, the columns that expressions can read, and for each other the reason why not."""
    if value is None:
        return None, {}, {}
    with under("nodes"):
        nodes = read_nodes(value)
    columns, left_out, table = {}, {}, nodes.table
    with nodes.named_in_errors():
        if not (names := names_of_nodes(nodes)):
            raise StudyError("there are no nodes")
        for heading, entries in table.rest():
            if not has_numbers(entries):
                left_out[heading] = "it holds no plain numbers"
                continue
            try:
                columns[to_name(heading)] = table.numbers(heading, entries)
            except StudyError as error:
                left_out[heading] = str(error)
                nodes.warn(f"expressions cannot read the column {shown(heading)}: {error}")
        table.marks.check()
    if columns or left_out:
        unread = f"; not {listed(list(left_out))}" * bool(left_out)
        table.report(f"expressions can read {listed(list(columns)) or 'no column'}{unread}")
    return names, columns, left_out


def _check_weights(edges: Listing, weights: np.ndarray) -> None:
    if (bad := ~((weights >= 0) & (weights < np.inf))).any():
        row = int(bad.argmax())
        first, second = (shown(edges.texts[code]) for code in edges.codes[row])
        raise StudyError(
            f"{edges.place(row)}: the edge from {first} to {second} has the weight "
            f"{weights[row]:g}; a weight must be finite and not negative"
        )


def _pooled(pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Parallel edges' sum for the first of them, and 0 for the others."""
    _, first, which = np.unique(pairs, return_index=True, return_inverse=True)
    return np.bincount(first[which], weights, len(weights))


def _merged(
    edges: Listing, names: Sequence[str], ends: np.ndarray, weights: np.ndarray, directed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The edges in order, with each direction once, and none that can carry nothing."""

    def described(row: int) -> str:
        first, second = (shown(names[end]) for end in ends[:, row])
        return f"from {first} to {second} ({edges.place(row)})"

    def others(count: int) -> str:
        return f", and so for {count - 1:,} more" * (count > 1)

    loops = ends[0] == ends[1]
    if len(rows := np.flatnonzero(loops & (weights > 0))):
        edges.warn(
            f"the edge {described(rows[0])} is left out, since a node is not its own neighbour"
            + others(len(rows))
        )
    rows = np.flatnonzero(~loops & (weights > 0))
    keys = ends[0, rows] * len(names) + ends[1, rows]
    order = np.argsort(keys, kind="stable")
    rows, keys = rows[order], keys[order]
    sums = weights[rows]
    if not (new := np.diff(keys, prepend=-1) > 0).all():
        edges.warn(
            f"the edge {described(rows[~new].min())} is listed more than once, and its weights "
            f"are added{others(len(np.unique(keys[~new])))}"
        )
        with np.errstate(over="ignore"):  # in order of size, so the order of rows cannot matter
            sums = np.add.reduceat(sums[np.lexsort((sums, keys))], np.flatnonzero(new))
        rows, keys = rows[new], keys[new]
        if np.isinf(sums).any():
            raise StudyError(f"the weights {described(rows[sums.argmax()])} add up to infinity")
    if not directed:
        back = ends[1, rows] * len(names) + ends[0, rows]
        _, here, there = np.intersect1d(keys, back, assume_unique=True, return_indices=True)
        if (unequal := ~np.isclose(sums[here], sums[there], rtol=1e-9, atol=0)).any():
            one, other = here[unequal][0], there[unequal][0]
            raise StudyError(
                f"the edge {described(rows[one])} has the weight {sums[one]:.10g}, but "
                f"{described(rows[other])} it has {sums[other]:.10g}; list it once, or set "
                "directed = true"
            )
        if 0 < len(here) < len(keys):
            edges.warn(
                f"the edge {described(rows[here[0]])} is also listed the other way, and counts "
                f"once{others(len(here) // 2)}. If the others go one way only, set directed = true"
            )
    return ends[:, rows], sums


def _fingerprint(names: Sequence[str]) -> str:
    return hashlib.sha256("\n".join(names).encode()).hexdigest()[:32]


def _stored_edges(stored: Mapping[str, Any], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The ends and weights that `to_plain` wrote."""
    if stored["among"] != _fingerprint(names):
        raise StudyError("these stored edges belong to other nodes; give the edges again")
    first, second = (to_array(stored.get(end, [-1])) for end in ("from", "to"))
    weights = to_array(stored.get("weight", np.ones(first.shape))).astype(float)
    if first.shape == second.shape == weights.shape == (first.size,):
        ends = np.stack([first, second])
        is_node = (ends >= 0) & (ends < len(names)) & (ends % 1 == 0)
        if is_node.all() and ((weights > 0) & (weights < np.inf)).all():
            return ends.astype(np.int64), weights
    raise StudyError("the stored edges are damaged")
