"""The mean field and a run share one meaning of events, holds and refusals."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.kernel import failure, simulate
from support.random_studies import linear_study

import thetasweep as ts

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")

CASES = Path(__file__).parents[2] / "cases"
REALISATIONS = 4000


def worst_error(study, counts):
    """In standard errors. A mean too small to have been seen gets the error of a Poisson count."""
    ours = ts.mean_field(study).counts.values
    variance = np.maximum(counts.var(axis=0), np.minimum(ours, 1) * (ours < 0.1) + 1e-6)
    return np.max(np.abs(counts.mean(axis=0) - ours) / np.sqrt(variance / len(counts)))


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(8, 150))]
)
def test_a_random_linear_model_has_the_mean_of_its_runs(seed, spatial):
    study = linear_study(seed, spatial)
    assert worst_error(study, simulate(study, REALISATIONS, "rejection", seed).counts) < 5.5


def test_that_check_sees_events_in_another_order():
    studies = [linear_study(seed, False) for seed in range(4)]
    errors = [
        worst_error(
            s | {"events": s["events"][::-1]}, simulate(s, REALISATIONS, "rejection").counts
        )
        for s in studies
    ]
    assert max(errors) > 20


def events(*items, species=None, **tables):
    species = species or {"A": 0, "B": 0}
    return {"species": species, "events": list(items), "run": {"times": [2]}, **tables}


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        (str(CASES / "mean-field-event-order.toml"), [5, 21]),
        (  # a condition that holds only between two simultaneous events
            events(
                {"when": "A > 0", "set": {"B": "B + 1"}},
                {"at": 1, "set": {"A": 1}},
                {"at": 1, "set": {"A": 0}},
            ),
            [0, 1],
        ),
        (  # a pending event fires though its condition has turned false
            events(
                {"at": 1, "set": {"A": 1}},
                {"at": 1, "set": {"A": 0}},
                {"when": "A > 0", "set": {"B": "A + 7"}},
            ),
            [0, 7],
        ),
        (  # b follows a until it is set
            events(
                {"at": 0.5, "set": {"a": 2}},
                {"at": 0.6, "set": {"A": "b", "b": 3}},
                {"at": 0.7, "set": {"a": 4}},
                {"at": 0.8, "set": {"B": "b"}},
                parameters={"a": 1, "b": "10 * a"},
            ),
            [20, 3],
        ),
        (  # a hold's count follows a parameter, and its sites do not
            events(
                {"at": 1, "set": {"L": 1}},
                species={"A": {"hold": [{"where": "ix < L", "count": "7 * L"}]}},
                parameters={"L": 2},
                lattice={"shape": [3]},
            ),
            [7, 7, 0],
        ),
    ],
)
def test_events_alone_do_the_same_in_both(study, expected):
    assert ts.mean_field(study).counts.values.ravel().tolist() == expected
    assert simulate(study, 1, "rejection").counts.ravel().tolist() == expected


def with_k(*items, **tables):
    return events({"at": 1, "set": {"k": "k - 2"}}, *items, parameters={"k": 1}, **tables)


@pytest.mark.parametrize(
    "study",
    [
        {
            "sbml": str(CASES / "placeholder-mean-field.xml"),
            "sbml_units": "counts",
            "run": {"times": [30]},
        },
        with_k(reactions=[{"equation": "A ->", "rate": "k"}]),
        with_k(reactions=[{"equation": "-> A", "rate": "min(k, 0) + B"}]),
        with_k(reactions=[{"equation": "-> A", "propensity": "B / (k + 1)"}]),
        with_k({"at": 1.5, "set": {"A": "k"}}),
        with_k({"at": 1.5, "set": {"k": "sqrt(k)"}}),
        with_k(species={"A": {"diffusion": "k + 2 * (ix < 2)"}}, lattice={"shape": [3]}),
        with_k(species={"A": {"hold": [{"where": "ix", "count": "k"}]}}, lattice={"shape": [3]}),
        events({"when": "A < 1", "set": {"A": 1}}, {"when": "A > 0", "set": {"A": 0}}),
    ],
)
def test_what_a_run_refuses_gets_the_same_words(study):
    with pytest.raises(ts.StudyError) as refusal:
        ts.mean_field(study)
    assert str(refusal.value) == failure(study, "rejection")


def test_a_suspect_is_refused_when_it_runs_out():
    reaction = {"equation": "A -> B", "propensity": 4, "suspects": ["A"]}
    study = events(species={"A": 5, "B": 0}, reactions=[reaction])
    with pytest.raises(ts.StudyError, match=re.escape("run out of A at time 1.25")):
        ts.mean_field(study)


def test_a_rate_that_is_negative_only_between_records_is_refused():
    study = events(reactions=[{"equation": "-> A", "rate": "1 - 2 * (1 < time < 1.001)"}])
    with pytest.raises(ts.StudyError, match=re.escape("negative (-1) at time 1,")):
        ts.mean_field(study)
