"""The tables of reactions that have a draw or a delay."""

from collections.abc import Mapping

import numpy as np

from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lowering.lowered import LoweredModel, ragged
from thetasweep.models.description.run import Run
from thetasweep.models.expression.functions import DRAWS
from thetasweep.models.expression.nodes import Call, Expression, functions


def named_draws(
    lowered: LoweredModel, draws: Mapping[str, Expression], owner: str
) -> tuple[dict[str, int], list[int]]:
    """The register of each name, and the row of a table that gives each its program."""
    registers, items = {name: lowered.assembler.register() for name in draws}, []
    for name, draw in draws.items():
        items += [registers[name], lowered.add(draw, f"the draw {name} of {owner}")]
    return registers, items


def _steady_mean(lowered: LoweredModel, draw: Expression) -> int:
    match draw:
        case Call("geometric", (mean,)) if functions(mean).isdisjoint(DRAWS):
            return NONE if lowered.model.reads_time(mean) else lowered.add(mean, "a mean")
    return NONE


def lower_specials(
    lowered: LoweredModel, run: Run
) -> tuple[list[list[int]], dict[int, dict[int, int]]]:
    """Returns, by channel, the species that it reads and its `bursts`."""
    tables, model, channels = lowered.tables, lowered.model, lowered.network.channels
    special, delays = np.zeros(len(channels), np.uint8), np.full(len(channels), NONE, np.int32)
    drawn = np.full(len(tables.changes), NONE, np.int32)
    draws: list[list[int]] = [[] for _ in channels]
    # By channel, if it only makes geometric draws: the program of each register's mean.
    bursts: dict[int, dict[int, int]] = {}
    reads: list[list[int]] = [[] for _ in channels]
    for index, channel in enumerate(channels):
        if not channel.terms or (reaction := model.reactions[channel.terms[0]]).is_simple:
            continue
        registers, draws[index] = named_draws(lowered, reaction.draw, reaction.label)
        special[index] = 1
        means = {registers[n]: _steady_mean(lowered, draw) for n, draw in reaction.draw.items()}
        if reaction.delay is None and NONE not in means.values():
            bursts[index] = means
        delays[index] = lowered.add(reaction.delay, f"the delay of {reaction.label}")
        for place, (species, _) in enumerate(channel.changes):
            if name := reaction.drawn.get(model.species_names[species]):
                drawn[tables.changes[index] + 2 * place] = registers[name]
        read = [p for p in (*draws[index][1::2], delays[index]) if p != NONE]
        reads[index] = sorted({s for p in read for s in lowered.assembler.programs[p].species})
    tables.fill(special=special, delays=delays, drawn=drawn, draws=ragged(draws))
    tables.draw_reads = ragged(reads)
    tables.max_pending = run.max_pending if model.has_delays else 0
    return reads, bursts
