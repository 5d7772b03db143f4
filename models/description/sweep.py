"""The points that a study is run at: a grid, a table of samples, or the two crossed."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError, in_file, shown, under
from thetasweep.models.names import to_name
from thetasweep.models.parsing.arrays import to_array
from thetasweep.models.parsing.convert import (
    FrozenDict,
    distinct,
    named,
    set_fields,
    to_names,
    to_table,
)
from thetasweep.models.parsing.csv_file import COMMENT, NUMBER, VALUE
from thetasweep.models.parsing.fields import Given, frozen
from thetasweep.models.parsing.ranges import to_numbers
from thetasweep.models.parsing.table import Table, has_numbers
from thetasweep.models.short_text import counted, listed

_PREFIX = "parameters."


def sweep_key(parameter: str) -> str:
    """The key that sweeps a parameter."""
    return _PREFIX + parameter if parameter in ("theta", "sample") else parameter


def parameter_of(key: str) -> str:
    """The parameter that a key other than "theta" sweeps."""
    return key.removeprefix(_PREFIX)


def _to_key(value: Any) -> str:
    key = to_name(value)
    return sweep_key(parameter_of(key)) if key.startswith(_PREFIX) else key


@frozen
class Samples:
    """A table of points: float64 columns of one length, named like the keys of a sweep.

    It can be made from a mapping of columns, a DataFrame, a structured array or a CSV file's path.
    """

    columns: Given[Mapping[str, np.ndarray], Any]

    def __post_init__(self) -> None:
        columns = named(_to_column, _to_key)(_columns(self.columns))
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise StudyError(f"the columns differ in length: {shown(lengths)}")
        if not any(lengths.values()):
            raise StudyError("the table has no rows")
        set_fields(self, columns=columns)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Samples)
            and self.columns.keys() == other.columns.keys()
            and all(np.array_equal(v, other.columns[name]) for name, v in self.columns.items())
        )

    def __hash__(self) -> int:
        return hash((frozenset(self.columns), len(self)))

    def __reduce__(self) -> tuple[type, tuple[Mapping[str, np.ndarray]]]:
        return Samples, (self.columns,)


def _columns(
    source: Any, wanted: Collection[str] = (), keys: Collection[str] | None = None
) -> dict[str, Any]:
    """Those that are `wanted`, or all but a file's remarks, which are not among the `keys`."""
    table = Table(source, limits.POINTS)
    with in_file(table.file):
        columns = {name: table.require(name) for name in wanted} or dict(table.rest())
        if not table.file:
            return columns
        for index, (heading, entries) in enumerate(() if wanted else table.columns):
            if index and not heading and has_numbers(entries):
                raise StudyError(f"column {index + 1} has numbers, but no name")
        for heading, entries in table.columns:
            if keys is not None and heading not in keys and _is_text(entries):
                columns.pop(heading, None)
            if heading not in columns:
                table.refuse_summaries(entries.tolist())
        columns = {name: table.numbers(name, entries) for name, entries in columns.items()}
        table.marks.check()
        _refuse_a_sum(table, list(columns.values()))
    rows = max(map(len, columns.values()), default=0)
    table.report(f"{counted(rows, 'sample')} of {listed(list(columns))}")
    return columns


def _is_text(entries: np.ndarray) -> bool:
    """Whether a column holds labels or remarks, and not numbers or faulty ones, such as 5%."""
    head = [text for entry in entries[:1000].tolist() if (text := entry.strip())]
    values = (VALUE.fullmatch(text) and not COMMENT.match(text) for text in head)
    return not (any(map(NUMBER.fullmatch, head)) or (head and all(values)))


def _refuse_a_sum(table: Table, columns: list[np.ndarray]) -> None:
    """Refuse a last row that is the total, whatever its label. Few numbers may add up by chance."""
    with np.errstate(all="ignore"):
        sums = [(c[:-1].sum(), c[-1]) for c in columns if len(c) > 4]
    adds_up = all(0 < abs(last) < math.inf and math.isclose(total, last) for total, last in sums)
    if sums and adds_up and len(sums) * len(columns[0]) >= 10:
        raise StudyError(
            f"{table.place(len(columns[0]) - 1)} is the sum of the rows above it; delete it, or if "
            "it is a sample, move it up"
        )


