import pytest

import thetasweep as ts

SHORT = """
[parameters]
b = 2
[species]
S = 99
I = 1
"c.R" = 0
[reactions]
"S + I -> 2 I" = "b / 100"
"I <-> c.R" = [1, 0.5]
"-> S" = { propensity = "c.R", name = "birth" }
[run]
times = [1]
"""
REACTIONS = (
    ts.Reaction({"S": 1, "I": 1}, {"I": 2}, rate="b / 100"),
    ts.Reaction({"I": 1}, {"c.R": 1}, rate=1),
    ts.Reaction({"c.R": 1}, {"I": 1}, rate=0.5),
    ts.Reaction({}, {"S": 1}, propensity="c.R", name="birth"),
)


def test_the_short_forms_mean_the_long_one():
    species = [ts.Species("S", 99), ts.Species("I", 1), ts.Species("c.R", 0)]
    long = ts.Model(species, REACTIONS, {"b": 2})
    birth = {"propensity": "c.R", "name": "birth"}
    short = {"S + I -> 2 I": "b / 100", "I <-> c.R": [1, 0.5], "-> S": birth}
    counts = {"S": 99, "I": {"initial": 1}, "c.R": 0}
    mixed = [REACTIONS[0], {"I <-> c.R": [1, 0.5]}, {"equation": "-> S", **birth}]
    assert ts.Model(counts, short, {"b": 2}) == long
    assert ts.Model(counts, mixed, {"b": 2}) == long
    assert ts.load(SHORT).model == long


def test_one_table_of_a_reactions_own_keys_is_still_one_reaction():
    document = {"species": {"A": 1}, "reactions": {"equation": "A ->", "rate": 1}}
    study = ts.load(document, ["run.times=[1]", "reactions.rate=3"])
    assert study.model.reactions == (ts.Reaction("A ->", rate=3),)
    assert ts.Model("A", {"reactants": {"A": 1}, "rate": 3}).reactions == study.model.reactions


@pytest.mark.parametrize(
    ("override", "index", "expected"),
    [
        ("reactions.S + I -> 2 I=3", 0, ts.Reaction("S + I -> 2 I", rate=3)),
        ('reactions."I+S → I+I".rate=3', 0, ts.Reaction("S + I -> 2 I", rate=3)),
        ("reactions.0.propensity=S", 0, ts.Reaction("S + I -> 2 I", propensity="S")),
        ("reactions.I <-> c.R=[1, 7]", 2, ts.Reaction("c.R -> I", rate=7)),
        ("reactions.I <-> c.R.net=false", 2, ts.Reaction("c.R -> I", rate=0.5, net=False)),
        ("reactions.I <-> c.R={net=false}", 2, ts.Reaction("c.R -> I", rate=0.5, net=False)),
        ("reactions.birth.rate=4", 3, ts.Reaction("-> S", rate=4, name="birth")),
        ("reactions.-> S={rate=4}", 3, ts.Reaction("-> S", rate=4, name="birth")),
        ("reactions.I <-> c.R=", 1, REACTIONS[3]),
        ("reactions={'S -> I' = 2}", 0, ts.Reaction("S -> I", rate=2)),
    ],
)
def test_an_override_finds_a_reaction_by_its_equation_number_or_name(override, index, expected):
    assert ts.load(SHORT, [override]).model.reactions[index] == expected


def test_an_equation_finds_a_reaction_of_a_study_made_in_python():
    study = ts.Study(ts.Model({"A": 1}, {"A ->": 1, "-> A": 2}), {"times": [1]})
    changed = ts.load(study, {"reactions.-> A": 5}).model.reactions
    assert changed == (ts.Reaction("A ->", rate=1), ts.Reaction("-> A", rate=5))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["reactions.I -> c.R=3"], "no reaction with this equation; did you mean 'I <-> c.R'"),
        (["reactions.-> S=3"], "has a propensity"),
        (["reactions=[{'S ->'=1}, {'S->'=2}]", "reactions.S ->=3"], r"\[0, 1\] have this equation"),
        (["reactions={'S - I' = 1}"], "reactions: cannot read the equation 'S - I'"),
        (["reactions={'S -> I' = 1, net = false}"], "cannot read the equation 'net'"),
        (["reactions={'S -> I' = {rat = 1}}"], "did you mean 'rate'"),
        (["reactions={'S -> I' = {equation = 'S ->'}}"], "leave out `equation`"),
        (["reactions={'S <-> I' = 1}"], r"give \[forward, back\]"),
    ],
)
def test_a_mistake_is_named(overrides, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(SHORT, overrides)
