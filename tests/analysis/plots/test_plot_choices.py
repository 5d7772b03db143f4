import dask.array
import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence
from support.figures import colours, panels, words

import thetasweep as ts
from thetasweep.analysis import plot_dataset
from thetasweep.analysis.plots.data import subset
from thetasweep.analysis.plots.drawing import movie
from thetasweep.cli.main import main

SPACE = ("x", "y", "z")


def lattice(*shape, species=("U", "W"), times=4, values=None, realisations=3):
    labels = {
        "realisation": np.arange(realisations),
        "time": 0.1 * np.arange(times),
        "species": list(species),
        **{dim: 0.5 * np.arange(size) for dim, size in zip(SPACE, shape, strict=False)},
    }
    if values is None:
        values = np.random.default_rng(1).poisson(9, [len(v) for v in labels.values()])
    done = ("realisation", np.ones(realisations, bool))
    return xr.Dataset({"counts": (list(labels), values), "done": done}, labels)


def test_a_lattice_shows_one_realisation_beside_the_mean_on_one_scale(drawn):
    dataset = lattice(4, 3)
    figure = drawn(dataset)["counts"]
    maps, last = colours(figure), dataset.counts.sel(species="W").isel(time=-1)
    assert len(maps) == 2 * 2 * 3
    assert_array_equal(maps["W, realisation 0, time = 0.3"], last[0])
    assert_allclose(maps["W, mean, time = 0.3"], last.mean("realisation"))
    scales = {(t[0], axes.collections[0].get_clim()) for t, axes in panels(figure).items()}
    assert len(scales) == 2


def test_a_profile_has_a_band_of_one_standard_deviation(drawn):
    dataset = lattice(5, species="U", times=1) + 10**9
    dataset["done"] = dataset.done > 0
    one, mean = panels(drawn(dataset, realisation=1)["counts"]).values()
    counts = dataset.counts.squeeze() - 10**9
    assert_array_equal(one.lines[0].get_ydata() - 10**9, counts[1])
    band = mean.collections[0].get_paths()[0].vertices[:, 1] - 10**9
    top = counts.mean("realisation") + counts.std("realisation", ddof=1)
    assert band.max() == pytest.approx(float(top.max()))


def test_a_species_a_realisation_a_time_and_a_slice_are_chosen(drawn):
    dataset = lattice(4, 3, 2)
    figure = drawn(dataset, species="W", realisation=2, time=0.3, slice={"x": 1})["counts"]
    maps = colours(figure)
    assert list(maps) == ["W, realisation 2, time = 0.3", "W, mean, time = 0.3"]
    assert_array_equal(maps["W, realisation 2, time = 0.3"], dataset.counts[2, 3, 1, 2])
    assert "At x = 1." in words(figure) and figure.axes[0].get_ylabel() == "z"
    assert len(colours(drawn(dataset, time=dataset.time)["counts"])) == 2 * 2 * 4


def test_a_projection_adds_copies_averages_other_values_and_takes_the_first_passage(drawn):
    dataset = lattice(3, 2, 4, species="U", times=1)
    inside = np.ones((3, 2, 4), bool)
    inside[0, 0] = inside[1, 1, :2] = False
    dataset = dataset.assign_coords(inside=(SPACE, inside))
    plain = dataset.counts.squeeze(drop=True).astype(float)
    dataset = dataset.assign(level=plain, first_passage=plain, end_time=99.0 * dataset.done)
    figures, masked = drawn(dataset, project="z"), plain.where(dataset.inside)
    one, _ = colours(figures["counts"]).values()
    assert_allclose(one, masked[0].sum("z", min_count=1))
    assert_allclose(colours(figures["level"])["realisation 0"], masked[0].mean("z"))
    passage = figures["first_passage"].axes[0].collections[0].get_array().filled(np.nan).T
    assert_allclose(passage, masked.min("z").mean("realisation"))


