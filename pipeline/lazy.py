"""A run as a Dask graph of delayed calls, which simulate only when they are computed.

Each task is one span. A variable's chunk is a delayed call that picks it out of a task or, for
moments and histograms, out of a tree of sums over a point's tasks. The same task has the same key
under every variable, so variables that are computed together share it.
"""

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

from thetasweep.models.description.variables import SAMPLE, Variable
from thetasweep.models.errors import StudyWarning
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import PointFailure, RunError, list_failures
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.unit import Portion, simulate
from thetasweep.pipeline.in_memory import filled_dataset
from thetasweep.pipeline.release import release
from thetasweep.pipeline.store.format.chunking import MANY_POINTS
from thetasweep.pipeline.store.format.ledger import summaries
from thetasweep.pipeline.store.format.moments import add_sums
from thetasweep.pipeline.units import Block, Grid, Index, Part, Span

TASKS_FOR_EACH_SLOT = 8  # at least, if there is enough work, so that all end at about one time
SHARED_RUNS = 2**13  # in a large sweep, points share a task until it has so many runs
LANES = 16  # a small well-mixed model runs so many realisations in the time of one
BRANCHES = 8  # of the tree of sums


def lazy_dataset(schema: Schema, context: RunContext, slots: int) -> xr.Dataset:
    graph = _Graph(schema, context, max(slots, 1))
    return filled_dataset(schema, {v.name: graph.array(v) for v in schema.variables})


def _cut(schema: Schema, slots: int) -> tuple[Grid, int]:
    """The points that share a task, and its realisations. What a run costs is not known."""
    dims, shape, realisations = schema.sweep_dims, schema.sweep_shape, len(schema.realisations)
    points, most = math.prod(shape), memory.task_runs(schema)
    runs = min(math.ceil(points * realisations / (TASKS_FOR_EACH_SLOT * slots)), most)
    if memory.is_quick_to_start(schema):
        runs = min(math.ceil(runs / LANES) * LANES, max(most // LANES * LANES, min(most, LANES)))
    rows = min(runs, SHARED_RUNS) // realisations if points > MANY_POINTS else 1
    longest = max(reversed(range(len(dims))), key=shape.__getitem__, default=None)
    axis = dims.index(SAMPLE) if SAMPLE in dims else longest
    return Grid(dims, shape, axis, max(rows, 1)), min(runs, realisations)


class _Sums(NamedTuple):
    sums: dict[str, np.ndarray]
    realisations: int
    cpu_time: np.ndarray


class _Graph:
    """An index counts chunks: along each axis of the sweep, and then along the realisations."""

    def __init__(self, schema: Schema, context: RunContext, slots: int) -> None:
        self._schema, self._token = schema, uuid.uuid4().hex
        self._grid, self._length = _cut(schema, slots)
        self._release, self._reasons = release(), np.array(schema.end_reasons)
        self._context_key = f"study-{self._token}"
        self._context = dask.delayed(context, name=self._context_key, traverse=False)
        self._tasks: dict[Index, Delayed] = {}

    def array(self, variable: Variable) -> da.Array:
        schema, grid = self._schema, self._grid
        shape, name = schema.shape(variable), f"{variable.name}-{self._token}"
        if variable.name == "done":
            return da.ones(shape, dtype=bool, name=name)
        lengths = [*grid.extent(grid.block_rows), *[self._length] * bool(variable.along)]
        chunks = da.core.normalize_chunks((*lengths, *shape[len(lengths) :]), shape)
        dtype = self._reasons.dtype if variable.name == "end_reason" else variable.dtype
        calls = _Calls(name, tuple(map(len, chunks)), functools.partial(self._chunk, variable))
        layers = {name: calls, **self._context.dask.layers}
        graph = HighLevelGraph(layers, {name: {self._context_key}, self._context_key: set()})
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), dtype))

    def _chunk(self, variable: Variable, index: Index) -> Delayed:
        axes, key = len(self._grid.dims), (f"{variable.name}-{self._token}", *index)
        extent = self._grid.extent(-1)
        if variable.along:
            reasons = self._reasons if variable.name == "end_reason" else None
            task = self._task(index[: axes + 1])
            return dask.delayed(_pick)(task, variable.name, extent, reasons, dask_key_name=key)
        point, count = index[:axes], math.ceil(len(self._schema.realisations) / self._length)
        total = self._tree(point, range(count)) if count > 1 else self._task((*point, 0))
        return dask.delayed(_summary)(total, variable.name, extent, dask_key_name=key)

    def _tree(self, index: Index, tasks: range) -> Delayed:
        key = (f"sums-{self._token}", *index, tasks.start, tasks.stop)
        if len(tasks) == 1:  # so that a task's other arrays need not wait in memory
            return dask.delayed(_sums_of)(self._task((*index, tasks[0])), dask_key_name=key)
        step = math.ceil(len(tasks) / BRANCHES)
        branches = [self._tree(index, tasks[n : n + step]) for n in range(0, len(tasks), step)]
        return dask.delayed(_added)(*branches, dask_key_name=key)

    def _task(self, index: Index) -> Delayed:
        if index not in self._tasks:
            grid, (*place, number) = self._grid, index
            first = 0 if grid.row_axis is None else place.pop(grid.row_axis) * grid.block_rows
            block, start = Block(tuple(place), first), number * self._length
            realisations = self._schema.realisations[start : start + self._length]
            span = Span(block, first + np.arange(grid.rows_in(block)), realisations)
            portion = Portion(span, grid.values(self._schema.study.sweep, span), grid.is_sampled)
            # As a partial, Dask does not look for collections within the portion.
            work = dask.delayed(functools.partial(_simulate, self._release, portion), pure=False)
            key = (f"simulate-{self._token}", *index)
            self._tasks[index] = work(self._context, dask_key_name=key)
        return self._tasks[index]


