"""Write the step of `lanes` for one model: once for all 16 lanes, and once for a single one.

The two do the same arithmetic, so a realisation has the same bits in either.
"""

import functools
import re
from collections.abc import Iterator

from thetasweep.kernels.algorithms.direct.solving import lanes_can_solve, write_solver
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.source import PRELUDE, TRUTH, Writer, indented, is_small

LARGEST_BURST = 1e6  # mean; beyond it, the logarithm of its odds loses digits
MOST_CALLS = 2  # of functions such as pow, which each lane makes by itself at every event
_COSTLY = op.C_FUNCTIONS.keys() - op.opcodes("abs floor ceil sqrt")
_MODULE = """\
{prelude}
from thetasweep.kernels.algorithms.direct.schedule import pass_segments
from thetasweep.kernels.algorithms.direct.special import fire_special
from thetasweep.kernels.algorithms.direct.state import *
{loops}
@routine
def step(lanes: Lanes) -> int:
    lane = alone(lanes)
{resting}
    return wide(lanes) if lane < 0 else narrow(lanes, lane)
"""
_LOOPS = """
@on_demand
def wide{suffix}(lanes: Lanes) -> int:
    lane, live = 0, lanes.live
{wide}

@on_demand
def narrow{suffix}(lanes: Lanes, lane: int) -> int:
    live = 1
{narrow}
"""
_RESTING = """\
    steps = steps_without_strides(lanes, lane)
    if steps:
        later, lanes.steps_left = lanes.steps_left - steps, steps
        waiting = wide_exact(lanes) if lane < 0 else narrow_exact(lanes, lane)
        lanes.steps_left += later
        return waiting"""
_STEP = """\
    clock, counts, values, stream = lanes.clock, lanes.counts, lanes.values, lanes.stream
    lows, highs, truth, forcing = lanes.lows, lanes.highs, lanes.truth, lanes.forcing
    steps_left, doubtful = lanes.steps_left, 0
    then, choice, size = load(clock, (NEXT, 0)), load(clock, (CHOICE, 0)), load(clock, (SIZE, 0))
    horizon, events = load(clock, (HORIZON, 0)), load(clock, (EVENTS, 0))
    level, length, leftover = load(clock, (LEVEL, 0)), size, size
    a, b = load(stream, (0, 0)), load(stream, (1, 0))
    c, d = load(stream, (2, 0)), load(stream, (3, 0))
    {loads}
    while True:
        time = then
        events = select(choice >= 0.0, events + 1.0, events)
        flagged = events >= load(clock, (MAX_EVENTS, 0))
        broken = flagged ^ flagged
        {before}
        word, a, b, c, d = advance(a, b, c, d)
        {wait}
        word, a, b, c, d = advance(a, b, c, d)
        {after}
        waiting = (bits(flagged | broken | (then > horizon)) | doubtful) & live
        steps_left -= 1
        if {is_needed} or steps_left <= 0:
            break
    {stores}
    store(clock, (TIME, 0), time)
    store(clock, (NEXT, 0), then)
    store(clock, (CHOICE, 0), choice)
    store(clock, (SIZE, 0), size)
    store(clock, (EVENTS, 0), events)
    store(stream, (0, 0), a)
    store(stream, (1, 0), b)
    store(stream, (2, 0), c)
    store(stream, (3, 0), d)
    lanes.flagged, lanes.broken = bits(flagged) << lane, bits(broken) << lane
    lanes.doubtful, lanes.steps_left = doubtful << lane, steps_left
    return waiting << lane
"""


def fits_lanes(model: LoweredModel) -> bool:
    programs = model.assembler.programs
    timed = [r for r, row in enumerate(model.tables.reactions) if programs[row[tb.LAW]].timed]
    whole = enumerate(model.tables.reactions[:, tb.LAW])
    laws = [model.forced[r][1] if r in model.forced else law for r, law in whole]
    code = (model.assembler.code[programs[law].begin : programs[law].end] for law in laws)
    calls = sum(line[0] in _COSTLY for lines in code for line in lines)
    if len(model.tables.continuous):
        timed, calls = [], 0
    return (
        model.well_mixed
        and not len(model.tables.holds)
        and not model.assembler.arrays
        and len(model.network.channels) > 0
        and is_small(model)
        and calls <= MOST_CALLS
        and (not len(model.tables.continuous) or lanes_can_solve(model))
        and all(r in model.forced and not model.model.reactions[r].suspects for r in timed)
        and not any(programs[guard].timed for found in model.guards for guard, _ in found)
    )


