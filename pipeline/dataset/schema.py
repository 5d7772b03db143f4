"""The shape of a study's dataset: its variables, coordinates and attributes, under unique names."""

import functools
import importlib.metadata
import json
import math
import platform
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.models.description import variables
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.description.variables import DONE, SAMPLE, SAMPLE_SIZE, Coordinate, Variable
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset import coordinates

# Increase it whenever an earlier release could misread a store, or damage it by adding to it.
FORMAT_VERSION = 1
LIBRARIES = ("thetasweep", "numpy", "numba", "llvmlite", "xarray", "zarr", "dask")
# A store's reader or the analysis gives these a meaning, so no region or column may take one.
_RESERVED = frozenset(
    """area_name in_region inside sample theta kept_realisation counts totals count_mean
    count_variance histogram sample_size first_passage wave_speed path_time path_counts value
    standard_error low high n censored lower_bound exponential_mean exponential_low
    exponential_high never wavenumber modes""".split()
)


@dataclass(frozen=True)
class Reduction:
    """What a user's `reduce` function returns."""

    variable: Variable
    coordinates: Sequence[Coordinate] = ()  # for the dimensions that it brings
    # By these a later run knows whether it was given the same function.
    signature: Sequence[float] = ()  # its first few values
    fingerprint: str = ""


class Schema:
    def __init__(
        self, study: Study, reductions: Sequence[Reduction] = (), realisations: range | None = None
    ) -> None:
        self.study = study
        self.reductions = tuple(reductions)
        self.realisations = realisations or range(study.run.realisations)
        self.state = list(coordinates.state_coordinates(study))  # the labels of the counts
        of_record = list(coordinates.record_coordinates(study, self.realisations))
        declared = list(_recorded(study))
        if study.model.shape:  # a reduction reads these, so their names cannot depend on it
            items: list[Variable | Coordinate] = [DONE, *self.state, *of_record, *declared]
            parameters = [*study.model.vary, *map(parameter_of, study.sweep.columns)]
            taken = _Names([*(item.name for item in items), *parameters])
            self.state += coordinates.site_coordinates(study, taken.for_sites)
        own = [*self.state, *of_record, *(c for r in reductions for c in r.coordinates)]
        declared += [reduction.variable for reduction in reductions]
        self.results = [variable for variable in declared if variable.along]
        # These have one value for each point, and derive from its ledger.
        self.summaries = [variable for variable in declared if not variable.along]

        names = _Names([coordinates.ENDED_BY_STOP])
        keys = study.sweep.columns
        for name in {"theta", SAMPLE}.intersection([*study.sweep, *keys]):
            names.reserve(name)
        fixed: list[Variable | Coordinate] = [DONE, *self.summaries, *own, *self.results]
        for item in fixed:
            names.reserve(item.name)
        # The dataset's name for each varied parameter, and for each swept key.
        self.varied = {name: names.for_parameter(name) for name in study.model.vary}
        self.labels = {key: key if key == "theta" else names.for_parameter(key) for key in keys}

        for parameter, name in self.varied.items():
            long_name = f"{parameter}, as drawn for the realisation"
            self.results.append(Variable(name, (), "float64", long_name))
        self.coordinates = [*coordinates.sweep_coordinates(study.sweep, self.labels), *own]
        self.sweep_dims = tuple(self.labels.get(key, SAMPLE) for key in study.sweep)
        self.sweep_shape = study.sweep.shape
        self.sizes = {c.name: len(c.values) for c in self.coordinates if c.dims == (c.name,)}

    @property
    def variables(self) -> list[Variable]:
        return [*self.results, *self.summaries, DONE]

    @property
    def end_reasons(self) -> tuple[str, ...]:
        """Those that may occur. There is only one if nothing can end a run early."""
        run = self.study.run
        return run.end_reasons if run.stops or run.max_events else run.end_reasons[:1]

    def point(self, place: tuple[int, ...], row: int) -> dict[str, float]:
        """A point's labels in the dataset."""
        sweep = self.study.sweep
        values = sweep.points(place, np.array([row]))
        labels = {self.labels[key]: float(column[0]) for key, column in values.items()}
        return {SAMPLE: row, **labels} if SAMPLE in sweep else labels

    def dims(self, variable: Variable) -> tuple[str, ...]:
        return (*self.sweep_dims, *filter(None, [variable.along]), *variable.dims)

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.dims(variable))

    def item_bytes(self, variable: Variable) -> int:
        """The size of a variable for one realisation or, if it has none, for one point."""
        size = 16 if variable.dtype == "string" else np.dtype(variable.dtype).itemsize
        return size * math.prod(self.sizes[dim] for dim in variable.dims)

    @property
    def ledger_bytes(self) -> int:
        """Roughly, the size of one point's sums: 24 bytes for each mean and variance."""
        return sum(map(self.item_bytes, self.summaries)) * 3 // 2


