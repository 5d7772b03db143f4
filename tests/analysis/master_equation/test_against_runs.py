"""The solver and the kernels follow the same process, on random studies."""

import numpy as np
import pytest
from support.kernel import COSTS
from support.solvable_studies import SPACES, solvable_study
from support.theory import SMALLEST_P, p_value

import thetasweep as ts
from thetasweep.kernels.algorithms.direct import allocation
from thetasweep.kernels.algorithms.rejection import plan

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
TOLERANCE = 1e-4


def p_value_of(samples, probabilities):
    """A count that the solution has left out is as likely as the tolerance."""
    samples = samples.reshape(len(samples), -1)
    beyond = dict.fromkeys(map(tuple, np.unique(samples, axis=0).tolist()), TOLERANCE)
    return p_value(samples, beyond | dict(np.ndenumerate(probabilities)))


def p_values(study, realisations=20_000):
    """Of each count at each time, of the two totals together, and of the reason to end."""
    solved = ts.master_equation(study, joint=["A", "B"], tolerance=TOLERANCE, max_states=20_000)
    run = ts.run(ts.load(study, {"run.realisations": realisations}), workers=1)
    counts = run.counts.values.reshape(realisations, *run.counts.shape[1:3], -1)
    each = solved.probability.values.reshape(*counts.shape[1:], -1)
    for at in np.ndindex(counts.shape[1:]):
        yield p_value_of(counts[:, *at], each[at])
    for time, joint in enumerate(solved.joint_probability.values):
        yield p_value_of(counts[:, time].sum(axis=-1), joint)
    if "reached" in solved:
        reached, names = solved.reached.values[-1], solved.stop.values
        numbers = sum((1 + k) * (run.end_reason.values == name) for k, name in enumerate(names))
        yield p_value_of(numbers, [max(1 - reached.sum(), 0), *reached])


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.long) for s in range(1, 60))]
)
def test_a_random_study_is_sampled_as_it_is_solved(seed, space, monkeypatch):
    # These make every stride pay. Otherwise a run takes single events at such low counts.
    monkeypatch.setattr(allocation, "WORTHWHILE", 2.0)
    monkeypatch.setattr(plan, "COSTS", COSTS["tree"])
    try:
        found = list(p_values(ts.load(solvable_study(seed, space))))
    except ts.StudyError as error:
        assert seed and "raise max_states" in str(error)
        pytest.skip(str(error))
    assert min(found) * len(found) > SMALLEST_P


@pytest.mark.parametrize("noise", ["keep", "drop"])
def test_a_shortcuts_own_distribution_is_solved(noise):
    document = {
        "species": {"A": 40, "B": 0},
        "reactions": {"-> A": 400, "A ->": 10, "A <-> B": [1, 5]},
        "run": {"times": [1], "theta": 1, "noise": noise},
    }
    study = ts.load(document)
    assert min(p_values(study)) > SMALLEST_P
    netted, exact = (
        ts.master_equation(ts.load(study, {"run.theta": theta})).probability for theta in (1, "inf")
    )
    assert abs(netted - exact).sum() > 1e-3
