"""What a user asked to see, checked against what the dataset holds."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import xarray as xr

from thetasweep.analysis import datasets
from thetasweep.analysis.plots.data.subset import COPIES, MOST_LINES, PER, Subset
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.names import normalise
from thetasweep.models.space.node_names import nearest
from thetasweep.pipeline.dataset.coordinates import AREA_NAME, IN_REGION
from thetasweep.pipeline.dataset.ragged import is_ragged

_TIMES = ("time", "histogram_time")
_MOST_LISTED = 12
_UNFINISHED = "The run is unfinished, and its gaps are left out."


class View:
    """Times and places are held as positions along the dataset's dimensions."""

    def __init__(
        self,
        dataset: xr.Dataset,
        species: str | Iterable[str] | None,
        realisation: int | None,
        time: float | Iterable[float] | None,
        project: str | Iterable[str] | None,
        places: Mapping[str, float | str] | None,
    ) -> None:
        sweep = datasets.sweep_dims(dataset)
        space = [dim for dim in datasets.SPACE if dim in dataset.dims and dim not in sweep]
        self.places = _places(dataset, places or {}, space, sweep)
        self.species = _species(dataset, _several(species))
        points = dataset.isel({dim: index for dim, index in self.places.items() if dim in sweep})
        self.realisation, self.first_done = _realisation(points, realisation)
        self.times = _times(dataset, _several(time))
        self.projected = _projected(_several(project), space, self.places)
        self.notes = [_sizes(dataset), "" if datasets.is_finished(dataset) else _UNFINISHED]

    def subset(self, part: xr.Dataset, name: Hashable, sweep: Sequence[str]) -> Subset:
        """One variable as it was asked for, but still at every time."""
        if self.species and "species" in part.dims:
            held = set(part["species"].values)
            part = part.sel(species=[species for species in self.species if species in held])
        at = {dim: index for dim, index in self.places.items() if dim in part.dims}
        part = part.isel({dim: [index] for dim, index in at.items() if dim in sweep})
        subset = Subset(part, name, sweep, chosen=self.realisation, first_done=self.first_done)
        subset = subset.at_site({dim: index for dim, index in at.items() if dim not in sweep})
        across = [dim for dim in self.projected if dim in subset.space]
        if name == "histogram":
            return subset
        return _within_regions(_project(subset, across) if across else subset)

    def at_times(self, subset: Subset) -> Subset:
        times = {dim: index for dim, index in self.times.items() if dim in subset.data.dims}
        return replace(subset, dataset=subset.dataset.isel(times), pinned=tuple(times))


def _sizes(dataset: xr.Dataset) -> str:
    """A note, if the points have different numbers of realisations."""
    sizes = dataset["sample_size"].values if is_ragged(dataset) else np.zeros(1)
    if sizes.min() == sizes.max():
        return ""
    return f"Points have from {sizes.min():,} to {sizes.max():,} realisations."


def _within_regions(subset: Subset) -> Subset:
    """Blank each species outside its region, and show one on a surface as a density.

    Sites hold unequal parts of a surface, so plain counts would show a false pattern.
    """
    part = subset.dataset
    if not subset.space or IN_REGION not in part.coords or "species" not in subset.data.coords:
        return subset
    if subset.data.chunks is None:  # so that only what is drawn is ever worked out
        part = part.chunk({dim: "auto" for dim in part.dims if dim not in subset.space})
        part = part.assign_coords(subset.dataset.coords)
    part, axes = part.where(part[IN_REGION]), len(datasets.lattice_axes(part) or "xyz")
    if subset.name in COPIES and AREA_NAME in part.coords and axes > 1:
        sizes, words = xr.Variable((), 1.0), "per unit length" if axes == 2 else "per unit area"
        per = xr.Variable(part[AREA_NAME].dims, np.full(part[AREA_NAME].shape, ""))
        for name in set(np.ravel(part[AREA_NAME])) & set(part.coords):
            on, area = part[AREA_NAME].variable == name, part[name].variable
            sizes, per = sizes.where(~on, area.where(area > 0)), per.where(~on, words)
        powers = {name: 2 if name == "count_variance" else 1 for name in part.data_vars}
        part = part.assign({name: part[name] / sizes**power for name, power in powers.items()})
        part = part.assign_coords({PER: per})
    return replace(subset, dataset=part.assign_attrs(subset.dataset.attrs))


def _project(subset: Subset, across: list[str]) -> Subset:
    part, axes = subset.dataset, " and ".join(across)
    shapes = {
        name: part[name].variable.any([dim for dim in across if dim in part[name].dims])
        for name in ("inside", IN_REGION, *datasets.regions(part, subset.space))
        if name in part.coords
    }
    marked = bool(datasets.regions(part, subset.space)) and across != subset.space
    note = " A region is marked wherever it is in the line of sight." * marked
    for name, area in part.coords.items():
        if str(name).endswith("_area") and set(across) <= set(area.dims):
            shapes[str(name)] = area.variable.sum(across)
    if subset.data.chunks is None:  # so that only what is drawn is ever projected
        part = part.chunk({dim: "auto" for dim in part.dims if dim not in subset.space})
    sites = xr.Variable(across, np.ones([part.sizes[dim] for dim in across], bool))
    inside = part["inside"].variable & sites if "inside" in part.coords else sites
    if IN_REGION in part.coords:
        inside = inside & part[IN_REGION].variable
    if subset.name in COPIES:
        # The variance of a sum is not among the moments.
        part = part.drop_vars("count_variance", errors="ignore")
        part, how = part.where(inside, 0).sum(across, skipna=False), "Added"
    elif datasets.is_passage(part, subset.name):
        earliest = subset.data.where(inside, np.inf).min(across, skipna=False)
        part, how = part.drop_dims(across).assign({subset.name: earliest}), "The earliest"
    else:
        part = part.where(inside, 0).sum(across, skipna=False) / np.maximum(inside.sum(across), 1)
        how = "Averaged"
    dataset = part.assign_coords(shapes).assign_attrs(subset.dataset.attrs)
    notes = {**subset.notes, "projection": f"{how} along {axes}.{note}"}
    return replace(subset, dataset=dataset, notes=notes, depth=sites.size)


