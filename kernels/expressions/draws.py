"""Exact draws from the distributions that studies and leaps need. Bad arguments give NaN."""

import math

from thetasweep.kernels.core.helpers import INF
from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.streams import minus_log, uniform
from thetasweep.kernels.expressions import bytecode as op
from thetasweep.kernels.native.jit import on_demand, routine
from thetasweep.kernels.native.structs import fault_unless
from thetasweep.kernels.native.vectors import cos, exp, floor, log, sqrt

POISSON, BINOMIAL, UNIFORM, NORMAL = op.opcodes("poisson binomial uniform normal")
LOGNORMAL, EXPONENTIAL, GAMMA, GEOMETRIC = op.opcodes("lognormal exponential gamma geometric")
_require_known = fault_unless("a draw has no sampler")


@routine
def normal(s: State) -> float:
    """Box and Muller's transform."""
    return sqrt(-2.0 * log(uniform(s.stream))) * cos(2.0 * math.pi * uniform(s.stream))


@routine
def gamma(s: State, shape: float) -> float:
    """Marsaglia and Tsang's rejection. A shape below 1 is raised by 1 and scaled back."""
    factor = 1.0
    if shape < 1.0:
        factor = exp(log(uniform(s.stream)) / shape)
        shape += 1.0
    centre = shape - 1.0 / 3.0
    while True:
        x = normal(s)
        root = 1.0 + x / sqrt(9.0 * centre)
        cube = root * root * root
        if root > 0 and log(uniform(s.stream)) < 0.5 * x * x + centre * (1.0 - cube + log(cube)):
            return factor * centre * cube


@routine
def poisson(s: State, mean: float) -> float:
    """Counts arrivals for a small mean; otherwise Hörmann's transformed rejection."""
    if mean < 10.0:
        count, product, limit = 0.0, uniform(s.stream), exp(-mean)
        while product > limit:
            count += 1.0
            product *= uniform(s.stream)
        return count
    b = 0.931 + 2.53 * sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        u, v = uniform(s.stream) - 0.5, uniform(s.stream)
        edge = 0.5 - abs(u)
        count = floor((2.0 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count >= 0:
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if log(height) <= count * log(mean) - mean - math.lgamma(count + 1.0):
                return count


@routine
def binomial(s: State, trials: float, probability: float) -> float:
    """Halves the trials at their median, a beta variate, until few succeed; then skips to each."""
    successes = 0.0
    while trials * probability > 16.0 and probability < 1.0:
        rank = floor(0.5 * (trials + 1.0))
        below = gamma(s, rank)
        median = below / (below + gamma(s, trials + 1.0 - rank))
        if median <= probability:
            successes += rank
            trials, probability = trials - rank, (probability - median) / (1.0 - median)
        else:
            trials, probability = rank - 1.0, probability / median
    if probability >= 1.0:
        return successes + trials
    log_miss = math.log1p(-probability)
    while probability > 0:
        trials -= floor(log(uniform(s.stream)) / log_miss) + 1.0
        if trials < 0:
            break
        successes += 1.0
    return successes


@on_demand
def draw(s: State, operation: int, a: float, b: float) -> float:
    if not (abs(a) < INF and abs(b) < INF):
        return math.nan
    if operation == GEOMETRIC:
        return (
            floor(minus_log(uniform(s.stream)) / math.log1p(1.0 / abs(a))) if a >= 0 else math.nan
        )
    if operation == POISSON:
        return poisson(s, a) if a >= 0 else math.nan
    if operation == BINOMIAL:
        return binomial(s, floor(a + 0.5), b) if a >= 0 and 0 <= b <= 1 else math.nan
    if operation == UNIFORM:
        return a + (b - a) * uniform(s.stream) if a <= b else math.nan
    if operation == NORMAL:
        return a + b * normal(s) if b >= 0 else math.nan
    if operation == LOGNORMAL:
        return exp(a + b * normal(s)) if b >= 0 else math.nan
    if operation == EXPONENTIAL:
        return -a * log(uniform(s.stream)) if a >= 0 else math.nan
    _require_known(operation == GAMMA)
    return b * gamma(s, a) if a > 0 and b >= 0 else math.nan
