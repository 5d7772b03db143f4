import numpy as np
import pytest
from support.sbml_files import document, event, reaction, species, value

from thetasweep.models.errors import StudyError
from thetasweep.models.sbml.translation.triggers import NEVER
from thetasweep.models.space.lattice import Lattice

never = NEVER.value


def with_events(*events, reactions=(), **options):
    options.setdefault("parameters", {"T": 5, "k": 1})
    return document({"A": 1, "B": 2, "C": 0}, reactions, events=events, **options)


def path(dataset, name):
    return dataset.counts.sel(species=name, realisation=0).values.tolist()


@pytest.mark.parametrize(
    "trigger, initial, moment",
    [
        ("time >= T", True, 5),
        ("T < time", True, 5),
        ("time == T", True, 5),
        ("!(time < T)", True, 5),
        ("(time - T) / 60 > 2", True, 125),
        ("T - 2 * time <= 1", True, 2),
        ("time > 1 && time >= T && time < 9", True, 5),
        ("time >= T && time < T", False, never),
        ("time >= T && k == 0", False, never),
        ("time >= 0", False, 0),
        ("time >= 0", True, never),
        ("time > 0", True, 0),
        ("time > -1", True, never),
        ("time > -1", False, 0),
        ("time < T", False, 0),
        ("time < T", True, never),
    ],
)
def test_a_trigger_on_the_clock_becomes_a_moment(read, trigger, initial, moment):
    model = read(with_events(event(trigger, {"A": 9}, initial=initial)))
    (only,) = model.events
    assert value(model, only.at) == moment


def test_the_moment_follows_a_swept_parameter(read):
    model = read(with_events(event("time >= T", {"A": 9}, initial=True)))
    assert [value(model, model.events[0].at, T=t) for t in (3, 0)] == [3, never]


@pytest.mark.parametrize(
    "events, options, message",
    [
        (
            [
                event("A > 1", {"C": 1}, priority="1", delay="1"),
                event("B > 1", {"C": 2}, priority="2", id="f"),
            ],
            {},
            "priority is not supported on an event with a delay",
        ),
        (
            [event("A > 1", {"C": 1}, delay="1", persistent=False)],
            {"lattice": Lattice((3,))},
            "must be persistent",
        ),
        (
            [event("A > 1", {"C": 1}, priority="B"), event("A > 1", {"C": 2}, id="f")],
            {},
            "priority is supported only as a number",
        ),
        (
            [event("A > 1", {"C": n}, priority="1", id=name) for n, name in enumerate("ef")],
            {},
            "same priority",
        ),
        ([event("A > 1", {"k": 2})], {"lattice": Lattice((3,))}, "sets the parameter 'k'"),
        (
            [event("time > 1", {"A": "B"}, id="d"), event("time > 1", {"B": "A"})],
            {"lattice": Lattice((3,))},
            "may coincide with event 'd'",
        ),
    ],
    ids=range(6),
)
def test_an_event_that_cannot_be_kept_is_refused_by_id(read, events, options, message):
    with pytest.raises(StudyError, match=f"event 'e'.*{message}"):
        read(with_events(*events), **options)


def test_a_starting_value_does_not_follow_a_parameter_that_an_event_sets(simulate):
    text = with_events(
        event("time >= 1", {"k": 7}),
        event("time >= 2", {"A": "frozen", "B": "following", "C": "k"}, id="f"),
        parameters={"k": 1, "frozen": None, "following": None},
        assignments={"frozen": "10 * k"},
        rules={"following": "100 * k"},
    )
    dataset = simulate(text, [0, 2], sweep={"k": [2, 3]}).sel(realisation=0)
    assert dataset.counts.sel(time=2).values.tolist() == [[20, 700, 7], [30, 700, 7]]
    assert dataset.derived.sel(quantity="following", k=3).values.tolist() == [300, 700]