def _several(choice: Any) -> list[Any]:
    if choice is None:
        return []
    if isinstance(choice, xr.DataArray | np.ndarray):
        choice = np.asarray(choice).tolist()
    many = isinstance(choice, Iterable) and not isinstance(choice, str)
    return list(dict.fromkeys(choice)) if many else [choice]


def _listed(values: Iterable[Any]) -> str:
    words = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    if len(words) > _MOST_LISTED:
        return f"{', '.join(words[:5])}, ..., {words[-1]} ({len(words):,} in all)"
    return ", ".join(words) or "none"


def _species(dataset: xr.Dataset, names: list[str]) -> list[str]:
    known = dataset["species"].values.tolist() if "species" in dataset.dims else []
    for name in names:
        if name not in known:
            close = get_close_matches(str(name), known, 1) if len(known) > _MOST_LISTED else []
            hint = f". Did you mean {close[0]!r}?" if close else ""
            raise StudyError(
                f"there is no species {name!r}; the recorded species are: {_listed(known)}{hint}"
            )
    return names


def _realisation(dataset: xr.Dataset, chosen: int | None) -> tuple[int | None, int | None]:
    """The one that was chosen, and the first that is done at the most points."""
    done = dataset["done"]
    known, first = [], None
    if "realisation" in done.dims:
        points = done.sum([dim for dim in done.dims if dim != "realisation"]).values
        labels = done["realisation"].values
        known, first = labels[points > 0].tolist(), int(labels[points.argmax()])
    if chosen is None:
        return None, first
    if isinstance(chosen, bool) or chosen not in known:
        raise StudyError(f"there is no realisation {chosen!r}; those done are: {_listed(known)}")
    if "kept_realisation" in dataset.dims and chosen not in dataset["kept_realisation"]:
        kept = _listed(dataset["kept_realisation"].values)
        raise StudyError(
            f"the counts of realisation {chosen} were not kept; those kept are: {kept}"
        )
    return int(chosen), first


def _position(values: np.ndarray, value: Any, dim: str) -> int:
    """Where a name or a number is in a coordinate. Six digits are enough, as a figure shows it."""
    if values.dtype.kind in "OTU":
        names, name = values.tolist(), normalise(str(value))
        if name not in names:
            raise StudyError(f"there is no {dim} {shown(name)}{nearest(name, names)}")
        return names.index(name)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise StudyError(f"{dim} must be a number, not {value!r}") from None
    if (values == number).any():
        return int(np.argmax(values == number))
    hint = ""
    if np.isfinite(number):
        near = int(np.argmin(np.abs(values - number)))
        if abs(values[near] - number) <= 5e-6 * abs(number):
            return near
        hint = f". The nearest is {values[near]:.10g}"
    raise StudyError(
        f"nothing was recorded at {dim} = {number:.10g}; its values are: "
        f"{_listed(values.tolist())}{hint}"
    )


def _times(dataset: xr.Dataset, chosen: list[float]) -> dict[str, list[int]]:
    """A histogram that was not taken at any of these times keeps its own."""
    if not chosen:
        return {}
    if len(chosen) > MOST_LINES:
        raise StudyError(f"a figure shows at most {MOST_LINES} times: choose fewer, or a movie")
    axes = {dim: dataset[dim].values for dim in _TIMES if dim in dataset.dims}
    if not axes:
        raise StudyError("no time can be chosen: nothing here was recorded against time")
    known = np.unique(np.concatenate(list(axes.values())))
    times = known[[_position(known, time, "time") for time in chosen]]
    found = {dim: np.flatnonzero(np.isin(values, times)).tolist() for dim, values in axes.items()}
    return {dim: index for dim, index in found.items() if index}


def _places(
    dataset: xr.Dataset, places: Mapping[str, float | str], space: list[str], sweep: list[str]
) -> dict[str, int]:
    if not isinstance(places, Mapping):
        raise StudyError(f"slice must give a value for each name, as {{'z': 2}}, not {places!r}")
    for dim in places:
        if dim not in (*space, *sweep):
            known = _listed([*space, *sweep])
            raise StudyError(f"cannot slice {dim!r}; the axes and sweep keys are: {known}")
    at = {dim: _position(dataset[dim].values, value, dim) for dim, value in places.items()}
    if "inside" in dataset.coords and not dataset["inside"].isel(at, missing_dims="ignore").any():
        where = ", ".join(f"{dim} = {places[dim]}" for dim in at if dim in space)
        raise StudyError(f"there are only walls at {where}")
    return at


def _projected(axes: list[str], space: list[str], sliced: Mapping[str, int]) -> list[str]:
    for axis in axes:
        if axis not in space:
            raise StudyError(f"cannot project along {axis!r}; the axes are: {_listed(space)}")
        if axis in sliced:
            raise StudyError(f"{axis} cannot be both sliced and projected")
    return [axis for axis in space if axis in axes]
