"""A graph means the same however it is given, and bad input is refused with its row."""

import json
import pickle
import re
import unicodedata
import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from thetasweep.models import limits
from thetasweep.models.errors import StudyError, StudyWarning
from thetasweep.models.space.graph import Graph, to_graph

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

NODES = {"name": ["Zürich", "007", "NA"], "people": [1200, 35, 0.5], "coastal": [1, 0, 0]}
EDGES = {"from": ["Zürich", "NA"], "to": ["007", "007"], "weight": [0.25, 2]}
NODES_CSV = "name,people,coastal\nZürich,1200,1\n007,35,0\nNA,0.5,0\n"
EDGES_CSV = "from,to,weight\nZürich,007,0.25\nNA,007,2\n"


def matrix(graph):
    """The weight from each row's node to each column's."""
    dense, (first, second) = np.zeros((graph.size, graph.size)), graph.links.ends
    dense[first, second], dense[second, first] = graph.links.weights
    return dense


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def test_files_columns_rows_and_frames_give_one_graph(saved):
    graph = Graph(NODES, EDGES)
    assert graph.names == ("Zürich", "007", "NA")
    assert graph.columns["people"].tolist() == [1200, 35, 0.5]
    assert matrix(graph).tolist() == [[0, 0.25, 0], [0.25, 0, 2], [0, 2, 0]]
    assert matrix(replace(graph, directed=True)).tolist() == [[0, 0.25, 0], [0, 0, 0], [0, 2, 0]]
    same = [
        Graph(saved(NODES_CSV, "nodes.csv"), str(saved(EDGES_CSV))),
        Graph(pd.DataFrame(NODES), pd.DataFrame(EDGES)[::-1]),
        Graph(pd.DataFrame(NODES).set_index("name"), pd.DataFrame(EDGES).set_index(["from", "to"])),
        Graph(NODES, [("NA", "007", 2), ("Zürich", 7, 0.25), ("Zürich", "NA", 0)]),
    ]
    assert {graph, *same} == {graph}
    assert graph != replace(graph, directed=True) and graph != replace(graph, nodes=NODES["name"])
    with pytest.raises(ValueError, match="read-only"):
        graph.columns["people"][0] = 1


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Name;people;coastal;\r\nZürich;1200;1;\r\n007;35;0;\r\nNA;0,5;0;\r\n;;;\r\n", "cp1252"),
        ("sep=,\nTowns, by name\n\n" + NODES_CSV.replace("coastal\n", "coastal\n,(k),\n"), "utf-8"),
        (NODES_CSV.replace(",", "\t"), "utf-16"),
        (unicodedata.normalize("NFD", NODES_CSV).replace(",", " , "), "utf-8-sig"),
        (
            "# name,size\n" + NODES_CSV.replace("007", "# old,1,1\nname,people,coastal\n007"),
            "utf-8",
        ),
        (
            '"","name","people","coastal"\n"1","Zürich",1200,TRUE\n'
            '"2","007",35,FALSE\n"3","NA",0.5,FALSE',
            "utf-8",
        ),
        (
            '"name" "people" "coastal"\n"1" "Zürich" 1200 1\n"2" "007" 35 0\n"3" "NA" 0.5 0\n',
            "utf-8",
        ),
        ('Id,notes,people,coastal\nZürich,"a,\nb",1200,1\n007,,35,0\nNA,#N/A,0.5,0\n', "utf-8"),
    ],
)
def test_nodes_as_spreadsheets_and_r_save_them(saved, text, encoding):
    assert Graph(saved(text, encoding=encoding), EDGES) == Graph(NODES, EDGES)


def test_no_edge_vanishes_in_silence_for_starting_with_a_hash(saved):
    with pytest.warns(StudyWarning, match="read as a row"):
        assert Graph(edges=saved("from,to\n1,a\n#b,a\nc,a\n")).names == ("1", "a", "#b", "c")
    with pytest.warns(StudyWarning, match=r"left out.*line 3"):
        assert Graph(edges=saved("from,to\n1,a\n#b,a\n")).names == ("1", "a")


def test_whole_numbers_match_however_a_program_rewrote_them(saved):
    edges = saved("source,target\n7,1e+05\n100000,3.0\n")
    path = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    assert matrix(Graph(["007", 100000, 3.0], edges)).tolist() == path
    assert Graph(edges=[("07", "7"), ("7.0", "1.10"), (7.0, "1.1")]).names == (
        ("07", "7", "1.10", "1.1")
    )
    with pytest.raises(StudyError, match="unknown node '7'; did you mean '07' or '007'"):
        Graph(["07", "007"], [(7, "07")])


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_networkx_graph_keeps_its_adjacency_matrix(kind):
    random, source = np.random.default_rng(1), kind()
    source.add_nodes_from(
        (n, {"size": n / 2, "kind": "a", "pos": (n, -n)}) for n in range(11, -1, -1)
    )
    for _ in range(70):
        ends = random.choice(12, 2, replace=False).tolist()
        source.add_edge(*ends, **({"weight": random.random()} if random.random() < 0.8 else {}))
    graph = to_graph(source)
    np.testing.assert_allclose(matrix(graph), nx.to_numpy_array(source), rtol=1e-14)
    assert graph.names == tuple(map(str, source)) and set(graph.columns) == {"size", "x", "y"}
    assert graph.columns["y"].tolist() == [-n for n in source]
    assert to_graph(nx.grid_2d_graph(2, 2)).names[1] == "(0, 1)"