class _Calls(Layer):
    """The chunks of an array. A chunk's delayed call is made only if it is asked for."""

    has_legacy_tasks = False

    def __init__(self, name: str, blocks: Index, call: Callable[[Index], Delayed]) -> None:
        super().__init__()
        self._name, self._blocks, self._call = name, blocks, call

    def is_materialized(self) -> bool:
        return "_whole" in vars(self)

    def get_output_keys(self) -> set[Any]:
        return {(self._name, *index) for index in itertools.product(*map(range, self._blocks))}

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, set]]:
        tasks = self._tasks(key for key in keys if isinstance(key, tuple) and key[0] == self._name)
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), needs

    def _tasks(self, keys: Iterable[Any]) -> dict[Any, Any]:
        """With all that they depend on, but for the study, which is a layer of its own."""
        graphs = (self._call(key[1:]).dask for key in keys)
        return {key: task for g in graphs for key, task in g.items() if isinstance(key, tuple)}

    @functools.cached_property
    def _whole(self) -> dict[Any, Any]:
        return self._tasks(self.get_output_keys())

    def __getitem__(self, key: Any) -> Any:
        return self._whole[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._whole)

    def __len__(self) -> int:
        return len(self._whole)


def _simulate(expected: str, portion: Portion, context: RunContext) -> Part:
    if release() != expected:
        raise RunError(f"a worker has thetasweep {release()}, and the graph is of {expected}")
    outcome = simulate(context, portion)
    for message in outcome.warnings.values():
        import distributed

        distributed.warn(message, StudyWarning)  # on a cluster, the client is told too
    if failures := [
        PointFailure(_point(context, portion, f.row), f.realisation, f.message)
        for f in outcome.failures
    ]:
        raise RunError(list_failures(failures), None, failures)
    [part] = outcome.parts
    return part


def _point(context: RunContext, portion: Portion, row: int) -> dict[str, float]:
    at = row - int(portion.span.rows[0])
    labels = {context.labels[key]: float(column[at]) for key, column in portion.values.items()}
    return {SAMPLE: row, **labels} if portion.sampled else labels


def _by_point(values: np.ndarray, extent: Index) -> np.ndarray:
    """The sweep's axes in place of the rows. `extent` is -1 along the axis of those."""
    return values.reshape((*extent, *values.shape[1:]))


def _pick(part: Part, name: str, extent: Index, reasons: np.ndarray | None) -> np.ndarray:
    [values] = (piece.values for piece in part.pieces if piece.variable == name)
    return _by_point(values if reasons is None else reasons.take(values), extent)


def _sums_of(part: Part) -> _Sums:
    return _Sums(part.sums, len(part.span.realisations), part.cpu_time)


def _added(first: _Sums, *others: _Sums) -> _Sums:
    sums = {name: values.copy() for name, values in first.sums.items()}
    for other in others:
        add_sums(sums, np.arange(len(first.cpu_time)), other.sums)
    every = (first, *others)
    return _Sums(sums, sum(s.realisations for s in every), np.sum([s.cpu_time for s in every], 0))


def _summary(found: _Sums | Part, name: str, extent: Index) -> np.ndarray:
    total = _sums_of(found) if isinstance(found, Part) else found
    sizes = np.full(len(total.cpu_time), total.realisations)
    return _by_point(dict(summaries(total.sums, sizes, total.cpu_time))[name], extent)
