"""Write the vector code of `reactions` for one model."""

import functools
from collections.abc import Iterator

from thetasweep.kernels.algorithms.splitting.state import CONSTANT, FREE
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.source import PRELUDE, Writer, indented

_MODULE = """\
{prelude}
from thetasweep.kernels.algorithms.splitting.reactions import *
from thetasweep.kernels.algorithms.splitting.state import BUDGET, LEFT, Splitting
from thetasweep.kernels.expressions.curves import look_up

@routine
def drain(s: Splitting) -> None:
    bulk, by_site, budgets, registers = s.bulk, s.by_site, s.budgets, s.registers
    {constants}
    s.queued = s.served = 0
    for at in range(0, len(budgets), WIDTH):
        live, budget = s.alive[at >> 4], load(budgets, at)
        broken = budget < -1.0
        {from_lattice}
        {rates}
        need = total * s.reacting_for
        due = (budget < need) | broken
        store(budgets, at, select(due | (need != need), budget, budget - need))
        enqueue(s, at, bits(due) & live)

@routine
def fire(s: Splitting) -> int:
    counts, clock, stream, registers = s.lane_counts, s.lane_clock, s.lane_stream, s.registers
    {constants}
    left, budget, live, fired = load(clock, (LEFT, 0)), load(clock, (BUDGET, 0)), s.live, 0
    firing = invalid = 0
    {from_lanes}
    for _ in range(4096):
        broken = left != left
        {rates}
        need = total * left
        fires = budget < need
        firing, invalid = bits(fires) & live, bits(broken) & live
        if invalid or not firing:
            budget, left = budget - need, left * 0.0
            break
        a, b, c, d = load_state(stream)
        word, a, b, c, d = advance(a, b, c, d)
        left = select(fires, left - budget / total, 0.0)
        budget = select(fires, minus_log(to_uniform(word)), budget - need)
        word, a, b, c, d = advance(a, b, c, d)
        store_state(stream, (a, b, c, d))
        {choose}
        choice = select(fires, choice, -1.0)
        {fire}
        fired += count_ones(firing)
    {to_lanes}
    store(clock, (LEFT, 0), left)
    store(clock, (BUDGET, 0), budget)
    s.firings += fired
    s.batch.effort += fired + 16
    invalid |= bits({overflowed}) & live
    if invalid:
        explain_lanes(s, invalid)
    return not firing

@routine
def step(s: Splitting) -> int:
    if s.queued < 0:
        drain(s)
    while s.served < s.queued:
        if not s.live:
            fill_lanes(s, {species}, {rows})
        if fire(s):
            empty_lanes(s, {species})
            s.served, s.live = s.served + WIDTH, 0
        if s.failure or s.batch.effort >= s.batch.budget:
            return s.served >= s.queued
    return 1
"""
_NO_REACTIONS = f"""\
{PRELUDE}
from thetasweep.kernels.algorithms.splitting.state import Splitting

@routine
def step(s: Splitting) -> int:
    return 1
"""


class _SiteWriter(Writer):
    """w3 is a row of `Splitting.by_site`."""

    def __init__(self, model: LoweredModel) -> None:
        super().__init__(model)
        self.sources: list[tuple[int, int]] = []
        self.held = set(model.tables.holds[:, 0].tolist())

    def by_site(self, kind: int, index: int) -> str:
        if (kind, index) not in self.sources:
            self.sources.append((kind, index))
        return f"w{self.sources.index((kind, index))}"

    def leaf(self, operation: int, index: int) -> str:
        if operation == op.TIME:
            return "time"
        if operation == op.CURVE:
            return f"time * 0.0 + look_up(s, {index}, s.reacting_at)"
        return f"n{index}" if operation == op.SPECIES else self.by_site(operation, index)

    def constant(self, reaction: int) -> str:
        slot, step = self.tables.reactions[reaction, [tb.LAW_AT, tb.LAW_STEP]]
        return self.by_site(CONSTANT, slot) if step else self.register(slot)

    def is_waived(self, condition: int) -> str:
        """Conditions are tested only between steps, so strides need not mind them."""
        return "level > 0.0"

    def reaction(self, index: int) -> Iterator[str]:
        assembler, change = self.model.assembler, self.model.model.reactions[index].change
        changed = [assembler.species[name] for name in change]
        if not self.held.issuperset(changed):
            yield from super().reaction(index)
            return
        acts = " | ".join(f"({self.by_site(FREE, s)} != 0.0)" for s in changed)
        yield "was_broken = broken"
        yield from super().reaction(index)
        yield f"r{index}, broken = select({acts}, r{index}, 0.0), was_broken | (broken & ({acts}))"

    def tally(self, place: int) -> Iterator[str]:
        yield f"s.tallies[{self.tables.counted[place]}] += count_ones(bits(chosen) & live)"

    def change(self, species: int, copies: int) -> str:
        change = super().change(species, copies)
        return f"{change} * {self.by_site(FREE, species)}" if species in self.held else change


@functools.lru_cache(maxsize=4)
def write_step(model: LoweredModel) -> tuple[str, list[int], list[tuple[int, int]]]:
    """The source, and what the rows of `registers` and of `by_site` must hold."""
    writer, species = _SiteWriter(model), range(model.tables.species)
    if not writer.channels:
        return _NO_REACTIONS, [], []
    rates, fire = [*writer.rates()], [*writer.fire()]
    rows = range(len(writer.sources))
    constants = [f"v{row} = load(registers, ({row}, 0))" for row in range(len(writer.slots))]
    constants += ["time = select(load(s.budgets, 0) < -1.0, 0.0, s.reacting_at)"]
    constants += ["level = time + 1e300"]
    from_lattice = [f"n{s} = to_floats(load(bulk, ({s}, at)))" for s in species]
    from_lattice += [f"w{row} = load(by_site, ({row}, at))" for row in rows]
    from_lanes = [f"n{s} = load(counts, ({s}, 0))" for s in species]
    from_lanes += [f"w{row} = load(s.lane_sites, ({row}, 0))" for row in rows]
    source = _MODULE.format(
        prelude=PRELUDE,
        constants=indented(constants),
        from_lattice=indented(from_lattice, 2),
        from_lanes=indented(from_lanes),
        rates=indented(rates, 2),
        choose=indented(writer.choose(), 2),
        fire=indented(fire, 2),
        to_lanes=indented(f"store(counts, ({s}, 0), n{s})" for s in species),
        overflowed=" | ".join(f"(n{s} > {tb.MAX_COUNT}.0)" for s in species),
        species=len(species),
        rows=len(rows),
    )
    return source, writer.slots, writer.sources
