"""Figures of graphs, regions and surfaces show the values that they claim to."""

import base64

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy.spatial.distance import pdist
from support.figures import colours, panels, words
from support.filled import filled

from thetasweep import StudyError
from thetasweep.analysis import export_csv, export_netcdf, plot_dataset, spectrum, waves
from thetasweep.analysis.plots.drawing import networks
from thetasweep.analysis.plots.drawing.placement import placed

NAMES = ["007", "NA", "=1+1", "$Zürich$"]
NODES = {"name": NAMES, "lon": [179, -179, 179, -177], "lat": [59, 59, 61, 61], "k": [1, 2, 4, 8]}
STUDY = {
    "graph": {"nodes": NODES, "edges": [("NA", "007"), ("NA", "=1+1")], "directed": True},
    "regions": {"large": "k > 3"},
    "species": {"A": {"diffusion": 1}},
    "run": {"times": [0, 1], "realisations": 3},
    "record": {"counts": True, "first_passage": {"species": "A", "levels": [1]}},
}


@pytest.fixture(scope="module")
def towns():
    return filled(STUDY, counts=lambda ds: ds.k * (1 + ds.realisation) + ds.time)


def test_a_graph_is_drawn_with_its_values_places_arrows_and_names(towns, drawn):
    figure = drawn(towns.isel(node=[3, 1, 0]))["counts"]
    shown = panels(figure)
    edges, arrows, dots = shown["A, mean, time = 1"].collections
    assert dots.get_array().tolist() == [17, 5, 3]
    assert shown["A, realisation 0, time = 0"].collections[-1].get_array().tolist() == [8, 2, 1]
    places = dots.get_offsets()  # a degree of longitude is half as long at 60°
    np.testing.assert_allclose(places - places[2], [[2, 2], [1, 0], [0, 0]], atol=1e-9)
    np.testing.assert_allclose(edges.get_segments(), [places[[2, 1]]])
    ((tip, back, *_),) = (path.vertices for path in arrows.get_paths())
    assert places[2, 0] < tip[0] < back[0] < places[1, 0]
    assert all(text in words(figure) for text in ("007", r"\$Zürich\$", "large"))


def test_one_node_or_their_sum_is_drawn_against_time(towns, drawn):
    for choice, heights in ({"slice": {"node": "007"}}, [2, 3]), ({"project": "node"}, [30, 34]):
        assert drawn(towns, **choice)["counts"].axes[0].lines[-1].get_ydata().tolist() == heights
    with pytest.raises(StudyError, match="no node '07'; did you mean '007'"):
        drawn(towns, slice={"node": "07"})


def test_passages_that_never_came_are_told_apart(drawn):
    times = [[0, 0.2, 0.5, np.inf], [0, 0.4, np.inf, np.inf], [0, 0.6, 0.7, np.inf]]
    ds = filled(STUDY, first_passage=lambda _: xr.DataArray(times, dims=["realisation", "node"]))
    mean, share = (f.axes[0].collections[-1].get_array() for f in drawn(ds).values())
    np.testing.assert_allclose(mean.filled(np.nan), [0, 0.4, 0.6, np.nan])
    np.testing.assert_allclose(share, [1, 1, 2 / 3, 0])


def test_a_large_graph_is_drawn_as_means_in_squares_and_moves(drawn, monkeypatch, tmp_path):
    monkeypatch.setattr(networks, "MOST_DOTS", 100)
    graph = nx.grid_2d_graph(40, 20)
    nx.set_node_attributes(graph, {node: node for node in graph}, "pos")
    study = STUDY | {"graph": graph, "regions": {"west": "x < 9"}}
    ds = filled(study, counts=lambda ds: ds.x * ds.time)
    (movie,) = (p for p in plot_dataset(ds, tmp_path, movie=True, time=1) if p.suffix == ".gif")
    with Image.open(movie) as image:
        assert image.n_frames == 2
    mesh = panels(drawn(ds)["counts"])["A, mean, time = 1"].collections[0]
    sides = mesh.get_coordinates()[0, :, 0]
    means = mesh.get_array().filled(np.nan)[5]
    known = np.isfinite(means)
    assert known.sum() > 10 and ((sides[:-1] <= means) & (means <= sides[1:]))[known].all()


