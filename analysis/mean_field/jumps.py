"""Where a rate or a condition can change abruptly, so that no step of a solver passes over it.

A switch is an expression that is constant but for jumps. An expression is smooth for as long as
none of its switches changes.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.models.expression import nodes
from thetasweep.models.expression.enclosure import enclose
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import COMPARISONS, FUNCTIONS, Rule
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name, Number, names

MOST_JUMPS = 1_000_000
_MOST_UNDECIDED = 1 << 14  # intervals that loose bounds may leave undecided, beyond the first
_LOGIC = tuple(name for name, function in FUNCTIONS.items() if function.rule is Rule.LOGIC)
_JUMPING = tuple(name for name, function in FUNCTIONS.items() if function.jumps)
ZERO, ONE = Number(0.0), Number(1.0)


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def switches(node: Expression, clock: Collection[str], sharp: bool = False) -> Iterator[Call]:
    """An expression's switches, inner ones first. `clock` holds the name of time, if it has one.

    A pulse need not jump: it may be a narrow bell or a steep power of a sine. It then peaks where
    a difference changes sign or a wave turns, so those count too, if they read the time or are
    `sharp`, which is to say that they decide a jump.
    """
    if not isinstance(node, Call):
        return
    function, arguments = node.function, node.arguments
    if isinstance(curve := arguments[-1], Curve):  # it jumps or kinks at each row
        times = np.concatenate([[-math.inf], curve.times])
        yield call("lookup", arguments[0], Curve(times, np.arange(len(times)), linear=False))
        return
    tested = arguments if function in _LOGIC else arguments[: function == "if"]
    for argument in arguments:
        yield from switches(argument, clock, sharp or function in _JUMPING or argument in tested)
    for argument in tested:
        if not _is_logical(argument):
            yield from _signs(argument, ZERO)
    if function in ("eq", "ne"):
        yield from _signs(*arguments)
    elif function == "mod":
        yield call("floor", call("div", *arguments))
    elif function in _JUMPING and function not in _LOGIC:  # it is constant between its jumps
        yield node
    elif sharp or not names(node).isdisjoint(clock):
        if function in ("add", "sub", "log", "log10"):
            yield from _signs(node, ZERO)
        elif function in ("min", "max"):
            yield from (call("lt", argument, arguments[0]) for argument in arguments[1:])
        elif function == "pow" and arguments[1] != Number(2.0):
            yield call("lt", arguments[0], ONE)
        elif function in ("sin", "cos"):
            yield call("floor", call("div", arguments[0], Number(math.pi / 2)))


def _signs(a: Expression, b: Expression) -> tuple[Call, Call]:
    return call("lt", a, b), call("gt", a, b)


def _is_logical(node: Expression) -> bool:
    return isinstance(node, Call) and node.function in (*COMPARISONS, *_LOGIC)


def jump_times(
    timed: Iterable[Call], constants: Mapping[str, np.ndarray], axes: int, start: float, end: float
) -> np.ndarray:
    """Each first instant, up to `end`, at which a switch that reads no count has a new value."""
    times = np.array([start, end])
    for switch in timed:
        if isinstance(curve := switch.arguments[-1], Curve):
            times = np.union1d(times, curve.times[(curve.times > start) & (curve.times < end)])
        else:
            times = np.union1d(times, _search(switch, constants, axes, times))
    return times[1:]


def _search(
    switch: Call, constants: Mapping[str, np.ndarray], axes: int, times: np.ndarray
) -> np.ndarray:
    """The times at which a switch changes, found by bisection down to neighbouring floats."""
    sites = evaluate(switch, {**constants, "time": np.zeros(())}).size

    def changes(intervals: np.ndarray, surely: bool) -> np.ndarray:
        answers = []
        for part in np.array_split(intervals, 1 + intervals.size * sites // (1 << 21), axis=1):
            first, last = part.reshape(2, -1, *[1] * axes)
            if surely:
                a, b = (evaluate(switch, {**constants, "time": time}) for time in (first, last))
            else:
                a, b = enclose(switch, constants, {"time": (first, last)})
            answers.append(((a < b) | (a > b)).any(axis=tuple(range(1, 1 + axes))))
        return np.concatenate(answers)

    intervals, found = np.stack([times[:-1], times[1:]]), []
    while intervals.size:
        keep = changes(intervals, surely=False)
        if keep.sum() > _MOST_UNDECIDED + 4 * len(times):
            keep = changes(intervals, surely=True)
        first, last = intervals = intervals[:, keep]
        if len(first) > MOST_JUMPS:
            raise StudyError(
                f"a rate jumps or turns more than {MOST_JUMPS:,} times, which is too often to "
                "follow: write its average instead"
            )
        middle = first + (last - first) / 2
        wide = (first < middle) & (middle < last) & (last > 1e-30 * times[-1])
        if not wide.all():
            found.append(last[~wide][changes(intervals[:, ~wide], surely=True)])
        halves = np.stack([first, middle]), np.stack([middle, last])
        intervals = np.hstack([half[:, wide] for half in halves])
    return np.concatenate([[], *found])


def soften(node: Expression, soft: Collection[Call], species: Collection[str]) -> Expression:
    """Turn the jumps of the `soft` switches into ramps, a millionth of the counts wide.

    A count that is pushed towards a jump from both sides then rests on the ramp, where the rate is
    the mixture of its two values that keeps it there. Right at the jump, the value is unchanged.
    """
    if not isinstance(node, Call) or not soft:
        return node
    function, parts = node.function, [soften(part, soft, species) for part in node.arguments]

    def ramp(gap: Expression, of: Expression, closed: bool) -> Expression:
        """1 where `gap` is above 0, or is 0 and `closed`. `of` is what moves the gap."""
        width: list[Expression] = [Number(1e-300)]
        for name in sorted(names(of).intersection(species)):
            more = call("add", call("mul", Name(name), Number(1 + 1e-6)), Number(1e-7))
            width.append(call("abs", call("sub", nodes.substitute(of, {name: more}), of)))
        height = call("add", call("div", gap, call("add", *width)), Number(closed))
        return call("min", ONE, call("max", ZERO, height))

    def floor(a: Expression) -> Expression:
        above = call("add", call("floor", a), ONE)
        return call("add", call("floor", a), ramp(call("sub", a, above), a, True))

    def truth(index: int) -> Expression:
        if _is_logical(node.arguments[index]):
            return parts[index]
        return call("ne", parts[index], ZERO)

    if node in soft and function in COMPARISONS:
        gap = call("sub", *(parts if function in ("gt", "ge") else parts[::-1]))
        return ramp(gap, gap, function in ("le", "ge"))
    if node in soft:
        return floor(parts[0]) if function == "floor" else call("neg", floor(call("neg", *parts)))
    if function == "mod" and call("floor", call("div", *node.arguments)) in soft:
        return call("sub", parts[0], call("mul", parts[1], floor(call("div", *parts))))
    if function == "not":
        return call("sub", ONE, truth(0))
    if function in _LOGIC:
        return call("min" if function == "and" else "max", *map(truth, range(len(parts))))
    if function == "if" and parts[0] != node.arguments[0]:
        shares = truth(0), call("sub", ONE, truth(0))
        terms = zip(shares, parts[1:], strict=True)
        return call("add", *(call("if", s, call("mul", s, part), ZERO) for s, part in terms))
    return call(function, *parts)
