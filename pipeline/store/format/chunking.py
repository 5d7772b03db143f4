"""The chunk shapes of a new store. They depend only on the study, and stay as the store grows.

In a grid, a chunk's length along `realisation` does not depend on the number of realisations. So a
study that starts with ten and grows to a million still makes few files.
"""

import math

from thetasweep.models.description import variables
from thetasweep.models.description.variables import KEPT_REALISATION, REALISATION, SAMPLE, Variable
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.units import Grid

CHUNK_BYTES = 2**21  # the most that a chunk of several runs holds, before compression
RUN_BYTES = 2**24  # a larger run is cut along its own axes
LEDGER_BYTES = 2**23
GRID_RUNS = 2**13
SAMPLE_RUNS = 2**16
LEAST_BLOCK_ROWS = 2**7  # room for a short table to grow, even at each of many places
MANY_POINTS = 2**8  # in a larger grid, points share their files
GRID_BLOCK_ROWS = 2**7


def new_grid(schema: Schema) -> Grid:
    """Cut a sweep into blocks. One holds many rows if they have few realisations and small sums."""
    dims, shape = schema.sweep_dims, schema.sweep_shape
    points = math.prod(shape)
    rows = min(
        _power_below(SAMPLE_RUNS // _power_above(len(schema.realisations))),
        _power_below(LEDGER_BYTES // schema.ledger_bytes),
    )
    if schema.study.run.precision:  # each point grows by itself
        return Grid(dims, shape, dims.index(SAMPLE) if SAMPLE in dims else None)
    if SAMPLE in dims:
        axis = dims.index(SAMPLE)
        room = max(_power_below(SAMPLE_RUNS * shape[axis] // points), LEAST_BLOCK_ROWS)
        return Grid(dims, shape, axis, min(rows, max(_power_above(shape[axis]), room)))
    if points <= MANY_POINTS or rows == 1:
        return Grid(dims, shape)
    axis = max(reversed(range(len(dims))), key=shape.__getitem__)
    return Grid(dims, shape, axis, min(rows, _power_above(shape[axis]), GRID_BLOCK_ROWS))


def variable_chunks(schema: Schema, grid: Grid, variable: Variable) -> tuple[int, ...]:
    """The shape of a variable's chunks. No chunk crosses the edge of a block."""
    size = schema.item_bytes(variable)
    own = _cut([schema.sizes[dim] for dim in variable.dims], size)
    if variable.along is None:
        return (*grid.extent(grid.block_rows), *own)
    in_block = grid.block_rows * _power_above(len(schema.realisations))
    most = SAMPLE_RUNS if grid.is_sampled else GRID_RUNS
    if grid.row_axis is not None:
        most = max(most, min(in_block, SAMPLE_RUNS))
    if schema.study.run.precision:
        most = GRID_RUNS
    runs = min(most, _power_below(CHUNK_BYTES // max(size, 1)))
    rows = min(grid.block_rows, _power_below(runs // _power_above(schema.sizes[variable.along])))
    realisations = runs // rows
    if variable.along == KEPT_REALISATION:
        realisations = min(realisations, schema.study.record.kept_realisations or 1)
    return (*grid.extent(rows), realisations, *own)


def coordinate_chunks(grid: Grid, coordinate: variables.Coordinate) -> tuple[int, ...]:
    if coordinate.dims[0] in (REALISATION, SAMPLE):
        return (SAMPLE_RUNS,)
    if coordinate.dims[0] in (*grid.dims, KEPT_REALISATION):
        return (1024,)
    return _cut(list(coordinate.values.shape), coordinate.values.nbytes)


def _cut(shape: list[int], size: int) -> tuple[int, ...]:
    """Shorten the first axes of an array of `size` bytes until it fits RUN_BYTES."""
    shape = [max(length, 1) for length in shape]
    for axis, length in enumerate(shape):
        shape[axis] = max(1, length // max(1, math.ceil(size / RUN_BYTES)))
        size = size // length * shape[axis]
    return tuple(shape)


def _power_below(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)


def _power_above(n: int) -> int:
    return 1 << (max(n, 1) - 1).bit_length()