class _LaneWriter(Writer):
    """With a forcing, r3 and p3 are the most that a rate can be, and l3 and q3 the least."""

    is_exact = False  # for the steps in which no lane tries strides

    def is_waived(self, condition: int) -> str:
        return f"load(truth, ({self.model.tested.index(condition)}, 0)) == IGNORED"

    def leaf(self, operation: int, index: int) -> str:
        if operation == op.VARIABLE:
            return f"y{index}"
        return "time" if operation == op.TIME else super().leaf(operation, index)

    def register(self, slot: int) -> str:
        variables = self.tables.continuous[:, tb.SLOT].tolist()
        return f"y{variables.index(slot)}" if slot in variables else super().register(slot)

    def fire(self) -> Iterator[str]:
        for index in (index for index in self.channels if self.tables.special[index]):
            changed = [s for s, _ in self.channels[index].changes]
            yield f"chosen = choice == {index}.0"
            if index in self.model.bursts:
                yield from self.burst(index)
            yield "special = bits(chosen) & live"
            yield "if special:"
            for s in sorted({*changed, *self.model.draw_reads[index]}):
                yield f"    store(counts, ({s}, 0), n{s})"
            yield "    store(clock, (TIME, 0), time)"
            yield f"    fire_special(lanes, special << lane, {index})"
            yield from (f"    n{s} = load(counts, ({s}, 0))" for s in changed)
            yield "    horizon = load(clock, (HORIZON, 0))"
        yield from super().fire()

    def burst(self, index: int) -> Iterator[str]:
        """Geometric draws are made in all lanes at once. `chosen` keeps those with an odd mean."""
        tables, means = self.tables, list(self.model.bursts[index].items())
        yield "usual = chosen"
        for place, (_, program) in enumerate(means):
            yield from self.program(program, "mean")
            yield f"usual = usual & (mean >= 0.0) & (mean <= {LARGEST_BURST})"
            yield "word, a, b, c, d = advance(a, b, c, d)"
            yield "odds = (mean + 0.0) / (1.0 + mean)"
            yield f"g{place} = floor(minus_log(to_uniform(word)) / minus_log(odds))"
        drawn = {register: f" + g{place}" for place, (register, _) in enumerate(means)}
        for place, (s, copies) in enumerate(self.channels[index].changes):
            more = drawn.get(tables.drawn[tables.changes[index] + 2 * place], "")
            yield f"n{s} = select(usual, n{s} + {copies}.0{more}, n{s})"
        yield "chosen = chosen ^ usual"

    def tally(self, place: int) -> Iterator[str]:
        yield f"tally = load(tallies, ({place}, 0)) + " + TRUTH.format("chosen")
        yield f"store(tallies, ({place}, 0), tally)"

    def reaction(self, index: int) -> Iterator[str]:
        if index not in self.model.forced:
            yield from super().reaction(index)
            if len(self.tables.continuous):  # the State judges whether this is the solver's error
                yield f"broken = broken | (r{index} != r{index})"
                yield f"r{index} = most(r{index}, 0.0)"
            yield f"l{index} = r{index}"
            return
        (forcing, rest), r = self.model.forced[index], f"r{index}"
        yield from self.law(index, rest)
        for name, end in (("low", 0), ("high", 1)):
            yield f"{name} = select({r} != 0.0, {r} * load(forcing, ({2 * forcing + end}, 0)), 0.0)"
        yield f"l{index}, {r} = least(low, high), select(high < low, low, high)"
        yield f"l{index} = select(l{index} > 0.0, l{index}, 0.0)"
        yield f"broken = broken | ({r} < 0.0)"

    def gross_rates(self) -> Iterator[str]:
        yield from super().gross_rates()
        for index, channel in self.channels.items():
            yield f"q{index} = " + " + ".join(f"l{r}" for r in channel.terms)

    def sides(self, index: int) -> list[str]:
        """Either rule gives a side more where it has more, and where the other has less."""
        other = self.channels[index].opposing
        if self.tables.timed[index]:
            return [f"p{index}, q{other}", f"q{index}, p{other}"]
        return super().sides(index)

    def if_striding(self, copies: str) -> str:
        return f"select(striding, {copies}, 0.0)"

    def net_pairs(self) -> Iterator[str]:
        """A lane strides while that pays. Then it is exact for a time, and tries again."""
        if not self.strides:
            yield from () if self.is_exact else super().net_pairs()
            return
        total = " + ".join(f"p{index}" for index in self.channels)
        yield "review = load(clock, (REVIEW, 0))"
        yield "striding = events >= review"
        yield "lengths, any_strides = lanes.lengths, bits(striding) & live"
        yield "may_stride_soon = bits(events + SHORTEST_REST >= review) & live"
        yield "if any_strides:"
        yield f"    gross, wait = {total}, load(clock, (WAIT, 0))"
        yield from (f"    {line}" for line in super().net_pairs())
        yield f"    rests = striding & ({total} > lanes.worthwhile * gross)"
        yield "    review = select(rests, events + wait, review)"
        yield "    rested = select(rests, least(4.0 * wait, LONGEST_WAIT), SHORTEST_WAIT)"
        yield "    wait = select(striding, rested, wait)"
        yield "    store(clock, (REVIEW, 0), review)"
        yield "    store(clock, (WAIT, 0), wait)"
        yield from (f"    store(lengths, ({index}, 0), k{index})" for index in self.pairs)

    def choose_size(self) -> Iterator[str]:
        """The lengths wait in memory, so that a step with no stride spends no registers on them."""
        yield "if any_strides:"
        yield from (f"    k{index} = load(lengths, ({index}, 0))" for index in self.pairs)
        yield from (f"    {line}" for line in super().choose_size())

    def tried(self, index: int) -> str:
        """In a pair, the greater of its two rates. Its lanes have one stream, and pick alike."""
        own, other = f"p{index}", f"beside(p{index})"
        greater = f"select(partnered & ({other} > {own}) & ({other} < 1e300), {other}, {own})"
        return greater if self.tables.paired else own

    def choose(self) -> Iterator[str]:
        yield from super().choose()
        sums = ["0.0", *(f"s{i}" for i in self.channels)]
        for i, before in zip(self.channels, sums if self.tables.paired else (), strict=False):
            yield f"choice = select((choice == {i}.0) & (pick - {before} >= p{i}), -1.0, choice)"

    def flags(self) -> Iterator[str]:
        tables = self.tables
        watched = {tables.passage_species, *tables.dwellers}
        watched.update(tables.recorded if tables.path_steps else ())
        for when in tables.conditions[tables.conditions[:, tb.WATCHED] != 0, tb.WHEN]:
            watched.update(self.model.assembler.programs[when].species)
        for s in sorted(watched - {tb.NONE}):
            outside = f"(n{s} < load(lows, ({s}, 0))) | (n{s} > load(highs, ({s}, 0)))"
            yield f"flagged = flagged | {outside}"
        for row, condition in enumerate(self.model.tested):
            if tables.conditions[condition, tb.WATCHED]:
                continue
            yield from self.program(self.tables.conditions[condition, tb.WHEN], "now")
            yield "now = " + TRUTH.format("now != 0.0")
            yield f"flagged = flagged | (now + load(truth, ({row}, 0)) == 1.0)"

    def open_segments(self) -> Iterator[str]:
        yield "ended = bits(choice == END_OF_SEGMENT) & live"
        yield "if ended:"
        yield "    pass_segments(lanes, ended << lane)"

    def doubts(self) -> Iterator[str]:
        """Mark the firings that need their exact rate. One below its channel's lower bound does
        not.
        """
        yield "end = load(clock, (END, 0))"
        yield "choice, then = select(then > end, END_OF_SEGMENT, choice), least(then, end)"
        if self.tables.paired:  # their clocks must stay together
            yield "waits = partnered & (beside(then) < then) & (beside(time) == time)"
            yield "choice, then = select(waits, -1.0, choice), select(waits, beside(then), then)"
        yield "leftover = select(pick < 0.0, pick, -1.0)"
        before = "0.0"
        for i in self.channels:
            if self.tables.timed[i]:
                unsure = f"(choice == {i}.0) & (pick - {before} >= q{i})"
                yield f"leftover = select({unsure}, pick - {before}, leftover)"
            before = f"s{i}"
        yield "doubtful = bits(leftover >= 0.0)"