@pytest.mark.parametrize("initial, expected", [(False, 9), (True, 0)])
def test_initial_value_decides_whether_a_true_trigger_fires_at_0(simulate, initial, expected):
    text = with_events(event("A > 0", {"C": 9}, initial=initial))
    assert path(simulate(text, [0, 1]), "C") == [expected, expected]


def test_a_trigger_may_mix_the_clock_with_the_state(simulate):
    text = with_events(
        event("time >= 2", {"A": 5}, id="raise"),
        event("time >= 4", {"A": 0}, id="lower"),
        event("time >= 6", {"A": 5}, id="again"),
        event("(time >= 3 && A > 1) || (time > 0 && time < 1)", {"C": "C + 1"}, initial=True),
    )
    assert path(simulate(text, [0.5, 2.5, 3, 5, 7]), "C") == [1, 1, 2, 2, 3]


def test_a_trigger_that_stays_true_across_a_moment_does_not_fire_again(simulate):
    text = with_events(event("(time < 2 && A > 0) || (time >= 2 && B > 0)", {"C": "C + 1"}))
    assert path(simulate(text, [1, 3]), "C") == [1, 1]


def test_a_triggered_event_takes_its_values_before_the_next_one_fires(simulate):
    text = with_events(
        event("time >= 1", {"A": 5}),
        event("time >= 1", {"B": 7}, id="f"),
        event("A > 1", {"C": "B"}, id="g"),
    )
    assert path(simulate(text, [1]), "C") == [2]


@pytest.mark.parametrize("trigger", ["time >= 1", "C == 0"])
@pytest.mark.parametrize("early, expected", [(True, [2, 1]), (False, [2, 2])])
def test_simultaneous_events_take_their_values_when_the_file_says(
    simulate, trigger, early, expected
):
    text = with_events(event(trigger, {"A": "B"}), event(trigger, {"B": "A"}, id="f", early=early))
    dataset = simulate(text, [2])
    assert path(dataset, "A") + path(dataset, "B") == expected


@pytest.mark.parametrize("persistent, expected", [(True, 9), (False, 0)])
def test_only_a_persistent_event_survives_the_undoing_of_its_trigger(
    simulate, persistent, expected
):
    text = with_events(
        event("A == 1", {"A": 0}), event("A == 1", {"C": 9}, id="f", persistent=persistent)
    )
    assert path(simulate(text, [1]), "C") == [expected]


def test_the_higher_priority_goes_first(simulate):
    text = with_events(
        event("time >= 1", {"A": "A + 1"}, priority="1", early=False),
        event("time >= 1", {"A": "A * 10"}, priority="2", early=False, id="f"),
    )
    assert path(simulate(text, [1]), "A") == [11]


GROWS = event("time >= 2", {"cell": 2}, id="grows", priority="2")


@pytest.mark.parametrize(
    ("events", "rules", "copies"),
    [
        ([event("time >= 1", {"S": 100}, delay="2"), GROWS], {}, 200),
        ([event("time >= 1", {"S": "S + 100"}, delay="2"), GROWS], {}, 214),
        ([event("time >= 1", {"S": "S + 100"}, delay="2", early=False), GROWS], {}, 207),
        ([event("time >= 1", {"S": 100}, delay="2", persistent=False), GROWS], {}, 200),
        ([event("time >= 1 && time < 2", {"S": 100}, delay="2"), GROWS], {}, 200),
        ([event("time >= 2", {"S": 100}, priority="1"), GROWS], {}, 200),
        ([event("time >= 2", {"S": 100}, priority="3"), GROWS], {}, 100),
        ([event("time >= 1", {"S": 100}, delay="2")], {"cell": "1 + time"}, 400),
    ],
)
def test_a_concentration_is_set_in_the_volume_of_that_moment(simulate, events, rules, copies):
    """The copies are those that RoadRunner 2.11 gives."""
    text = document([species("S", concentration=7)], events=events, rules=rules)
    assert path(simulate(text, [10]), "S") == [copies]


