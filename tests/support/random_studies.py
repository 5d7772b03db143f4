"""Seeded random studies, small enough to be simulated in plain Python."""

import numpy as np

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
        holds = [{"where": "ix < edge", "count": f"{pick.whole(0, most)} * k"}]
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
    study["run"]["theta"] = pick("inf", "inf", 5)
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
