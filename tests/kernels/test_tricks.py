"""Each fast trick against the obvious version."""

import numpy as np
import pytest
from support.kernel import reactions, simulate

from thetasweep.kernels.algorithms.rejection.allocation import new_rejection
from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.state import Rejection
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.streams import advance, minus_log, to_uniform
from thetasweep.kernels.expressions import bytecode, interpreter, intervals
from thetasweep.kernels.lowering.assemble import lower
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.structs import Floats, Struct, Words
from thetasweep.kernels.native.vectors import WIDTH, load, store
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import FUNCTIONS
from thetasweep.models.expression.nodes import Call, Name, unparse
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.study_file.load import load_study


def compiled(function):
    """Compile a test's own routine, leaving the cache alone: it does not know this file."""
    return jit.Routine(function, cached=False)


class Numbers(Struct):
    words: Words
    floats: Floats


@compiled
def vector_stream(numbers: Numbers) -> None:
    words = numbers.words
    a, b, c, d = load(words, 0), load(words, 16), load(words, 32), load(words, 48)
    for at in range(64, len(words), 16):
        word, a, b, c, d = advance(a, b, c, d)
        store(words, at, word)
        store(numbers.floats, at, to_uniform(word))


@compiled
def vector_logs(numbers: Numbers) -> None:
    for at in range(0, len(numbers.floats), 16):
        store(numbers.floats, at, minus_log(load(numbers.floats, at)))


@compiled
def build_tree(s: Rejection) -> int:
    return sum_tree.build(s.tree.nodes, s.tree.first_entry, s.tree.weights)


@compiled
def change_and_find(s: Rejection, entry: int, change: int, position: int) -> int:
    sum_tree.add(s.tree.nodes, s.tree.first_entry, entry, change)
    found, s.block.cursor = sum_tree.find(s.tree.nodes, s.tree.first_entry, position)
    return found


def xoshiro(state):
    """xoshiro256++ as Blackman and Vigna define it, on Python's integers."""

    def rotate(x, k):
        return (x << k | x >> 64 - k) % 2**64

    while True:
        yield (rotate((state[0] + state[3]) % 2**64, 23) + state[0]) % 2**64
        shifted = (state[1] << 17) % 2**64
        for to, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[to] ^= state[source]
        state[2] ^= shifted
        state[3] = rotate(state[3], 45)


def test_each_lane_is_xoshiro256_plus_plus():
    words = np.random.default_rng(1).integers(2**64, size=(104, WIDTH), dtype=np.uint64)
    words[:4, 0] = 1, 2, 3, 4
    numbers = Numbers(words=words.ravel(), floats=np.zeros(words.size))
    vector_stream(numbers)
    assert words[4:6, 0].tolist() == [41943041, 58720359]
    for lane in words.T.tolist():
        stream = xoshiro(lane[:4])
        assert lane[4:] == [next(stream) for _ in range(100)]
    assert np.array_equal(numbers.floats[64:], ((words.ravel()[64:] >> 12) + 0.5) / 2**52)


def test_the_vector_logarithm_is_good_to_four_units_in_the_last_place():
    rng = np.random.default_rng(1)
    small = 2.0 ** -rng.uniform(0, 53, 16_000)
    u = np.concatenate([rng.random(16_000), small, 1 - small, 2.0 ** -np.arange(0.5, 48.5, 0.5)])
    numbers = Numbers(floats=u.copy())
    vector_logs(numbers)
    assert np.all(np.abs(numbers.floats + np.log(u)) <= 4 * np.spacing(-np.log(u)))


@pytest.mark.parametrize("entries", [1, 15, 16, 17, 256, 257, 4097, 70_000])
def test_the_wide_tree_finds_what_a_running_sum_does(entries):
    rng = np.random.default_rng(entries)
    most = sum_tree.MAX_TOTAL // entries
    weights = (rng.integers(most, size=entries) * (rng.random(entries) < 0.6)).astype(np.int32)
    s = Rejection()
    s.tree.weights = weights
    s.tree.nodes, s.tree.first_entry = sum_tree.allocate(entries)
    assert build_tree(s) == weights.sum()
    for _ in range(100):
        entry, weight = rng.integers(entries), rng.integers(1, most)
        change, weights[entry] = weight - weights[entry], weight
        sums = np.cumsum(weights)
        position = rng.choice([0, sums[-1] - 1, sums[entry] - 1, rng.integers(sums[-1])])
        expected = np.searchsorted(sums, position, side="right")
        assert change_and_find(s, entry, change, position) == expected
        assert s.block.cursor == position - (sums[expected] - weights[expected])


