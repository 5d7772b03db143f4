"""Write the lanes' step for a model with smooth continuous variables, which solves for them too.

The integral of the total rate must reach an exponential number, the hazard. Each turn is one step
of Dormand and Prince: in time, or, where a firing is near, in that integral itself, so that it ends
exactly at the firing. A lane's own State solves the step again to record or to find a crossing.
"""

from collections.abc import Iterator

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions.polynomials import LEAST_SHARE
from thetasweep.kernels.lowering.continuous import reads_time_itself
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.source import Writer
from thetasweep.kernels.process.continuous import (
    ERROR,
    HUGE,
    ROUNDING,
    SHORTEST,
    STAGES,
    TINY,
    TOLERANCE,
)
from thetasweep.models.expression.nodes import Call, Expression, Number, functions, solved, walk
from thetasweep.models.expression.switches import time_switches
from thetasweep.models.process.guards import watched_conditions

_LEAST_HAZARD = 1e-4  # the error of a smaller gain is held to this
_ARITHMETIC = ("lookup", "add", "sub", "neg", "mul", "div")


def _is_smooth(node: Expression) -> bool:
    """Whether it has no jump, and no bump with tails so thin that a step could pass over it."""
    if not isinstance(node, Call) or not solved(node):
        return True
    if node.function == "pow":
        base, power = node.arguments
        is_mild = "sub" not in functions(base) or power == Number(2.0)
        return is_mild and not solved(power) and _is_smooth(base)
    return node.function in (*_ARITHMETIC, "sqrt", "log") and all(map(_is_smooth, node.arguments))


def _is_monotonic(switch: Call) -> bool:
    """Whether it reads one variable once, so that it turns only once while that moves one way."""
    calls = [n.function for n in walk(switch) if isinstance(n, Call) and solved(n)]
    return calls.count("lookup") == 1 and set(calls[1:]) <= set(_ARITHMETIC)


def lanes_can_solve(lowered: LoweredModel) -> bool:
    model = lowered.model
    laws = [*map(model.law_of, model.reactions)]
    laws += [model.expand(variable.rate) for variable in model.continuous.values()]
    conditions = watched_conditions(model, lowered.run, lowered.record)
    switches = [s for c in conditions if c.when for s in time_switches(model.expand(c.when))]
    special = [e for r in model.reactions for e in (*r.draw.values(), r.delay) if e is not None]
    return (
        not (lowered.tables.may_net or lowered.run.method == "tau")
        and not any(map(reads_time_itself, [*laws, *switches]))
        and all(map(_is_smooth, laws))
        and all(map(_is_monotonic, switches))
        and not any(solved(model.expand(expression)) for expression in special)
    )


def write_solver(writer: Writer) -> Iterator[str]:
    """Set `then` and the variables z0, z1, ... at the step's end, and the rates there.

    The last component is the time in a step in hazard, and the hazard in a step in time.
    """
    tables, count = writer.tables, len(writer.tables.continuous)
    own, parts = range(count), range(count + 1)
    switches = tables.switches[:, 0].tolist()
    tested = {v for program in switches for v in writer.model.assembler.programs[program].variables}

    def slope(stage: str, part: int) -> Iterator[str]:
        yield f"at = {stage} * {count + 1} + {part}"

    def combined(row: str, stages: str) -> Iterator[str]:
        yield " = ".join(f"u{i}" for i in parts) + " = zero"
        yield f"for j in range({stages}):"
        for i in parts:
            yield from (f"    {line}" for line in slope("j", i))
            yield f"    u{i} = u{i} + tableau[{row}, j] * load(slopes, (at, 0))"

    def stage() -> Iterator[str]:
        yield from combined("stage", "stage")
        yield from (f"y{i} = z{i} + length * u{i}" for i in own)
        yield from writer.rates()
        yield "if stage == 0:"
        yield "    invalid, firing = broken, hazard < total * step"
        yield "    length, first = select(firing, hazard, step), total"
        yield "weight = select(firing, 1.0 / total, 1.0)"
        for i in own:
            yield from writer.program(tables.continuous[i, tb.DERIVATIVE], "slope")
            yield "slope = slope * weight"
            yield from slope("stage", i)
            yield "store(slopes, (at, 0), slope)"
            if i in tested:
                yield f"turns = turns | (slope * load(slopes, ({i}, 0)) < 0.0)"
        yield "slope = select(firing, weight, total)"
        yield from slope("stage", count)
        yield "store(slopes, (at, 0), slope)"

    for number, program in enumerate(switches):
        yield from writer.program(program, f"was{number}")
    yield from (f"store(solution, ({count + i}, 0), z{i})" for i in own)
    yield "hazard = select(hazard > 0.0, hazard, minus_log(to_uniform(word)))"
    yield "invalid = firing = turns = broken"
    yield "length = first = total = zero"
    yield "stage = 0"
    yield "while True:"
    yield from (f"    {line}" for line in stage())
    yield "    stage += 1"
    yield f"    if stage == {STAGES}:"
    yield "        break"
    yield f"gain = length * u{count}"
    yield from combined(str(ERROR), str(STAGES))
    yield f"error = fabs(length * u{count}) / (gain + select(firing, {TINY}, {_LEAST_HAZARD}))"
    for i in own:
        yield f"peak = most(load(solution, ({2 * count + i}, 0)), fabs(z{i}))"
        yield f"store(solution, ({2 * count + i}, 0), peak)"
        yield f"scale = most(fabs(y{i}), most(fabs(z{i}), {LEAST_SHARE} * peak + {TINY}))"
        yield from writer.program(tables.continuous[i, tb.TERMS], "terms")
        yield f"scale = scale + {ROUNDING / TOLERANCE} * terms * select(firing, gain, length)"
        yield f"share = fabs(length * u{i}) / scale"
        yield f"culprit = select(share > error, {i}.0, culprit)"
        yield "error = error + share"
        yield f"invalid = invalid | (peak >= {HUGE})"
    yield f"sound = (error <= {TOLERANCE}) & (firing | (gain < hazard))"
    yield "lapse = select(sound & firing, gain, select(firing, hazard / first, step))"
    yield f"factor = select(error < {0.3 * TOLERANCE}, 1.15, 0.95)"
    yield f"factor = select(error < {0.01 * TOLERANCE}, 2.0, factor)"
    yield "longer = select(firing & (factor > 1.0), most(step, factor * lapse), factor * lapse)"
    yield "step = select(sound, least(longer, lanes.longest_step), 0.4 * lapse)"
    yield "then = select(sound, time + lapse, time)"
    yield "hazard = select(sound, select(firing, 0.0, hazard - gain), hazard)"
    yield "firing = firing & sound"
    yield "tries = select(firing, tries, tries + 1.0)"
    yield f"broken = invalid | (step < {SHORTEST} * time)"
    for number, program in enumerate(switches):
        yield from writer.program(program, "now")
        yield f"turns = turns | (now != was{number})"
    yield "doubtful = bits(turns & sound)"
    yield from (f"z{i} = y{i} = select(sound, y{i}, z{i})" for i in own)
