import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import evaluate, round_half_up
from thetasweep.models.expression.functions import ARITY, FOLDS
from thetasweep.models.expression.nodes import Call, Name, Number, unparse
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.parsing.equation import parse_equation

FUZZ = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("2^-1 * 4", 2),
        ("(-2)^2", 4),
        ("1 - 2 - 3 + 4", 0),
        ("12 / 2 / 3 * 4", 8),
        ("-7 % 3", 2),
        ("2 * -3 + +1", -5),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 1.5", 1),
        ("1 < 3 < 2", 0),
        ("not 1 == 2 and 0 or 5", 1),
        ("not 0 and 0", 0),
        ("(2 > 1) + (3 > 1)", 2),
        ("if(0, 1 / 0, 7)", 7),
        ("min(3, 1, 2) + max(3, 9, 2)", 10),
        ("floor(-0.5) + ceil(0.5) + abs(-3) + sqrt(16) + log10(100)", 9),
        ("log(exp(2)) + sin(pi / 2) + cos(0) + tanh(0)", 4),
        ("1e3 + .5 + 2. + 1E-1", 1002.6),
        ("6 ÷ 2 × 3 − 1 ≥ 8", 1),
        ("1 / ∞ + 1 / inf", 0),
    ],
)
def test_operators_bind_as_in_mathematics(text, value):
    assert evaluate(parse_expression(text), {}) == pytest.approx(value)


def test_names_may_be_keywords_of_python_dotted_or_greek():
    expected = Call("mul", tuple(map(Name, ["lambda", "R1.k", "é", "μ", "gamma", "and"])))
    assert parse_expression("lambda * R1.k * e\u0301 * \u00b5 * gamma * `and`") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,5", "decimal point"),
        ("exp(0,5)", "decimal point"),
        ("1 000", "decimal point"),
        ("2A", "product with *"),
        ("A = 0", "=="),
        ("A && B", "'and'"),
        ("[A]", "no brackets"),
        ("ln(2)", "'log'"),
        ("(1 + 2", "')'"),
        ("", "it ends"),
        ("min(1)", "2 or more"),
        ("1e999", "too large"),
        ("__import__('os')", "unknown function"),
        ("(" * 5000 + "1" + ")" * 5000, "nested too deeply"),
        ("1" + " - 1" * 5000, "nested too deeply"),
        ("1" * 300_000, "the limit is 200,000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_expression_names_its_cause(text, cause):
    with pytest.raises(StudyError, match=re.escape(cause)):
        parse_expression(text)


def test_a_sum_of_thousands_of_terms_is_shallow():
    assert evaluate(parse_expression(" + ".join(["a"] * 3000)), {"a": 2}) == 6000


@pytest.mark.parametrize("function", ["sub", "pow", "add", "and", "lt", "max"])
def test_the_deepest_allowed_tree_parses_back(function):
    tree = Name("a")
    for _ in range(99):
        tree = Call(function, (Name("b"), tree))
    assert parse_expression(unparse(tree)) == tree


def calls(children):
    def call(function):
        arity = ARITY[function]
        arguments = st.lists(children, min_size=arity, max_size=arity + (function in FOLDS))
        return arguments.map(lambda values: Call(function, tuple(values)))

    return st.sampled_from([*ARITY, *["neg", "pow", "add", "sub"] * 4]).flatmap(call)


LEAVES = st.floats(allow_nan=False).map(Number) | st.sampled_from(["a", "inf", "r.k"]).map(Name)


@FUZZ
@given(st.recursive(LEAVES, calls, max_leaves=8))
def test_unparsed_text_parses_back_to_the_same_tree(tree):
    assert parse_expression(unparse(tree)) == tree


PIECES = [*"()+-*/^%<>=,.`² 0129eAλ∞∅→⇌\n\0", "->", "<->", "not ", " and ", "min(", "if(", "inf"]


@FUZZ
@given(st.lists(st.sampled_from(PIECES) | st.text(max_size=1), max_size=8).map("".join))
def test_any_text_gives_a_result_or_a_study_error(text):
    for parse, source in [
        (parse_expression, text),
        (parse_equation, text),
        (parse_equation, f"{text} -> A"),
    ]:
        try:
            result = parse(source)
        except StudyError:
            continue
        if parse is parse_expression:
            assert parse_expression(unparse(result)) == result
        else:
            assert all(n > 0 for n in (*result.reactants.values(), *result.products.values()))


@pytest.mark.parametrize(
    "text", ["2A->B", "2*A → B", "A + A --> B", "2 × A ⟶ 1 B", "2.0 A => B", "2\u00a0A -> B"]
)
def test_spellings_of_an_equation_agree(text):
    assert parse_equation(text) == ({"A": 2}, {"B": 1}, False)


@pytest.mark.parametrize("text", ["<-> 2E", "0 ⇌ 2 E", "∅ <=> E + E"])
def test_nothing_has_several_spellings(text):
    assert parse_equation(text) == ({}, {"E": 2}, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A = B", "one arrow"),
        ("A <- B", "one arrow"),
        ("A -> B -> C", "one arrow"),
        ("A + -> B", "both sides"),
        ("0.5 A -> B", "whole"),
        ("A B -> C", "join terms"),
    ],
)
def test_a_malformed_equation_names_its_cause(text, cause):
    with pytest.raises(StudyError, match=cause):
        parse_equation(text)


def test_evaluation_broadcasts_points_against_sites_and_sums_inside_the_walls():
    values = {"k": np.array([[1], [10]]), "A": np.array([1, 2, 4])}
    total = evaluate(parse_expression("sum(k * A)"), values, inside=np.array([True, False, True]))
    assert total.tolist() == [[5], [50]]


def test_arithmetic_faults_give_inf_and_nan_without_a_warning(recwarn):
    assert evaluate(parse_expression("1 / 0"), {}) == math.inf
    assert np.isnan(evaluate(parse_expression("(-1)^0.5"), {}))
    assert not recwarn


def test_counts_round_halves_up():
    amounts = [0.49999999999999994, 0.5, 2.5, 24.999999999999996]
    assert round_half_up(amounts).tolist() == [0, 1, 3, 25]
