"""Random networks with hubs and steep laws, and random graphs, beside a plain simulator."""

import time
from collections.abc import Iterator

import numpy as np
import specialist_models as models
from timing import warm_up
from yardstick_networks import Network, dependency_graph_ssa

import thetasweep as ts

HEADS = ("model", "plain, ns", "ours, ns", "ratio", "our events over its")
MODELS, SHOWN, RUNS, EVENTS = 60, 5, 16, 60_000
Drawn = tuple[str, models.Document, Network]


def _network(rng: np.random.Generator) -> Drawn:
    """Every species turns over. The other reactions are conversions, or repressed births."""
    size, copies = round(10 ** rng.uniform(1, 4)), 10 ** rng.uniform(-0.3, 2.5)
    hubs, steep = rng.choice([0, 0.3, 0.9]), rng.choice([0, 0, 0.2, 0.8])
    count = max(size // 4, 3)
    start = np.r_[1, 2, rng.poisson(copies, count - 1)]  # species 1 is the hub
    means = np.r_[1, 2, [copies] * (count - 1)]
    rows = [(0, 0, 0, s, means[s], 0) for s in range(1, count + 1)]
    rows += [(s, 0, s, 0, 1, 0) for s in range(1, count + 1)]
    while len(rows) < size:
        a, b = 2 + rng.choice(count - 1, 2, replace=False)
        by = 1 if rng.random() < hubs else rng.integers(1, count + 1)
        if rng.random() < steep:
            rows.append((0, by, 0, b, copies / 2, rng.uniform(2, 8)))
        elif by not in (a, b):
            rows.append((a, by, a, b, 10 ** rng.uniform(-1, 1) / means[by], 0))
    reactions = []
    for a, by, _, gain, rate, exponent in rows:
        plain = f"S{a} + S{by} -> S{by} + S{gain}" if by else f"S{a} ->" if a else f"-> S{gain}"
        law = f"{rate} / (1 + (S{by} / {copies})^{exponent})"
        reactions.append((f"-> S{gain}", law) if exponent else (plain, rate))
    species = {f"S{s}": int(start[s]) for s in range(1, count + 1)}
    table = np.array(rows)
    document = models.network(species, reactions, EVENTS / (2 * size * copies))
    label = f"{size:,} reactions at {copies:.2g} copies, {hubs:.0%} by a hub, {steep:.0%} steep"
    return label, document, Network(start, table[:, :4].astype(int), *table[:, 4:].T.copy(), copies)


def _graph(rng: np.random.Generator) -> Drawn:
    """Either walkers that turn over, or a contact process."""
    nodes, exponent = round(10 ** rng.uniform(2, 4.7)), rng.uniform(2.1, 3.5)
    edges, ones = models.random_edges(nodes, exponent, 6), np.ones(nodes, int)
    (source, target), own = np.r_[edges, edges[:, ::-1]].T + 1, np.arange(nodes) + 1
    if rng.random() < 0.5:
        copies = 10 ** rng.uniform(-1.5, 1.5)
        first, kind, pace = rng.poisson(copies, nodes), f"{copies:.2g} walkers a node", 8 * copies
        species = {"A": {"initial": "first", "diffusion": 1}}
        reactions, start = {"<-> A": [copies, 1]}, np.r_[1, first]
        parts = [(0 * own, 0, 0, own, copies), (own, 0, own, 0, 1), (source, 0, source, target, 1)]
    else:
        beta, first = 10 ** rng.uniform(-1, 0.3), 1 * (rng.random(nodes) < 0.1)
        kind, pace, species = f"contact at {beta:.2g}", 0.5, {"I": "first", "S": "1 - first"}
        reactions = {"S -> I": f"{beta} * neighbours(I)", "I -> S": 1}
        start, well = np.r_[1, first, ones - first], target + nodes
        parts = [(own, 0, own, own + nodes, 1), (well, source, well, target, beta)]
    table = np.concatenate([np.column_stack(np.broadcast_arrays(*part)) for part in parts])
    ends = {"from": edges[:, 0], "to": edges[:, 1]}
    document = {
        "graph": {"nodes": {"name": np.arange(nodes), "first": first}, "edges": ends},
        "species": species,
        "reactions": reactions,
        "run": {"times": [(EVENTS + 2 * nodes) / (pace * nodes)], "seed": 1},
        "record": {"totals": True},
    }
    network = Network(start, table[:, :4].astype(int), table[:, 4] + 0.0, 0.0 * table[:, 4], 1.0)
    return f"{nodes:,} nodes with a tail of {exponent:.1f}, {kind}", document, network


def rows() -> Iterator[tuple[object, ...]]:
    """Those on which we gain least, and the median. Both times leave out the reading of a model."""
    rng, found = np.random.default_rng(1), []
    for index in range(MODELS):
        label, document, network = (_graph if index % 3 == 2 else _network)(rng)
        study = ts.load(document, {"run.realisations": RUNS})
        plain = dependency_graph_ssa(network, study.run.times[-1])
        warm_up(study)
        dataset, _ = ts.run(study, workers=1, progress=False), plain()
        began, events = time.thread_time(), plain()
        theirs = 1e9 * (time.thread_time() - began) / events
        ours = 1e9 * float(dataset.cpu_time / dataset.events.sum())
        found.append((theirs / ours, label, theirs, ours, float(dataset.events.mean()) / events))
    found.sort()
    for index in (*range(SHOWN), MODELS // 2):
        ratio, label, theirs, ours, events = found[index]
        label = label if index < SHOWN else f"the median of {MODELS}"
        yield label, f"{theirs:,.0f}", f"{ours:,.0f}", f"**{ratio:.2g}**", f"{events:.2f}"
