"""The reactions and hops that netting applies to, and the rates of their strides."""

from dataclasses import dataclass

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.process.movement import movements

TIE = 1e-9  # so that rounding does not shorten a stride whose limit is a whole number
LEVEL_STRIDES = 4  # a watched level stays so many strides away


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