def test_kept_counts_stand_beside_the_mean_of_all_realisations(drawn):
    full = lattice(3, 2, species="U", times=1)
    mean = full.counts.mean("realisation")
    dataset = full.assign(
        counts=full.counts[:1].rename(realisation="kept_realisation"),
        count_mean=mean,
        count_variance=mean,
    )
    assert_allclose(colours(drawn(dataset)["counts"])["U, mean, time = 0"], mean.squeeze())
    with pytest.raises(ts.StudyError, match="were not kept; those kept are: 0"):
        drawn(dataset, realisation=1)
    # The variances of the sites do not give that of their sum.
    assert "standard deviation" not in words(drawn(dataset, project="y")["count_mean"])


def test_an_unfinished_run_shows_a_realisation_that_is_done(drawn):
    dataset = lattice(3, 2, species="U", times=1)
    dataset["done"] = dataset.realisation > 0
    dataset["counts"] = dataset.counts.where(dataset.done)
    figure = drawn(dataset)["counts"]
    assert "realisation 1" in words(figure) and "unfinished" in words(figure)
    assert_allclose(colours(figure)["U, mean, time = 0"], dataset.counts[1:, 0, 0].mean(axis=0))
    with pytest.raises(ts.StudyError, match="those done are: 1, 2"):
        drawn(dataset, realisation=0)


@pytest.mark.parametrize(
    ("shape", "choice", "message"),
    [
        ((), {"species": "V"}, "no species 'V'; the recorded species are: U, W"),
        ((), {"realisation": -1}, "those done are: 0, 1, 2"),
        ((), {"time": 0.22}, "0, 0.1, 0.2, 0.3. The nearest is 0.2"),
        ((), {"time": "late"}, "time must be a number"),
        ((), {"time": float("nan")}, "nothing was recorded"),
        ((), {"time": range(9)}, "at most 8 times"),
        ((), {"movie": True}, "a movie needs"),
        ((), {"project": "x"}, "the axes are: none"),
        ((3, 3), {"project": "z"}, "the axes are: x, y"),
        ((3, 3), {"project": "y", "slice": {"y": 0}}, "both sliced and projected"),
        ((3, 3), {"slice": {"k": 0}}, "sweep keys are: x, y"),
        ((3, 3), {"slice": {"y": 7}}, "0, 0.5, 1. The nearest is 1"),
    ],
)
def test_a_bad_choice_lists_what_exists_and_writes_nothing(tmp_path, shape, choice, message):
    with pytest.raises(ts.StudyError, match=message):
        plot_dataset(lattice(*shape), tmp_path / "out", **choice)
    assert not (tmp_path / "out").exists()


def test_every_region_is_outlined_along_its_sites_and_shaded_on_a_profile(drawn):
    ring = np.zeros((6, 5), bool)
    ring[1:4, :3], ring[2, 1] = True, False
    dataset = lattice(6, 5, species="U", times=1, realisations=1)
    dataset = dataset.assign_coords(ring=(SPACE[:2], ring), right=dataset.x > 2.2)
    figure = drawn(dataset)["counts"]
    assert "ring" in words(figure) and "right" in words(figure)
    outer, hole = figure.axes[0].patches[0].get_path().to_polygons()
    assert_allclose([outer.min(0), outer.max(0)], [[0.25, -0.25], [1.75, 1.25]])
    assert_allclose([hole.min(0), hole.max(0)], [[0.75, 0.25], [1.25, 0.75]])
    assert len(figure.axes[0].patches) == 2

    axes = drawn(dataset, slice={"y": 0.5})["counts"].axes[0]
    ribbons = [c for c in axes.collections if c.get_alpha() == 1]
    spans = [p.get_extents().intervalx.tolist() for c in ribbons for p in c.get_paths()]
    assert spans == [[0.25, 0.75], [1.25, 1.75], [2.25, 2.75]]


def test_two_hundred_towns_share_three_figures(drawn):
    dataset = lattice(species=[f"{kind}_{town}" for town in range(200) for kind in "SI"])
    figures = drawn(dataset)
    assert set(figures) == {"counts", "counts-all", "counts-families"}
    assert "first 12 of 400 species" in words(figures["counts"])
    infected = dataset.counts[0, :, 1::2]
    lines = panels(figures["counts-families"])["I_0 to I_199, realisation 0"].lines
    assert_array_equal([line.get_ydata() for line in lines], infected.T)
    rows = colours(figures["counts-all"])["realisation 0"][:, 200:]
    peaks = np.maximum(infected, dataset.counts[:, :, 1::2].mean("realisation")).max("time")
    assert_allclose(rows, infected / peaks)
    with pytest.raises(ts.StudyError, match=r"400 in all\). Did you mean 'I_150'"):
        drawn(dataset, species="I150")


