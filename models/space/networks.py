"""A networkx graph, or a GraphML or GEXF file, as columns of nodes and of edges."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetasweep.models import limits
from thetasweep.models.errors import FILES, StudyError, in_file
from thetasweep.models.parsing.text_file import require_file

_READERS = {".graphml": "read_graphml", ".xml": "read_graphml", ".gexf": "read_gexf"}


class Network(NamedTuple):
    nodes: dict[str, Any]
    edges: dict[str, Any]
    directed: bool
    has_parallel_edges: bool


def is_networkx(value: Any) -> bool:
    return all(hasattr(value, name) for name in ("nodes", "edges", "is_directed", "is_multigraph"))


def is_view(value: Any) -> bool:
    """Whether it is a networkx graph's `nodes` or `edges`, and not the graph."""
    return type(value).__module__ == "networkx.classes.reportviews"


def to_network(value: Any) -> Network | None:
    """None, if the value is something else."""
    if isinstance(value, str | os.PathLike) and Path(value).suffix.lower() in _READERS:
        with in_file(str(value)):
            return _of_networkx(_read(Path(value)))
    return _of_networkx(value) if is_networkx(value) else None


def _read(path: Path) -> Any:
    import networkx

    require_file(path)
    limits.require(os.path.getsize(path), limits.NETWORK_BYTES, "bytes")
    try:
        graph = getattr(networkx, _READERS[path.suffix.lower()])(path)
    except Exception as error:  # the readers raise many kinds
        raise StudyError(f"cannot read the network ({error})") from None
    if all(re.fullmatch(r"n\d+", node) for node in graph):  # igraph and yEd number the nodes
        for key in ("name", "label"):
            names = networkx.get_node_attributes(graph, key)
            if len(set(names.values())) == len(graph):
                graph = networkx.relabel_nodes(graph, names)
                break
    FILES.info("%s: a network of %s nodes", path.name, f"{len(graph):,}")
    return graph


def _of_networkx(graph: Any) -> Network:
    """A node's `pos` becomes x and y."""
    limits.require(len(graph.nodes), limits.NODES, "nodes")
    limits.require(graph.number_of_edges(), limits.EDGES, "edges")
    nodes = _columns([data for _, data in graph.nodes(data=True)], graph.graph.get("node_default"))
    places = nodes.get("pos", [None])
    if all(np.shape(place) in ((2,), (3,)) for place in places):
        nodes = {"x": [p[0] for p in places], "y": [p[1] for p in places]} | nodes
    edges = edge_columns(list(graph.edges(data=True)), graph.graph.get("edge_default"))
    return Network(
        {"name": list(graph.nodes)} | {k: v for k, v in nodes.items() if k.casefold() != "name"},
        {k: v for k, v in edges.items() if k.casefold() != "type"},
        graph.is_directed(),
        graph.is_multigraph(),
    )


def edge_columns(rows: Sequence[Any], defaults: Any = None) -> dict[str, list[Any]]:
    """From two ends and their attributes. As in networkx, an edge with no `weight` has 1."""
    columns = _columns([row[2] for row in rows], defaults)
    if "weight" in columns:
        columns["weight"] = [1 if weight is None else weight for weight in columns["weight"]]
    return columns | {"from": [row[0] for row in rows], "to": [row[1] for row in rows]}


def _columns(rows: Sequence[Mapping[Any, Any]], defaults: Any = None) -> dict[str, list[Any]]:
    """Attributes by name, with None where a row has none and there is no default."""
    fill = defaults or {}
    keys = dict.fromkeys([*(key for row in rows for key in row), *fill])
    return {str(key): [row.get(key, fill.get(key)) for row in rows] for key in keys}
