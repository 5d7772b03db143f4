"""Networks as other programs save them, and nodes that a condition names."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import thetasweep as ts

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

FLOWS = "ori,dest,amount\nnorth,south,70\nsouth,north,15\n"


def weights(graph):
    edges = zip(graph.edges["from"], graph.edges["to"], graph.edges["weight"], strict=True)
    found = {(first, second): weight for first, second, weight in edges}
    return found if graph.directed else found | {pair[::-1]: w for pair, w in found.items()}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="edges.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return save


@pytest.mark.parametrize("seed", range(8))
def test_every_form_of_a_random_network_gives_its_weights(tmp_path, saved, seed):
    random, directed = np.random.default_rng(seed), bool(seed % 2)
    names = (
        [str(n) for n in range(6)] if seed % 4 < 2 else ["Zürich", "a, b", "NA", "x y", "é", "q"]
    )
    source = nx.gnm_random_graph(6, 9, seed, directed)
    source = nx.relabel_nodes(source, dict(enumerate(names)))
    for _, _, data in source.edges(data=True):
        data["flow"] = int(random.integers(1, 400)) / 4
    square = nx.to_pandas_adjacency(source, weight="flow")
    expected = {pair: weight for pair, weight in square.stack().items() if weight}
    square += np.diag(random.integers(0, 9, 6))  # those who stay
    table = nx.to_pandas_edgelist(source, "a", "b")
    gephi = table.set_axis(["Source", "Target", "Weight"], axis=1)
    gephi = gephi.assign(Type="Directed" if directed else "Undirected", Id=range(9), Label="")
    nx.write_graphml(source, tmp_path / "g.GraphML")
    nx.write_gexf(source, tmp_path / "g.gexf")
    shuffled = square.sample(frac=1, random_state=seed)
    with_commas = shuffled.replace(0, np.nan).to_csv(sep=";", decimal=",", index_label="from/to")
    for edges in (
        {"matrix": square},
        {"matrix": square.reset_index(drop=True)},
        {"matrix": shuffled.reset_index()},
        {"matrix": saved(square.to_csv(), "pandas.csv")},
        {"matrix": saved(f"Trips a day\n\n{with_commas}", "excel.csv")},
        {"matrix": saved(square.to_csv(sep=" ", index_label=False, quoting=2), "r.txt")},
        saved(gephi.to_csv(index=False)),
        {"table": source, "weight": "flow"},
        {"table": tmp_path / "g.GraphML", "weight": "flow"},
        {"table": tmp_path / "g.gexf", "weight": "Flow"},
    ):
        graph = ts.Graph(edges=edges)
        assert (weights(graph), graph.directed) == (expected, directed), edges
    own = {"table": saved(table.to_csv()), "from": "a", "to": "b", "weight": "flow"}
    assert weights(ts.Graph(edges=own, directed=directed)) == expected
    nodes = {"table": pd.DataFrame({"town": names}), "name": "town"}
    assert weights(ts.Graph(nodes, {"matrix": square.values})) == expected


def test_gephi_may_mix_directions_and_a_matrix_may_be_a_half(saved):
    mixed = saved("Source,Target,Type\na,b,Directed\nb,c,Undirected\n")
    assert weights(ts.Graph(edges=mixed)) == {("a", "b"): 1, ("b", "c"): 1, ("c", "b"): 1}
    assert not ts.Graph(edges=saved("from,to,type\na,b,road\n")).directed
    half = {"matrix": saved(",a,b,c\na,NA,1,2\nb,,-,3\nc,,,\n")}
    assert weights(ts.Graph(edges=half, directed=False))["c", "b"] == 3
    with pytest.raises(ts.StudyError, match=r"half of the matrix is empty.*directed = false"):
        ts.Graph(edges=half)
    part = {"matrix": saved(",b,c\na,1,2\n")}
    assert weights(ts.Graph(["a", "b", "c"], part)) == {("a", "b"): 1, ("a", "c"): 2}


def test_graphml_has_defaults_columns_and_names_that_are_not_ids(saved):
    text = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
        <key id="n" for="node" attr.name="name" attr.type="string"/>
        <key id="p" for="node" attr.name="people" attr.type="int"><default>5</default></key>
        <key id="w" for="edge" attr.name="weight" attr.type="double"><default>2</default></key>
        <graph edgedefault="directed">
        <node id="n0"><data key="n">Ayr</data><data key="p">9</data></node>
        <node id="n1"><data key="n">Bath</data></node>
        <edge source="n0" target="n1"/><edge source="n0" target="n1"><data key="w">1</data></edge>
        </graph></graphml>"""
    graph = ts.Graph(edges=saved(text, "towns.graphml"))
    assert weights(graph) == {("Ayr", "Bath"): 3} and graph.columns["people"].tolist() == [9, 5]
    with pytest.raises(ts.StudyError, match=r"towns\.graphml: cannot read the network"):
        ts.Graph(edges=saved(text[:-20], "towns.graphml"))


