"""The two rules of netting, and the reactions and hops that they apply to."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.process.movement import movements

TIE = 1e-9  # so that rounding does not shorten a stride whose limit is a whole number
LEVEL_STRIDES = 4  # a watched level stays so many strides away


def net(a: float, b: float, counts: Iterable[float], theta: float) -> tuple[float, float]:
    """The rates at which two opposing events fire, given their propensities a and b.

    This is the paper's conditional difference model. While all the `counts` that the events change
    are at least Θ, only the surplus of one over the other fires: (a - b)⁺ and (b - a)⁺. Otherwise
    both fire in full. Either way the drift is a - b, so the mean-field equation is the same.

    For birth and death, a = λN and b = μN(N - 1), and the only count is N. For hops between sites
    k and k + 1, a = (D/h²) N_k and b = (D/h²) N_{k+1}, and the counts are N_k and N_{k+1}.
    Θ = ∞ gives the exact process, and Θ = 0 the paper's difference model.
    """
    if all(count >= theta for count in counts):
        return max(a - b, 0.0), max(b - a, 0.0)
    return a, b


def stride_length(
    a: float,
    b: float,
    n: float,
    theta: float,
    room: float = math.inf,
    is_clear: Callable[[int], bool] = lambda k: True,
    share: float = 1.0,
) -> int:
    """How many firings of an opposing pair `noise = "keep"` joins into one stride. 1 is exact.

    n is the least count / change² among the counts that the pair changes, and `room` the number of
    firings to the next level of `first_passage`. `is_clear` tests the pair's `guards`, and
    `share` is the study's `stride_share`.
    """
    balance = share * (a + b) / abs(a - b) if a != b else math.inf
    longest = min(math.sqrt(n / max(theta, 1)) + 1, balance, n / 2, room / LEVEL_STRIDES)
    k = max(math.floor(longest + TIE), 1)
    while k > 1 and not is_clear(k):
        k //= 2
    return k


def strides(a: float, b: float, k: int) -> dict[int, float]:
    """The rate of each stride, by its number of firings, which is negative for those of b.

    A stride is k or k - 1 firings at equal odds, so that counts are not all multiples of k apart.
    The rates give the change its true mean, a - b, and its true variance, a + b.
    """
    if k == 1:
        return {1: a, -1: b}
    mean, mean_square = k - 0.5, k * k - k + 0.5
    noise, drift = (a + b) / (2 * mean_square), (a - b) / (2 * mean)
    return {sign * size: (noise + sign * drift) / 2 for sign in (1, -1) for size in (k, k - 1)}


@dataclass(frozen=True)
class Pair:
    """Two groups of reactions, by index, whose change vectors are exactly opposite."""

    forward: tuple[int, ...]
    backward: tuple[int, ...]


def netted_pairs(model: ModelDescription, scope: str) -> list[Pair]:
    """The opposing reactions that Θ applies to under a run's `scope`."""
    if scope not in ("all", "reactions"):
        return []
    exempt = {species.name for species in model.species if not species.net}
    groups: dict[frozenset[tuple[str, int]], list[int]] = {}
    for index, reaction in enumerate(model.reactions):
        change = reaction.change
        if reaction.net and reaction.is_simple and change and exempt.isdisjoint(change):
            groups.setdefault(frozenset(change.items()), []).append(index)
    pairs = []
    for vector, forward in groups.items():
        backward = groups.get(frozenset((name, -n) for name, n in vector))
        if backward and forward[0] < backward[0]:
            pairs.append(Pair(tuple(forward), tuple(backward)))
    return pairs


def netted_hops(model: ModelDescription, scope: str) -> list[str]:
    """The species whose hops Θ applies to under a run's `scope`."""
    if scope not in ("all", "diffusion"):
        return []
    return [s.name for s in model.species if s.net and s.name in movements(model)]
