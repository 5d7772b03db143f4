"""Which reactions and hops give way to their net rate, found from the stoichiometry."""

from __future__ import annotations

from dataclasses import dataclass

from thetasweep.models.expression import Number
from thetasweep.models.model import Model


@dataclass(frozen=True)
class Pair:
    """Two groups of reactions, by index, whose change vectors are exactly opposite."""

    forward: tuple[int, ...]
    backward: tuple[int, ...]


def netted_pairs(model: Model, net: str) -> list[Pair]:
    """The opposing reactions that Θ applies to under the run's `net` setting."""
    if net == "diffusion":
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


def netted_hops(model: Model, net: str) -> list[str]:
    """The species whose hops Θ applies to under the run's `net` setting."""
    if net == "reactions" or model.lattice is None:
        return []
    return [s.name for s in model.species if s.net and s.diffusion != Number(0.0)]
