"""Writing a figure of every variable of a dataset."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from thetasweep.analysis.datasets import averaged_species, runs_to_the_end, sweep_dims
from thetasweep.analysis.files import FileNames, make_folder, whole_file
from thetasweep.analysis.plots import panels
from thetasweep.analysis.plots.choose import figures_of, is_passage
from thetasweep.analysis.plots.excerpt import Excerpt
from thetasweep.analysis.style import figure_style
from thetasweep.models.errors import StudyError

_SPECIES_A_FIGURE = 6
_MOST_SPECIES = 60
_SIGNATURE = "thetasweep plot"  # marks the images that a later call may replace
_UNDRAWN = ("done", "sample_size")


def plot_dataset(dataset: xr.Dataset, out: str | os.PathLike[str]) -> list[Path]:
    """Draw every variable into the folder `out`, as PNG files, and return their paths.

    Only as much is read as a figure can show, and each figure says what it leaves out. Images
    from an earlier call are replaced, but no other file is.
    """
    out, names, paths = Path(out), FileNames(), []
    sweep = sweep_dims(dataset)
    make_folder(out)
    with figure_style():
        for name in dataset.data_vars:
            for page, excerpt in _pages(dataset, name, sweep):
                for drawn in figures_of(excerpt):
                    title = dataset.attrs.get("title") or str(name)
                    panels.caption(drawn.figure, title, [drawn.note, *drawn.source.notes.values()])
                    paths.append(out / f"{names.claim(f'{name}{drawn.suffix}{page}')}.png")
                    _save(drawn.figure, paths[-1])
    return paths


def _save(figure: Figure, path: Path) -> None:
    if os.path.lexists(path) and not _is_ours(path):
        raise StudyError(f"{path} exists and thetasweep did not draw it: choose another folder")
    with whole_file(path) as temporary:
        figure.savefig(temporary, format="png", metadata={"Software": _SIGNATURE})


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"Software\0" + _SIGNATURE.encode() in file.read(256)


def _pages(dataset: xr.Dataset, name: Hashable, sweep: list[str]) -> Iterator[tuple[str, Excerpt]]:
    """The variable with those that its figures need, a few species at a time."""
    if name in _UNDRAWN or dataset[name].size == 0:
        return
    if name in ("end_time", "end_reason") and runs_to_the_end(dataset):
        return
    needed = [name]
    if name == "count_mean":
        needed.append("count_variance")
    elif is_passage(dataset, name):
        needed.append("end_time")
    part = dataset[needed]
    if "kept_realisation" in part.dims:
        part = part.rename(kept_realisation="realisation")
    if name == "time_average" and "species" in part.dims and averaged_species(dataset):
        part = part.isel(species=part["species"].isin(averaged_species(dataset)).values)
    excerpt = Excerpt(part, name, sweep)
    dim = next((d for d in ("species", "quantity") if d in excerpt.data.dims), None)
    if dim is None or excerpt.data.sizes[dim] <= _SPECIES_A_FIGURE:
        yield "", excerpt
        return
    excerpt = excerpt.at_most(dim, _MOST_SPECIES)
    for page, first in enumerate(range(0, excerpt.data.sizes[dim], _SPECIES_A_FIGURE), 1):
        part = excerpt.dataset.isel({dim: slice(first, first + _SPECIES_A_FIGURE)})
        yield f"-{page}", replace(excerpt, dataset=part)