def test_no_number_of_a_networkx_graph_is_dropped_or_mistaken():
    assert weights(ts.Graph(edges=nx.DiGraph([(0, 1, {"Weight": 4})]))) == {("0", "1"): 4}
    flows = nx.MultiDiGraph([(0, 1, {"flow": 4}), (0, 1, {"flow": 2})])
    assert weights(ts.Graph(edges={"table": flows, "weight": "flow"})) == {("0", "1"): 6}
    assert weights(ts.Graph(edges={"table": flows, "weight": 1})) == {("0", "1"): 2}
    for edges, message in (
        (flows, 'weight = "flow"'),
        (list(flows.edges(data=True)), 'weight = "flow"'),
        (list(flows.edges), "a multigraph's keys"),
        (flows.edges, "graph itself"),
    ):
        with pytest.raises(ts.StudyError, match=message):
            ts.load({"graph": {"edges": edges}, "species": {"A": 1}, "run": {"times": 1}})


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (FLOWS, {}, r"found ori, dest, amount\. Name yours"),
        (FLOWS, {"from": "ori", "to": "dset"}, "did you mean 'dest'"),
        (FLOWS, {"from": "ori", "to": "dest"}, 'weight = "amount"'),
        (FLOWS, {"form": "ori"}, "did you mean 'from'"),
        (",a,b\na,0,1\nb,2,0\n", {}, "for a matrix write"),
        ("from,to,weight\na,b,1\na,Total,1\nb,a,1\n", {}, "line 3, 'Total', seems to sum up"),
        ("Source,Target,Type\na,b,Directed\n", {"directed": False}, "marked as directed, but"),
        ("Source,Target,Type\na,b,Undirected\n", {"directed": True}, "marked as undirected"),
        (",a,b\na,0,1\nb,2,0\n", {"matrix": 1, "directed": False}, "set directed = true"),
        (",a,New.York\na,0,1\nNew York,2,0\n", {"matrix": 1}, "not both a row and a column"),
        (",a,b\na,0,NA\nb,2,0\n", {"matrix": 1}, "line 2, column 'b'"),
        (",a,b\na,0,-1\nb,2,0\n", {"matrix": 1}, "line 2: the edge from 'a' to 'b'"),
        (",a,b\na,0,1\na,2,0\n", {"matrix": 1}, "two rows are called 'a'"),
        (",a,b,Σ\na,1,1,2\nb,2,0,2\nΣ,3,1,4\n", {"matrix": 1}, "line 4 and the last column"),
        ("0,1,0\n1,0,1\n0,1,0\n", {"matrix": 1}, "needs the nodes' names"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_a_doubtful_network_is_refused_with_the_key_that_settles_it(saved, text, keys, message):
    keys = dict(keys)
    directed = keys.pop("directed", None)
    with pytest.raises(ts.StudyError, match=message):
        edges = {"matrix": saved(text)} if "matrix" in keys else {"table": saved(text), **keys}
        ts.Graph(edges=edges, directed=directed)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Уфа", "cp1251"), ("Αθήνα", "cp1253"), ("北京", "gbk")],
)
def test_another_script_in_its_own_encoding_is_refused(saved, name, encoding):
    with pytest.raises(ts.StudyError, match="save it as UTF-8"):
        ts.Graph(edges=saved(f"from,to\n{name},b\n", encoding=encoding))
    western = ts.Graph(edges=saved("from,to\nConceição,Ämmässuo\n", encoding="cp1252"))
    assert western.names == ("Conceição", "Ämmässuo")


def test_files_are_found_beside_the_study_and_overrides_name_their_columns(saved):
    saved(FLOWS)
    saved(",north,south\nnorth,0,70\nsouth,15,0\n", "od.csv")
    study = saved('graph.edges = "edges.csv"\nspecies.A = 1\nrun.times = 1\n', "flows.toml")
    named = ["graph.edges.from=ori", "graph.edges.to=dest", "graph.edges.weight=amount"]
    loaded = ts.load(study, [*named, "graph.directed=true"])
    matrix = saved(study.read_text().replace('"edges.csv"', '{ matrix = "od.csv" }'), "od.toml")
    assert loaded == ts.load(matrix) == ts.load(loaded.to_toml())


NAMED = {
    "graph": {"edges": [["Ayr", "St John's"], ["St John's", 'a "b"'], ['a "b"', 7]]},
    "parameters": {"k": 1},
    "regions": {"ends": "name == 'Ayr' or “7” == name"},
    "species": {"A": {"initial": '5 * (name != "St John\'s")'}, "B": {"region": "ends"}},
    "reactions": [{"equation": "A ->", "rate": "100 * k", "where": "name == 'a \"b\"'"}],
    "events": [{"at": 1, "where": 'name == "7"', "set": {"B": 3}}],
    "observables": {"home": 'sum(A * (name == "Ayr"))', "each": 'name == "Ayr"'},
    "sweep": {"k": [1, 2]},
    "run": {"times": [2], "stop": {"when": "A == 0", "where": 'name == "Ayr"'}, "seed": 1},
}


def test_a_condition_may_name_a_node():
    study = ts.load(NAMED)
    assert ts.load(study.to_toml()) == study == ts.load(study.to_dict())
    last = ts.run(study, workers=1).sel(k=2, time=2, realisation=0)
    assert last.counts.values.tolist() == [[5, 0, 0, 5], [0, 0, 0, 3]]
    assert (last.home, last.each.values.tolist()) == (5, [1, 0, 0, 0])
    assert last.ends.values.tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.ends": 'name == "Ayre"'}, "regions.ends: unknown node 'Ayre'; did you mean"),
        ({"regions.ends": "name == 7"}, "only be compared with text"),
        ({"regions.ends": 'name < "Ayr"'}, "text can only name a node"),
        ({"regions.ends": 'name == "Ayr" * 2'}, "put brackets round"),
        ({"parameters.j": 'name == "Ayr"'}, "one value for the whole graph"),
        ({"graph": None, "lattice.shape": 4}, r"needs a \[graph\]"),
    ],
)
def test_a_wrong_test_of_a_name_is_refused(changes, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(NAMED, changes)