def form(name, arity):
    text = unparse(Call(name, (Name("P"), Name("Q"))[:arity]))
    return text.replace("P", "({0})").replace("Q", "({1})")


FORMS = [form(name, function.arity) for name, function in FUNCTIONS.items()]
FORMS += ["if({0}, {1}, {2})", "({0})^2", "({0})^3", "({0})^-1"]
LEAVES = ["A", "B", "A - 3", "2.5 - B", "time", "0", "2", "0.7"]


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(LEAVES)
    return rng.choice(FORMS).format(*(random_expression(rng, depth - 1) for _ in range(3)))


@pytest.mark.parametrize("seed", range(4))
def test_programs_agree_with_numpy_and_stay_within_their_intervals(seed):
    rng = np.random.default_rng(seed)
    for _ in range(150):
        check_program(str(random_expression(rng, 3)), rng.integers(7, size=4))


def program_state(text):
    study = load_study({"species": {"A": 0, "B": 0}, "derived": {"q": text}, "run": {"times": [1]}})
    model = lower(study.model, study.run, study.record, ())
    s, program = new_rejection(model, Rejection), model.tables.quantities[0, 0]
    s.batch, s.time, s.lookahead_end = st.BatchState(), 1.0, 2.5
    intervals.enclose_over.link()
    interpreter.evaluate.link()
    return s, program


def test_an_unknown_opcode_and_a_missing_interval_rule_stop_the_kernel():
    s, program = program_state("exp(A)")
    line = s.tables.programs[program, 1] - 1
    s.tables.code[line, 0] = bytecode.OPERATIONS.index("neg")  # which the assembler never emits
    with pytest.raises(jit.KernelFault, match="an opcode is unknown"):
        interpreter.evaluate(s, program, 0, 0.0)
    s.tables.code[line, 0] = bytecode.OPERATIONS.index("poisson")
    with pytest.raises(jit.KernelFault, match="no rule for intervals"):
        intervals.enclose_over(s, program, 0, False)


def check_program(text, ends):
    s, program = program_state(text)
    s.intervals[:] = ranges = np.sort(np.reshape(ends, (2, 2)))
    intervals.enclose_over(s, program, 0, False)
    low, high = s.lows[0], s.highs[0]
    for a, b, time in np.ndindex(*ranges[:, 1] + 1, 3):
        if a >= ranges[0, 0] and b >= ranges[1, 0]:
            s.pools[:, st.COUNT], now = (a, b), 1 + 0.75 * time
            value = interpreter.evaluate(s, program, 0, now)
            assert low <= value <= high if value == value else low == -np.inf, text
            expected = evaluate(parse_expression(text), {"A": float(a), "B": float(b), "time": now})
            assert value == pytest.approx(float(expected), rel=1e-9, abs=1e-9, nan_ok=True), text


def test_lanes_compute_each_operation_as_the_interpreter_does():
    """A lane that disagreed would not raise its alarm, and so would miss the first time."""
    operands = ("(A - 6.5) * 0.4", "(4 - A) / 3 - 0.1", "A")
    texts = [form.format(*operands) for form in [*FORMS, "({2}) % -2.5"]]
    values = {t: evaluate(parse_expression(t), {"A": np.arange(14.0)}) for t in texts}
    record = {}
    for index, (text, found) in enumerate(values.items()):
        late = float(found[np.flatnonzero(np.isfinite(found))[-3]])
        record[f"c{index}"] = f"abs(({text}) - {late!r}) < 1e-9"
    document = {"species": {"A": 0}, "reactions": reactions(("-> A", 1)), "run": {"times": [99]}}
    for names in (list(record)[::2], list(record)[1::2]):
        chosen = {name: record[name] for name in names}
        passage = {"species": "A", "levels": list(range(14))}
        plain = simulate(document | {"record": {"first_passage": passage}}, 1, "direct")
        result = simulate(document | {"record": {"first_time": chosen}}, 1, "direct")
        for name, text in chosen.items():
            first = np.argmax(evaluate(parse_expression(text), {"A": np.arange(14.0)}))
            assert getattr(result, name)[0] == plain.first_passage[0, first], text
