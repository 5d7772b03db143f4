"""What is refused in space, and what draws a warning."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from support.spatial_studies import TOWNS, in_ball, on_line, on_towns, study_of

import thetasweep as ts
from thetasweep.models import limits
from thetasweep.models.checks.confinement import is_curved_shell

N, K = {"N": 1}, {"k": 1}
LEFT = {"N": {"region": "left"}, "B": {"region": "right"}, "C": 1}
GATE = {"species": "N", "between": ["left", "right"], "permeability": 1}


def hopping(law, **tables):
    return on_line({"N": {"hop": law}}, **tables)


def making(equation, **keys):
    return on_line(LEFT, reactions=[{"equation": equation, **keys}], parameters={"k": 0})


def reading(rate, **tables):
    return on_line(N, reactions={"N ->": rate}, **tables)


def by(method):
    return {"times": [1], "method": method}


REFUSED = [
    (on_line(N, graph=TOWNS), r"\[lattice\] or a \[graph\], not both"),
    (study_of(N, regions={"a": 1}), r"\[regions\] needs a \[lattice\]"),
    (study_of({"N": {"region": 1}}), "`region` needs"),
    (study_of({"N": {"hop": 1}}), "`hop` needs"),
    (study_of({"N": {"drift": 1}}), "`drift` needs"),
    (study_of(N, reactions={"N ->": {"rate": 1, "where": 1}}), "`where` needs"),
    (study_of(N, reactions={"N ->": "neighbours(N)"}), r"neighbours\(...\) needs"),
    (on_line(N, regions={"a": "x > 99"}), "regions.a: .*empty"),
    (on_line(N, regions={"a": "b", "b": "a"}), "in terms of itself"),
    (on_line(N, regions={"a": "N > 0"}), "regions.a: cannot read the species"),
    (on_line(N, regions={"a": {"surface": "cel"}, "cell": "x < 2"}), "did you mean 'cell'"),
    (on_line(N, regions={"N": 1}), "regions.N: 'N' is already a name"),
    (on_line(N, regions={"h": 1}), "regions.h: 'h' is already a name"),
    (on_line(N, regions={"Counts": 1}), "regions.Counts: .* clashes"),
    (on_line(N, observables={"Left": "N"}), "clashes, ignoring case, with regions.left"),
    (on_towns(N, regions={"node": 1}), "regions.node: .* clashes"),
    (on_line(N, regions={"a": "x < k"}, parameters=K, sweep={"k": [1, 2]}), r"fixed.*\[sweep\]"),
    (on_line(N, regions={"a": "x < k"}, vary={"k": "uniform(1, 2)"}), r"fixed.*\[vary\]"),
    (
        on_line({"N": {"region": "x < k"}}, parameters=K, events=[{"at": 1, "set": K}]),
        "N.region: must be fixed.*an event",
    ),
    (on_line(N, parameters={"k": "left"}), "one value for the whole lattice"),
    (on_line({"N": {"region": "lef"}}), "did you mean 'left'"),
    (on_line({"N": {"region": "left and right"}}), "N.region: has no site"),
    (on_line(LEFT, lattice={"shape": [8], "mask": "left"}), "B.region: .* that is not a wall"),
    (
        on_line({"N": {"region": "left", "total": 5, "where": "right"}}),
        "no site in the region of N",
    ),
    (on_line({"N": {"region": "left", "hold": {"where": "x > 5", "count": 1}}}), "no site in the"),
    (making("-> N", rate=1), 'would make N outside its region, as at ix = 4; .*where = "left"'),
    (making("B -> N", rate=1), "would make N outside"),
    (making("C -> N", rate=1, where="x < 5"), "would make N outside"),
    (making("-> n N", rate=1, draw={"n": 2}), "would make N outside"),
    (making("-> N", rate="neighbours(N)"), "would make N outside"),
    (making("-> N", rate="left + k") | {"sweep": {"k": [0, 1]}}, "as at k = 1, ix = 4"),
    (making("-> N", rate="left + k") | {"events": [{"at": 1, "set": K}]}, "would make N outside"),
    (making("N + B ->", rate=1), "region of N and the region of B share no site"),
    (
        in_ball({"N": {"region": "medium"}}, reactions={"N ->": {"rate": 1, "where": "membrane"}}),
        "can never fire.*a surface lies in the outermost sites",
    ),
    (on_line(LEFT, events=[{"at": 1, "where": "right", "set": N}]), "no site in the region of N"),
    (
        in_ball(
            {"N": {"region": "membrane"}}, record={"wave_speed": {"species": "N", "behind": 1}}
        ),
        "wave_speed: N is on a surface",
    ),
    (making("N ->", rate=1, where="x > 99"), "where: selects no site"),
    (making("N ->", rate=1, where="N > 1"), "where: cannot read the species"),
    (reading("area(left)"), "'left' is not a surface"),
    (reading("area(2 * left)"), "needs the name of a surface"),
    (reading("to(N)"), "only `hop` may use it"),
    (reading("dx"), "unknown name 'dx'"),
    (reading("neighbours(neighbours(N))"), r"cannot hold neighbours\(...\)"),
    (reading("neighbours(time * N)"), "cannot read `time`"),
    (reading("neighbours(N)", run=by("tau")), '"tau" cannot follow neighbours'),
    (reading("near", observables={"near": "neighbours(N)"}, run=by("split")), '"split" cannot'),
    (
        on_line(N, observables={"near": "neighbours(N)"}, run={"times": 1, "stop": "near > 1"}),
        "run.stop.when: cannot read neighbours",
    ),
    (on_line({"N": "neighbours(1)"}), "initial: cannot read neighbours"),
    (on_line(N, events=[{"at": 1, "set": {"N": "neighbours(N)"}}]), "cannot read neighbours"),
    (on_line(N, events=[{"rate": "neighbours(1)", "set": N}]), "independent = true"),
    (on_line(N, run={"times": "to(1)"}), "must be fixed"),
    (hopping("to(N)", run=by("split")), "cannot follow a hop that reads 'N'"),
    (hopping("time", run=by("tau")), "cannot follow a hop that reads 'time'"),
    (hopping("to(dx)"), "cannot hold dx"),
    (hopping("sum(N)"), "cannot read a sum"),
    (hopping("dy"), "no y axis"),
    (hopping("dx"), "hop: must be finite and not negative, but is -1 at ix = 1"),
    (hopping("k - to(x)", parameters=K, sweep={"k": [9, 6]}), "is -1 at k = 6, ix = 6"),
    (hopping(1, parameters={"dx": 0.1}), "'dx' means a hop's step"),
    (on_line({"N": {"hop": 1, "diffusion": 1}}), "not both"),
    (on_line({"N": {"drift": [1, 0]}}), "one velocity for each axis"),
    (on_line({"N": {"drift": "1 / x"}}), "drift: must be finite"),
    (on_line({"N": {"drift": "time"}}), "cannot read `time`"),
    (in_ball({"N": {"region": "membrane", "drift": [1, 0]}}), "on a surface.*`drift`"),
    (in_ball({"N": {"region": "membrane", "hop": 1}}), "on a surface.*`hop`"),
    (
        in_ball({"N": {"region": "membrane"}}, transport=GATE | {"between": ["cell", "medium"]}),
        "on a surface",
    ),
    (
        in_ball(N, transport=GATE | {"between": ["membrane", "medium"]}),
        "'membrane' is on a surface",
    ),
    (
        on_line(N, transport=GATE, regions={"left": "x < 5", "right": "x > 3"}),
        "overlap, as at ix = 4",
    ),
    (on_line(N, transport=GATE, regions={"left": "x < 2", "right": "x > 3"}), "do not touch"),
    (on_line(LEFT, transport=GATE), "region of N does not reach both sides"),
    (on_line(N, transport=[GATE, GATE]), "transport.1: an earlier transport"),
    (on_line(N, transport=GATE | {"species": "M"}), "unknown species 'M'"),
    (on_line(N, transport=GATE | {"between": ["left", "rite"]}), "unknown region 'rite'"),
    (on_line(N, transport=GATE | {"between": "left"}), "name two regions"),
    (
        on_line(N, transport=GATE | {"permeability": [1, -1]}),
        "permeability: must be finite and not",
    ),
    (on_line(N, transport=GATE | {"permeability": [1, 2, 3]}), "give one value"),
    (on_towns(N, transport=GATE), "on a graph, give its edges weights"),
    (on_towns({"N": {"drift": 1}}), "on a graph, give directed edges weights"),
    (on_towns({"N": {"hop": "dx"}}), "a graph has no axes"),
    (on_towns({"N": "ix"}), "a graph has no axes"),
    (on_towns({"N": "peeple"}), "did you mean 'people'"),
    (on_towns({"N": "people - 15"}), "is -5 at node 'Cork'"),
    (on_towns({"N": [1, 2]}), r"the graph's is \(4,\)"),
    (on_towns({"people": 1}), "the column 'people' has a name that is taken"),
    (on_towns(N, regions={"a": "x < 2", "b": {"surface": "a"}}), "a graph has no surfaces"),
    (on_towns(N, record={"wave_speed": {"species": "N", "behind": 1}}), "no speed on a graph"),
    (on_towns(N, record={"path": True}), "only a well-mixed model"),
    (on_towns(N, reactions={"N ->": "sum(N)"}), "cannot read a sum"),
    (on_towns(N, parameters=K, events=[{"when": "N > 1", "set": K}]), "on a graph, only an event"),
]


@pytest.mark.parametrize(("document", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_what_has_no_meaning_is_refused_by_name(document, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(document)


@pytest.mark.parametrize(
    "document",
    [
        making("C -> N", rate=1, where="left"),
        making("N + C -> 2 N", rate=1),
        making("-> N", rate="2 * left * C"),
        making("-> N", propensity="3 * N^2 / (1 + N^2) + if(x < 2, C, 0)"),
        on_line({"N": {"region": "right", "initial": "x - 4", "diffusion": "sqrt(x - 4)"}}),
        on_line(
            N,
            parameters={"dx": 1, "to": 2, "area": 3, "node": 4},
            observables={"neighbours": "dx * to"},
        ),
        on_towns({"N": {"hop": "dx"}}, parameters={"dx": 1}),
        hopping("1 + dx * to(x) / 9", run=by("split")),
        on_line(N, observables={"near": "neighbours(N)"}, run=by("tau")),
    ],
)
def test_what_has_a_meaning_loads_without_a_word(document):
    assert warned(document) == []


@pytest.mark.parametrize("document", [on_towns, in_ball])
def test_listed_edges_count_against_the_limit_of_channels(document, monkeypatch):
    region = {"region": "membrane"} if document is in_ball else {}
    document = document({"N": {"diffusion": 1, **region}}, reactions={"N ->": 1})
    model = ts.load(document).model
    edges = model.links if model.graph else model.space.geometry.surface("membrane").edges
    channels = (model.inside().size + edges.ends.shape[1]) * 3
    monkeypatch.setattr(limits, "CHANNELS", channels)
    ts.load(document)
    monkeypatch.setattr(limits, "CHANNELS", channels - 1)
    with pytest.raises(ts.StudyError, match=r"\(sites \+ edges\)"):
        ts.load(document)


def warned(document):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.load(document)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("species", "sweep", "words"),
    [
        ({}, {"v": [0, 2, -6, 3]}, "is 6 at v = -6. .* spacing of 0.333 or less"),
        ({"diffusion": "1 / (1 + x)"}, {}, "is 8 at ix = 7. .* spacing of 0.25 or less"),
        ({"drift": "x", "region": "left"}, {}, "is 3 at ix = 3"),
    ],
)
def test_a_fast_drift_is_refused_with_the_spacing_that_suits_it_everywhere(species, sweep, words):
    species = {"N": {"diffusion": 1, "drift": "v"} | species}
    with pytest.raises(ts.StudyError, match=f"species.N.drift: v h / D {words}"):
        ts.load(on_line(species, parameters={"v": 1}, sweep=sweep))


@pytest.mark.parametrize(
    ("species", "lattice"),
    [
        ({"diffusion": 0.3, "drift": 3}, {"shape": [8], "spacing": 0.1}),
        ({"diffusion": "9 * (x > 3)", "drift": 9}, {"shape": [8]}),
        ({"diffusion": 1, "drift": "x"}, {"shape": [8], "mask": "x < 2"}),
        ({"diffusion": 1, "drift": [1, 9]}, {"shape": [8, 1]}),
    ],
)
def test_drift_may_be_fast_where_nothing_diffuses_with_it(species, lattice):
    assert warned(study_of({"N": species}, lattice=lattice)) == []


def test_a_drift_short_of_the_limit_runs_with_advice():
    (message,) = warned(on_line({"N": {"diffusion": 1, "drift": 2}}))
    assert "v h / D is 2" in message
    assert "spacing of 0.5 or less" in message


def test_a_membrane_in_pieces_draws_a_warning():
    document = in_ball({"M": {"region": "membrane", "diffusion": 1}})
    assert warned(document) == []
    (message,) = warned(document | {"lattice": {"shape": [12, 12], "mask": "abs(x - 5) > 1"}})
    assert "cut the surface 'membrane' into 2 pieces" in message
    document["regions"]["cell"] = "(abs(x - 5.5) - 3)^2 + (y - 5)^2 < 4"
    (message,) = warned(document)
    assert "'membrane' is in 2 pieces" in message


@pytest.mark.parametrize("way", ["region", "mask", "diffusion"])
def test_a_shell_that_is_no_surface_is_refused(way):
    shell = "4 < sqrt((x - 6)^2 + (y - 6)^2 + (z - 6)^2) <= 5"
    document = study_of({"M": {"diffusion": 1}, "F": 1}, lattice={"shape": [13] * 3})
    (document["lattice"] if way == "mask" else document["species"]["M"])[way] = shell
    with pytest.raises(ts.StudyError, match="diffusion of M is confined to a curved shell"):
        ts.load(document)


@pytest.mark.parametrize("axes", [2, 3])
def test_only_thin_curved_shells_are_taken_for_membranes(axes):
    place = np.indices([27] * axes) - 13
    distance, box = np.sqrt((place**2).sum(axis=0)), abs(place).max(axis=0)
    for radius in (4, 6.5, 10, 13):
        ball = distance <= radius
        assert is_curved_shell(ball & ~ndimage.binary_erosion(ball))
        assert is_curved_shell((ball & (distance > radius - 1))[13:])
        assert not is_curved_shell(ball)
        assert not is_curved_shell(ball & (distance > radius - 2))
    grid = (place % 3 == 0).any(axis=0)
    assert not any(map(is_curved_shell, (box == 5, place[0] == 0, grid, place[0] % 2 == 0)))
    noise = np.random.default_rng(1).random((9, *box.shape))
    for share, values in zip(np.arange(1, 10) / 10, noise, strict=True):
        for part in (values, values[:2], values[:4, :4], values[:8, :8]):
            assert not is_curved_shell(part < share), share
