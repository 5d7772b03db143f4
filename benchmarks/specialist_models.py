"""The studies on which tools for one kind of model do best."""

import itertools
import random
from typing import Any

import numpy as np

Document = dict[str, Any]


def random_edges(nodes: int, exponent: float = np.inf, degree: int = 10) -> np.ndarray:
    """Degrees are Poisson or, after Chung and Lu, follow a power law."""
    rng, weights = np.random.default_rng(1), (np.arange(nodes) + 1.0) ** (-1 / (exponent - 1))
    ends = rng.choice(nodes, size=(degree * nodes // 2, 2), p=weights / weights.sum())
    ends = rng.permutation(nodes)[ends]
    return np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)


def outbreak(edges: np.ndarray, nodes: int, beta: float, seeds: int) -> Document:
    """SIR with one person a node."""
    return {
        "graph": {
            "nodes": {"name": np.arange(nodes), "seed": np.arange(nodes) < seeds},
            "edges": {"from": edges[:, 0], "to": edges[:, 1]},
        },
        "species": {"S": "1 - seed", "I": "seed", "R": 0},
        "reactions": {"S -> I": f"{beta} * neighbours(I)", "I -> R": 1},
        "run": {"times": [200], "seed": 1},
        "record": {"totals": True},
    }


def towns(travel: float) -> Document:
    """SIR in 1,000 towns of 2,000, with two one-way roads from each, recorded daily."""
    names, moves = np.arange(1000), {"diffusion": travel} if travel else {}
    roads = {"from": np.r_[names, names], "to": np.r_[names + 1, names + 37] % 1000}
    return {
        "graph": {"nodes": {"name": names}, "edges": roads, "directed": True},
        "species": {s: {"initial": n, **moves} for s, n in (("S", 1995), ("I", 5), ("R", 0))},
        "reactions": {
            "S + I -> 2 I": {"propensity": "0.3 * S * I / max(S + I + R, 1)"},
            "I -> R": 0.1,
        },
        "run": {"times": list(range(101)), "seed": 1},
    }


def network(species: dict[str, int], reactions: list[tuple[str, Any]], end: float) -> Document:
    """A number is a rate of mass action, and a string a propensity."""
    return {
        "species": species,
        "reactions": [
            {"equation": equation, "propensity" if isinstance(law, str) else "rate": law}
            for equation, law in reactions
        ],
        "run": {"times": [end], "seed": 1},
    }


def hill(genes: int) -> Document:
    """Each gene has an activator and a repressor, of exponent 2.5. Three make a repressilator."""
    rng, species, reactions = random.Random(1), {}, []
    for i in range(genes):
        species |= {f"m{i}": 2, f"p{i}": 40 + 20 * (i % 3)}
        on, off = (f"(p{other} / 40)^2.5" for other in rng.sample(range(genes), 2))
        law = f"0.5 + 20 * ({on} / (1 + {on})) / (1 + {off})"
        if genes == 3:
            law = f"0.05 + 20 / (1 + (p{(i - 1) % 3} / 40)^2.5)"
        reactions += [(f"-> m{i}", law), (f"m{i} ->", 1)]
        reactions += [(f"m{i} -> m{i} + p{i}", 2), (f"p{i} ->", 0.2)]
    return network(species, reactions, 200 if genes == 3 else 100 if genes < 100 else 50)


def multisite(sites: int = 5) -> Document:
    """A kinase E and a phosphatase F. Each site is u or p, or bound to one of those."""
    names = ["".join(states) for states in itertools.product("uepf", repeat=sites)]
    steps = {
        "u": [("E + ", "", "e", 0.7)],
        "p": [("F + ", "", "f", 0.7)],
        "e": [("", "E + ", "u", 3), ("", "E + ", "p", 5.0)],
        "f": [("", "F + ", "p", 3), ("", "F + ", "u", 5.1)],
    }
    reactions = [
        (f"{takes}{name} -> {frees}{name[:i]}{to}{name[i + 1 :]}", rate)
        for name in names
        for i, state in enumerate(name)
        for takes, frees, to, rate in steps[state]
    ]
    species = {"E": 300, "F": 300} | {name: 3000 * (name == "u" * sites) for name in names}
    return network(species, reactions, 10)


def fine_lattice() -> Document:
    """2,000 molecules leave the centre of a box and decay. Nearly every event is a lone hop."""
    centre = "ix == 32 and iy == 32 and iz == 32"
    return {
        "lattice": {"shape": [64, 64, 64]},
        "species": {"A": {"total": 2000, "where": centre, "diffusion": 1}},
        "reactions": {"A ->": 0.005},
        "run": {"times": [100], "seed": 1},
    }


def reported_cases(people: int) -> list[int]:
    """A tenth of the infected, daily, from the rate equations."""
    susceptible, infected, cases = 0.99 * people, 0.01 * people, []
    for step in range(1, 5001):
        new = 0.003 * susceptible * infected / people
        susceptible, infected = susceptible - new, infected + new - 0.001 * infected
        cases += [round(0.1 * infected)] if step % 100 == 0 else []
    return cases


def filtered_epidemic(people: int, **run: Any) -> Document:
    return {
        "parameters": {"beta": 0.3},
        "species": {"S": 99 * people // 100, "I": people // 100},
        "reactions": {"S + I -> 2 I": f"beta / {people}", "I ->": 0.1},
        "data": {
            "table": {"time": list(range(1, 51)), "cases": reported_cases(people)},
            "observe": {"cases": "negative_binomial(0.1 * I + 1e-6, 20)"},
            "particles": 1000,
        },
        "run": {"seed": 1, **run},
    }


def growing_gene(growth: float = 0.02) -> Document:
    """Transcription in proportion to a volume that grows, or that is a constant if it does not."""
    volume = {"continuous": {"V": {"initial": 1, "rate": f"{growth} * V"}}}
    return (volume if growth else {"parameters": {"V": 1.72}}) | {
        "species": {"M": 10, "P": 100},
        "reactions": {"-> M": "10 * V", "M ->": 1, "M -> M + P": 2, "P ->": 0.2},
        "run": {"times": [50], "seed": 1},
    }
