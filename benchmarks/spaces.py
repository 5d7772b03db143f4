"""Cells, movement and graphs: what an event costs with each, beside one of `ordinary`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import time_in_turn, workload

import thetasweep as ts

HEADS = ("workload", "ns", "times `ordinary`")
NODES, NEW_EDGES = 100_000, 3


def with_hubs(nodes: int, weighted: bool = False) -> dict[str, Any]:
    """By preferential attachment: each new node joins the end of some earlier edges."""
    random, ends = np.random.default_rng(1), [0, 1]
    for node, picks in enumerate(random.random((nodes - 2, NEW_EDGES)).tolist(), 2):
        for other in {ends[int(pick * len(ends))] for pick in picks}:
            ends += [node, other]
    edges = {"from": np.array(ends[::2]), "to": np.array(ends[1::2])}
    weights = {"weight": random.exponential(size=len(ends) // 2)} if weighted else {}
    return {"nodes": {"name": np.arange(nodes)}, "edges": edges | weights}


def _turnover(space: dict[str, Any], end: float, copies: float = 10, **keys: Any) -> dict[str, Any]:
    """`ordinary`, in another space or with another way to move."""
    where = {"where": keys["region"]} if "region" in keys else {}
    return space | {
        "species": {"A": {"initial": f"poisson({copies})", **(keys or {"diffusion": 1})}},
        "reactions": [{"equation": "<-> A", "rate": [copies, 1], **where}],
        "run": {"times": [end]},
    }


def _contact(space: dict[str, Any], beta: float, end: float, share: float = 0.5) -> dict[str, Any]:
    return space | {
        "species": {"S": {}, "I": f"uniform(0, 1) < {share}"},
        "events": [{"at": 0, "set": {"S": "1 - I"}}],
        "reactions": [
            {"equation": "S -> I", "propensity": f"{beta} * S * neighbours(I)"},
            {"equation": "I -> S", "rate": 1},
        ],
        "run": {"times": [end]},
    }


def _exclusion(share: float, end: float) -> dict[str, Any]:
    hop = "(1 + dx / 2) * max(1 - to(A), 0)"
    return {
        "lattice": {"shape": [100, 100], "boundary": "periodic"},
        "species": {"A": {"initial": f"uniform(0, 1) < {share}", "hop": hop}},
        "run": {"times": [end]},
    }


def documents() -> dict[str, dict[str, Any]]:
    ring = {"lattice": {"shape": [32, 32], "boundary": "periodic"}}
    square = {"lattice": {"shape": [100, 100], "boundary": "periodic"}}
    ball = "(x - 11.5)^2 + (y - 11.5)^2 + (z - 11.5)^2 <= "
    cell = {
        "lattice": {"shape": [24, 24, 24]},
        "regions": {
            "cell": ball + "100",
            "nucleus": ball + "25",
            "cytosol": "cell and not nucleus",
            "membrane": {"surface": "cell"},
        },
    }
    hubs, weighted = ({"graph": with_hubs(NODES, weights)} for weights in (False, True))
    envelope = {"species": "A", "between": ["nucleus", "cytosol"], "permeability": [0.05, 0.2]}
    return {
        "in a region": _turnover(cell, 20, region="cell", diffusion=1),
        "on a membrane": _turnover(cell, 100, region="membrane", diffusion=1),
        "binding to a membrane": cell
        | {
            "species": {
                "P": {"region": "cell", "total": 10_000, "diffusion": 1},
                "M": {"region": "membrane", "diffusion": 0.1},
            },
            "reactions": [
                {"equation": "P <-> M", "where": "membrane", "rate": ["area(membrane)", 0.3]}
            ],
            "run": {"times": [150]},
        },
        "transport": _turnover(cell | {"transport": [envelope]}, 20, region="cell", diffusion=1),
        "drift": _turnover(ring, 100, diffusion=1, drift=[0.5, 0]),
        "crowding, by a `hop`": _turnover(ring, 100, hop="2 * max(1 - to(A) / 20, 0)"),
        "exclusion, half full": _exclusion(0.5, 300),
        "exclusion, 1% full": _exclusion(0.01, 8000),
        "exclusion, 95% full": _exclusion(0.95, 1000),
        "contact process on 100 × 100": _contact(square, 0.6, 300),
        "the same, near its threshold": _contact(square, 0.43, 600),
        "`ordinary` on 1e5 nodes with hubs": _turnover(hubs, 2),
        "the same, weighted": _turnover(weighted, 2),
        "the same, at 0.1 copies a node": _turnover(hubs, 80, 0.1),
        "contact process on 1e5 nodes with hubs": _contact(hubs, 0.4, 60),
        "the same, with 5% infected": _contact(hubs, 0.12, 300, 0.05),
    }


def rows() -> Iterator[tuple[object, ...]]:
    changes = {"run.seed": 1, "record.totals": True}
    studies = {label: ts.load(document, changes) for label, document in documents().items()}
    ordinary, *timings = time_in_turn([workload("hard/ordinary"), *studies.values()], 0.5)
    yield "`ordinary`", f"{ordinary.ns:.1f}", ""
    for label, timing in zip(studies, timings, strict=True):
        yield label, f"{timing.ns:.1f}", f"**{timing.ns / ordinary.ns:.1f}**"