def frames(path):
    with Image.open(path) as image:
        return [np.asarray(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(image)]


def test_a_movie_shows_each_time_on_one_scale_and_replaces_only_its_own(tmp_path):
    values = np.arange(5).reshape(1, 5, 1, 1, 1) * np.ones((2, 2))
    dataset = lattice(2, 2, species="U", times=5, values=values, realisations=1)
    _, path = plot_dataset(dataset, tmp_path, movie=True, time=0)
    shown = [frame[len(frame) // 2, len(frame[0]) // 3] for frame in frames(path)]
    assert_allclose(shown, 255 * colormaps["viridis"](np.linspace(0, 1, 5))[:, :3], atol=12)
    assert (frames(path)[0][0, 0] == 255).all()
    assert plot_dataset(dataset, tmp_path, movie=True, time=0)[1] == path
    Image.new("P", (1, 1)).save(path)
    with pytest.raises(ts.StudyError, match="did not draw it"):
        plot_dataset(dataset, tmp_path, movie=True, time=0)


def test_a_movie_drops_frames_to_stay_within_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(movie, "MOST_BYTES", 150_000)
    dataset = lattice(40, 40, species="U", times=20, realisations=1)
    _, path = plot_dataset(dataset, tmp_path, movie=True, time=0)
    assert path.stat().st_size <= 150_000 and 2 < len(frames(path)) < 20


@pytest.mark.parametrize("choice", [{}, {"project": "z"}])
def test_a_movie_of_a_huge_store_reads_few_times_and_realisations(drawn, monkeypatch, choice):
    monkeypatch.setattr(subset, "MOST_VALUES", 2000)
    read = []
    lazy = dask.array.ones((50, 3000, 1, 8, 8, 8), chunks=(1, 1000, 1, 8, 8, 8))
    lazy = lazy.map_blocks(lambda b, block_id: read.append(block_id[0]) or b, meta=np.ones(0))
    dataset = lattice(8, 8, 8, species="U", times=3000, values=lazy, realisations=50)
    text = words(drawn(dataset, movie=True, time=0, realisation=49, **choice)["counts.gif"])
    assert "150 of 3,000 times" in text and "of 50 realisations" in text
    assert 49 in read and len(read) < 100


def test_letters_come_from_other_fonts_and_those_of_none_give_one_warning(tmp_path):
    title = "⫅ \U00018b00\U00018b01"  # Matplotlib's STIX fonts have the first; the rest are Khitan
    dataset = lattice(species="U", times=1).assign_attrs(title=title)
    with pytest.warns() as caught:
        plot_dataset(dataset.assign(again=dataset.counts), tmp_path)
    (warning,) = caught
    assert warning.category is ts.StudyWarning
    assert "letters \U00018b00 \U00018b01, so" in str(warning.message)


def test_the_command_passes_every_choice_on(tmp_path, capsys):
    study = {
        "lattice": {"shape": [4, 3, 2]},
        "species": {"A": {"initial": 5, "diffusion": 1}, "B": {}},
        "run": {"times": [0, 1, 2], "realisations": 2, "seed": 1},
        "sweep": {"theta": [0, "inf"]},
    }
    ts.run(study, out=(store := str(tmp_path / "run.zarr")), workers=1)
    choices = "--species A --realisation 1 --time 1,2 --project z --slice theta=inf,y=1 --movie"
    assert main(["plot", store, *choices.split()]) == 0
    first, _, last = frames(tmp_path / "run-figures" / "counts.gif")
    assert (first != last)[len(first) // 4 :].any()
    for bad in ("--species C", "--realisation 2", "--time 3", "--project w", "--slice z"):
        assert main(["plot", store, *bad.split()]) == 2
        assert bad.split()[1] in capsys.readouterr().err