def _to_column(value: Any) -> np.ndarray:
    column = to_array(value).astype(np.float64)
    if column.ndim != 1:
        raise StudyError("a column must be a list of numbers")
    if np.isnan(column).any():
        raise StudyError(f"sample {np.isnan(column).argmax()} is missing or not a number (NaN)")
    column += 0.0
    column.flags.writeable = False
    return column


def to_samples(value: Any, keys: Collection[str] | None = None) -> Samples:
    """Samples from a table or `{ table = ..., columns = [...] }`, for a model with these `keys`."""
    if isinstance(value, Samples):
        return value
    if not isinstance(value, Mapping) or not {"table", "columns"} & set(value):
        return Samples(_columns(value, keys=keys))
    settings = to_table(value, ("table", "columns"))
    with under("columns"):
        wanted = to_names(settings.get("columns", ()))
    if "table" not in settings:
        raise StudyError('there are no rows: give table = "file.csv", or pass samples= in Python')
    return Samples(_columns(settings["table"], wanted, keys))


class Sweep(FrozenDict[tuple[float, ...] | Samples]):
    """The values along each dimension, in the file's order.

    "theta" is Θ, "sample" holds Samples, and any other key is a parameter's name; only a parameter
    called theta or sample keeps the prefix "parameters.".
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values()))

    @cached_property
    def columns(self) -> dict[str, tuple[str, np.ndarray]]:
        """For each key and each column of the samples: its dimension, and its values."""
        return {key: (dim, column) for dim in self for key, column in self.along(dim).items()}

    @cached_property
    def indices(self) -> dict[str, dict[tuple[float, ...], int]]:
        """For each dimension: from the values of its keys to the first index that has them."""
        found: dict[str, dict[tuple[float, ...], int]] = {dimension: {} for dimension in self}
        for dimension, places in found.items():
            columns = (column.tolist() for column in self.along(dimension).values())
            for index, values in enumerate(zip(*columns, strict=True)):
                places.setdefault(values, index)
        return found

    def along(self, dimension: str) -> Mapping[str, np.ndarray]:
        """The keys that vary along a dimension, and their values."""
        values = self[dimension]
        return values.columns if isinstance(values, Samples) else {dimension: np.array(values)}

    @property
    def parameters(self) -> set[str]:
        return {parameter_of(key) for key in self.columns if key != "theta"}

    def point(self, index: Sequence[int]) -> dict[str, float]:
        """Each key's value at an index into the dimensions."""
        at = dict(zip(self, index, strict=True))
        return {key: float(column[at[dim]]) for key, (dim, column) in self.columns.items()}

    def points(self, place: Sequence[int], rows: np.ndarray) -> dict[str, np.ndarray]:
        """Each key's values at some rows of the samples, at an index into the other dimensions."""
        grid = zip((dim for dim in self if dim != SAMPLE), place, strict=True)
        at = {SAMPLE: rows} | {dim: np.full(len(rows), index) for dim, index in grid}
        return {key: column[at[dim]] for key, (dim, column) in self.columns.items()}


def to_sweep(value: Any) -> Sweep:
    table = to_table(value)
    limits.require(len(table), limits.SWEEP_KEYS, "keys")
    sweep: dict[str, tuple[float, ...] | Samples] = {}
    grid = 1
    for key, values in zip(distinct(map(_to_key, table)), table.values(), strict=True):
        with under(key):
            if key == SAMPLE:
                sweep[key] = to_samples(values)
            else:
                sweep[key] = distinct(to_numbers(values, limits.GRID_POINTS))
                grid *= len(sweep[key])
        limits.require(grid, limits.GRID_POINTS, "or more grid points")
    limits.require(math.prod(map(len, sweep.values())), limits.POINTS, "points (grid × samples)")
    samples = sweep.get(SAMPLE)
    for name in samples.columns if isinstance(samples, Samples) else ():
        if name in sweep:
            raise StudyError(f"{name!r} is both a key of the sweep and a column of the samples")
    return Sweep(sweep)
