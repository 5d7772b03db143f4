"""Writing a figure of every variable of a dataset."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import xarray as xr

from thetasweep.analysis.datasets import (
    averaged_species,
    is_passage,
    is_path,
    runs_to_the_end,
    sweep_dims,
    with_done,
)
from thetasweep.analysis.files import (
    FileNames,
    make_folder,
    refuse_foreign_figure,
    save_figure,
    whole_file,
)
from thetasweep.analysis.fonts import fallback_fonts
from thetasweep.analysis.plots import space
from thetasweep.analysis.plots.choose import figures_of
from thetasweep.analysis.plots.data.subset import MOST_PANELS, NAMED, Excerpt
from thetasweep.analysis.plots.data.view import View
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.movie import write_movie
from thetasweep.analysis.plots.drawing.plot import Drawn
from thetasweep.analysis.plots.many_species import crowd
from thetasweep.analysis.plots.notebook import Pictures
from thetasweep.analysis.style import figure_style
from thetasweep.models.errors import StudyError

_SPECIES_A_PAGE, _MOST_PAGES = 6, 4  # on a lattice
_SIGNATURE = "thetasweep plot"  # marks the images that a later call may replace
_UNDRAWN = ("done", "sample_size")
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
    dataset, out, names, paths = with_done(dataset), Path(out), FileNames(), Pictures()
    view = View.of(dataset, species, realisation, time, project, slice)
    excerpts = [e for name in dataset.data_vars for e in _excerpt(dataset, name, view)]
    moving = _moving(excerpts) if movie else []
    make_folder(out)
    with figure_style(), fallback_fonts():
        for excerpt in excerpts:
            for drawn in _figures(excerpt, view, excerpt.name in moving):
                title = dataset.attrs.get("title") or str(excerpt.name)
                notes = [drawn.note, *drawn.source.notes.values(), view.gaps]
                panels.caption(drawn.figure, title, notes, clock=drawn.frames is not None)
                kind = ".gif" if drawn.frames else ".png"
                paths.append(out / (names.claim(f"{excerpt.name}{drawn.suffix}", kind) + kind))
                _save(drawn, paths[-1])
    return paths


def _save(drawn: Drawn, path: Path) -> None:
    if not drawn.frames:
        save_figure(drawn.figure, path, _SIGNATURE)
        return
    refuse_foreign_figure(path, _SIGNATURE)
    with whole_file(path) as temporary:
        write_movie(drawn.figure, drawn.frames, temporary, _SIGNATURE)


def _excerpt(dataset: xr.Dataset, name: Hashable, view: View) -> Iterator[Excerpt]:
    """The variable with those that its figures need, unless there is nothing to show."""
    if name in _UNDRAWN or (name == "path_time" and is_path(dataset, name)):
        return
    if name in ("end_time", "end_reason") and runs_to_the_end(dataset):
        return
    needed = [name]
    if name == "count_mean":
        needed.append("count_variance")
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
    if name == "time_average" and "species" in part.dims and averaged_species(dataset):
        part = part.isel(species=part["species"].isin(averaged_species(dataset)).values)
    if (excerpt := view.excerpt(part, name, sweep_dims(dataset))).data.size:
        yield excerpt


def _moving(excerpts: list[Excerpt]) -> list[Hashable]:
    """The variables that get a movie. That of the counts has their mean in it."""
    names = [excerpt.name for excerpt in excerpts if space.can_move(excerpt)]
    if not names:
        raise StudyError(
            "a movie needs something recorded along an axis of a lattice, or on a graph, at two "
            "times or more, such as counts, and there is nothing like that here"
        )
    needless = ("count_variance", "count_mean") if "counts" in names else ("count_variance",)
    return [name for name in names if name not in needless] or names


def _figures(excerpt: Excerpt, view: View, movie: bool) -> Iterator[Drawn]:
    dim = next((dim for dim in NAMED if dim in excerpt.data.dims), "species")
    count = excerpt.data.sizes.get(dim, 0)
    pages = {"": excerpt.at_most(dim, MOST_PANELS)}
    if excerpt.space and count > _SPECIES_A_PAGE:
        few = excerpt.at_most(dim, _SPECIES_A_PAGE * _MOST_PAGES)
        starts = range(0, few.data.sizes[dim], _SPECIES_A_PAGE)
        parts = (few.dataset.isel({dim: slice(i, i + _SPECIES_A_PAGE)}) for i in starts)
        pages = {f"-{page}": replace(few, dataset=part) for page, part in enumerate(parts, 1)}
    for page, part in pages.items():
        for drawn in figures_of(view.at_times(part)):
            yield replace(drawn, suffix=drawn.suffix + page)
        if movie:
            yield replace(space.movie(part), suffix=page)
    if count > MOST_PANELS and set(excerpt.data.dims) <= {*excerpt.sweep, *_PLAIN, dim}:
        yield from crowd(view.at_times(excerpt), dim)
