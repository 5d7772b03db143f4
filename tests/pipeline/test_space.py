"""Datasets and stores of graphs, regions and surfaces."""

import json

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support.filled import filled
from support.runs import assert_same

import thetasweep as ts
from thetasweep.analysis import estimate
from thetasweep.cli.main import main

NODES = {
    "name": ["007", "NA", "<b>Zürich", "Lea, Upper"],
    "people": [9, 4, 0, 2],
    "n": [1, 2, 3, 4],
}
EDGES = [("007", "NA", 2), ("NA", "<b>Zürich", 1), ("Lea, Upper", "NA", 0.5)]
TOWNS = {
    "parameters": {"k": 1},
    "graph": {"nodes": NODES, "edges": EDGES, "directed": True},
    "regions": {"low": "people > 0"},
    "species": {"A": {"initial": "people", "diffusion": 1}, "B": {"region": "low"}},
    "reactions": [{"equation": "A -> B", "rate": "k", "where": "low"}],
    "run": {"times": [0, 1], "realisations": 6, "seed": 3},
    "sweep": {"k": [1, 2]},
    "record": {"counts": True, "moments": True, "first_passage": {"species": "B", "levels": [1]}},
}
DISC = np.hypot(*np.ogrid[-7:8, -7:8]) < 5.5


def cell(image):
    return {
        "lattice": {"shape": [15, 15], "spacing": 0.5},
        "regions": {"cell": {"image": image, "label": 1}, "skin": {"surface": "cell"}},
        "species": {"A": {"region": "cell", "total": 50, "diffusion": 1}, "B": {"region": "skin"}},
        "reactions": [{"equation": "A -> B", "rate": "area(skin)", "where": "skin"}],
        "run": {"times": [0, 1], "realisations": 4, "seed": 3},
    }


def per_head(counts):
    return (counts / counts.node_n).isel(time=-1).sum("species")


def test_nodes_columns_and_regions_label_a_dataset_under_free_names():
    ds = filled(TOWNS, counts=lambda ds: ds.people)
    assert ds.counts.dims[-1] == "node" and ds.node.values.tolist() == NODES["name"]
    assert ds.node_n.values.tolist() == NODES["n"] and "low" not in ds.coords
    assert ds.region_low.values.tolist() == [True, True, False, True]
    assert ds.in_region.values.tolist() == [[True] * 4, [True, True, False, True]]
    assert (estimate(ds.counts).n == 6).all()


def test_a_surface_has_its_true_length_as_a_coordinate(tmp_path):
    Image.fromarray(DISC.astype(np.uint8)).save(tmp_path / "cell.png")
    ds = filled(cell(tmp_path / "cell.png"), counts=lambda ds: ds.cell)
    assert np.array_equal(ds.cell, DISC) and np.array_equal(ds.skin, ds.skin_area > 0)
    assert float(ds.skin_area.sum()) == pytest.approx(2 * np.pi * 5.5 * 0.5, rel=0.03)
    assert ds.area_name.values.tolist() == ["", "skin_area"]


def test_a_graphs_store_grows_and_repairs_into_a_fresh_run(out, finely_cut, capsys):
    reduce = {"per_head": per_head}
    fresh = ts.run(TOWNS, reduce=reduce, workers=1)
    assert (fresh.counts.sum(["species", "node"]) == 15).all()
    xr.testing.assert_equal(fresh.per_head.variable, per_head(fresh.counts).variable)
    ts.run(ts.load(TOWNS, {"run.realisations": 2, "sweep.k": [2]}), out=out, reduce=reduce)
    assert_same(fresh, ts.run(TOWNS, out=out, reduce=reduce, workers=2))
    for name in ("node", "people", "in_region", "counts"):
        min((out / name).glob("c.*")).unlink()
    main(["status", str(out)])
    assert "node/c.0" in capsys.readouterr().out
    stored = ts.run(TOWNS, out=out, reduce=reduce)
    assert_same(fresh, stored)
    plain = xr.open_zarr(out).sortby("k")
    assert plain.counts.sel(node="007").identical(ts.open(out).counts.sel(node="007"))
    assert ts.load(json.loads(stored.attrs["study"])).model == ts.load(TOWNS).model
    with pytest.raises(ts.StudyError, match="the graph has other edges here"):
        ts.run(ts.load(TOWNS, {"graph.edges": EDGES[:2]}), out=out, reduce=reduce)


def test_a_cells_store_needs_no_image_and_refuses_a_changed_one(out, tmp_path):
    Image.fromarray(DISC.astype(np.uint8)).save(image := tmp_path / "cell.png")
    fresh = ts.run(ts.load(cell(image), {"run.realisations": 6}))
    study = json.loads(ts.run(cell(image), out=out).attrs["study"])
    Image.fromarray(np.roll(DISC, 1).astype(np.uint8)).save(image)
    assert_same(fresh, ts.run(ts.load(study, {"run.realisations": 6}), out=out))
    assert fresh.counts.sel(species="B").any() and not fresh.counts.where(~fresh.in_region, 0).any()
    with pytest.raises(ts.StudyError, match=r"regions\.cell\.image has other values\n"):
        ts.run(cell(image), out=out)


def test_a_start_matches_nodes_by_name_and_keeps_to_regions(out):
    earlier = ts.run(TOWNS, out=out).counts.isel(time=-1, drop=True)

    def later(**changes):
        return ts.run(TOWNS | {"run": TOWNS["run"] | {"start": {"store": out}}} | changes)

    def graph(**columns):
        return {"nodes": NODES | columns, "edges": EDGES[:1]}

    backwards = later(graph=graph(**{key: column[::-1] for key, column in NODES.items()}))
    first = backwards.counts.isel(time=0).sel(node=NODES["name"])
    assert np.array_equal(first, earlier) and not np.array_equal(earlier, earlier[..., ::-1])
    with pytest.raises(ts.StudyError, match="no node 'Lea Upper'; did you mean 'Lea, Upper'"):
        later(graph=graph(name=[*NODES["name"][:3], "Lea Upper"]))
    with pytest.raises(ts.StudyError, match="the node 'Lea, Upper', which this graph lacks"):
        later(graph=graph(**{key: column[:3] for key, column in NODES.items()}))
    with pytest.raises(ts.StudyError, match=r"copies of B outside the region .* at node '007'"):
        later(regions={"low": "0 < people < 5"})
    with pytest.raises(ts.StudyError, match="it is a graph, and this model is 4"):
        later(
            graph=None, lattice={"shape": [4]}, regions={"low": "x < 9"}, species={"A": 0, "B": 0}
        )


@pytest.mark.long
def test_dask_workers_give_the_same_bits_on_a_graph(out):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same(ts.run(TOWNS), ts.run(TOWNS, out=out, client=client))
