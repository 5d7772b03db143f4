"""The compiled forms of the rules in tests/support/netting.py. No other kernel compares a count
with Θ."""

from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.space import changed_pool, ends_of
from thetasweep.kernels.core.state import COUNT, State
from thetasweep.kernels.core.tables import MAX_COUNT
from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.vectors import Vector, ceil, fabs, floor, ones_if, select, sqrt
from thetasweep.models.process.netting import LEVEL_STRIDES, TIE


@inline
def reaches(count: Vector, theta: Vector) -> Vector:
    return count >= theta


@inline
def net(a: Vector, b: Vector, reached: Vector) -> tuple[Vector, Vector]:
    """The rates of an opposing pair, given whether all its counts reach Θ. Scalars or vectors."""
    both = select(reached, select(a < b, a, b), 0.0)
    return a - both, b - both


@inline
def least(a: Vector, b: Vector) -> Vector:
    """b, unless a is less. So a may be NaN."""
    return select(a < b, a, b)


@inline
def most(a: Vector, b: Vector) -> Vector:
    return select(a > b, a, b)


@inline
def one_or_more(x: Vector) -> Vector:
    return select(x > 1.0, x, 1.0)


@inline
def per_theta(theta: Vector) -> Vector:
    return 1.0 / one_or_more(theta)


@inline
def balance(a: Vector, b: Vector, share: float) -> Vector:
    return share * (a + b) / fabs(a - b)


@inline
def stride_length(n: Vector, inverse_theta: Vector, limit: Vector) -> Vector:
    """Before any guard, as a float. `limit` is the pair's balance, or less near a level."""
    return floor(one_or_more(least(limit, least(sqrt(n * inverse_theta) + 1.0, 0.5 * n)) + TIE))


@inline
def may_stride(n: Vector, inverse_theta: Vector) -> Vector:
    """A quick test, which is true wherever `stride_length` is above 1."""
    return (n * inverse_theta >= 1.0 - 4.0 * TIE) & (n > 3.0)


@inline
def room_to_level(count: Vector, level: Vector, change: Vector) -> Vector:
    return fabs(level - count) / (LEVEL_STRIDES * change)


@inline
def mean_square(k: Vector) -> Vector:
    return one_or_more(k * (k - 1.0) + 0.5)


@inline
def stride_rates(a: Vector, b: Vector, k: Vector) -> tuple[Vector, Vector]:
    """Forward and back, for strides of either length."""
    mean, square = k - 0.5, k * (k - 1.0) + 0.5
    share = 0.5 / (mean * square)
    noise, drift = (a + b) * mean * share, (a - b) * square * share
    return select(k > 1.0, noise + drift, a), select(k > 1.0, noise - drift, b)


@inline
def may_net(s: State) -> bool:
    return s.nets != 0


@inline
def takes_strides(s: State) -> bool:
    """Whether the run's Θ is finite, and netting keeps the noise."""
    return s.tables.strides != 0 and s.values[s.tables.theta_slot] < INF


@inline
def all_reach_theta(s: State, place: int, channel: int) -> bool:
    """Whether every count that a channel changes reaches Θ."""
    tables, lowest, (site, across) = s.tables, MAX_COUNT, ends_of(s, place, channel)
    for at in row(tables.changes, channel, 2):
        lowest = min(lowest, s.pools[changed_pool(s, at, site, across), COUNT])
    return reaches(lowest, s.values[tables.theta_slot])


@inline
def exact_up_to(theta: float) -> int:
    """The highest count that does not reach Θ. Hops use this, to stay in whole numbers."""
    return int(min(ceil(theta) - 1.0, MAX_COUNT))


@inline
def is_netted(count: int, up_to: int) -> bool:
    return count > up_to


@inline
def matched(a: int, b: int, up_to: int) -> int:
    """What netting takes from a hop's rate, in particles: b if both counts reach Θ, or else 0.

    It subtracts counts for rates, which is right only for a species that is EVEN.
    """
    return b & ones_if((up_to - a) & (up_to - b) < 0)


@inline
def room_beside_theta(count: int, theta: float) -> int:
    """How far a count may move either way, and stay on its side of Θ."""
    up_to = exact_up_to(theta)
    return count - up_to - 1 if is_netted(count, up_to) else up_to - count
