"""The rule of netting, and the reactions and hops that it applies to."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from thetasweep.models.expression.nodes import Number
from thetasweep.models.model import Model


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


@dataclass(frozen=True)
class Pair:
    """Two groups of reactions, by index, whose change vectors are exactly opposite."""

    forward: tuple[int, ...]
    backward: tuple[int, ...]


def netted_pairs(model: Model, scope: str) -> list[Pair]:
    """The opposing reactions that Θ applies to under the run's `net` setting."""
    if scope == "diffusion":
        return []
    exempt = {species.name for species in model.species if not species.net}
    groups: dict[frozenset[tuple[str, int]], list[int]] = {}
    for index, reaction in enumerate(model.reactions):
        change = reaction.change
        if reaction.net and change and exempt.isdisjoint(change):
            groups.setdefault(frozenset(change.items()), []).append(index)
    pairs = []
    for vector, forward in groups.items():
        backward = groups.get(frozenset((name, -n) for name, n in vector))
        if backward and forward[0] < backward[0]:
            pairs.append(Pair(tuple(forward), tuple(backward)))
    return pairs


def netted_hops(model: Model, scope: str) -> list[str]:
    """The species whose hops Θ applies to under the run's `net` setting."""
    if scope == "reactions" or model.lattice is None:
        return []
    return [s.name for s in model.species if s.net and s.diffusion != Number(0.0)]