def _recorded(study: Study) -> Iterator[Variable]:
    """Every variable except the varied parameters, the user's reductions and `done`."""
    model = study.model
    outputs = study.record.outputs(model)
    for output in outputs:
        for variable in output.variables():
            yield replace(variable, dims=variables.in_space(variable.dims, model.space_dims))
    for name, expression in study.record.observables(model).items():
        space = () if model.is_lattice_wide(expression) else model.space_dims
        yield Variable(name, ("time", *space), "float64", name)
    for name in study.record.first_time:
        yield Variable(name, (), "float64", f"time at which {name} first held")
    if precision := study.run.precision:
        yield replace(variables.OBSERVED, long_name=precision.observable)
        yield variables.PRECISE
        yield replace(SAMPLE_SIZE, long_name="realisations that the point took")
    elif any(output.SUMS for output in outputs):
        yield SAMPLE_SIZE
    yield variables.CPU_TIME


def fill_value(dtype: str) -> object:
    """The value that marks work not yet done."""
    if dtype.startswith("float"):
        return float("nan")
    return {"bool": False, "string": ""}.get(dtype, -1)


def describe(study: Study) -> dict[str, Any]:
    """The attributes that say which study a dataset holds. The samples are in its coordinates."""
    text = json.dumps(study.to_dict(samples=False), allow_nan=False, ensure_ascii=False)
    return {"title": study.title, "study": text, "seed": study.run.seed}


def attributes(study: Study) -> dict[str, Any]:
    formats = {"format_version": FORMAT_VERSION, "stream_version": STREAM_VERSION}
    return {**describe(study), **formats, **_versions()}


@functools.cache
def _versions() -> dict[str, str]:
    versions = {f"{name}_version": importlib.metadata.version(name) for name in LIBRARIES}
    return {**versions, "python_version": platform.python_version()}


class _Names:
    """Keeps names distinct even where case is ignored, because each becomes a folder's name."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {self._fold(name): name for name in ("zarr.json", "_thetasweep", *taken)}

    def reserve(self, name: str) -> None:
        if name.startswith("__"):
            raise StudyError(f"'{name}' cannot name a variable: Zarr reserves a leading '__'")
        if other := self._taken.get(self._fold(name)):
            raise StudyError(
                f"'{name}' clashes with '{other}', which is in the dataset too; rename it"
            )
        self._taken[self._fold(name)] = name

    def for_parameter(self, key: str) -> str:
        return self._free(parameter_of(key), "param", ("theta", SAMPLE))

    def for_sites(self, name: str, kind: str) -> str:
        return self._free(name, kind, _RESERVED)

    def _free(self, name: str, prefix: str, reserved: Collection[str]) -> str:
        while name in reserved or name.startswith("__") or self._fold(name) in self._taken:
            name = f"{prefix}_{name}"
        self.reserve(name)
        return name

    @staticmethod
    def _fold(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal but for rounding, which may differ with the length of an array or the machine."""
    rtol = 1e-4 if first.dtype == np.float32 else 1e-9
    return first.shape == second.shape and np.allclose(first, second, rtol, 1e-12, equal_nan=True)