def test_on_a_lattice_a_delayed_concentration_in_a_changing_volume_is_refused(read):
    events = [event("time >= 1", {"S": 100}, delay="2"), GROWS]
    with pytest.raises(StudyError, match="concentration of 'S', whose volume changes"):
        read(document([species("S", concentration=7)], events=events), lattice=Lattice([2]))


def test_amounts_are_kept_when_an_event_changes_the_volume(simulate):
    text = document(
        [species("A", concentration=6), species("B", concentration=0)],
        compartments={"cell": 2},
        events=[event("time >= 1", {"cell": 4}), event("time >= 2", {"B": "A + 1"}, id="f")],
    )
    dataset = simulate(text, [2])
    assert path(dataset, "A") + path(dataset, "B") == [12, 16]


def test_an_event_may_set_a_boundary_species_to_a_fraction(simulate):
    text = document(
        [species("S", 0, boundaryCondition=True), species("A", 0)],
        [reaction("S -> A", "40 * S")],
        events=[event("time >= 1", {"S": 0.25})],
    )
    dataset = simulate(text, [1, 2], 1000)
    made = dataset.counts.sel(species="A").mean("realisation").values
    assert made[0] == 0
    assert abs(made[1] - 10) < 4 * np.sqrt(10 / 1000)
    assert (dataset.derived.sel(quantity="S") == 0.25).all()


def test_events_in_a_divided_volume_read_and_set_its_totals(simulate):
    text = with_events(
        event("time >= 1", {"A": "A + 10"}), event("A > 10", {"C": 3}, id="f", initial=True)
    )
    dataset = simulate(text, [0, 1], 5, lattice={"shape": [9], "mask": "ix != 2"})
    totals = dataset.counts.sum("x")
    assert (totals.sel(time=0) == [1, 2, 0]).all()
    assert (totals.sel(time=1) == [11, 2, 3]).all()


@pytest.mark.parametrize("trigger", ["time >= T", "time > T", "T < time"])
@pytest.mark.parametrize("initial", [False, True])
def test_a_dose_repeats_when_it_sets_its_own_next_time(simulate, trigger, initial):
    text = with_events(event(trigger, {"C": "C + 10", "T": "T + 5"}, initial=initial))
    assert path(simulate(text, [4.9, 5, 9.9, 10, 26]), "C") == [0, 10, 10, 20, 50]


def test_a_trigger_may_be_any_function_of_the_clock(simulate):
    text = with_events(event("sin(time) > 0.5", {"C": "C + 1"}))
    first = np.pi / 6
    times = [first - 1e-12, first + 1e-12, first + 2 * np.pi - 1e-12, 20]
    assert path(simulate(text, times), "C") == [0, 1, 1, 4]


@pytest.mark.parametrize("persistent", [True, False])
@pytest.mark.parametrize("early, expected", [(True, 2), (False, 7)])
def test_a_delayed_event_takes_its_values_when_the_file_says(simulate, early, expected, persistent):
    text = with_events(
        event("time >= 1", {"B": 7}, id="f"),
        event("time >= 1", {"C": "B"}, delay="2 * k", early=early, persistent=persistent),
    )
    assert path(simulate(text, [2.9, 3]), "C") == [0, expected]


@pytest.mark.parametrize("persistent, expected", [(True, [0, 10, 30]), (False, [0, 0, 30])])
def test_a_delayed_event_may_be_pending_twice_or_be_called_off(simulate, persistent, expected):
    text = with_events(
        event("time >= 1", {"A": 5}, id="raise"),
        event("time >= 2", {"A": 0}, id="lower"),
        event("time >= 3", {"A": 5}, id="again"),
        event("A > 1", {"C": "10 * time"}, delay="T", persistent=persistent),
    )
    assert path(simulate(text, [5.9, 6, 8]), "C") == expected
