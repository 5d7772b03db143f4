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