@pytest.mark.parametrize("size", [5, 700])
@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_survives_json_pickling_and_a_shuffled_file(saved, size, directed):
    source = nx.gnm_random_graph(size, 2 * size, seed=2, directed=directed)
    edges = nx.to_pandas_edgelist(source).assign(weight=np.arange(1, 2 * size + 1) / 4)
    graph = Graph({"name": range(size), "k": np.arange(size) / 7}, edges, directed)
    text = json.dumps(graph.to_plain())
    file = saved(edges.sample(frac=1, random_state=0).to_csv())
    for copy in (
        to_graph(json.loads(text)),
        pickle.loads(pickle.dumps(graph)),
        replace(graph, edges=file),
    ):
        assert copy == graph and hash(copy) == hash(graph) and json.dumps(copy.to_plain()) == text
        assert np.array_equal(matrix(copy), matrix(graph))
    if size > 200:
        assert len(text) < 55 * size
        with pytest.raises(StudyError, match="belong to other nodes"):
            to_graph(graph.to_plain() | {"nodes": graph.names[::-1]})


def test_an_undirected_edge_that_is_listed_both_ways_counts_once():
    once = matrix(Graph(edges=[("a", "b", 2)]))
    assert np.array_equal(matrix(Graph(edges=[("a", "b", 2), ("b", "a", 2)])), once)
    with pytest.warns(StudyWarning, match="also listed the other way, and counts once"):
        assert matrix(Graph(edges=[("a", "b", 2), ("b", "a", 2), ("b", "c")]))[0, 1] == 2
    with pytest.raises(StudyError, match=r"\(row 2\) it has 3; list it once, or set directed"):
        Graph(edges=[("a", "b", 2), ("b", "a", 3)])


def test_repeats_add_and_loops_go_with_a_warning():
    with pytest.warns(StudyWarning, match=r"'a' to 'b' \(row 3\) is listed more than once"):
        assert matrix(Graph(edges=[("a", "b", 2), ("b", "c"), ("a", "b", 0.5)]))[1, 0] == 2.5
    with pytest.warns(StudyWarning, match="not its own neighbour"):
        assert matrix(Graph(edges=[("a", "a"), ("a", "b")])).tolist() == [[0, 1], [1, 0]]


def test_columns_that_cannot_be_read_are_left_out_with_a_reason(saved):
    with warnings.catch_warnings(record=True, action="always") as caught:
        graph = Graph(saved("name,county,area (km2),height,k\na,N,1,5,1\nb,S,2,NA,2\n"), [])
    assert list(graph.columns) == ["k"] and len(caught) == 2
    assert list(graph.left_out) == ["county", "area (km2)", "height"]
    assert "line 3, column 'height': 'NA'" in graph.left_out["height"]


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (
            NODES,
            EDGES_CSV + "\n# note\nZurich,NA,1",
            "line 6: unknown node 'Zurich'; did you mean 'Zürich'",
        ),
        (
            NODES,
            EDGES_CSV + "NA,Zürich,-1",
            "line 4: the edge from 'NA' to 'Zürich' has the weight -1",
        ),
        (
            NODES,
            [("NA", "007", np.inf)],
            "edges: row 1: the edge from 'NA' to '007' has the weight inf",
        ),
        (NODES, [("NA", "007", np.nan)], "row 1, column 'weight': the value is missing"),
        (NODES, EDGES_CSV + "NA,,1", "line 4, column 'to': the name is missing"),
        (NODES, EDGES_CSV + "NA,Zürich,0,5", "line 4 has 4 values"),
        (NODES, EDGES_CSV + '"NA,Zürich,1\n007,NA,2\n', "line 4 opens a quote"),
        (NODES, "from;to;weight\nNA;007;1.200\n", "may mark decimals or thousands"),
        (None, "from to\n1 2 5\n2 3 5\n", "line 2 has 3 values"),
        (NODES, "a,b\nNA,007\n", "expected a header with the columns 'from' and 'to'"),
        (NODES, {"from": ["NA"], "to": []}, "the column 'to' has 0 values, but 'from' has 1"),
        (NODES_CSV + " 007,1,1", EDGES, "line 5: the name '007' is already on line 3"),
        (
            pd.DataFrame({"name": ["a", None]}),
            [],
            "nodes: row 2, column 'name': the name is missing",
        ),
        (["a" * 201], [], "the limit is 200"),
        ([], [], "there are no nodes"),
        (NODES, None, "the key 'edges' is missing"),
        (range(limits.NODES + 1), [], "nodes, and the limit is 2,097,152"),
    ],
    ids=lambda value: value[-30:] if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_place(saved, nodes, edges, message):
    nodes = saved(nodes, "nodes.csv") if isinstance(nodes, str) else nodes
    with pytest.raises(StudyError, match=re.escape(message)):
        Graph(nodes, saved(edges) if isinstance(edges, str) else edges)


def test_a_long_file_keeps_its_line_numbers_and_is_refused_unread_past_the_limit(saved):
    rows = "".join(f"town {n},town {n + 1}\n" for n in range(6000))
    names = [f"town {n}" for n in range(6001)]
    with pytest.raises(StudyError, match=r"line 6003: .* 'twon 5990'; did you mean 'town 5990'"):
        Graph(names, saved(f"from,to\n\n{rows}town 1,twon 5990\n"))
    with pytest.raises(StudyError, match="lines, and the limit is 8,388,608"):
        Graph(edges=saved("no header\n" + "a\n" * (limits.EDGES + 2000)))