def _write_loops(writer: _LaneWriter, suffix: str = "") -> str:
    model, species = writer.model, range(writer.tables.species)
    before = [*writer.fire(), *writer.flags()]
    wait = ["then = time + minus_log(to_uniform(word)) / total"]
    loads = [f"n{s} = load(counts, ({s}, 0))" for s in species]
    stores, after = [f"store(counts, ({s}, 0), n{s})" for s in species], [*writer.choose()]
    if variables := range(len(model.tables.continuous)):
        wait = [*write_solver(writer)]
        after += ["choice = select(firing, choice, -1.0)"]
        loads += ["solution, slopes = lanes.solution, lanes.slopes"]
        loads += ["tableau = lanes.first.tables.tableau"]
        loads += ["zero = select(then < 0.0, then, 0.0)"]
        loads += [f"y{i} = z{i} = load(solution, ({i}, 0))" for i in variables]
        stores += [f"store(solution, ({i}, 0), z{i})" for i in variables]
        for name in ("step", "hazard", "culprit", "tries"):
            loads += [f"{name} = load(clock, ({name.upper()}, 0))"]
            stores += [f"store(clock, ({name.upper()}, 0), {name})"]
    else:
        before += writer.rates()
    if model.forced:
        before, after = [*writer.open_segments(), *before], [*after, *writer.doubts()]
        stores += ["store(clock, (LEFTOVER, 0), leftover)", "store(clock, (LENGTH, 0), length)"]
    is_needed = "waiting"
    if model.tables.swaps_copies:  # a lane rests at its horizon, until all have come to theirs
        after += ["choice = select(then > horizon, -1.0, choice)"]
        is_needed = "waiting == live or bits(flagged | broken) & live"
        stores += [*writer.program(model.tables.progress, "progress")]
        stores += ["store(clock, (PROGRESS, 0), select(time > 0.0, progress, progress) + 0.0)"]
    if writer.strides:
        is_needed += " or not may_stride_soon"
    loads += [f"v{row} = load(values, ({row}, 0))" for row in range(len(writer.slots))]
    if model.tables.paired:
        loads += ["partnered = beside(load(clock, (LIVE, 0))) > 0.0"]
    if writer.counted:
        loads += ["tallies, term = lanes.tallies, load(clock, (TERM, 0))"]
        stores += ["store(clock, (TERM, 0), term)"]
    wide = _STEP.format(
        is_needed=is_needed,
        loads=indented(loads),
        before=indented(before, 2),
        wait=indented(wait, 2),
        after=indented(after, 2),
        stores=indented(stores),
    )
    narrow = re.sub(r"load\((\w+), \((\w+), 0\)\)", r"\1[\2, lane]", wide)
    narrow = re.sub(r"store\((\w+), \((\w+), 0\), (\w+)\)", r"\1[\2, lane] = \3", narrow)
    if model.tables.paired:
        narrow = "    return wide(lanes)"
    return _LOOPS.format(wide=wide, narrow=narrow, suffix=suffix)


@functools.lru_cache(maxsize=4)
def write_step(model: LoweredModel) -> tuple[str, list[int]]:
    """The source, and the registers that the rows of `Lanes.values` must hold."""
    writer = _LaneWriter(model)
    loops, resting = _write_loops(writer), _RESTING * writer.strides
    if writer.strides:
        writer.strides, writer.is_exact = False, True
        loops += _write_loops(writer, "_exact")
    return _MODULE.format(prelude=PRELUDE, loops=loops, resting=resting), writer.slots
