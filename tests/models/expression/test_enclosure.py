import numpy as np
import pytest

from thetasweep.analysis.mean_field.closures import closure
from thetasweep.models.expression.enclosure import enclose
from thetasweep.models.expression.evaluate import UFUNCS, evaluate
from thetasweep.models.expression.functions import ARITY
from thetasweep.models.expression.nodes import Call, Name

RANDOM = np.random.default_rng(1)
# Halves, so that ends are often 0, whole or equal.
ENDS = {name: np.sort(RANDOM.integers(-9, 10, (2, 3000)) / 2, axis=0) for name in "abc"}


def applied(function):
    return Call(function, tuple(map(Name, "abc"[: ARITY[function]])))


@pytest.mark.parametrize("function", UFUNCS)
def test_bounds_hold_every_value_between_the_ends(function):
    low, high = enclose(applied(function), {}, {name: tuple(ends) for name, ends in ENDS.items()})
    random = np.random.default_rng(2)
    inner = {n: a + (b - a) * random.integers(0, 13, (60, 1)) / 12 for n, (a, b) in ENDS.items()}
    value = evaluate(applied(function), inner)
    assert not ((value < low - 1e-12) | (value > high + 1e-12)).any()


@pytest.mark.parametrize("function", UFUNCS)
def test_bounds_and_closures_give_the_value_at_a_point(function):
    point = {name: ends[0, :300] for name, ends in ENDS.items()}
    value = evaluate(applied(function), point)
    for bound in enclose(applied(function), point, {}):
        assert np.array_equal(bound[~np.isnan(value)], value[~np.isnan(value)])
    quick = closure(applied(function), {"a": 0, "b": 1, "c": 2}, {})
    with np.errstate(all="ignore"):
        singly = [quick(values) for values in zip(*point.values(), strict=True)]
    assert np.allclose(singly, value, rtol=1e-14, equal_nan=True)
