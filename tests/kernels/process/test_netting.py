"""The compiled rules of netting against the plain ones."""

import numpy as np
import pytest
from support import netting as plain

from thetasweep.kernels.algorithms.rejection.bounds.pairs import netted_firings, strided_firings
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.structs import Floats, Struct
from thetasweep.kernels.process import netting
from thetasweep.models.process.netting import strides


class Answers(Struct):
    rates: Floats
    firings: Floats  # at even places within a + b


def _drop(out: Answers, a: float, b: float, n: float, theta: float) -> None:
    reached = netting.reaches(n, theta)
    out.rates[0], out.rates[1] = netting.net(a, b, reached)
    out.rates[2] = netting.matched(int(n), int(n) + 3, netting.exact_up_to(theta))
    for at in range(len(out.firings)):
        out.firings[at] = netted_firings((at + 0.5) / len(out.firings) * (a + b), a, b, reached)


def _keep(out: Answers, a: float, b: float, n: float, theta: float) -> None:
    k = netting.stride_length(n, netting.per_theta(theta), netting.balance(a, b, 1.0))
    out.rates[0], out.rates[1] = netting.stride_rates(a, b, k)
    out.rates[2] = k if netting.may_stride(n, netting.per_theta(theta)) else 1.0
    for at in range(len(out.firings)):
        out.firings[at] = strided_firings((at + 0.5) / len(out.firings) * (a + b), a, b, k)


def states():
    """Whole numbers, so that many fall exactly on a limit of the rule."""
    random = np.random.default_rng(1)
    for _ in range(1500):
        a, b, n = random.integers(1, [30, 30, 100]).tolist()
        yield a / 10, b / 10, n, random.choice([0, 0.5, 1, 3, 7.5, 10, n, np.inf])


def assert_fires_at(out, rates, total):
    for firings in {*rates, *out.firings} - {0}:
        found = np.mean(out.firings == firings) * total
        assert found == pytest.approx(rates.get(firings, 0), abs=2 * total / len(out.firings))


def test_the_papers_rule():
    drop, out = jit.Routine(_drop, cached=False), Answers(rates=np.zeros(3), firings=np.zeros(5000))
    for a, b, n, theta in states():
        drop(out, a, b, n, theta)
        forward, back = plain.net(a, b, [n], theta)
        assert out.rates[:2].tolist() == [forward, back]
        assert max(n - out.rates[2], 0) == plain.net(n, n + 3, [n, n + 3], theta)[0]
        assert_fires_at(out, {1: forward, -1: back}, a + b)


def test_strides():
    keep, out = jit.Routine(_keep, cached=False), Answers(rates=np.zeros(3), firings=np.zeros(5000))
    for a, b, n, theta in states():
        keep(out, a, b, n, theta)
        rates = strides(a, b, k := plain.stride_length(a, b, n, theta))
        sides = [sum(rate for size, rate in rates.items() if size * way > 0) for way in (1, -1)]
        assert out.rates == pytest.approx([*sides, k])
        assert_fires_at(out, rates, a + b)
