"""A study with regions or a graph, in each of its forms."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from PIL import Image
from support.sbml_files import document as sbml
from support.sbml_files import reaction
from support.spatial_studies import TOWNS, on_line, on_towns, study_of

import thetasweep as ts

CELL = """
[parameters]
p = 0.2
[lattice]
shape = [12, 14]
mask = "cell"
[regions]
cell = { image = "labels.png" }
nucleus = { image = "labels.png", label = 2 }
cytosol = "cell and not nucleus"
spot = "spot.npy"
membrane = { surface = "cell" }
[species]
P = { region = "cell", total = 100, diffusion = 2.5, drift = [0, "spot.npy"] }
M = { region = "membrane", diffusion = 0.01 }
E = { hop = "max(1 - to(E), 0) * (1 + dx)" }
[[reactions]]
equation = "P <-> M"
where = "membrane"
rate = ["area(membrane) / h^2", 1]
[[transport]]
species = "P"
between = ["nucleus", "cytosol"]
permeability = [0.05, "p"]
[run]
times = [0, 1]
"""
NETWORK = """
[graph]
nodes = "towns.csv"
edges = "roads.csv"
[regions]
big = "people > 15"
[species]
S = { initial = "people", diffusion = 1 }
I = { region = "big" }
[reactions]
"S -> I" = { propensity = "S * neighbours(I)", where = "big" }
[run]
times = [0, 1]
"""


def saved(text, folder):
    distance = np.hypot(*(np.indices((12, 14)) - 5.5))
    Image.fromarray((distance < 5).astype(np.uint8) + (distance < 2)).save(folder / "labels.png")
    np.save(folder / "spot.npy", distance < 1)
    (folder / "towns.csv").write_text("name,people\nAyr,30\nBath,20\nCork,10\n")
    (folder / "roads.csv").write_text("from,to,weight\nAyr,Bath,2\nBath,Cork,1\n")
    (folder / "study.toml").write_text(text)
    return ts.load(folder / "study.toml")


@pytest.mark.parametrize("text", [CELL, NETWORK], ids=["cell", "network"])
def test_a_study_stays_whole_without_its_files(text, tmp_path):
    study = saved(text, tmp_path)
    for file in tmp_path.iterdir():
        file.unlink()
    stored = json.dumps(study.to_dict())
    assert tmp_path.name not in stored
    copies = [
        ts.load(json.loads(stored)),
        ts.load(study.to_toml()),
        pickle.loads(pickle.dumps(study)),
    ]
    copies.append(dataclasses.replace(study, model=dataclasses.replace(study.model)))
    for copy in copies:
        assert copy == study
        assert hash(copy.model) == hash(study.model)
        assert json.dumps(copy.to_dict()) == stored


def test_a_study_without_them_stores_none_of_the_new_keys():
    stored = ts.load(study_of({"N": 1}, lattice={"shape": 3}, reactions={"N ->": 1})).to_dict()
    text = json.dumps(stored)
    assert not any(key in text for key in ("region", "graph", "transport", "drift", "hop", "where"))


def test_overrides_reach_every_new_key(tmp_path, monkeypatch):
    study = saved(CELL, tmp_path)
    changes = [
        "transport.0.permeability=3",
        "regions.nucleus={image='labels.png',label=[2]}",
        "regions.spot=x < 3",
        "species.P.hop=2",
        "species.E.diffusion=1",
        "reactions.P <-> M.where=membrane and spot",
    ]
    monkeypatch.chdir(tmp_path)
    model = ts.load(study, changes).model
    assert model.transport == (ts.Transport("P", ["nucleus", "cytosol"], [3, 3]),)
    assert model.regions["nucleus"] == study.model.regions["nucleus"]
    assert model.species[0] == ts.Species("P", total=100, region="cell", hop=2)
    assert model.species[2] == ts.Species("E", diffusion=1)
    assert {str(r.where) for r in model.reactions} == {"membrane and spot"}
    assert ts.load(saved(NETWORK, tmp_path), ["graph.directed=true"]).model.graph.directed


def test_the_dataclasses_say_the_same_as_the_tables():
    model = ts.Model(
        [ts.Species("N", initial="people", diffusion=1)],
        graph=ts.Graph(**TOWNS),
        regions={"a": "x"},
    )
    document = on_towns({"N": {"initial": "people", "diffusion": 1}}, regions={"a": "x"})
    assert model == ts.load(document).model
    assert (model.shape, model.space_dims, model.lattice) == ((4,), ("node",), None)


def test_displays_are_short_and_name_the_space(tmp_path):
    cell, network = saved(CELL, tmp_path), saved(NETWORK, tmp_path)
    assert "12 × 14 sites, 5 regions (cell, nucleus, cytosol, ..., membrane)" in repr(cell)
    assert "3 nodes, 1 region (big)" in repr(network)
    for word in ("Transport", "surface: cell", "label: 2", "cell and not nucleus"):
        assert word in cell._repr_html_()
    assert "3 nodes, 2 edges" in network._repr_html_()


def imported(space):
    text = sbml({"A": 40, "B": 0}, [reaction("A -> B", "k * A", id="decay", local={"k": 1})])
    return space({}, sbml=text)


def test_an_sbml_model_is_divided_among_the_nodes_of_a_graph():
    counts = ts.mean_field(imported(on_towns)).counts.sel(species="A", time=1)
    assert counts.values == pytest.approx([10 / np.e] * 4)


def test_an_sbml_model_goes_into_regions():
    document = imported(on_line) | {"lattice": {"shape": [8], "mask": "left or ix == 4"}}
    document["species"] = {"B": {"region": "left"}}
    with pytest.raises(ts.StudyError, match="would make B outside its region"):
        ts.load(document)
    counts = ts.mean_field(ts.load(document, ["reactions.decay.where=left"])).counts
    assert counts.values[-1, 0] == pytest.approx([8 / np.e] * 4 + [8, 0, 0, 0])
