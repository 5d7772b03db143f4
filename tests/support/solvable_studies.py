"""Seeded random studies with few enough states for their master equation."""

import itertools

from support.random_studies import PULSES, Chooser

SPACES = ("mixed", "lattice", "graph")


def _reactions(pick, a, b):
    def law(equation, most):
        factor = pick("1", "1", "1", "k", "follower", pick(*PULSES), "measured", f"2 / (1 + {b})")
        rate = f"{pick.number(most / 4, most)} * ({factor})"
        return {"equation": equation, "rate": rate, "net": pick.chance(0.9)}

    draw = pick("geometric(0.6)", f"binomial({a}, 0.3)", "poisson(1) / 2", "floor(uniform(0, 3))")
    return pick(
        [law(f"-> {a}", 1.5), law(f"{a} ->", 1.2)],
        [law(f"{a} -> {b}", 1), law(f"{b} -> {a}", 1)],
        [law(f"{a} -> 2 {a}", 0.3), law(f"2 {a} -> {a}", 0.2), law(f"{a} ->", 0.4)],
        [law(f"{a} + {b} -> {a}", 0.1), law(f"{a} -> {a} + {b}", 0.2)],
        [
            {"equation": f"2 {a} -> {b}", "propensity": f"3 * {a} / (2 + {a})"},
            law(f"{b} -> 2 {a}", 0.5),
        ],
        [{"equation": pick(f"-> n {b}", f"{b} -> n {b}"), "rate": 0.3, "draw": {"n": draw}}],
    )


def _event(pick, a, b, is_spatial):
    if pick.chance(0.25):
        return {"at": pick(0.5, 0.8), "set": {pick("k", "follower"): pick(2, "k / 2")}}
    cause = pick(
        {"at": pick(0, 0.5, 0.8, "k / 2")},
        {"at": {"start": 0.25, "step": 0.5}},
        {"rate": pick(1, "measured")},
        {"rate": f"{b} / 8", "independent": True},
    )
    shared = {"draw": {"m": f"binomial({a}, 0.5)"}, "set": {a: f"{a} - m", b: f"{b} + m"}}
    values = pick({a: f"{a} / 2"}, {a: b, b: a}, {a: "poisson(0.7)"}, {a: f"sum({b}) % 3"})
    where = {"where": "ix > 0"} if is_spatial and pick.chance(0.5) else {}
    return cause | pick(shared, {"set": values}, {"set": values}) | where


def _add_space(study, pick, space):
    a, b = pick.random.permutation(["A", "B"]).tolist()
    species = study["species"]
    if space == "graph":
        directed = pick.chance(0.5)
        pairs = (itertools.permutations if directed else itertools.combinations)("pqr", 2)
        study["graph"] = {
            "nodes": {"name": list("pqr"), "ix": [0, 1, 2], "x": [0, 0.5, 2]},
            "edges": [[*p, pick.number(0.2, 2)] for p in pairs if pick.chance(0.5) or "q" in p],
            "directed": directed,
        }
    else:
        study["lattice"] = {"shape": [3], "boundary": pick("closed", "periodic"), "spacing": 0.8}
    laws = [f"max(1 - to({a}) / 5, 0)", f"k / (1 + neighbours({b}))", pick(*PULSES)]
    species[a] |= pick({"diffusion": pick(1, "k / 2", "0.1 + x / 4")}, {"hop": pick(*laws)})
    if space == "lattice" and "diffusion" in species[a] and pick.chance(0.3):
        species[a] |= {"diffusion": 1, "drift": [0.4]}
    # The other species is free in one site alone.
    species[b]["hold"] = {"where": "ix < 2", "count": pick(0, 1, "ceil(k)")}
    species[b]["diffusion"] = pick(0, 0.5)


def solvable_study(seed, space):
    pick, most = Chooser([seed, SPACES.index(space)]), 24 if space == "mixed" else 5
    starts = [{"initial": f"binomial({most}, 0.6)"}, {"initial": "poisson(1.5)"}, {"total": most}]
    rows = {"time": [0.1, 0.3, 0.45, 0.9], "value": [0.5, 3, 0, 1.5]}
    study = {
        "parameters": {"k": 1, "follower": "k / 2 + 0.25"},
        "inputs": {"measured": {"table": rows, "interpolate": pick("linear", "previous")}},
        "species": {n: dict(pick(*starts, {"initial": pick.whole(0, most)})) for n in "AB"},
        "reactions": [r for pair in ("AB", pick("AB", "BA")) for r in _reactions(pick, *pair)],
        "events": [
            _event(pick, *pick("AB", "BA"), space != "mixed") for _ in range(pick.whole(0, 2))
        ],
        "run": {"times": [0, 0.5, 1.5], "theta": pick("inf", 1, 2, 3.5), "seed": seed},
    }
    study["run"]["noise"] = pick("keep", "drop")
    if space != "mixed":
        _add_space(study, pick, space)
    conditions = [f"A >= {most}", "B == 0 and time > 0.7", "sum(A) < 2", "A > B + 4"]
    if stops := {name: pick(*conditions) for name in pick([], [], ["one"], ["one", "two"])}:
        study["run"]["stop"] = stops
    return study
