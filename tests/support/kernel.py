"""Run a study straight on a chosen algorithm."""

from types import SimpleNamespace
from unittest import mock

import numpy as np

from thetasweep.kernels import memory, particles, simulator
from thetasweep.kernels.batch import Batch
from thetasweep.models.reader import load_study

# "thinning" lists particles where that pays; "list" is thinning that always does, and "tree" never.
WELL_MIXED = ("lanes", "thinning", "leaping")
SPATIAL = ("list", "tree", "leaping")
COSTS = {"list": (0, 0, 0, 0), "tree": (np.inf,) * 4}


def reactions(*pairs, key="rate"):
    return [{"equation": equation, key: rate} for equation, rate in pairs]


def birth_death(theta=np.inf, times=(0.01, 10), birth=5):
    return {
        "species": {"N": 20},
        "reactions": reactions(("N -> 2 N", birth), ("2 N -> N", 1)),
        "run": {"times": list(times), "theta": theta},
    }


def build(document, algorithm=None, swept=()):
    study = load_study(document, {"run.method": "tau"} if algorithm == "leaping" else {})
    fits = simulator.fits_lanes if algorithm in (None, "lanes") else lambda model: False
    with mock.patch.object(simulator, "fits_lanes", fits):
        made = simulator.Simulator(study.model, study.run, study.record, swept)
    assert algorithm is None or made.algorithm == ("thinning" if algorithm in COSTS else algorithm)
    return made


def run_batch(document, realisations, algorithm=None, seed=1):
    wanted = realisations if isinstance(realisations, range) else range(realisations)
    with mock.patch.object(particles, "COSTS", COSTS.get(algorithm, particles.COSTS)):
        return build(document, algorithm).simulate(Batch(seed, wanted))


def simulate(document, realisations, algorithm=None, seed=1):
    """Every output of a study's one point, as attributes."""
    result = run_batch(document, realisations, algorithm, seed)
    assert not result.failures, result.failures
    groups = (result.variables, result.observables, result.first_times, result.varied, result.sums)
    return SimpleNamespace(**{name: a[0] for group in groups for name, a in group.items()})


def last_state(document, algorithm="thinning"):
    """The kernel's state at the end of one realisation, to see which of its paths a test takes."""
    states, allocate = [], memory.new_serial_state

    def keep(*arguments, **options):
        states.append(allocate(*arguments, **options))
        return states[-1]

    with mock.patch.object(memory, "new_serial_state", keep):
        simulate(document, 1, algorithm)
    return states[0]


def failure(document, algorithm=None, realisations=1):
    (only,) = run_batch(document, realisations, algorithm).failures
    return only.message
