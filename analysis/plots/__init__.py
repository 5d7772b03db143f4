"""Writing a figure of every variable of a dataset."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from thetasweep.analysis import datasets, files
from thetasweep.analysis.datasets import is_passage, is_path, is_rare, study_table
from thetasweep.analysis.fonts import fallback_fonts
from thetasweep.analysis.plots import choose, fitting, rare, solution, space
from thetasweep.analysis.plots.data.subset import MOST_PANELS, NAMED, Subset
from thetasweep.analysis.plots.data.view import View
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.dates import label_with_dates
from thetasweep.analysis.plots.drawing.movie import write_movie
from thetasweep.analysis.plots.drawing.plot import Plot
from thetasweep.analysis.plots.many_species import many_species_plots
from thetasweep.analysis.plots.notebook import Pictures
from thetasweep.analysis.style import figure_style
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.dataset.ragged import is_ragged
from thetasweep.pipeline.store.writing.solution import SOLUTION

_SPECIES_A_PAGE, _MOST_PAGES = 6, 4  # on a lattice
_SIGNATURE = "thetasweep plot"  # marks the images that a later call may replace
_PLAIN = ("realisation", "time")


def plot_dataset(
    dataset: xr.Dataset,
    out: str | os.PathLike[str],
    *,
    species: str | Iterable[str] | None = None,
    realisation: int | None = None,
    time: float | Iterable[float] | None = None,
    project: str | Iterable[str] | None = None,
    slice: Mapping[str, float | str] | None = None,
    movie: bool = False,
) -> list[Path]:
    """Draw every variable into the folder `out`, as PNG files, and return their paths.

    `species` and `time` choose one or several, and `realisation` the one that is shown by itself.
    `project` adds up along axes, and `slice` fixes axes or sweep keys, as in `{"z": 2}`. `movie`
    also writes a GIF of each variable that changes over a lattice or a graph.

    Only as much is read as a figure can show, and each figure says what it leaves out. Images
    from an earlier call are replaced, but no other file is.
    """
    dataset, out = datasets.with_done(dataset), Path(out)
    names, paths = files.FileNames(), Pictures()
    view = View(dataset, species, realisation, time, project, slice)
    subsets = [e for name in dataset.data_vars for e in _subset(dataset, name, view)]
    moving = _moving(subsets) if movie else []
    files.make_folder(out)
    with figure_style(), fallback_fonts():
        for subset in subsets:
            for drawn in _figures(subset, view, subset.name in moving):
                title = dataset.attrs.get("title") or str(subset.name)
                notes = [drawn.note, *drawn.source.notes.values(), *view.notes]
                label_with_dates(drawn.figure, dataset)
                panels.caption(drawn.figure, title, notes, clock=drawn.frames is not None)
                kind = ".gif" if drawn.frames else ".png"
                stem = names.reserve(f"{drawn.name or subset.name}{drawn.suffix}", kind)
                paths.append(out / (stem + kind))
                _save(drawn, paths[-1])
    return paths


def _save(drawn: Plot, path: Path) -> None:
    if not drawn.frames:
        files.save_figure(drawn.figure, path, _SIGNATURE)
        return
    files.refuse_foreign_figure(path, _SIGNATURE)
    with files.whole_file(path) as temporary:
        write_movie(drawn.figure, drawn.frames, temporary, _SIGNATURE)


def _subset(dataset: xr.Dataset, name: Hashable, view: View) -> Iterator[Subset]:
    """The variable, with others that its figures need. Yields nothing if there is none to draw."""
    undrawn = ("done", "precise" if datasets.precision_of(dataset) else "sample_size")
    if name in undrawn or (name == "path_time" and is_path(dataset, name)):
        return
    if name in ("end_time", "end_reason") and datasets.runs_to_the_end(dataset):
        return
    needed = [name]
    if is_rare(dataset) and name not in ("events", "cpu_time", "sample_size"):
        if name not in ("rare_probability", "rare_flux"):
            return
        needed = [other for other in dataset.data_vars if str(other).startswith("rare_")]
    elif study_table(dataset, "data") and name in fitting.DRAWN:
        needed = list(dict.fromkeys([name, "log_likelihood"]))
    elif study_table(dataset, "data") and name in ("end_time", "end_reason"):
        return
    elif name == "count_mean":
        needed.append("count_variance")
    elif name in ("sample_size", "precision_observable") and is_ragged(dataset):
        needed += [other for other in ("precise", "sample_size") if other != name]
    elif is_path(dataset, name):
        needed.append("path_time")
    elif is_passage(dataset, name) and name != "end_time":
        needed.append("end_time")
    elif name == "counts" and "kept_realisation" in dataset[name].dims:
        needed += [moment for moment in ("count_mean", "count_variance") if moment in dataset]
    if lacking := [other for other in needed if other not in dataset]:
        raise StudyError(f"the figures of {name} need {lacking[0]}: select that variable too")
    part = dataset[needed]
    if "kept_realisation" in part.dims:
        part = part.drop_vars("realisation", errors="ignore").rename(kept_realisation="realisation")
    averaged = study_table(dataset, "record").get("time_average", {}).get("of")
    if name == "time_average" and "species" in part.dims and averaged:
        part = part.isel(species=part["species"].isin(averaged).values)
    if (subset := view.subset(part, name, datasets.sweep_dims(dataset))).data.size:
        yield subset


def _moving(subsets: list[Subset]) -> list[Hashable]:
    """The variables that get a movie. The movie of the counts already shows their mean."""
    names = [subset.name for subset in subsets if space.can_move(subset)]
    if not names:
        raise StudyError(
            "a movie needs something recorded along an axis of a lattice, or on a graph, at two "
            "times or more, such as counts, and there is nothing like that here"
        )
    needless = ("count_variance", "count_mean") if "counts" in names else ("count_variance",)
    return [name for name in names if name not in needless] or names


def _figures(subset: Subset, view: View, movie: bool) -> Iterator[Plot]:
    dim = next((dim for dim in NAMED if dim in subset.data.dims), "species")
    count = subset.data.sizes.get(dim, 0)
    pages = {"": subset.at_most(dim, MOST_PANELS)}
    if subset.space and count > _SPECIES_A_PAGE:
        few = subset.at_most(dim, _SPECIES_A_PAGE * _MOST_PAGES)
        starts = range(0, few.data.sizes[dim], _SPECIES_A_PAGE)
        parts = (few.dataset.isel({dim: slice(i, i + _SPECIES_A_PAGE)}) for i in starts)
        pages = {f"-{page}": replace(few, dataset=part) for page, part in enumerate(parts, 1)}
    figures_of = (solution if SOLUTION in subset.dataset.attrs else choose).figures_of
    if is_rare(subset.dataset) and str(subset.name).startswith("rare_"):
        figures_of = rare.figures_of
    elif study_table(subset.dataset, "data") and subset.name in fitting.DRAWN:
        figures_of = fitting.figures_of
    for page, part in pages.items():
        for drawn in figures_of(view.at_times(part)):
            yield replace(drawn, suffix=drawn.suffix + page)
        if movie:
            yield replace(space.movie(part), suffix=page)
    if count > MOST_PANELS and set(subset.data.dims) <= {*subset.sweep, *_PLAIN, dim}:
        yield from many_species_plots(view.at_times(subset), dim)
