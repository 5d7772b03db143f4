import json

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.figures import words

import thetasweep as ts
from thetasweep.analysis import plot_dataset, stop_time, theta_colour
from thetasweep.analysis.plots.data import subset
from thetasweep.cli.main import main

UNDRAWN = {"done", "sample_size"}
EVERYTHING = {
    "counts": True,
    "totals": True,
    "moments": True,
    "histogram": {"max": 20},
    "first_passage": {"species": "A", "levels": [9]},
    "first_time": {"full": "A > 8"},
    "time_average": {"of": ["A"]},
    "occupancy": {"of": ["A"], "max": 20},
}


def study(shape=(), record=EVERYTHING, **tables):
    lattice = {"lattice": {"shape": list(shape), "mask": "ix != 2"}} if shape else {}
    return {
        "parameters": {"k": 5},
        "species": {"A": {"diffusion": 1} if shape else {}},
        "reactions": [{"equation": "-> A", "rate": "k"}, {"equation": "A ->", "rate": 1}],
        "observables": {"mass": "sum(A)"},
        "run": {"times": list(range(10)), "realisations": 6, "seed": 1},
        "record": record,
        **lattice,
        **tables,
    }


@pytest.mark.parametrize(
    ("shape", "sweep", "samples"),
    [
        ((), {}, None),
        ((), {"theta": [0, "inf"]}, pd.DataFrame({"k": [1.0, 3, 9]})),
        ((5,), {"theta": [0, "inf"]}, None),
        ((4, 3), {"k": [1, 9]}, None),
        ((4, 2, 2), {}, None),
    ],
)
def test_every_variable_gets_a_figure(drawn, shape, sweep, samples):
    source = ts.load(study(shape, sweep=sweep), {"run.max_events": 10**6})
    dataset = ts.run(source, samples=samples, workers=1)
    assert set(dataset.data_vars) - set(drawn(dataset)) == UNDRAWN


def test_a_selection_is_drawn_as_in_the_whole_or_refused_with_what_it_lacks(drawn):
    record = EVERYTHING | {"firings": True, "wave_speed": {"species": "A", "behind": 3}}
    source = study((5,), record, parameters={"k": 5, "level": 1}, sweep={"level": [1, 2]})
    source["reactions"][1]["rate"] = "level"
    dataset = ts.run(source, workers=1)
    alone = drawn(dataset[["totals"]])
    assert list(alone) == ["totals"]
    assert words(alone["totals"]) == words(drawn(dataset[["totals", "done"]])["totals"])
    last = drawn(dataset[["firings", "wave_speed", "totals"]].isel(time=-1, param_level=0))
    assert {"firings", "wave_speed-over-time", "totals"} <= set(last)
    with pytest.raises(ts.StudyError, match="full need end_time"):
        drawn(dataset[["full"]])
    with pytest.raises(ts.StudyError, match=r'not a DataArray.*ds\[\["counts"\]\]'):
        drawn(dataset.counts)


def test_kept_counts_varied_values_and_reductions_get_figures_but_a_certain_end_does_not(drawn):
    source = study(record={"counts": {"realisations": 2}}, vary={"k": "uniform(1, 9)"})
    dataset = ts.run(source, reduce={"peak": lambda counts: counts.max("time")}, workers=1)
    assert set(dataset.data_vars) - set(drawn(dataset)) == {"done", "end_time", "end_reason"}


def test_the_wave_speed_is_drawn_against_capacity_with_a_line_for_each_theta(drawn):
    labels = {"theta": [np.inf, 5], "capacity": [1000, 10, 100], "realisation": [0, 1]}
    done = xr.DataArray(np.ones((2, 3, 2), bool), labels)
    interval = xr.DataArray([99, 1, 1], {"interval": [30, 50, 75]})
    speed = done * np.log10(done.capacity) * interval + done.realisation
    dataset = xr.Dataset({"wave_speed": speed, "done": done})
    dataset.attrs["study"] = json.dumps({"run": {"times": [0, 30, 50, 75]}})
    (axes,) = drawn(dataset)["wave_speed"].axes
    lines = [line for line in axes.lines if line.get_linestyle() == "-"]
    assert [line.get_color() for line in lines] == [theta_colour(5), theta_colour(np.inf)]
    assert lines[0].get_xydata().tolist() == [[10, 1.5], [100, 2.5], [1000, 3.5]]
    assert axes.get_xscale() == "log" and len(axes.containers) == 2


def test_a_mean_that_is_only_a_lower_bound_is_not_drawn_as_a_mean(drawn):
    dataset = ts.run(study(sweep={"k": [0.01, 50]}), workers=1)
    figure = drawn(dataset[["full", "end_time", "done"]])["full-mean"]
    (line,) = [line for line in figure.axes[0].lines if line.get_linestyle() == "-"]
    assert np.isnan(line.get_ydata()).tolist() == [True, False]
    assert "lower bound" in words(figure)


