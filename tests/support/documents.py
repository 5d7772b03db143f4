"""Study dicts for the tests of the readers."""

import numpy as np


def decay(**tables):
    """The smallest useful study, with some of its tables replaced."""
    return {
        "parameters": {"k": 1},
        "species": {"A": {"initial": 10}},
        "reactions": [{"equation": "A ->", "rate": "k"}],
        "run": {"times": [0, 1, 2]},
        **tables,
    }


def line(**tables):
    return decay(**{"lattice": {"shape": [5]}, **tables})


def everything():
    """A study that uses every key but those of SBML."""
    return {
        "title": "Everything",
        "parameters": {"k": 2, "D": "k / 4", "R1.k": 0.1, "theta": 3, "λ": "-k^2 + 9", "n": 4},
        "vary": {"D": "D * lognormal(0, 0.3)", "size": "uniform(1, 2)"},
        "lattice": {
            "shape": ["n", 3],
            "spacing": 0.5,
            "boundary": ["closed", "periodic"],
            "mask": "ix + iy > 0",
        },
        "species": {
            "A": {
                "initial": np.arange(12).reshape(4, 3).tolist(),
                "diffusion": "D",
                "hold": [{"where": "ix == 3", "count": "λ"}],
            },
            "B": {"total": "poisson(20 * size)", "where": "x < 1", "net": False},
        },
        "reactions": [
            {"equation": "2 A <-> B", "rate": ["R1.k", "theta * time"], "name": "pair"},
            {"equation": "B ->", "propensity": "free / (1 + free)", "suspects": ["B"]},
            {
                "equation": "-> A",
                "rate": {"expression": "k * light", "arrays": {"light": np.eye(4, 3).tolist()}},
            },
        ],
        "events": [
            {"at": 1.5, "set": {"k": "mass / 10"}},
            {"when": "A > 50", "where": "iy == 0", "set": {"A": "A / 2"}, "at_start": False},
        ],
        "observables": {"free": "A + 2 * B", "mass": "sum(free)"},
        "derived": {"ratio": "A / (1 + time)"},
        "run": {
            "times": {"start": 0, "stop": 2, "step": 0.1},
            "realisations": "2 * n",
            "seed": 2**53 - 1,
            "theta": "theta",
            "net": "diffusion",
            "method": "tau",
            "epsilon": 0.05,
            "stop": {"gone": "mass == 0", "far": {"when": "B > 0", "where": "ix == 3"}},
            "max_events": 1e12,
        },
        "sweep": {
            "theta": [0, "inf"],
            "sample": {"table": {"k": [1, 2.5, 1], "R1.k": [0, 1e-300, 7]}},
            "parameters.theta": {"from": 1, "to": 100, "points": 3, "scale": "log"},
        },
        "record": {
            "species": ["B", "A"],
            "counts": {"realisations": 2},
            "totals": True,
            "moments": True,
            "histogram": {"max": 40, "times": [0.3]},
            "first_passage": {"species": "A", "levels": [1, 2], "direction": "down"},
            "wave_speed": {"species": "A", "behind": "k * h"},
            "first_time": {"crowded": "free > 30"},
            "time_average": {"of": ["A"], "from": 1},
            "occupancy": {"species": ["A", "B"], "max": [10, 20], "from": 0.5},
        },
    }
