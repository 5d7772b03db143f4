"""Figures of a study before it is run: its regions, its graph and its inputs."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from thetasweep.analysis.files import make_folder, save_figure
from thetasweep.analysis.fonts import fallback_fonts
from thetasweep.analysis.plots.data.subset import MOST_PANELS, SHOWN
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.dates import label_with_dates
from thetasweep.analysis.plots.drawing.maps import maps
from thetasweep.analysis.plots.drawing.networks import Network
from thetasweep.analysis.style import figure_style
from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.model import parameter_values
from thetasweep.models.description.variables import DATE
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Name, names
from thetasweep.models.parsing.dates import dates_at
from thetasweep.models.space.graph import Graph
from thetasweep.models.space.lattice import site_values
from thetasweep.models.study import Study

_SIGNATURE = "thetasweep check"
_INSTANTS = 2000  # at which an input is drawn, besides the rows of its table
_MARKED_ROWS = 400

Drawn = Iterator[tuple[str, Figure, str]]  # a name, a figure and a note


def plot_study(study: Study, out: Path) -> list[Path]:
    """Draw into the folder `out`, which is made only if there is something to draw."""
    paths = []
    with figure_style(), fallback_fonts():
        for name, figure, note in (*_regions(study), *_graph(study), *_inputs(study)):
            panels.caption(figure, f"{study.title}: {name}".removeprefix(": "), [note])
            make_folder(out)
            paths.append(out / f"{name}.png")
            save_figure(figure, paths[-1], _SIGNATURE)
    return paths


def _first(chosen: list[str]) -> tuple[list[str], str]:
    note = f" The first {MOST_PANELS} of {len(chosen):,}." * (len(chosen) > MOST_PANELS)
    return chosen[:MOST_PANELS], note


def _network(graph: Graph) -> Network:
    columns = {name: ("node", values) for name, values in graph.columns.items() if name != "node"}
    attributes = {"study": json.dumps({"graph": graph.to_plain()})}
    return Network(xr.Dataset(None, {"node": list(graph.names), **columns}, attributes))


def _regions(study: Study) -> Drawn:
    model = study.model
    shown, note = _first(list(model.regions))
    if not shown:
        return
    sites = np.stack([np.broadcast_to(model.space.sites(Name(n)), model.shape) for n in shown])
    titles = [f"{name}: {int(inside.sum()):,}" for name, inside in zip(shown, sites, strict=True)]
    data = xr.DataArray(sites, {SHOWN: titles}, (SHOWN, *model.space_dims))
    data = data.where(model.inside())
    note = f"Each region, with its number of sites.{note}"
    if model.graph is not None:
        yield "regions", _network(model.graph).maps(data, "inside").figure, note
        return
    data = data.assign_coords({d: site_values(model.lattice)[d].ravel() for d in model.space_dims})
    if data.ndim == 2:
        figure = panels.lines(data.to_dataset(name="value"), "x", None, "inside", steps="mid")
    elif data.ndim == 3:
        figure = maps(data, "x", "y", "inside").figure
        note += " An image's rows count along x, and its columns along y."
    else:
        figure = maps(data.sum("z", min_count=1), "x", "y", "sites along z").figure
    yield "regions", figure, note


def _graph(study: Study) -> Drawn:
    if (graph := study.model.graph) is not None:
        network, (ends, weights) = _network(graph), (graph.links.ends, graph.links.weights)
        leaving = xr.DataArray(np.bincount(ends.ravel(), weights.ravel(), graph.size), dims="node")
        yield "graph", network.maps(leaving, "weight of the edges out").figure, network.note


def _inputs(study: Study) -> Drawn:
    model, origin, end = study.model, study.run.origin, study.run.times[-1]
    values = parameter_values(model, study.sweep.point([0] * len(study.sweep)))
    formulas = {name: model.written_out(Name(name)) for name in model.inputs}
    drawn = model.followers(model.vary)
    shown, note = _first([name for name in formulas if not names(formulas[name]) & drawn])
    if not shown:
        return
    figure, grid = panels.panels(xr.DataArray(shown, {"species": shown}), [])
    for name, (axes, _) in zip(shown, grid, strict=True):
        times = np.linspace(0, end, _INSTANTS)
        if isinstance(table := model.inputs[name], InputTable):
            within = (table.curve.times >= 0) & (table.curve.times <= end)
            times = np.union1d(times, rows := table.curve.times[within])
            if len(rows) <= _MARKED_ROWS:
                axes.plot(rows, table.curve.values[within], "k.", zorder=3)
        h = site_values(model.lattice)["h"]
        heights = evaluate(formulas[name], {"h": h, **values, "time": times})
        axes.plot(times, np.broadcast_to(heights, times.shape))
        axes.set_xlabel("time")
    if origin:
        start = xr.Dataset(None, {"time": [0], DATE: ("time", dates_at([0], origin))})
        label_with_dates(figure, start)
    point = ", at the sweep's first point" * bool(study.sweep)
    yield "inputs", figure, f"As the run sees them{point}. A dot is a row of a table.{note}"
