"""The tables of first times, stops and events."""

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions import bytecode
from thetasweep.kernels.lowering.lowered import LoweredModel, int_table, ragged
from thetasweep.kernels.lowering.specials import named_draws
from thetasweep.models.description.event import Event, Repeat
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.expression.switches import time_switches


def lower_conditions(lowered: LoweredModel, run: Run, record: Record) -> tuple[list[int], set[int]]:
    """Returns the conditions that have a `when`, and the sums that must be kept up to date."""
    tables, assembler, events = lowered.tables, lowered.assembler, lowered.model.events
    plain = [*record.first_time.values(), *run.stops.values()]
    first_program, rows, reads, moments, switches = len(assembler.programs), [], [], [], []
    for number, cause in enumerate([*(Event({}, c.when, where=c.where) for c in plain), *events]):
        label = f"events.{number - len(plain)}"
        when, scope = lowered.add(cause.when, "a condition"), tb.LOCAL
        program = assembler.programs[when] if cause.when else None
        if program and program.sums:
            scope = tb.MIXED if program.by_site else tb.WIDE
        reads.append(sorted(program.species) if program else [])
        is_timed = program and program.timed
        own = _switches(lowered, cause.when, number) if cause.when and is_timed else []
        switches += own
        times: list[int] = []
        for key, time in cause.time_expressions.items():
            meaning = f"the time {label}.{key}, after any before it,"
            times.append(lowered.add(time, "the time of an event" if key == "at" else meaning))
        moments.append(times)
        rows.append(
            (
                when,
                lowered.add(cause.where, "where"),
                NONE if cause.when else tb.REPEATED if isinstance(cause.at, Repeat) else tb.LISTED,
                cause.at_start or not cause.when,
                scope,
                lowered.add(cause.delay, f"the delay of {label}"),
                cause.values_from_trigger,
                any(of_counts and not assembler.programs[p].variables for p, _, of_counts in own)
                or (when != NONE and bytecode.CURVE in lowered.assembler.programs[when].operations),
            )
        )
    tables.conditions, tables.condition_reads = int_table(rows, 8), ragged(reads)
    tables.moments, tables.switches = ragged(moments), int_table(switches, 3)
    tested = [number for number, row in enumerate(rows) if row[tb.WHEN] != NONE]
    tables.fill(tested=tested)
    _range_conditions(lowered, tested)
    tables.first_stop, tables.first_event = len(record.first_time), len(plain)
    _assignments(lowered)
    return tested, {s for program in assembler.programs[first_program:] for s in program.sums}


def _switches(
    lowered: LoweredModel, when: Expression, condition: int
) -> list[tuple[int, int, bool]]:
    assembler, rows = lowered.assembler, []
    for switch in dict.fromkeys(time_switches(lowered.model.expand(when))):
        program = assembler.programs[number := assembler.add(switch, str(switch))]
        rows.append((number, condition, bool(program.species or program.sums)))
    return rows


def _assignments(lowered: LoweredModel) -> None:
    tables, assembler, rows, draws = lowered.tables, lowered.assembler, [], []
    parameters = {name: index for index, name in enumerate(assembler.slots)}
    for number, event in enumerate(lowered.model.events):
        registers, items = named_draws(lowered, event.draw, f"events.{number}")
        draws.append(items)
        rows.append(row := list[int]())
        for name, value in event.set.items():
            meaning = f"the value that events.{number} gives to {name}"
            program = lowered.add(value, meaning, registers)
            row += [assembler.species.get(name, NONE), parameters.get(name, NONE), program]
    tables.assignments, tables.event_draws = ragged(rows), ragged(draws)
    tables.assigners = ragged([tables.first_event + n] * len(r) for n, r in enumerate(rows))


def _range_conditions(lowered: LoweredModel, tested: list[int]) -> None:
    """Find the species whose conditions are the same function of its count in every site."""
    tables, assembler = lowered.tables, lowered.assembler
    conditions: list[list[int]] = [[] for _ in range(tables.species)]
    excluded, beside_sums = set(), np.zeros(tables.species, np.uint8)
    for number in tested:
        program = assembler.programs[tables.conditions[number, tb.WHEN]]
        reads_place = program.operations & {bytecode.INDEX, bytecode.ARRAY}
        if len(program.species) > 1 or reads_place or program.timed:
            excluded |= program.species
        if tables.conditions[number, tb.SCOPE] == tb.MIXED and not program.species:
            tables.conditions[number, tb.SCOPE] = tb.EVERYWHERE
        for species in program.species:
            conditions[species].append(number)
            beside_sums[species] |= bool(program.sums)
    tables.range_conditions = ragged([] if s in excluded else c for s, c in enumerate(conditions))
    tables.beside_sums, tables.has_mixed = beside_sums, bool(beside_sums.any())
    alone = np.isin(tables.conditions[:, tb.SCOPE], (tb.WIDE, tb.EVERYWHERE)).any()
    tables.sums_beside_sites = not (alone or len(tables.switches))
