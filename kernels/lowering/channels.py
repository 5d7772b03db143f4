"""A model's channels: every way in which one site can change, and what each reads."""

from collections.abc import Sequence
from dataclasses import dataclass

from thetasweep.kernels.core.tables import ALONG, FOLLOWER, NONE, STAY
from thetasweep.models.model import Model
from thetasweep.models.process.movement import movements
from thetasweep.models.process.netting import netted_pairs


@dataclass(frozen=True)
class Channel:
    changes: tuple[tuple[int, int], ...]  # species and change; a hop's gain is in the neighbour
    reads: tuple[int, ...]
    terms: tuple[int, ...] = ()  # reactions
    opposing: int = NONE
    direction: int = STAY


@dataclass(frozen=True)
class Network:
    """Hops come first, each beside its opposite, so that hop i is undone by hop i ^ 1."""

    channels: tuple[Channel, ...]
    hop_channels: int
    reactants: tuple[tuple[tuple[int, int, bool], ...], ...]  # species, order, whether a suspect


def build_network(model: Model, net: str, law_reads: Sequence[frozenset[int]]) -> Network:
    """The channels do not depend on Θ, so one kernel serves a whole sweep."""
    index = {species.name: number for number, species in enumerate(model.species)}
    reactants = tuple(
        tuple(sorted((index[s], n, s in r.suspects) for s, n in r.reactants.items() if n))
        for r in model.reactions
    )
    channels = [
        Channel(((number, -1), (number, 1)), (number,), direction=direction)
        for number, movement in ((index[name], m) for name, m in movements(model).items())
        for direction in (
            range(2 * len(model.shape)) if movement.explicit_edges is None else [ALONG] * 2
        )
    ]
    hop_channels = len(channels)

    def changes(reaction: int) -> tuple[tuple[int, int], ...]:
        return tuple(sorted((index[s], n) for s, n in model.reactions[reaction].change.items()))

    def reads(*reactions: int) -> set[int]:
        return {s for r in reactions for s in (*law_reads[r], *(s for s, _, _ in reactants[r]))}

    paired: set[int] = set()
    for pair in netted_pairs(model, net):
        both = (*pair.forward, *pair.backward)
        read = tuple(sorted(reads(*both) | {s for s, _ in changes(both[0])}))
        forward, backward = len(channels), len(channels) + 1
        channels.append(Channel(changes(pair.forward[0]), read, pair.forward, backward))
        channels.append(Channel(changes(pair.backward[0]), read, pair.backward, forward))
        channels += [
            Channel(changes(r), tuple(sorted(reads(r))), (r,), FOLLOWER)
            for r in (*pair.forward[1:], *pair.backward[1:])
        ]
        paired.update(both)
    channels += [
        Channel(changes(r), tuple(sorted(reads(r))), (r,))
        for r in range(len(model.reactions))
        if r not in paired and changes(r)
    ]
    return Network(tuple(channels), hop_channels, reactants)