def test_a_passage_that_a_stop_forestalls_is_drawn_with_how_often_it_came(drawn):
    """One copy becomes A at rate 1 or is lost at rate k, after 1 / (1 + k) on average."""
    source = {
        "parameters": {"k": 1},
        "species": {"X": 1, "A": 0},
        "reactions": {"X -> A": 1, "X ->": "k"},
        "run": {"times": [30], "realisations": 2000, "seed": 1, "stop": {"lost": "X + A == 0"}},
        "sweep": {"k": [1, 3]},
        "record": {"first_time": {"made": "A > 0"}},
    }
    figures = drawn(ts.run(source, workers=1)[["made", "end_time"]])

    def heights(name):
        lines = figures[name].axes[0].lines
        return np.array([line.get_ydata() for line in lines if line.get_linestyle() == "-"])

    share = np.array([0.5, 0.25])
    assert heights("made")[:, -1] == pytest.approx(1 - share, abs=4 * 0.5 / 2000**0.5)
    assert heights("made-reached")[0] == pytest.approx(share, abs=4 * 0.5 / 2000**0.5)
    assert heights("made-mean")[0] == pytest.approx(share, rel=4 / 500**0.5)
    assert "if it came" in words(figures["made-mean"])
    assert np.isnan(heights("end_time-mean")).all()  # some runs are never lost
    assert "time until lost" in words(figures["end_time-mean"])


def test_a_huge_dataset_is_read_in_part_and_the_figure_says_so(drawn, monkeypatch):
    monkeypatch.setattr(subset, "MOST_VALUES", 50_000)
    sizes, read = {"a": 20, "b": 20, "realisation": 1000, "x": 500}, []
    lazy = dask.array.ones(tuple(sizes.values()), chunks=(1, 1, 250, 500))
    counts = lazy.map_blocks(lambda block: read.append(block.size) or block, meta=np.ones(0))
    done = np.ones(counts.shape[:3], bool)
    labels = {dim: np.arange(size) for dim, size in sizes.items()}
    dataset = xr.Dataset({"counts": (list(sizes), counts), "done": (list(sizes)[:3], done)}, labels)
    text = words(drawn(dataset)["counts"])
    assert "of 1,000 realisations" in text and "8 of 20 values of a" in text
    assert len(read) == subset.MOST_LINES * subset.MOST_PANELS  # one chunk for each line


def test_names_are_drawn_as_text_and_stay_inside_the_folder(tmp_path):
    name, odd = "../$x^$", r"$\nonsense{$"
    values = xr.DataArray([[[1.0]], [[2.0]]], {odd: [1, 2], "realisation": [0], "species": [odd]})
    dataset = xr.Dataset({name: values, "done": values[..., 0].drop_vars("species") > 0})
    (path,) = plot_dataset(dataset.assign_attrs(title=odd), tmp_path / "out")
    assert path.parent == tmp_path / "out" and path.read_bytes().startswith(b"\x89PNG")


def test_only_our_own_images_are_replaced(tmp_path):
    dataset = xr.Dataset({"events": ("realisation", [3, 4]), "done": ("realisation", [True] * 2)})
    (path,) = plot_dataset(dataset, tmp_path)
    assert plot_dataset(dataset, tmp_path) == [path]
    path.write_text("mine")
    with pytest.raises(ts.StudyError, match="did not draw it"):
        plot_dataset(dataset, tmp_path)
    assert path.read_text() == "mine"


def test_the_commands_write_beside_the_store_and_refuse_bad_input(tmp_path, capsys):
    store = str(tmp_path / "run.zarr")
    source = study(record={"totals": True}, observables={})
    source["run"]["stop"] = {"when": "A > 7"}
    dataset = ts.run(source, out=store, workers=1)
    stopped = np.isfinite(stop_time(dataset))
    assert (stopped == (dataset.totals.sel(time=9, species="A") > 7)).all()
    with pytest.raises(ts.StudyError, match="its stops are: stop"):
        stop_time(dataset, "extinct")

    assert main(["plot", store]) == main(["export", store]) == 0
    assert main(["export", store, "--format", "netcdf"]) == 0
    assert (tmp_path / "run-figures" / "totals.png").is_file()
    assert pd.read_csv(tmp_path / "run-csv" / "totals.csv").totals.sum() == dataset.totals.sum()
    with xr.open_dataset(tmp_path / "run.nc") as copy:
        assert copy.attrs == dataset.attrs
        assert copy.end_reason.values.tolist() == dataset.end_reason.values.tolist()
    assert main(["export", store]) == main(["export", store, "--variable", "count"]) == 2
    assert "it holds" in capsys.readouterr().err
