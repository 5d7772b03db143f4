"""A translated function gives what Python and Numba's own compiler give, or is refused by name."""

import itertools
import linecache
import math
import random

import numba
import pytest

from thetasweep.kernels.native import jit

INTEGERS, FLOATS = (-7, -1, 0, 1, 2, 9), (-2.5, 0.0, 0.75, 3.0, math.inf, math.nan)


def define(source):
    file, names = f"<test {hash(source)}>", {"inline": jit.inline, "__name__": "made"}
    linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    exec(compile(source, file, "exec"), names)
    return names["f"]


def compiled(source):
    return jit.Routine(define(source), cached=False)


@pytest.mark.parametrize(
    "expression",
    [
        "a // b + a % b + a / b",
        "x // 2 + x % 1.5 + x**2 + abs(x) ** 0.5 + a**2",
        "min(a, x, 1) + 8 * max(x, b) + 64 * min(x, a)",
        "(a and x) + 16 * (b or x) + 256 * (not x)",
        "(a < x <= b) + 2 * (x != x) + 4 * (a in (1, 2, b))",
        "(a << 3 | b & 5) ^ ~a >> 1",
        "-int(a > b) + int(a * 0.9) + float(b) + ((a > 0) & (b > 0))",
        "a if x else 0.5 if b else (1, 4, 9)[a & 1]",
    ],
)
def test_expressions_agree_with_numba(expression):
    source = f"def f(a: int, b: int, x: float) -> float:\n    return {expression}\n"
    ours, theirs = compiled(source), numba.njit(define(source), error_model="numpy")
    for given in itertools.product(INTEGERS, INTEGERS, FLOATS):
        assert ours(*given) == pytest.approx(theirs(*given), rel=0, abs=0, nan_ok=True), given


def test_ranges_agree_with_python():
    source = """
def f(start: int, stop: int, step: int) -> int:
    items, total = range(start, stop, step), 0
    for item in items:
        total = 3 * total + item
    return 100 * total + len(items)
"""
    ours, python = compiled(source), define(source)
    for given in itertools.product(INTEGERS, INTEGERS, (-3, -1, 1, 2)):
        assert ours(*given) == python(*given), given


def random_block(rng, depth, in_loop, may_call):
    def term():
        one, other = rng.choice("abc"), rng.choice("abc23")
        forms = [f"({one} + {other}) % 11", f"{one} * {other} % 7", f"({one} or {other})"]
        forms += [f"({one} if {other} % 2 else 5)", *[f"g({one}, {other}, c)"] * may_call]
        return rng.choice(forms)

    for _ in range(rng.randint(1, 3)):
        kind, (one, other) = rng.randrange(6 if depth else 2), rng.sample("abc", 2)
        test = f"{term()} > {term()} {rng.choice(['and', 'or'])} not {one} % 3"
        heads = {2: [f"if {test}:", "else:"], 3: [f"for {one} in range({term()} % 4):"]}
        heads[4] = [f"while n < 9 and ({test}):"]
        if kind == 0:
            yield f"{one}, {other} = {term()}, {one}"
        elif kind == 1:
            yield f"{one} += {term()}"
        elif kind == 5:
            yield f"if {test}:"
            yield "    " + rng.choice([f"return {term()}", *["break", "continue"] * 2 * in_loop])
        for head in heads.get(kind, ()):
            yield head
            yield "    n += 1"
            inner = random_block(rng, depth - 1, in_loop or kind > 2, may_call)
            yield from (f"    {line}" for line in inner)


@pytest.mark.parametrize("seed", range(25))
def test_random_branches_loops_and_inline_calls_agree_with_python(seed):
    rng, source = random.Random(seed), ""
    for head, depth in (
        ("@inline\ndef g(a, b, c)", 2),
        ("def f(a: int, b: int, c: int) -> int", 3),
    ):
        lines = ["n = 0", *random_block(rng, depth, False, depth == 3)]
        lines += ["return (a + 13 * b + 169 * c + n) % 10007"]
        source += f"{head}:\n" + "".join(f"    {line}\n" for line in lines)
    ours, python = compiled(source), define(source.replace("@inline\n", ""))
    for given in itertools.product(range(4), repeat=3):
        assert ours(*given) == python(*given), (source, given)


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("if a:\n        b = 1\n    return b", NameError, "b is not set on every way"),
        (
            "for _ in range(3):\n        a += 0.5\n    return a",
            TypeError,
            "a enters a loop as int64",
        ),
        ("return len(range(0.5 * a))", TypeError, "a range takes signed whole numbers"),
        ("return [a][0]", SyntaxError, r"cannot hold \[a\]"),
        ("assert a", SyntaxError, "cannot hold assert a"),
    ],
)
def test_what_a_kernel_cannot_hold_is_refused_with_its_line(body, error, message):
    with pytest.raises(error, match=message) as caught:
        compiled(f"def f(a: int) -> int:\n    {body}\n").link()
    assert "while compiling made.f, line" in caught.value.__notes__[0]
