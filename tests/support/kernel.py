"""Run a study straight on a chosen algorithm."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import numpy as np

from thetasweep.kernels import simulator
from thetasweep.kernels.algorithms import splitting
from thetasweep.kernels.algorithms.direct import allocation as lanes
from thetasweep.kernels.algorithms.leaping import step as leaping
from thetasweep.kernels.algorithms.thinning import plan
from thetasweep.kernels.batch import Batch
from thetasweep.models.study_file.load import load_study

# "thinning" lists particles where that pays; "list" is thinning that always does, and "tree" never.
# Those two keep low counts' windows closed, unless "ajar". All these and "lanes" take every stride.
# "tau" leaps where that nearly pays, and "leaping" always. "splitting" takes every step.
WELL_MIXED = ("lanes", "thinning", "leaping", "leaping lanes")
SPATIAL = ("list", "tree", "leaping")
KERNELS = {"list": "thinning", "tree": "thinning", "tau": "leaping"}
KERNELS |= {"list ajar": "thinning", "tree ajar": "thinning", "deck": "thinning"}
COSTS = {"list": (0, 0, 0, 0, 1, np.inf, np.inf), "tree": (*[1e99] * 4, 0.5, np.inf, np.inf)}
COSTS |= {f"{name} ajar": (*costs[:-2], 0, np.inf) for name, costs in COSTS.items()}
COSTS |= {"deck": (*COSTS["tree"][:-1], 0), "thinning": (*plan.COSTS[:4], 0.5, *plan.COSTS[5:])}


def reactions(*pairs, key="rate"):
    return [{"equation": equation, key: rate} for equation, rate in pairs]


def birth_death(theta=np.inf, times=(0.01, 10), birth=5):
    return {
        "species": {"N": 20},
        "reactions": reactions(("N -> 2 N", birth), ("2 N -> N", 1)),
        "run": {"times": list(times), "theta": theta, "noise": "drop"},
    }


def build(document, algorithm=None, swept=()):
    kernel = KERNELS.get(algorithm, algorithm)
    methods = [a.methods[0] for a in simulator.ALGORITHMS if a.name == kernel]
    study = load_study(document, {"run.method": methods[0]} if methods else {})
    allowed = [a for a in simulator.ALGORITHMS if kernel in (None, a.name)]
    with mock.patch.object(simulator, "ALGORITHMS", allowed):
        return simulator.Simulator(study.model, study.run, study.record, swept)


def keep_states(made, states=None):
    """A list to which a simulator adds the states that it allocates."""
    allocate, states = made.algorithm.allocate, [] if states is None else states

    def keep(model):
        memory, own = allocate(model)
        states.extend(own)
        return memory, own

    made.algorithm = dataclasses.replace(made.algorithm, allocate=keep)
    return states


def run_batch(document, realisations, algorithm=None, seed=1, states=None):
    """The kernel's states are added to the list `states`."""
    wanted = realisations if isinstance(realisations, range) else range(realisations)
    made = build(document, algorithm)
    keep_states(made, states)
    pay = 0.0 if "leaping" in str(algorithm) else leaping.FIRINGS_THAT_PAY / 2
    with (
        mock.patch.object(plan, "COSTS", COSTS.get(algorithm, plan.COSTS)),
        mock.patch.object(splitting, "STEP_PRICE", 0.0 if algorithm == "splitting" else 1.0),
        mock.patch.object(lanes, "WORTHWHILE", 2.0 if algorithm == "lanes" else lanes.WORTHWHILE),
        mock.patch.object(leaping, "FIRINGS_THAT_PAY", pay),
    ):
        return made.simulate(Batch(seed, wanted))


def simulate(document, realisations, algorithm=None, seed=1):
    """Every output of a study's one point, as attributes, and the kernel's last `state`."""
    states = []
    result = run_batch(document, realisations, algorithm, seed, states)
    assert not result.failures, result.failures
    groups = (result.variables, result.observables, result.first_times, result.varied, result.sums)
    outputs = {name: array[0] for group in groups for name, array in group.items()}
    if "leaping" in str(algorithm) and outputs["events"].any():
        assert any(state.leaps for state in states)
    if algorithm == "splitting":
        assert states[0].steps > 0
    return SimpleNamespace(**outputs, state=states[0])


def last_state(document, algorithm="thinning"):
    """The kernel's state at the end of one realisation, to see which of its paths a test takes."""
    return simulate(document, 1, algorithm).state


def failure(document, algorithm=None, realisations=1):
    (only,) = run_batch(document, realisations, algorithm).failures
    return only.message