@pytest.mark.parametrize("side", [6, 30])
def test_a_layout_recovers_a_grid_and_keeps_other_parts_clear_of_it(side):
    grid = nx.grid_2d_graph(side, side)
    graph = nx.disjoint_union_all([grid, nx.star_graph(5), nx.empty_graph(3)])
    ends = np.array(graph.edges).T
    positions = placed(len(graph), ends)
    assert np.array_equal(positions, placed(len(graph), ends))
    assert np.corrcoef(pdist(positions[: side**2]), pdist(list(grid)))[0, 1] > 0.97
    assert pdist(positions).min() > 0.05


def test_what_needs_a_lattice_refuses_a_graph(towns):
    for call in (
        lambda: spectrum(towns),
        lambda: spectrum(towns.counts, boundary="closed"),
        lambda: waves.kymograph(towns.counts),
        lambda: waves.front_position(towns.counts, 1, along="node"),
        lambda: waves.mean_wave_speed(towns),
    ):
        with pytest.raises(StudyError, match="needs a lattice, and this data is on a graph"):
            call()


def test_exports_keep_the_nodes_names_as_text(towns, tmp_path):
    (path,) = export_csv(towns[["counts"]], tmp_path / "counts.csv")
    table = pd.read_csv(path, dtype={"node": str}, keep_default_na=False)
    assert table.node[:4].tolist() == ["007", "NA", "'=1+1", "$Zürich$"]
    assert (table.counts == table.k * (1 + table.realisation) + table.time).all()
    xr.testing.assert_equal(xr.load_dataset(export_netcdf(towns, tmp_path / "all.nc")), towns)


def cell(axes):
    ball = " + ".join(f"({axis} - 3)^2" for axis in "xyz"[:axes])
    study = {
        "lattice": {"shape": [13] * axes, "spacing": 0.5},
        "regions": {"cell": f"{ball} <= 6", "skin": {"surface": "cell"}},
        "species": {"P": {"region": "cell"}, "M": {"region": "skin and x > 1"}},
        "run": {"times": [0], "realisations": 2},
    }
    return filled(
        study, counts=lambda ds: ds.in_region * xr.where(ds.species == "M", ds.skin_area * ds.x, 5)
    )


@pytest.mark.parametrize(("axes", "project"), [(2, None), (3, None), (3, "z")])
def test_a_membrane_is_a_density_and_blank_elsewhere(drawn, axes, project):
    ds = cell(axes)
    figure = drawn(ds, project=project)["counts"]
    seen = ds.in_region.sum("z") if project else ds.in_region.isel(z=6, missing_dims="ignore")
    shown = colours(figure)
    density = ds.x.where(seen.sel(species="M")).transpose("x", "y")
    np.testing.assert_allclose(shown["M, mean, time = 0"], density)
    np.testing.assert_allclose(shown["P, mean, time = 0"], (5 * seen).where(seen).sel(species="P"))
    assert words(figure).count("per unit " + ("length" if axes == 2 else "area")) == 1
    assert "cell" in words(figure.legends[0])


def test_a_regions_shape_is_not_taken_for_a_pattern():
    ds = cell(2)
    assert (spectrum(ds.sel(species="P")).value < 1e-20).all()
    assert set(waves.profile(ds.counts.sel(species="P")).fillna(5).values.ravel()) == {5}
    with pytest.raises(StudyError, match="in different regions"):
        spectrum(ds)


def test_a_membrane_projected_on_a_line_is_still_a_density(drawn):
    axes = panels(drawn(cell(3), project=["y", "z"], species="M")["counts"])["M, mean, time = 0"]
    x, density = axes.lines[-1].get_data()
    np.testing.assert_allclose(density, np.where((x > 1) & (x < 5.5), x, np.nan))
    assert axes.get_ylabel() == "copies per unit area"


def test_a_notebook_shows_the_figures_and_their_paths_as_text(towns, tmp_path):
    paths = plot_dataset(towns, tmp_path / "a&b", slice={"node": "NA"}, time=1)
    page = paths._repr_html_()
    assert base64.b64encode(paths[0].read_bytes()).decode() in page and "a&amp;b" in page


def test_the_band_round_a_rare_count_stops_at_zero(drawn):
    ds = filled(STUDY, counts=lambda ds: 9 * (ds.realisation == 0))
    (band,) = drawn(ds, slice={"node": "NA"})["counts"].axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((0, 3 + 27**0.5))
