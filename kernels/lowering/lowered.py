"""A model as the kernels take it, and the forms of its tables. `assemble` fills one in."""

from __future__ import annotations

import copy
import hashlib
import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import Tables
from thetasweep.kernels.expressions.bytecode import Assembler
from thetasweep.kernels.lowering.channels import Network
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.model import Model
from thetasweep.models.process.movement import movements


class LoweredModel:
    """A model's Tables, with the first contents of a State's `values` and `channels`."""

    values: np.ndarray
    value_count: int  # with the rate constants, which follow those values
    channels: np.ndarray
    network: Network
    swept: Sequence[str]  # what each batch's `points` hold
    has_clocks: bool  # whether it has an event at a rate
    tested: list[int]  # the conditions that have a `when`
    guards: list[list[tuple[int, int]]]  # by channel: each guard's program and condition
    forced: dict[int, tuple[int, int]]  # by reaction: its forcing, and the rest of its law
    draw_reads: list[list[int]]  # by channel: the species that its draws and its delay read
    bursts: dict[int, dict[int, int]]  # see `specials.lower_specials`
    coupled_gathers = 0
    observable_shapes: dict[str, tuple[int, ...]]
    columns: int  # of `Outputs.quantities`

    def __init__(self, model: Model, run: Run, record: Record, tables: Tables) -> None:
        self.model, self.run, self.record, self.tables = model, run, record, tables
        self.well_mixed, self.movements = not model.shape, movements(model)
        names, parameters = list(model.species_names), [*model.parameter_order, *model.continuous]
        self.assembler = Assembler(names, parameters, tables.spacing, self.well_mixed)
        self.assembler.variables = {name: index for index, name in enumerate(model.continuous)}

    def with_numbers(self, numbers: Mapping[str, float]) -> LoweredModel:
        """With other values for parameters that are plain numbers. Only `values` holds those."""
        changed = copy.copy(self)
        order = {name: row for row, name in enumerate(self.assembler.slots)}
        changed.values = self.values.copy()
        for name, number in numbers.items():
            program = self.assembler.programs[self.tables.parameters[order[name], tb.DEFINITION]]
            changed.values[program.result] = number
        return changed

    def __eq__(self, other: object) -> bool:
        """Whether the two differ in their numbers at most, and so share generated source."""
        return isinstance(other, LoweredModel) and self.tables is other.tables

    def __hash__(self) -> int:
        return id(self.tables)

    def add(
        self, expression: Expression | None, meaning: str, drawn: Mapping[str, int] | None = None
    ) -> int:
        expanded = None if expression is None else self.model.expand(expression)
        return self.assembler.add(expanded, meaning, drawn)


def ragged(rows: Iterable[Iterable[int]]) -> np.ndarray:
    lists = [list(items) for items in rows]
    starts = itertools.accumulate(map(len, lists), initial=len(lists) + 1)
    return np.array([*starts, *itertools.chain(*lists)], np.int32)


def int_table(rows: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    return np.array(rows, np.int32).reshape(-1, columns)


def hash_words(text: str, words: int) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), "<u8")[:words].astype(np.uint64)
