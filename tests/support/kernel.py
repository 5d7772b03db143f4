"""Run a study straight on a chosen algorithm."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import numpy as np

from thetasweep.kernels import simulator
from thetasweep.kernels.algorithms import splitting
from thetasweep.kernels.algorithms.direct import allocation as lanes
from thetasweep.kernels.algorithms.leaping import step as leaping
from thetasweep.kernels.algorithms.rejection import plan
from thetasweep.kernels.algorithms.rejection.bounds import active_units
from thetasweep.kernels.batch import Batch
from thetasweep.models.study_file.load import load_study

# "rejection" lists particles where that pays; "list" always does, and "tree" never. Those two give
# low counts intervals of no width, unless "0-1". All these and "direct" take every stride.
# "tau" leaps where that nearly pays, and "leaping" always. "splitting" takes every step.
WELL_MIXED = ("direct", "rejection", "leaping", "leaping lanes")
SPATIAL = ("list", "tree", "leaping")
KERNELS = {"list": "rejection", "tree": "rejection", "tau": "leaping"}
KERNELS |= {"list 0-1": "rejection", "tree 0-1": "rejection", "lookup": "rejection"}
KERNELS |= {"active": "rejection"}
COSTS = {"list": (0, 0, 0, 0, 1, np.inf, np.inf, 0), "tree": (*[1e99] * 4, 0.5, np.inf, np.inf, 0)}
COSTS |= {f"{name} 0-1": (*costs[:5], 0, np.inf, 0) for name, costs in COSTS.items()}
COSTS |= {"lookup": (*COSTS["tree"][:6], 0, 0), "active": (*plan.COSTS[:7], np.inf)}
COSTS |= {"rejection": (*plan.COSTS[:4], 0.5, *plan.COSTS[5:])}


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
    fewest = active_units.FEWEST_SITES
    with (
        mock.patch.object(plan, "COSTS", COSTS.get(algorithm, plan.COSTS)),
        mock.patch.object(active_units, "FEWEST_SITES", 0 if algorithm == "active" else fewest),
        mock.patch.object(splitting, "STEP_PRICE", 0.0 if algorithm == "splitting" else 1.0),
        mock.patch.object(lanes, "WORTHWHILE", 2.0 if algorithm == "direct" else lanes.WORTHWHILE),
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


def last_state(document, algorithm="rejection"):
    """The kernel's state at the end of one realisation, to see which of its paths a test takes."""
    return simulate(document, 1, algorithm).state


def failure(document, algorithm=None, realisations=1):
    (only,) = run_batch(document, realisations, algorithm).failures
    return only.message
