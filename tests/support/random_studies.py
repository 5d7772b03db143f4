"""Seeded random studies, small enough to be simulated in plain Python."""

import contextlib
import itertools
import warnings

import numpy as np

import thetasweep as ts

NAMES = ["A", "B", "C"]
PULSES = [
    "4 * (time % 0.5 < 0.1)",
    "1 + (-1)^floor(3 * time)",
    "ceil(2 * time) / 2",
    "300 * (0.7 < time < 0.702)",
    "1 + sin(5 * time)",
    "if(cos(4 * time) > 0.8, 3, 0.2)",
]


class Chooser:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def __call__(self, *options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        return round(float(self.random.uniform(low, high)), 2)

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def chance(self, probability):
        return self.random.random() < probability

    def two(self):
        return self.random.permutation(NAMES)[:2].tolist()


def _add_lattice(study, pick, most):
    """Space, with walls, holds and diffusion that follow parameters and vary between sites."""
    shape = pick([3], [4], [3, 2])
    study["lattice"] = {"shape": shape, "spacing": pick(1, 0.7)}
    study["lattice"]["boundary"] = [pick("closed", "periodic"), "closed"][: len(shape)]
    if len(shape) == 2 and pick.chance(0.5):
        study["lattice"]["mask"] = "ix != 1 or iy != 1"
    for name in pick.two():
        study["species"][name]["diffusion"] = pick(0.3, "k / 4", "0.1 + x / 4", "0.4 * (ix > 0)")
    if pick.chance(0.7):
        holds = [{"where": "ix < edge", "count": f"ceil({pick.whole(0, most)} * k)"}]
        holds += [{"where": "ix == 0", "count": pick.whole(0, most)}] * pick.whole(0, 1)
        study["species"][pick(*NAMES)]["hold"] = holds


def _skeleton(pick, most):
    return {
        "parameters": {"k": 1, "follower": "k / 2 + 0.25", "second": "2 * follower", "edge": 1},
        "species": {name: {"initial": pick.whole(0, most)} for name in NAMES},
        "reactions": [],
        "events": [],
        "run": {"times": [0, 0.5, 1, 1.5]},
    }


def _timed_event(pick, spatial):
    """Its times are few, so that events coincide with each other and with records."""
    a, b = pick.two()
    event = {"at": pick(0, 0.5, 0.5, 0.8, "k / 2")}
    if pick.chance(0.4):
        return event | {"set": {pick("k", "k", "follower", "edge"): pick(2, "2 * k", "second")}}
    if spatial and pick.chance(0.5):
        event["where"] = pick("ix == 2", "ix <= edge")
    return event | {"set": pick({a: f"{a} + 5"}, {a: b, b: a}, {a: f"2 * {b} + 1"}, {a: 0})}


def linear_study(seed, spatial):
    """Rates and assignments are linear, and events fire at fixed times, so means are exact.

    S changes only by events, so conditions on it are certain.
    """
    pick = Chooser(seed)
    study = _skeleton(pick, 20)
    study["species"]["S"] = {}
    if spatial:
        _add_lattice(study, pick, 20)
    if pick.chance(0.5):
        study["species"][pick(*NAMES)]["initial"] = "poisson(7.5)"
    for number in range(pick.whole(3, 5)):
        a, b = pick.two()
        equation = pick(f"-> 3 {a}", f"{a} ->", f"{a} -> {b}", f"{a} -> {a} + {b}", f"{a} -> 2 {b}")
        factor = pick(*PULSES) if number < 2 else pick("1", "k", "follower", "second", "(S > 0)")
        rate = f"{pick.number(0.2, 1)} * ({factor})"
        study["reactions"].append({"equation": equation, "rate": rate})
    events = [_timed_event(pick, spatial) for _ in range(pick.whole(2, 4))]
    events.append({"at": 0.5, "set": {"S": "S + 1"}})
    for _ in range(2):
        a, b = pick.two()
        when = {
            "when": pick("S >= 1", "S < 1", "k > 1", "sum(S) > 0"),
            "at_start": pick(True, False),
        }
        events.append(when | {"set": pick({a: f"2 * {a} + 3"}, {a: b, "S": 0})})
    study["events"] = [events[index] for index in pick.random.permutation(len(events))]
    study["run"] |= {"theta": pick("inf", "inf", 5), "noise": "drop"}
    return study


def _reactions(pick):
    """Mostly opposing pairs, some with two reactions on a side."""
    a, b = pick.two()

    def law(equation, most):
        factor = pick("1", "1", "k", "follower", "gain", pick(*PULSES), f"2 / (1 + {b})")
        rate = f"{pick.number(most / 4, most)} * ({factor})"
        return {"equation": equation, "rate": rate, "net": pick.chance(0.9)}

    saturating = {"equation": f"2 {a} -> {b}", "propensity": f"3 * {a} / (2 + {a})"}
    return pick(
        [law(f"-> {a}", 3), law(f"{a} ->", 0.8)],
        [law(f"{a} -> {b}", 0.8), law(f"{b} -> {a}", 0.8)],
        [law(f"{a} -> 2 {a}", 0.4), law(f"2 {a} -> {a}", 0.1), law(f"{a} ->", 0.4)],
        [law(f"{a} + {b} -> {a}", 0.1), law(f"{a} -> {a} + {b}", 0.4)],
        [saturating, law(f"{b} -> 2 {a}", 0.4)],
        [law(f"3 {a} -> {b}", 0.02)],
    )


def _condition(pick, spatial):
    a, b = pick.two()
    level = pick.whole(4, 9)
    whens = [
        f"{a} >= {level}",
        f"{a} == 1",
        f"{a} > {b} + 3",
        f"sum({a}) > {level * (1 + 2 * spatial)}",
    ]
    condition = {"when": pick(*whens, f"{a} * 2 > sum({b}) + 3", "both < 3")}
    return condition | ({"where": "ix == 2"} if spatial and pick.chance(0.6) else {})


def mixed_study(seed, spatial):
    """Every feature of a study has its chance, and every output is recorded."""
    pick = Chooser(seed)
    study = _skeleton(pick, 5 if spatial else 9)
    if spatial:
        _add_lattice(study, pick, 3)
    study["parameters"]["gain"] = 1
    if pick.chance(0.5):
        draws = ["uniform(0.5, 2)", "gain * lognormal(0, 0.4)", "gamma(3, 0.3)", "exponential(0.7)"]
        study["vary"] = {"gain": pick(*draws, "abs(normal(1, 0.5))")}
    for species in study["species"].values():
        species["net"] = pick.chance(0.9)
        if pick.chance(0.3):
            species["initial"] = pick("poisson(3 * gain)", "binomial(6, 0.4)", "uniform(0, 5)")
        elif pick.chance(0.3):
            del species["initial"]
            species |= {"total": pick(7, "poisson(6)")} | ({"where": "ix > 0"} if spatial else {})
    study["observables"] = {"both": "A + follower * B", "everything": "sum(A + B + C)"}
    study["derived"] = {"aged": "C * time"}
    study["reactions"] = [reaction for _ in range(2) for reaction in _reactions(pick)]
    if not spatial and pick.chance(0.3):
        study["reactions"].append({"equation": "C ->", "propensity": "everything / 8"})
    study["events"] = [_timed_event(pick, spatial) for _ in range(pick.whole(0, 2))]
    for _ in range(pick.whole(0, 2)):
        a, b = pick.two()
        values = [{a: f"{a} / 2"}, {a: b, b: a}, {a: "2 * time"}, {a: f"sum({b}) % 4"}]
        values += [{"k": f"1 + {a} % 2"}] * (not spatial)
        event = _condition(pick, spatial) | {"set": pick(*values), "at_start": pick(True, False)}
        study["events"].insert(pick.whole(0, len(study["events"])), event)

    run = study["run"]
    run |= {
        "theta": pick("inf", 0, 2, 3.5, "2 * k"),
        "noise": "drop",
        "net": pick("all", "all", "diffusion", "reactions"),
    }
    if pick.chance(0.4):
        run["stop"] = {name: _condition(pick, spatial) for name in pick(["one"], ["one", "two"])}
    if pick.chance(0.2):
        run["max_events"] = pick.whole(10, 30)
    study["record"] = {
        "counts": True,
        "totals": True,
        "first_time": {"met": _condition(pick, spatial)},
        "first_passage": {"species": "A", "levels": [2, 6], "direction": pick("up", "down")},
        "time_average": {"of": pick.two(), "from": pick(0, 0.6)},
        "occupancy": {"of": pick(["B"], ["A", "C"]), "max": 3, "from": pick(0, 0.6)},
    }
    if spatial:
        study["record"]["wave_speed"] = {"species": "B", "behind": "3 * k"}
    return study


def experiment_study(seed, spatial):
    """A mixed study with some of each: inputs, timed conditions, draws, delays and events."""
    study, pick = mixed_study(seed, spatial), Chooser(seed + 1000)
    rows = {"time": [0.1, 0.3, 0.45, 0.9], "value": [0.5, 3, 0, 1.5]}
    study["inputs"] = {
        "measured": {"table": rows, "interpolate": pick("linear", "previous")},
        "wave": "measured + (1 + sin(9 * time)) / 2",
    }
    study["observables"]["dosed"] = "A * wave"
    a, b = pick.two()
    slow = pick(0.2, "gamma(2, 0.1)", f"0.3 / (1 + {a})", "uniform(0, measured / 4)")
    study["reactions"] += [
        {"name": "fed", "equation": f"-> {a}", "rate": pick("measured", "wave * k"), "net": False},
        {
            "name": "late",
            "equation": pick(f"{a} -> {b}", f"{a} -> {a} + {b}"),
            "rate": 0.4,
            "delay": slow,
        },
        {
            "name": "burst",
            "equation": pick(f"-> n {b}", f"{b} -> n {b}", f"{a} -> n {b} + n {a}"),
            "rate": pick(0.3, "0.3 * measured"),
            "draw": {"n": pick("geometric(1)", f"binomial({a}, 0.2)", "poisson(2 * time) / 2")},
        }
        | pick({}, {"delay": slow}),
    ]
    causes = [
        {"at": {"start": 0.15, "step": "0.2 + k / 10"}},
        {"at": [0.2, "0.4 + k / 10", 5]},
        {"rate": pick(2, "wave", "k")},
        {"rate": f"{b} / 4", "independent": True},
        {"when": pick("measured > 1", "sin(20 * time) > 0.5", f"time >= 0.4 and {a} > 2")},
        {"when": pick(f"{a} < 12 * time", f"sum({b}) > 5 * wave", f"{a} / {b} > 3 * time")},
    ]
    for index in pick.random.permutation(len(causes))[:3]:
        shared = {"draw": {"m": f"binomial({a}, 0.5)"}, "set": {a: f"{a} - m", b: f"{b} + m"}}
        event = causes[index] | pick(shared, {"set": {a: "poisson(4)"}}, {"set": {b: f"{b} + 1"}})
        if pick.chance(0.3):
            event |= {
                "delay": pick(0.25, "exponential(0.2)"),
                "values_from_trigger": pick(True, False),
            }
        study["events"].append(
            event | ({"where": "ix > 0"} if spatial and pick.chance(0.4) else {})
        )
    study["record"]["first_time"]["overtaken"] = pick(f"{a} < 5 * time", f"time > 0.3 and {b} > 3")
    study["record"]["firings"] = ["fed", "late", "burst"]
    return study


SPACES = ("regions", "surface", "moving", "graph")


def _add_regions(study, pick):
    """Two compartments, with transport between them and a species that stays in one."""
    study["regions"] = {"near": "ix <= 1", "far": "not near", "most": "ix < 3 or x > 99"}
    carried, kept = pick.two()
    study["species"][kept] |= {"region": pick("near", "most", "ix != 1"), "diffusion": "k / 2"}
    permeability = pick(0.4, ["k / 2", 0.1], [0, "follower"])
    study["transport"] = [
        {"species": carried, "between": ["near", "far"], "permeability": permeability}
    ]
    for reaction in study["reactions"]:
        if pick.chance(0.3):
            reaction["where"] = pick("near", "ix > 0", "ix < edge + 1")


def _add_surface(study, pick):
    """A quarter of a disc, whose rim binds a species."""
    study["lattice"] = {"shape": [3, 3], "spacing": pick(1, 0.7)}
    study["regions"] = {"cell": "x^2 + y^2 <= (2.1 * h)^2", "rim": {"surface": "cell"}}
    study["regions"]["outside"] = "not cell"
    bound, carried = pick.two()
    study["species"]["M"] = {
        "region": pick("rim", "rim", "rim and ix < 2"),
        "diffusion": pick(0.5, "k / 2", "0.2 + x / 4"),
    } | pick({"total": 9}, {"initial": 3, "hold": {"where": "ix == 0", "count": "ceil(2 * k)"}})
    study["species"][bound]["region"] = "cell"
    study["reactions"] += [
        {"equation": f"{bound} -> M", "rate": "k * area(rim) / h^2"},
        {"equation": f"M -> {bound}", "rate": 0.5},
        {"equation": "2 M -> M", "rate": "0.05 / area(rim)"},
    ]
    study["transport"] = {
        "species": carried,
        "between": ["cell", "outside"],
        "permeability": [0.3, "k"],
    }
    study["events"].append({"at": 0.7, "set": {"M": "M + 2"}})
    study["observables"]["density"] = "sum(M) / sum(area(rim))"


def _add_hops(study, pick, laws):
    a, b = pick.two()
    laws += [f"max(1 - to({a}) / 5, 0)", f"k / (1 + to({b}))", f"0.2 * {b}", "(1 + to(x)) / 4"]
    laws += [f"1 / (1 + neighbours({a}))", f"({pick(*PULSES)}) / (2 + x)"]
    study["species"][a].pop("diffusion", None)
    study["species"][a]["hop"] = pick(*laws)
    a, b = pick.two()
    study["reactions"] += pick(
        [{"equation": f"{a} -> {b}", "propensity": f"0.05 * {a} * neighbours({b})"}],
        [{"equation": f"{a} <-> {b}", "rate": [f"k / (2 + neighbours({a} > 1))", 0.3]}],
        [{"equation": f"-> {a}", "rate": f"min(near, 2) * ({pick(*PULSES)}) / 4"}],
    )
    study["observables"]["near"] = f"neighbours({b} * (1 + x))"
    study["observables"]["pairs"] = f"sum({a} * neighbours({a}))"
    if pick.chance(0.4):
        study["events"].append({"rate": "near / 20", "independent": True, "set": {b: f"{b} / 2"}})


def _add_drift_and_hops(study, pick):
    _add_hops(study, pick, ["(1 + dx) * follower / 2"])
    name = next(name for name in pick.two() if "hop" not in study["species"][name])
    speeds = [pick(0.5, "-k / 2", "0.6 - x / 2"), pick(0, 0.4)]
    study["species"][name]["drift"] = speeds[: len(study["lattice"]["shape"])]
    study["species"][name]["diffusion"] = pick(0, "0.6 + k / 2", "(ix > 0) * (0.6 + k / 2 + x)")


def _add_graph(study, pick):
    """Its nodes have the columns ix and x, so the conditions of a lattice still have a meaning."""
    del study["lattice"], study["record"]["wave_speed"]
    directed = pick.chance(0.7)
    pairs = (itertools.permutations if directed else itertools.combinations)("pqrs", 2)
    study["graph"] = {
        "nodes": {"name": list("pqrs"), "ix": [0, 1, 2, 3], "x": [0, 0.5, 2, 1]},
        "edges": [[a, b, pick.number(0.2, 2)] for a, b in pairs if pick.chance(0.5) or b == "q"],
        "directed": directed,
    }
    if pick.chance(0.5):
        study["regions"] = {"most": "x < 2"}
        study["species"][pick(*NAMES)]["region"] = "most"
    if pick.chance(0.7):
        _add_hops(study, pick, [])


def spatial_study(seed, space):
    """A mixed study in one of the SPACES: the first with this seed that is not refused."""
    add = dict(
        zip(SPACES, (_add_regions, _add_surface, _add_drift_and_hops, _add_graph), strict=True)
    )
    for attempt in range(1000 * seed, 1000 * seed + 50):
        pick = Chooser([attempt, SPACES.index(space)])
        study = pick(mixed_study, mixed_study, experiment_study)(attempt, spatial=True)
        add[space](study, pick)
        if _is_accepted(study):
            return study
    raise AssertionError(f"every study of {space} is refused")


def _is_accepted(study):
    """Each reaction is first confined to where its products may be."""
    for reaction in study["reactions"]:
        named = [study["species"].get(word, {}) for word in reaction["equation"].split()]
        where = [reaction.get("where"), *(species.get("region") for species in named)]
        if any(where):
            reaction["where"] = " and ".join(f"({w})" for w in dict.fromkeys(where) if w)
    with contextlib.suppress(ts.StudyError), warnings.catch_warnings(action="ignore"):
        ts.load(study)
        return True
    return False


METHODS = {
    "ssa": {},
    "strides": {"theta": 2},
    "drop": {"theta": 2, "noise": "drop"},
    "tau": {"method": "tau", "epsilon": 0.2},
    "split": {"method": "split"},
}


def _some_sites(pick, shape):
    """A scatter, a single site, all but one, or a smooth shape that the edges may cut."""
    single = np.arange(np.prod(shape)).reshape(shape) == pick.whole(0, np.prod(shape) - 1)
    terms = [f"({a} / h - {pick.number(0, n - 1)})^2" for a, n in zip("xyz", shape, strict=False)]
    ball = f"{' + '.join(terms)} < {pick.number(0.5, 5)}"
    arrays = [pick.random.random(shape) < 0.5, single, ~single]
    return pick(*(array.tolist() for array in arrays), ball, ball, "ix % 2 == 0")


def _odd_lattice(study, pick, axes):
    shape = [pick(1, 1, 2, 3, 4, 5, 17 if axes == 1 else 3) for _ in range(axes)]
    boundary = [pick("closed", "periodic") if n > 2 else "closed" for n in shape]
    study["lattice"] = {"shape": shape, "spacing": pick(1, 0.7), "boundary": boundary}
    if pick.chance(0.3):
        study["lattice"]["mask"] = _some_sites(pick, shape)
    if pick.chance(0.5):
        study["record"]["wave_speed"] = {"species": pick("A", "T"), "behind": pick(1, 40)}
    if np.prod(shape) == 1 or pick.chance(0.15):
        return
    study["regions"] = {"cell": _some_sites(pick, shape), "outside": "not cell"}
    if pick.chance(0.6):
        study["regions"]["rim"] = {"surface": pick("cell", "cell", "outside")}
    if pick.chance(0.5):
        study["transport"] = {
            "species": pick(["T"], ["A"], ["T", "B"]),
            "between": ["cell", "outside"],
            "permeability": pick(0.4, ["k", 0.1], [0, 30]),
        }


def _odd_graph(study, pick):
    size, directed, density = pick(1, 2, 3, 6), pick(True, False), pick(0, 0.2, 0.5, 1)
    pairs = (itertools.permutations if directed else itertools.combinations)("pqrstu"[:size], 2)
    study["graph"] = {
        "nodes": {"name": list("pqrstu"[:size]), "ix": list(range(size)), "x": list(range(size))},
        "edges": [[a, b, pick(0, 1, 1, 0.3)] for a, b in pairs if pick.chance(density)],
        "directed": directed,
    }
    if size > 1 and pick.chance(0.6):
        study["regions"] = {"cell": pick("ix == 1", "ix % 2 == 0"), "outside": "not cell"}


def _odd_species(study, pick, name, coupled):
    amount = pick(0, 0.4, 3, 3, 40, "60 * (ix == 0)", 300)
    species = pick({"initial": amount}, {"initial": amount}, {"total": pick(1, 50)})
    regions = [*study.get("regions", ()), *["rim"] * ("rim" in study.get("regions", ()))]
    if regions and pick.chance(0.6):
        species["region"] = pick(*regions)
    if name != "T" and pick.chance(0.25):
        species["hold"] = {"where": pick("ix == 0", "1"), "count": pick(0, 20)}
    axes = len(study["lattice"]["shape"]) if "lattice" in study else 0
    ways = [{"diffusion": pick(1, "k", "0.6 + x", "ix > 0")}] * 3 + [{}]
    if species.get("region") != "rim":
        laws = ["k", "1 + to(x)", *["1 + dx"] * (axes > 0)]
        laws += ["1 / (1 + to(B))", "1 / (1 + neighbours(A))", "1 + sin(9 * time)"] * coupled
        ways.append({"hop": pick(*laws)})
        if axes:
            drift = [pick(0, 0.5, "-k / 4", "sin(x) / 2") for _ in range(axes)]
            ways.append({"drift": drift, "diffusion": pick(0, 1, "ix > 0")})
    return species | pick(*ways)


def odd_study(seed, axes, method):
    """A study on 1 to 3 axes, or with 0 on a graph, whose space is likely to be degenerate.

    T only moves, at rates that read no count.
    """
    for attempt in range(1000):
        pick = Chooser([seed, axes, list(METHODS).index(method), attempt])
        study = {"parameters": {"k": 1}, "run": {"times": [0, 0.1, 0.4]} | METHODS[method]}
        study["record"] = {"counts": True} | pick(
            {},
            {"first_passage": {"species": "A", "levels": [2, 50]}},
            {"occupancy": {"of": ["B"], "max": 3}, "first_time": {"met": "A > B + 2"}},
        )
        _odd_lattice(study, pick, axes) if axes else _odd_graph(study, pick)
        coupled = method not in ("tau", "split")
        study["species"] = {n: _odd_species(study, pick, n, coupled and n != "T") for n in "ABT"}
        reactions = [("A <-> B", [1, 2]), ("2 A -> A", 0.01), ("-> B", 3)]
        reactions += [("B -> A", "0.01 * neighbours(A)")] * coupled
        study["reactions"] = [{"equation": e, "rate": r} for e, r in reactions if pick.chance(0.4)]
        events = [{"at": 0.2, "set": {"k": 2}}, {"when": "time > 0.3", "set": {"A": "A / 2"}}]
        study["events"] = [event for event in events if pick.chance(0.3)]
        if _is_accepted(study):
            return study
    raise AssertionError("every study is refused")
